"""One try at committing a version of a file. Any BrokerError ends it.

It reads back from the stream what the file's checkpoint does not say. A stream holds the files of
one producer, so a file's first commit checks or claims that too.
"""

import asyncio
import contextlib
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import msgspec
import structlog

from dstec.daemon.ingest.parsing import let_others_run
from dstec.daemon.metrics import Metrics
from dstec.errors import DstecError
from dstec.formats.arcs.transition import Batch
from dstec.formats.checkpoint import Checkpoint, FileStatus, Lifetime
from dstec.formats.parsing.names import CAS, FileName, Provenance
from dstec.formats.state import State, load_state
from dstec.messages import File, Record
from dstec.stream.bus.batch import FenceLostError
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import mark_producer, stream_info
from dstec.stream.state.archives import FeedId
from dstec.stream.state.audit import count_messages
from dstec.stream.state.repair import rebuild_checkpoint
from dstec.stream.state.stored_file import FileState, file_state, read_file
from dstec.stream.state.subjects import checkpoint_subject, status_subject
from dstec.stream.state.tables import Commit, StateTable, read_state, write_state

log = structlog.get_logger()

_FOR_EVER_S = 1e12  # JSON has no infinity.
_CLAIM = "dstec.state.producer"
_TRUSTED_S = 600  # How long the count of a feed stands for a file that is in doubt.


class Attempt:
    """Commits one version's batches, each fenced by the sequence of the checkpoint before it."""

    def __init__(
        self,
        bus: Bus,
        metrics: Metrics,
        clock: Callable[[], float],
        checkpoint: Checkpoint,
        sequence: int,
    ) -> None:
        self._bus = bus
        self._metrics = metrics
        self._clock = clock
        self.sequence = sequence
        self.checkpoint = checkpoint
        self._rejections_counted = Counter(checkpoint.status.rejections)

    @classmethod
    async def begin(
        cls, bus: Bus, metrics: Metrics, clock: Callable[[], float], name: FileName
    ) -> "Attempt":
        """Load the file's checkpoint, or begin an empty one.

        Raises DstecError for a file of another producer than the stream's. It gets no file message
        and no status, since those would be the subjects of the stream's own file of that day.
        """
        if stored := await bus.get(last_by_subj=checkpoint_subject(name)):
            checkpoint = load_state(stored.payload, Checkpoint)
            refuse_other_producer(checkpoint.status.name.producer, name)
            return cls(bus, metrics, clock, checkpoint, stored.sequence)
        refuse_other_producer(await producer_held(bus) or name.producer, name)
        # If another replica begins the file meanwhile, its checkpoint wins and this is unused.
        first_sequence = (await stream_info(bus)).last_sequence + 1
        return cls(bus, metrics, clock, Checkpoint(FileStatus(name, first_sequence)), 0)

    async def check_may_report_refusal(self, reason: str) -> None:
        """Raise DstecError if reporting a broken derived file would claim an empty stream."""
        if self.checkpoint.status.name.producer != CAS and not await producer_held(self._bus):
            raise DstecError(reason)

    async def commit_all_but_last(self, batches: Iterable[Batch]) -> Batch:
        """Send the batches, each made while the one before is stored. Return the last, unsent."""
        lifetime, arcs = await self._begin_lifetime(), self.checkpoint.arcs
        revisions = {label: arc.revision for label, arc in arcs.items() if arc.count}
        in_flight: asyncio.Task[None] | None = None
        try:
            for batch in batches:
                commit = None if batch.last else self._frame(batch)
                if in_flight:
                    await in_flight
                if commit is None:
                    break
                in_flight = asyncio.create_task(self._send(commit, batch))
                await let_others_run()
        finally:
            if in_flight and not in_flight.cancel() and not in_flight.cancelled():
                in_flight.exception()  # Or asyncio would log it as never retrieved.
        if all(arcs[label].revision > old for label, old in revisions.items()):
            self.checkpoint.status.lifetime = lifetime  # No older message is current any more.
        return batch

    async def _begin_lifetime(self) -> Lifetime:
        """Compute when these messages expire. Lower the file's stored expiry if that is sooner."""
        stream, status = await stream_info(self._bus), self.checkpoint.status
        expires = (stream.broker_time or time.time()) + (
            self._bus.settings.retention or _FOR_EVER_S
        )
        lifetime = Lifetime(stream.last_sequence + 1, expires)
        if not self.checkpoint.arcs:
            status.lifetime = lifetime
        elif status.lifetime and expires < status.lifetime.expires:
            status.lifetime = Lifetime(status.lifetime.first_sequence, expires)
        return lifetime

    async def finish(self, batch: Batch, message: File | None = None) -> None:
        """Send the last batch, with the file's status."""
        await self._send(self._frame(batch, message), batch)

    async def finish_and_report(
        self, batch: Batch, message: File, detected: float, arrived_live: bool
    ) -> None:
        """Send the last batch with a file message, and count and log that."""
        await self.finish(batch, message)
        commit_s = round(self._clock() - detected, 3)
        self._metrics.count_file(message, commit_s, arrived_live)
        _log_file(message, commit_s)

    def _frame(self, batch: Batch, message: File | None = None) -> Commit:
        """Encode a batch, with the checkpoint as it stands now."""
        commit, status = Commit(self._bus), self.checkpoint.status
        for run in batch.runs:
            commit.add(run)
        if message:
            commit.add([message])
        if batch.last:
            commit.add_state(status_subject(status.name), status)
        commit.close_with(checkpoint_subject(status.name), self.checkpoint)
        return commit

    async def _send(self, commit: Commit, batch: Batch) -> None:
        if not self.sequence:
            await claim_stream(self._bus, self.checkpoint.status.name)
        self.sequence = await commit.send(self.sequence)
        self._metrics.count_runs(batch.runs)
        # The writer that stores a higher count adds the difference, so a row counts only once.
        rejections = Counter(self.checkpoint.status.rejections)
        self._metrics.count_rejections(rejections - self._rejections_counted)
        self._rejections_counted = rejections


