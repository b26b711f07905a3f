"""From a checkpoint to a new version of its file. Every change to an arc's state is here."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dstec.arcs.sightings import note_arc
from dstec.arcs.summary import Completion, summaries
from dstec.errors import FileRefusedError
from dstec.ionosphere.sites import SiteTable
from dstec.messages import Arc, Record, Retraction
from dstec.product import gpstime
from dstec.product.arc import ArcRows, arc_prefix, key_of
from dstec.product.content import Content
from dstec.product.records import records_of
from dstec.product.rows import ArcKey
from dstec.state.checkpoint import ArcState, Checkpoint

# An atomic batch holds 1,000 messages. Three are left for file message, status and checkpoint.
BATCH_MESSAGES = 997
_ARCS_A_BATCH = 50  # An arc message takes time to make, and other work waits meanwhile.
_ARC_OVER = 120 * gpstime.SECOND
_MAX_CHECKPOINT_ARCS = 15_000  # With the retracted ones. More might not fit in one message.

Run = Sequence[Record] | Sequence[Arc] | Sequence[Retraction]  # Messages with one subject.


class Policy(Struct, frozen=True):
    sites: SiteTable
    quiet_after_s: float = 1800
    bridge_s: float = 600  # Holes shorter than this are left out of a file's coverage.
    roti_threshold: float | None = None
    simulated: bool = False
    once: bool = False  # The process ends when it has taken what is there.
    complete_all: bool = False
    force: bool = False


class Arrival(Struct, frozen=True):
    """The circumstances of a version."""

    digest: str
    modified: float | None
    now: float
    source: str = ""
    file: str = ""
    archival: bool = False
    second_look: bool = False  # The version is published, and only its open arcs are at stake.


class Batch(Struct):
    runs: list[Run]
    last: bool = False


class _Plan(NamedTuple):
    arc: ArcRows
    start: int  # The first row that is not yet published.
    revision: int


def is_stale(content: Content, checkpoint: Checkpoint, arrival: Arrival) -> bool:
    """An unfinished version is held to this too, or its rows might never be retracted."""
    if checkpoint.newest_epoch is None or arrival.digest == checkpoint.whole_digest:
        return False
    newest = content.newest_epoch or 0
    if newest != checkpoint.newest_epoch:
        return newest < checkpoint.newest_epoch
    if arrival.modified is None or checkpoint.modified is None:
        return False
    return arrival.modified < checkpoint.modified


def is_tied(content: Content, checkpoint: Checkpoint, arrival: Arrival) -> bool:
    """Whether nothing in this version shows it to be newer or older than the one published."""
    return (
        checkpoint.newest_epoch is not None
        and content.newest_epoch == checkpoint.newest_epoch
        and arrival.digest != checkpoint.whole_digest
        and (
            None in (arrival.modified, checkpoint.modified)
            or arrival.modified == checkpoint.modified
        )
    )


def note_arrival(checkpoint: Checkpoint, arrival: Arrival, problem: str | None) -> None:
    """Whatever came, the version already published counts as news if it comes back after it."""
    checkpoint.reported = False
    status = checkpoint.status
    status.source, status.taken, status.problem = arrival.source, arrival.now, problem
    status.file = arrival.file
    status.live |= not arrival.archival


class Transition:
    """Changes `checkpoint` in place, so that it matches each batch as that batch is yielded."""

    def __init__(
        self, content: Content, checkpoint: Checkpoint, arrival: Arrival, policy: Policy
    ) -> None:
        self._content = content
        self._checkpoint = checkpoint
        self._arrival = arrival
        self._policy = policy
        self._whole = content.unfinished is None
        self._labels = {arc.label for arc in content.arcs}
        if len(self._labels | checkpoint.arcs.keys()) > _MAX_CHECKPOINT_ARCS:
            raise FileRefusedError(
                content.name.spelt(),
                f"its versions have had more than {_MAX_CHECKPOINT_ARCS:,} different arcs, "
                "which is the limit",
            )
        self._runs: list[Run] = []
        self._room = BATCH_MESSAGES
        self._summaries = 0

    def batches(self) -> Iterator[Batch]:
        """The last batch may be empty."""
        checkpoint = self._checkpoint
        known = checkpoint.digest == self._arrival.digest and checkpoint.reported
        if not known and not self._arrival.second_look:
            self._begin()
        plans = [plan for arc in self._content.arcs if (plan := self._plan(arc))]
        quiet = self._arrival.now >= checkpoint.changed + self._policy.quiet_after_s
        quiet = quiet and all(plan.start == plan.arc.count for plan in plans)
        completions = {
            plan.arc.label: Completion(plan.arc, plan.revision, reason)
            for plan in plans
            if (reason := self._completed_by(plan.arc, quiet))
        }
        name, policy = self._content.name, self._policy
        messages = summaries(name, list(completions.values()), policy.sites, policy.simulated)
        for plan in plans:
            yield from self._publish_rows(plan)
            if plan.arc.label in completions:
                yield from self._complete(plan.arc, next(messages))
        if self._whole:
            yield from self._retract_missing()
        checkpoint.digest = self._arrival.digest
        yield Batch(self._runs, last=True)

    def _begin(self) -> None:
        checkpoint, content, arrival = self._checkpoint, self._content, self._arrival
        checkpoint.digest = None
        status = checkpoint.status
        note_arrival(checkpoint, arrival, content.unfinished)
        if self._whole:
            if checkpoint.whole_digest != arrival.digest:
                checkpoint.modified = arrival.modified
            checkpoint.whole_digest = arrival.digest
            checkpoint.newest_epoch = content.newest_epoch
            status.coverage = content.coverage(self._policy.bridge_s)
            status.unfinished_since = status.refused_since = None
            status.first_whole = status.first_whole or arrival.now
        elif status.unfinished_since is None:
            status.unfinished_since = arrival.now
        if self._whole or content.records > status.records:
            status.records, status.arcs = content.records, len(content.arcs)
            status.flagged, status.flags = content.flagged, content.flag_counts()
            status.rejections = dict(content.rejections.counts)
            status.newest = content.newest_epoch and gpstime.to_unix_s(content.newest_epoch)

    def _plan(self, arc: ArcRows) -> _Plan | None:
        """None if there is nothing to do, or nothing before a whole version comes."""
        state = self._checkpoint.arcs.get(arc.label)
        if state is None:
            return _Plan(arc, 0, 1)
        if 0 < state.count <= arc.count and arc.digest(state.count) == state.digest:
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
        note_arc(checkpoint.status, message, self._policy.roti_threshold, self._arrival.now)

    def _completed_by(self, arc: ArcRows, quiet: bool) -> str | None:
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
        return "quiet" if quiet else None

    def _retract_missing(self) -> Iterator[Batch]:
        name = self._content.name
        by_beacon = defaultdict(list)
        for arc in self._content.arcs:
            by_beacon[arc.key.prn, arc.key.sat_id].append(arc)
        for label, state in list(self._checkpoint.arcs.items()):
            if label in self._labels or not state.count:
                continue
            yield from self._make_room()
            key = key_of(label)
            successor = _successor(key, by_beacon[key.prn, key.sat_id])
            retraction = Retraction(
                arc=arc_prefix(name) + label,
                revision=state.revision + 1,
                product=name.product,
                satellite=name.satellite,
                prn=key.prn,
                sat_id=key.sat_id,
                superseded_by=arc_prefix(name) + successor.label if successor else None,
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
        if not self._room or self._summaries == _ARCS_A_BATCH:
            yield Batch(self._runs)
            self._runs, self._room, self._summaries = [], BATCH_MESSAGES, 0


def _successor(old: ArcKey, passes: list[ArcRows]) -> ArcRows | None:
    """A pass cut while rising had its Max_Epoch at its last row, which the longer one holds."""
    index = bisect_left(passes, float(old.reference_epoch), key=lambda arc: arc.end)
    return next(
        (arc for arc in passes[index : index + 3] if arc.start <= old.reference_epoch), None
    )
