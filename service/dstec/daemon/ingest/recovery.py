"""What a writer reads back from the stream, where a file's checkpoint does not say enough."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import structlog

from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.parsing.names import FileName
from dstec.messages import Record
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.archives import FeedId
from dstec.stream.state.audit import count_messages
from dstec.stream.state.repair import rebuild_checkpoint
from dstec.stream.state.stored_file import FileState, file_state, read_file
from dstec.stream.state.tables import StateTable

log = structlog.get_logger()

_TRUSTED_S = 600  # How long the count of a feed stands for a file that is in doubt.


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
