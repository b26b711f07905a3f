"""What a writer reads back from the stream, where a file's checkpoint does not say enough."""

import asyncio
import time
from collections.abc import Sequence

import msgspec
import structlog

from dstec.bus.connection import Bus
from dstec.messages import Record
from dstec.parsing.names import FileName
from dstec.state.audit import Feed, count_messages
from dstec.state.checkpoint import Checkpoint
from dstec.state.repair import rebuild_checkpoint
from dstec.state.status import FileStatus
from dstec.state.stored_file import FileState, file_state, read_file
from dstec.state.tables import StateTable

log = structlog.get_logger()

_TRUSTED_S = 600  # How long the count of a feed stands, on one connection.


class Recovery:
    """Rebuilds a file's lost state, without which its records would be published twice."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._lock = asyncio.Lock()
        self._counted: dict[Feed, tuple[int, float, set[FileName]]] = {}

    async def mend(self, name: FileName) -> bool:
        """Make the checkpoint account for all that is left of a file. False if it already did."""
        unaccounted = await self._unaccounted((name.product, name.satellite))
        state = await file_state(self._bus, name)
        is_new = not (state.sequence or state.status_sequence)
        if name not in unaccounted and (is_new or not state.is_damaged):
            return False
        await rebuild_checkpoint(self._bus, name)
        unaccounted.discard(name)
        log.warning("checkpoint_rebuilt", file=name.spelt(), hint="check the broker's disk")
        return True

    async def _unaccounted(self, feed: Feed) -> set[FileName]:
        """The files of a feed that have messages of which no checkpoint knows."""
        async with self._lock:
            bus, now = self._bus, time.monotonic()
            connections, until, names = self._counted.get(feed, (-1, 0.0, set()))
            if connections != bus.connections or now > until:
                connections = bus.connections
                statuses = StateTable(bus, "dstec.state.status.{}.{}.*".format(*feed), FileStatus)
                await statuses.catch_up()
                names = (await count_messages(bus, statuses.rows.values(), feed)).unaccounted
                self._counted[feed] = connections, now + _TRUSTED_S, names
            return names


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
