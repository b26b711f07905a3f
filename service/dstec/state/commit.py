"""Messages and the state that accounts for them, encoded into one atomic batch."""

from collections.abc import Sequence

import msgspec

from dstec.bus.batch import AtomicBatch
from dstec.bus.connection import Bus
from dstec.messages import Message
from dstec.state.format import State
from dstec.state.repair import verify_stream_tail
from dstec.state.subjects import subject_of

_encode = msgspec.json.Encoder().encode


class Commit:
    """One atomic batch: messages, and then the state that closes it."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self.batch = AtomicBatch(bus)

    def add(self, run: Sequence[Message]) -> None:
        """Add messages that share a subject."""
        self.batch.add(subject_of(run[0]), list(map(_encode, run)))

    def add_state(self, subject: str, state: State) -> None:
        self.batch.add_lasting(subject, _encode(state))

    def close_with(self, subject: str, state: State) -> None:
        self.batch.close_with(subject, _encode(state))

    async def send(self, replaces: int) -> int:
        """Commit, and give the new state's sequence. After a time-out it may be stored."""
        await verify_stream_tail(self._bus)
        return await self.batch.send(replaces)
