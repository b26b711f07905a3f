"""Finds the files that the broker has lost messages of, without reading the whole stream.

A feed's file messages say how many records, arcs and retractions each version has published, and
the broker can count a feed's messages after any sequence. Where the two differ, bisection finds
the stretches at fault, and only the files in those are given to `read_file`.

A version can be lost whole, with its checkpoint. The broker then brings back the checkpoint before
it, and every count agrees. So writers keep a `CheckpointIndex` near the end of the stream. If the
broker comes back empty, a running daemon writes the files that it knew into the new index.

Counts miss one more kind of damage. A broker that has started cleanly still counts a message whose
bytes have gone bad, though it cannot deliver it. So the daemon also reads every file, slowly.
"""

import asyncio
import heapq
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from datetime import date
from typing import NamedTuple

import msgspec
import structlog
from msgspec import Struct

from dstec.errors import DstecError
from dstec.formats.checkpoint import UNACCOUNTED, ArcMessageKey, FileStatus
from dstec.formats.parsing.names import FileName, day_in_key
from dstec.formats.state import State
from dstec.messages import Published
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.reader import Reader, count_after
from dstec.stream.bus.stream import stream_info
from dstec.stream.bus.subjects import STREAM
from dstec.stream.state.archives import FeedId
from dstec.stream.state.repair import verify_stream_tail
from dstec.stream.state.stored_file import FileState, Horizon, file_state, horizon_of, read_file
from dstec.stream.state.subjects import ARC_KINDS, CHECKPOINTS, checkpoint_subject
from dstec.stream.state.tables import StateTable, change_state, read_state

log = structlog.get_logger()

LOSSES = "dstec.state.losses"
INDEX = "dstec.state.index"

_SMALL_STREAM_RECORDS = 150_000  # So few are read in about a second.
_REST_FACTOR = 100  # The daemon spends at most a hundredth of its time on each kind of check.
_LONGEST_REST_WHILE_LOST_S = 10  # So that a cure is soon seen.
_READ_AGAIN_S = 86_400
_COUNT_TRIES = 4
_INDEXED_FILES = 10_000  # At about 60 bytes each, they fit in one message.
# The index's sequence for a file that went with the stream's store. Any new checkpoint passes it.
_VANISHED = 1


class Losses(State, tag="losses"):
    """The files that a daemon has found lost. Others read these again, whatever the counts say."""

    files: list[FileName] = []


class CheckpointIndex(State, tag="index"):
    """By subject, the sequence of each unexpired file's checkpoint, and when that was stored."""

    reached: dict[str, tuple[int, int]] = {}


async def update_index(bus: Bus) -> None:
    """Add the checkpoints that this process has committed or read, and drop expired ones.

    After the stream was replaced or lost its end, also add every file that it is known to have
    held. Each then counts as lost until it has a checkpoint again.
    """
    await verify_stream_tail(bus)  # It forgets the batches of a stream that has gone back.
    stream = await stream_info(bus)
    oldest = (stream.broker_time or time.time()) - (bus.settings.retention or math.inf)
    history, rewinds = bus.history, bus.history.rewinds
    history.ever_stored = {key: at for key, at in history.ever_stored.items() if at > oldest}
    held_before = history.ever_stored if rewinds != history.rewinds_indexed else {}

    def update(index: CheckpointIndex) -> None:
        reached = index.reached
        for subject, stored_at in held_before.items():
            if subject.startswith(CHECKPOINTS):
                reached.setdefault(subject, (_VANISHED, int(stored_at)))
        for subject, batch in history.batches.items():
            is_newer = reached.get(subject, (0,))[0] < batch.closing <= stream.last_sequence
            if is_newer and subject.startswith(CHECKPOINTS):
                reached[subject] = batch.closing, int(batch.stored_at)
        unexpired = (each for each in reached.items() if each[1][1] > oldest)
        index.reached = dict(heapq.nlargest(_INDEXED_FILES, unexpired, key=lambda each: each[1]))

    await change_state(bus, INDEX, CheckpointIndex, update)
    history.rewinds_indexed = rewinds


