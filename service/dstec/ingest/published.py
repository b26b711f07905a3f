"""What the stream still holds of one file, where its checkpoint does not say enough."""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Sequence

import msgspec

from dstec.bus.connection import Bus
from dstec.bus.reader import Reader
from dstec.messages import Record
from dstec.parsing.arc import arc_prefix
from dstec.state.checkpoint import ArcMessageKey, Checkpoint


async def held_records(
    bus: Bus, checkpoint: Checkpoint, through: int, beacons: Sequence[str]
) -> list[Record]:
    """The records of some beacons, in every revision. `through` is the checkpoint's sequence."""
    if not beacons:
        return []
    decode = msgspec.json.Decoder(Record).decode
    return [decode(each) async for each in _payloads(bus, checkpoint, through, ["record"], beacons)]


async def expired_arcs(bus: Bus, checkpoint: Checkpoint, through: int) -> frozenset[str]:
    """The labels of the arcs that have lost a message which the checkpoint accounts for."""
    if not checkpoint.arcs:
        return frozenset()
    decode, kinds = msgspec.json.Decoder(ArcMessageKey).decode, ["record", "arc", "retraction"]
    found = Counter[ArcMessageKey]()
    async for payload in _payloads(bus, checkpoint, through, kinds, ["*"]):
        found[decode(payload)] += 1
    prefix = arc_prefix(checkpoint.status.name)
    return frozenset(
        label
        for label, state in checkpoint.arcs.items()
        for kind, count in zip(kinds, (state.count, state.completed, not state.count), strict=True)
        if found[ArcMessageKey(kind, prefix + label, state.revision)] < count
    )


async def _payloads(
    bus: Bus, checkpoint: Checkpoint, through: int, kinds: Sequence[str], beacons: Sequence[str]
) -> AsyncIterator[bytes]:
    name = checkpoint.status.name
    subjects = [
        f"dstec.{kind}.{name.product}.{name.satellite}.{prn}" for kind in kinds for prn in beacons
    ]
    prefix = arc_prefix(name).encode()
    reader = Reader(bus, subjects, after=checkpoint.status.first_sequence - 1)
    async with contextlib.aclosing(reader.stored(through)) as messages:
        async for stored in messages:
            if prefix in stored.payload[:100]:
                yield stored.payload