def _log_file(message: File, commit_s: float) -> None:
    (log.warning if message.problem or message.rejections else log.info)(
        "file_taken",
        file=message.name,
        outcome=message.outcome,
        **({"problem": message.problem} if message.problem else {}),
        records=message.records,
        arcs=message.arcs,
        published=msgspec.structs.asdict(message.published),
        flags=message.flags,
        rejections=message.rejections,
        duplicates=message.duplicates,
        detection_s=message.latency.detection,
        commit_s=commit_s,
        data_age_s=message.latency.data_age,
        archival=message.archival,
        source=message.source,
    )


class Claim(State, tag="producer"):
    """Stored before a stream's first file. Its fence settles a race between two producers."""

    producer: str = ""


def refuse_other_producer(held: str, name: FileName) -> None:
    """Raise DstecError unless a file is by the producer that the stream holds."""
    cure = "give each producer a broker of its own (--nats, or another data folder)"
    Provenance(producer=held).refuse_other(Provenance(producer=name.producer), "the stream", cure)


async def claim_stream(bus: Bus, name: FileName) -> None:
    """Make a file's producer the stream's, if it has none. Raises DstecError if it has another."""
    while not (held := await producer_held(bus)):
        with contextlib.suppress(FenceLostError):
            await write_state(bus, _CLAIM, Claim(name.producer), replaces=0)
    refuse_other_producer(held, name)
    if held != CAS:
        await mark_producer(bus, held)


async def producer_held(bus: Bus) -> str:
    """The stream's producer, or "" if it is empty. Older releases made no claim."""
    if claimed := (await read_state(bus, _CLAIM, Claim))[1].producer:
        return claimed
    if not await bus.get(last_by_subj="dstec.state.checkpoint.>"):
        return ""
    return (await stream_info(bus)).producer


class _Count(NamedTuple):
    """What the counts of one feed have said, and when."""

    connection: int
    at: float
    last_sequence: int
    unaccounted: set[FileName]  # The files that have messages of which no checkpoint knows.


class Recovery:
    """Rebuilds a file's lost state, without which its records would be published twice.

    A broker that loses a checkpoint may bring back an older one, so having one proves nothing.
    Each feed is therefore counted once on every connection.
    """

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._locks = defaultdict[FeedId, asyncio.Lock](asyncio.Lock)
        self._counts: dict[FeedId, _Count] = {}

    async def mend(self, name: FileName, in_doubt: bool = True) -> bool:
        """Make the checkpoint account for all that is left of a file. False if it already did.

        A file is `in_doubt` if it has no checkpoint, or is to be restored.
        """
        count = await self._count((name.product, name.satellite), in_doubt)
        if not in_doubt and name not in count.unaccounted:
            return False
        state = await file_state(self._bus, name)
        # Another replica may have mended it since it was counted.
        outdated = name in count.unaccounted and state.sequence <= count.last_sequence
        is_new = not (state.sequence or state.status_sequence)
        if needed := outdated or (state.is_damaged and not is_new):
            await rebuild_checkpoint(self._bus, name)
            log.warning("checkpoint_rebuilt", file=name.spelt(), hint="check the broker's disk")
        count.unaccounted.discard(name)
        return needed

    async def _count(self, feed: FeedId, recent: bool) -> _Count:
        """Count a feed, unless that has been done on this connection, and lately if `recent`."""
        async with self._locks[feed]:
            bus, now, count = self._bus, time.monotonic(), self._counts.get(feed)
            connection = bus.connections
            trusted_s = _TRUSTED_S if recent else math.inf
            if count and count.connection == connection and now - count.at < trusted_s:
                return count
            last_sequence = (await stream_info(bus)).last_sequence
            statuses = StateTable(bus, "dstec.state.status.{}.{}.*".format(*feed), FileStatus)
            await statuses.catch_up()
            check = await count_messages(bus, statuses.rows.values(), feed)
            self._counts[feed] = _Count(connection, now, last_sequence, check.unaccounted)
            return self._counts[feed]


async def missing_arcs(bus: Bus, checkpoint: Checkpoint, sequence: int) -> frozenset[str]:
    """The labels of the arcs that have expired or been lost. `sequence` is the checkpoint's."""
    return (await read_file(bus, _state_at(checkpoint, sequence))).missing


async def held_records(
    bus: Bus, checkpoint: Checkpoint, sequence: int, beacons: Sequence[str]
) -> list[Record]:
    """The records of some beacons, in every revision. `sequence` is the checkpoint's."""
    decode, records = msgspec.json.Decoder(Record).decode, list[Record]()
    if beacons:
        state = _state_at(checkpoint, sequence)
        await read_file(
            bus, state, ["record"], beacons, lambda each: records.append(decode(each.payload))
        )
    return records


def _state_at(checkpoint: Checkpoint, sequence: int) -> FileState:
    return FileState(checkpoint.status, max(0, sequence - 1), checkpoint, sequence)