async def forget_vanished(bus: Bus, is_chosen: Callable[[FileName], bool]) -> list[FileName]:
    """Stop reporting chosen files that went with the stream's store. Gives them."""
    producer = (await stream_info(bus)).producer
    forgotten: dict[str, FileName] = {}
    for subject, (due, _) in (await read_state(bus, INDEX, CheckpointIndex))[1].reached.items():
        product, satellite, day = subject.removeprefix(CHECKPOINTS).split(".")
        name = FileName(day_in_key(day), product, satellite, producer)
        if due == _VANISHED and is_chosen(name) and not await bus.get(last_by_subj=subject):
            forgotten[subject] = name

    def update(index: CheckpointIndex) -> None:
        index.reached = {key: each for key, each in index.reached.items() if key not in forgotten}

    await change_state(bus, INDEX, CheckpointIndex, update)
    return sorted(forgotten.values())


class _FileMessage(Struct):
    """The fields of a file message that say what it accounts for."""

    day: date
    published: Published


class Unexpired(NamedTuple):
    """What is kept of a file's checkpoint. Those of a backfill of years would fill the memory."""

    sequence: int
    records: int


class CountCheck(NamedTuple):
    """What the counts say, before any file is read."""

    unexpired: dict[FileName, Unexpired]
    # Files whose status or newest checkpoint is lost.
    unaccounted: set[FileName]
    # Files that may lack messages. The value differs whenever the evidence does.
    doubts: dict[FileName, object]


async def count_messages(
    bus: Bus, statuses: Iterable[tuple[int, FileStatus]], only: FeedId | None = None
) -> CountCheck:
    """Compare the broker's counts with what has been published, for one feed or for all.

    `statuses` are those in the stream, each with its sequence.
    """
    rows = {status.name: (sequence, status) for sequence, status in statuses}
    # The index is read first, so that no sound checkpoint is older than it says.
    reached = (await read_state(bus, INDEX, CheckpointIndex))[1].reached
    # What other writers have stored is remembered too, in case the broker comes back empty.
    known = {checkpoint_subject(name): it.taken for name, (_, it) in rows.items() if it.records}
    bus.history.ever_stored |= known | {subject: at for subject, (_, at) in reached.items()}
    subjects, producer = await _subjects(bus), (await stream_info(bus)).producer
    horizon, counts = await horizon_of(bus), CountCheck({}, set(), {})
    names: dict[FeedId, set[FileName]] = defaultdict(set)
    for name in rows:
        names[name.product, name.satellite].add(name)
    for subject in subjects | reached.keys():
        match subject.split(".")[1:]:
            case ["state", "checkpoint" | "status", product, satellite, day]:
                names[product, satellite].add(
                    FileName(day_in_key(day), product, satellite, producer)
                )
            case [kind, product, satellite, *_] if kind in (*ARC_KINDS, "file"):
                names.setdefault((product, satellite), set())
    for feed in [only] if only else sorted(names):
        expired, states = {}, {}
        for name in names[feed]:
            sequence, status = rows.get(name, (0, None))
            due = reached.get(checkpoint_subject(name), (0,))[0]
            intact = checkpoint_subject(name) in subjects and due <= sequence + 1
            if status and intact and horizon.has_reached(status, sequence):
                expired[name] = sequence
            else:
                states[name] = await file_state(bus, name)
                if states[name].sequence < due:
                    counts.unaccounted.add(name)
        await _FeedCount(bus, feed, producer, counts).check(states, expired, horizon)
    return counts


