"""One file as the stream holds it, read without going through the rest of the stream."""

import contextlib
from collections.abc import AsyncIterator, Sequence

from dstec.bus.connection import Bus
from dstec.bus.reader import Reader
from dstec.client.fold import Fold
from dstec.messages import File, Message, decode
from dstec.parsing.arc import arc_prefix
from dstec.state.status import FileStatus


async def file_messages(
    bus: Bus,
    status: FileStatus,
    through: int,
    kinds: Sequence[str],
    beacons: Sequence[str] = ("*",),
) -> AsyncIterator[Message]:
    """A file's messages of some types, in order, up to the sequence `through`."""
    name = status.name
    feed, prefix = f"{name.product}.{name.satellite}", arc_prefix(name).encode()
    subjects = [f"dstec.{kind}.{feed}.{prn}" for kind in kinds if kind != "file" for prn in beacons]
    subjects += [f"dstec.file.{feed}"] * ("file" in kinds)
    reader = Reader(bus, subjects, after=status.first_sequence - 1)
    async with contextlib.aclosing(reader.stored_pages(through)) as pages:
        async for page in pages:
            for stored in page:
                if prefix in stored.payload[:100] or stored.subject.startswith("dstec.file."):
                    message = decode(stored.payload)
                    if message and (not isinstance(message, File) or message.day == name.day):
                        yield message


async def replay(bus: Bus, status: FileStatus, through: int, kind: str) -> Fold:
    """Fold a file's "record" or "arc" messages. `through` is the sequence of its status.

    A status ends the last batch of a version, so the result is never half of one.
    """
    fold = Fold()
    async for message in file_messages(bus, status, through, [kind, "retraction"]):
        fold.apply(message)
    return fold
