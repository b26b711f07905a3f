"""From a checkpoint to a new version of its file. Every change to an arc's state is here."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dstec.formats.arcs.comparison import Arrival
from dstec.formats.arcs.site_stats import DisturbanceLimits, note_arc
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.checkpoint import ArcState, Checkpoint, Shrinkage
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows, arc_prefix, key_of, records_of
from dstec.formats.parsing.content import FUTURE_EPOCH, Content
from dstec.formats.parsing.rows import ArcKey
from dstec.messages import Arc, Record, Retraction

# An atomic batch holds 1,000 messages. Three are left for file message, status and checkpoint.
BATCH_MESSAGES = 997
_ARCS_A_BATCH = 50  # An arc message takes time to make, and other work waits meanwhile.
_ARC_OVER = 120 * gpstime.SECOND
_CLOCK_SLACK_S = 60

Run = Sequence[Record] | Sequence[Arc] | Sequence[Retraction]  # Messages with one subject.
_LONGEST_PASS = 1800 * gpstime.SECOND


class Policy(Struct, frozen=True):
    """The settings that decide how versions are taken and when arcs complete."""

    sites: SiteTable
    quiet_after_s: float = 1800
    bridge_s: float = 600  # Holes shorter than this are left out of a file's coverage.
    disturbance: DisturbanceLimits = DisturbanceLimits()
    simulated: bool = False
    once: bool = False  # The process ends when it has taken what is there.
    complete_all: bool = False
    force: bool = False
    rolling: bool = False  # A file holds only the latest passes.
    restore: bool = False  # A file whose messages have expired is published again.


class Batch(Struct):
    """The messages of one atomic commit."""

    runs: list[Run]
    last: bool = False


class _Plan(NamedTuple):
    """What is to be published of one arc."""

    arc: ArcRows
    start: int  # The first row that is not yet published.
    revision: int


class Transition:
    """Changes `checkpoint` in place, so that it matches each batch as that batch is yielded.

    The verdict on the version must have been noted in it first.
    """

    def __init__(
        self, content: Content, checkpoint: Checkpoint, arrival: Arrival, policy: Policy
    ) -> None:
        self._content = content
        self._checkpoint = checkpoint
        self._arrival = arrival
        self._policy = policy
        self._whole = content.unfinished is None
        self._runs: list[Run] = []
        self._room = BATCH_MESSAGES
        self._summaries = 0

    def batches(self) -> Iterator[Batch]:
        """Yield the records, arc messages and retractions to publish. The last may be empty."""
        checkpoint = self._checkpoint
        kept = rolled_off(self._content, checkpoint, self._policy)
        arcs = [arc for arc in self._content.arcs if arc.label not in kept]
        plans = [plan for arc in arcs if (plan := self._plan(arc))]
        since_s = self._arrival.now - checkpoint.changed  # Negative after a clock that ran ahead.
        quiet = not -_CLOCK_SLACK_S < since_s < self._policy.quiet_after_s
        quiet = quiet and all(plan.start == plan.arc.count for plan in plans)
        completions = {
            plan.arc.label: Completion(plan.arc, plan.revision, reason)
            for plan in plans
            if (reason := self._completed_by(plan.arc, quiet))
        }
        name, policy = self._content.name, self._policy
        messages = summaries(name, list(completions.values()), policy.sites, policy.simulated)
        if self._whole and not kept and sum(plan.start == 0 for plan in plans) == len(arcs):
            checkpoint.status.sightings = []  # Every arc is replaced, and so is what it saw.
        for plan in plans:
            yield from self._publish_rows(plan)
            if plan.arc.label in completions:
                yield from self._complete(plan.arc, next(messages))
        if self._whole:
            yield from self._retract_missing(kept)
            checkpoint.half_taken = False
        checkpoint.digest = checkpoint.whole_digest if self._whole else self._arrival.digest
        checkpoint.status.sites = len(checkpoint.status.sightings)
        yield Batch(self._runs, last=True)

    def _plan(self, arc: ArcRows) -> _Plan | None:
        """Decide whether an arc is new, continued or revised. None if nothing is to be done yet."""
        state = self._checkpoint.arcs.get(arc.label)
        if state is None:
            return _Plan(arc, 0, 1)
        same_start = 0 < state.count <= arc.count and arc.digest(state.count) == state.digest
        if same_start and not arc.later_rows_change_flags(state.count):
            done = state.completed and state.count == arc.count
            return None if done else _Plan(arc, state.count, state.revision)
        return _Plan(arc, 0, state.revision + 1) if self._whole else None

    def _publish_rows(self, plan: _Plan) -> Iterator[Batch]:
        arc, start, revision = plan
        checkpoint = self._checkpoint
        while start < arc.count:
            yield from self._make_room()
            stop = min(arc.count, start + self._room)
            old = checkpoint.arcs.get(arc.label)
            if old and old.revision < revision:
                checkpoint.unreported.revisions += 1
            if old is None or stop > old.count:
                checkpoint.status.arrived = self._arrival.now
            rows = range(start, stop)
            self._add(records_of(self._content.name, arc, rows, revision, self._policy.simulated))
            self._set(arc.label, ArcState(stop, arc.digest(stop), revision, completed=False))
            checkpoint.unreported.records += len(rows)
            start = stop

    def _complete(self, arc: ArcRows, message: Arc) -> Iterator[Batch]:
        yield from self._make_room()
        self._add([message])
        self._summaries += 1
        checkpoint = self._checkpoint
        checkpoint.arcs[arc.label] = replace(checkpoint.arcs[arc.label], completed=True)
        checkpoint.unreported.arcs += 1
        if FUTURE_EPOCH not in message.flags:
            note_arc(checkpoint.status, message, self._policy.disturbance, self._arrival.now)

    def _completed_by(self, arc: ArcRows, quiet: bool) -> str | None:
        """Why an arc is complete, or None while it may still grow."""
        content = self._content
        passed = (content.newest_epoch or 0) - arc.end > _ARC_OVER
        if passed and (self._whole or content.in_time_order):
            return "later_data"
        if self._whole and content.name.product == "FIN":
            return "final"
        if self._whole and self._arrival.now >= content.name.end_unix_s:
            return "day_over"
        if self._whole and self._policy.complete_all:
            return "once"
        if self._whole and self._policy.rolling:
            return "rolling"  # The next version may no longer have its rows.
        return "quiet" if quiet else None

    def _retract_missing(self, kept: Container[str]) -> Iterator[Batch]:
        """Retract each published arc that the version lacks, but for those in `kept`."""
        name = self._content.name
        for label, successor in missing(self._content, self._checkpoint).items():
            if label in kept:
                continue
            yield from self._make_room()
            key, state = key_of(label), self._checkpoint.arcs[label]
            retraction = Retraction(
                arc=arc_prefix(name) + label,
                revision=state.revision + 1,
                product=name.product,
                satellite=name.satellite,
                prn=key.prn,
                sat_id=key.sat_id,
                superseded_by=arc_prefix(name) + successor.label if successor else None,
                producer=name.producer,
                simulated=self._policy.simulated,
            )
            self._add([retraction])
            self._set(label, ArcState(0, "", retraction.revision, completed=False))
            self._checkpoint.unreported.retractions += 1

    def _set(self, label: str, state: ArcState) -> None:
        self._checkpoint.arcs[label] = state
        self._checkpoint.changed = self._arrival.now

    def _add(self, run: Run) -> None:
        self._runs.append(run)
        self._room -= len(run)

    def _make_room(self) -> Iterator[Batch]:
        """Yield the batch if it is full, and begin the next."""
        if not self._room or self._summaries == _ARCS_A_BATCH:
            yield Batch(self._runs)
            self._runs, self._room, self._summaries = [], BATCH_MESSAGES, 0


def missing(content: Content, checkpoint: Checkpoint) -> dict[str, ArcRows | None]:
    """By label, each arc that the version lacks, and the one that now holds the same pass."""
    by_beacon = defaultdict(list)
    for arc in content.arcs:
        by_beacon[arc.key.prn, arc.key.sat_id].append(arc)
    labels = {arc.label for arc in content.arcs}
    keys = {
        label: key_of(label)
        for label, state in checkpoint.arcs.items()
        if label not in labels and (state.count or state.digest)
    }
    return {label: _successor(key, by_beacon[key.prn, key.sat_id]) for label, key in keys.items()}


def rolled_off(content: Content, checkpoint: Checkpoint, policy: Policy) -> dict[str, int]:
    """By label, how many published rows lie outside the window that a rolling file holds.

    Such an arc stays as it is. One that is missing from well inside the window is withdrawn.
    """
    if not policy.rolling:
        return {}
    first = min((arc.start for arc in content.arcs), default=0)
    low, high = first + _LONGEST_PASS, (content.newest_epoch or 0) - _LONGEST_PASS
    states = checkpoint.arcs
    kept = {
        label: states[label].count
        for label, successor in missing(content, checkpoint).items()
        if states[label].count and not successor and not low < key_of(label).reference_epoch < high
    }
    for arc in content.arcs:  # The window may begin in the middle of a pass.
        state = states.get(arc.label)
        if state and arc.count < state.count and arc.start - first <= 15 * gpstime.SECOND:
            kept[arc.label] = state.count - arc.count
    return kept


def shrinkage_of(
    content: Content, checkpoint: Checkpoint, policy: Policy, now: float
) -> Shrinkage | None:
    """Describe the loss of over half of a file's records, until most of them are back."""
    states, kept = checkpoint.arcs, rolled_off(content, checkpoint, policy)
    before = sum(state.count for state in states.values())
    gone = [label for label, successor in missing(content, checkpoint).items() if not successor]
    lost = sum(states[label].count for label in gone if label not in kept)
    lost += sum(
        max(0, states[arc.label].count - arc.count)
        for arc in content.arcs
        if arc.label in states and arc.label not in kept
    )
    if lost > before / 2:
        return Shrinkage(now, before, lost)
    earlier = checkpoint.status.shrinkage
    back = (
        earlier and content.records + sum(kept.values()) >= earlier.before - earlier.retracted / 2
    )
    return None if back else earlier


def _successor(old: ArcKey, passes: list[ArcRows]) -> ArcRows | None:
    """Find the arc that continues a pass which was cut while rising.

    The cut pass had its Max_Epoch at its last row, which the longer one holds.
    """
    index = bisect_left(passes, float(old.reference_epoch), key=lambda arc: arc.end)
    return next(
        (arc for arc in passes[index : index + 3] if arc.start <= old.reference_epoch), None
    )