class _FeedCount:
    """Checks the counts of one feed, and adds to `counts`."""

    def __init__(self, bus: Bus, feed: FeedId, producer: str, counts: CountCheck) -> None:
        self._bus = bus
        self._producer = producer
        self._feed = feed
        self._counts = counts
        self._data_subject = "dstec.*.{}.{}.*".format(*feed)  # Records, arcs and retractions.
        self._file_subject = "dstec.file.{}.{}".format(*feed)
        self._published = Counter[int]()  # By the sequence of the message that tells of them.
        self._records = Counter[FileName]()  # Published, in any revision.
        self._last_seen: dict[FileName, int] = {}
        self._end = 0

    async def check(
        self, states: dict[FileName, FileState], expired: dict[FileName, int], horizon: Horizon
    ) -> None:
        """Check the files in `states`.

        `expired` has the status sequences of the feed's other files.
        """
        counts = self._counts
        counts.unaccounted.update(name for name, each in states.items() if each.is_damaged)
        unexpired = {
            name: each
            for name, each in states.items()
            if not each.is_damaged and not horizon.has_reached(each.status, each.sequence)
        }
        starts = {name: _first_current_sequence(each) for name, each in unexpired.items()}
        start = min([max(expired.values(), default=0), *(each - 1 for each in starts.values())])
        await self._read_published(start, states)
        cuts = sorted({start, self._end, *(each for each in self._published if each > start)})
        stretches = await self._bisect(cuts, await self._surplus_after(start), 0)
        for after, through, _ in stretches:
            await self._note_files_in(after, through)
        for name, state in unexpired.items():
            counts.unexpired[name] = Unexpired(state.sequence, state.status.records)
            arcs = state.checkpoint.arcs.values()
            own = [
                each for each in stretches if each[0] < state.sequence and starts[name] <= each[1]
            ]
            # A whole version may be lost along with the file message that tells of it.
            untold = max(0, sum(arc.count for arc in arcs) - self._records[name])
            if own or untold or any(arc.digest == UNACCOUNTED for arc in arcs):
                counts.doubts[name] = (own, untold)
        for name, sequence in self._last_seen.items():
            known = states[name].sequence if name in states else expired.get(name, 0)
            # The checkpoint is fetched again, since a writer may have moved it on.
            if sequence > known and sequence > (await file_state(self._bus, name)).sequence:
                counts.unaccounted.add(name)

    async def _read_published(self, after: int, states: dict[FileName, FileState]) -> None:
        """Add up the file messages, and what the checkpoints have yet to report in one."""
        last_data = (await self._bus.last_position(self._data_subject)).sequence
        last_file = (await self._bus.last_position(self._file_subject)).sequence
        self._end = max(after, last_data, last_file, *(each.sequence for each in states.values()))
        for name, state in states.items():
            self._add(name, state.sequence, state.checkpoint.unreported)
        decode = msgspec.json.Decoder(_FileMessage).decode
        async for stored in Reader(self._bus, [self._file_subject], after).stored(last_file):
            message = decode(stored.payload)
            name = FileName(message.day, *self._feed, self._producer)
            self._add(name, stored.sequence, message.published)
            self._last_seen[name] = stored.sequence

    def _add(self, name: FileName, sequence: int, published: Published) -> None:
        self._published[sequence] += published.records + published.arcs + published.retractions
        self._records[name] += published.records

    async def _bisect(self, cuts: list[int], first: int, last: int) -> list[tuple[int, int, int]]:
        """The stretches between two cuts whose counts are wrong, each with its surplus.

        `first` and `last` are the surpluses after the first cut and after the last.
        """
        if first == last or len(cuts) < 2:
            return []
        if len(cuts) == 2:
            return [(cuts[0], cuts[1], first - last)]
        half = len(cuts) // 2
        middle = await self._surplus_after(cuts[half])
        before = await self._bisect(cuts[: half + 1], first, middle)
        return before + await self._bisect(cuts[half:], middle, last)

    async def _surplus_after(self, cut: int) -> int:
        """How many more messages the broker counts after a sequence than were published."""
        published = sum(count for sequence, count in self._published.items() if sequence > cut)
        later = 0  # What a writer has added since this check began.
        for _ in range(_COUNT_TRIES):
            held, before = await count_after(self._bus, self._data_subject, cut), later
            later = await count_after(self._bus, self._data_subject, self._end)
            if later == before:
                break
        return held - later - published

    async def _note_files_in(self, after: int, through: int) -> None:
        """Read a stretch, since it may have messages of a file that nothing else tells of."""
        decode, last = msgspec.json.Decoder(ArcMessageKey).decode, {}
        ends = [self._file_subject, "dstec.state.checkpoint.{}.{}.*".format(*self._feed)]
        async for stored in Reader(self._bus, [self._data_subject, *ends], after).stored(through):
            if stored.subject.split(".")[1] in ARC_KINDS:
                last[decode(stored.payload).arc.split("_")[2]] = stored.sequence
        for day, sequence in last.items():
            name = FileName(day_in_key(day), *self._feed, self._producer)
            self._last_seen[name] = max(sequence, self._last_seen.get(name, 0))


