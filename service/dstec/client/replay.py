"""One file as the stream holds it, read without going through the rest of the stream."""

import contextlib

from dstec.bus.connection import Bus
from dstec.bus.reader import Reader
from dstec.client.fold import Fold
from dstec.messages import decode
from dstec.product.arc import arc_prefix
from dstec.state.status import FileStatus


async def replay(bus: Bus, status: FileStatus, through: int, kind: str) -> Fold:
    """Fold a file's "record" or "arc" messages. `through` is the sequence of its status.

    A status ends the last batch of a version, so the result is never half of one.
    """
    name, fold = status.name, Fold()
    subjects = [f"dstec.{each}.{name.product}.{name.satellite}.*" for each in (kind, "retraction")]
    prefix = arc_prefix(name).encode()
    reader = Reader(bus, subjects, after=status.first_sequence - 1)
    async with contextlib.aclosing(reader.stored(through)) as messages:
        async for stored in messages:
            if prefix in stored.payload[:100] and (message := decode(stored.payload)):
                fold.apply(message)
    return fold
