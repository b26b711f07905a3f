"""A stream holds the files of one producer. An empty one takes the first that comes."""

import contextlib

from dstec.bus.batch import FenceLostError
from dstec.bus.connection import Bus
from dstec.bus.stream import mark_producer, stream_info
from dstec.parsing.names import CAS, FileName
from dstec.parsing.provenance import Provenance
from dstec.state.format import State
from dstec.state.tables import read_state, write_state

_CLAIM = "dstec.state.producer"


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