class Auditor:
    """Keeps the list of lost files. A file is read again only when the evidence changes."""

    def __init__(self, bus: Bus, statuses: StateTable[FileStatus]) -> None:
        self._bus = bus
        self._statuses = statuses
        self._unexpired: dict[FileName, Unexpired] = {}
        self._verdicts: dict[FileName, tuple[object, bool]] = {}  # Evidence, and whether lost.
        self.lost: list[FileName] = []

    async def check(self, read_all: bool | None = None) -> list[FileName]:
        """Find the lost files, oldest first. Raises BrokerError.

        With `read_all`, no count is trusted. By default that is so for a small stream.
        """
        await self._statuses.catch_up()
        counts = await count_messages(self._bus, list(self._statuses.rows.values()))
        self._unexpired = unexpired = counts.unexpired
        if read_all is None:
            read_all = sum(it.records for it in unexpired.values()) < _SMALL_STREAM_RECORDS
        told = (await read_state(self._bus, LOSSES, Losses))[1].files
        earlier, verdicts = self._verdicts, dict[FileName, tuple[object, bool]]()
        for name, state in unexpired.items():
            was_lost = name in earlier and earlier[name][1]
            if read_all or was_lost or name in told or name in counts.doubts:
                evidence = state.sequence, counts.doubts.get(name), name in told
                known = not read_all and name in earlier and earlier[name][0] == evidence
                verdicts[name] = evidence, was_lost if known else await self._is_lost(name)
        self._verdicts = verdicts
        self.lost = sorted(counts.unaccounted | {k for k, v in verdicts.items() if v[1]})
        return self.lost

    async def watch(self, interval_s: float) -> None:
        """Keep `lost` current for ever, and share it through the stream.

        Every file is also read once a day, and after each new connection. The index is updated
        first, since this process may know of commits that a restarted broker has lost.
        """
        connections, unread, failure = -1, list[FileName](), None
        count_at = read_at = cycle_ends = 0.0
        indexed: object = None
        while True:
            began, before, current = time.monotonic(), self.lost, self._bus.connections
            try:
                if (news := (current, self._bus.history.batches.copy())) != indexed:
                    await update_index(self._bus)
                    indexed = news
                if connections != current or (not unread and began > cycle_ends):
                    await self.check()
                    connections, cycle_ends, count_at = current, began + _READ_AGAIN_S, 0.0
                    unread = sorted(self._unexpired.keys() - self._verdicts.keys())
                else:
                    if began > count_at:
                        await self.check(read_all=False)
                        count_at = began + _rest_s(began)
                    if unread and (reading := time.monotonic()) > read_at:
                        await self._scrub(unread[-1])
                        unread.pop()
                        read_at = reading + _rest_s(reading)
                if self.lost:
                    count_at = min(count_at, time.monotonic() + _LONGEST_REST_WHILE_LOST_S)
                await self._share(before)
                failure = None
            except DstecError as error:
                if str(error) != failure and self._bus.connected:  # Other loops tell of an outage.
                    log.warning("audit_postponed", cause=(failure := str(error)))
            await asyncio.sleep(interval_s)

    async def _scrub(self, name: FileName) -> None:
        """Read a file that is not in doubt."""
        if name in self._unexpired and await self._is_lost(name):
            self._verdicts[name] = None, True
            self.lost = sorted({*self.lost, name})

    async def _is_lost(self, name: FileName) -> bool:
        return (await read_file(self._bus, await file_state(self._bus, name))).condition == "lost"

    async def _share(self, before: Collection[FileName]) -> None:
        """Log and store what has changed. What other replicas have stored is left to them."""
        found, mended = set(self.lost) - set(before), set(before) - set(self.lost)
        for name in sorted(found):
            cure = f"dstec backfill --from {name.day} --to {name.day}"
            log.error("data_lost", file=name.spelt(), hint=f"check the broker's disk, then {cure}")

        def update(losses: Losses) -> None:
            kept = set(losses.files) & self._unexpired.keys()
            losses.files = sorted(kept - mended | set(self.lost))

        if self.lost or mended:
            await change_state(self._bus, LOSSES, Losses, update)


def _rest_s(began: float) -> float:
    """How long to wait after work that began at a monotonic time."""
    return _REST_FACTOR * (time.monotonic() - began)


def _first_current_sequence(state: FileState) -> int:
    status = state.checkpoint.status
    return status.lifetime.first_sequence if status.lifetime else status.first_sequence


async def _subjects(bus: Bus) -> set[str]:
    """Every subject on which the broker says that it has a message."""
    subjects: set[str] = set()
    while True:
        request = {"subjects_filter": "dstec.>", "offset": len(subjects)}
        answer = await bus.api(f"STREAM.INFO.{STREAM}", request)
        page = answer["state"].get("subjects", {}).keys() - subjects
        subjects |= page
        if not page or len(subjects) >= answer.get("total", 0):
            return subjects
