"""The fenced commit: messages and the state that accounts for them, stored together or not at all.

The last message of an atomic batch is the state, and it names the sequence of the state that
it replaces. Of two writers who start from the same state, the server takes only the first.
"""

import math
import secrets

from dstec.bus.connection import Bus, JetStreamError
from dstec.bus.frames import Frames
from dstec.bus.subjects import inbound
from dstec.errors import BrokerError, DstecError

_WRONG_SEQUENCE = (10071, 10164)
_STORE_FAILED = (10077, 10023, 10047)
_HEADER_ROOM = 300


class FenceLostError(BrokerError):
    """Another writer committed first. Nothing of this batch was stored."""


class AtomicBatch:
    """One atomic batch. It is framed ahead of time, while the one before it is in flight."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._id = secrets.token_hex(6)
        self.frames = Frames(self._id)
        self._state = ("", b"")
        retention_s = math.ceil(bus.settings.retention)
        self._ttl = b"Nats-TTL: %d\r\n" % retention_s if retention_s else b""

    def add(self, subject: str, payloads: list[bytes]) -> None:
        """Add messages that expire with the retention."""
        self._frame(subject, payloads, self._ttl)

    def add_lasting(self, subject: str, payload: bytes) -> None:
        """Add a message that replaces the one before it on its subject, and never expires."""
        self._frame(subject, [payload], b"Nats-Rollup: sub\r\n")

    def close_with(self, subject: str, payload: bytes) -> None:
        self._state = (subject, payload)
        self._check_size(subject, len(payload))

    async def send(self, replaces: int) -> int:
        """Commit, and give the new state's sequence. After a time-out it may be stored."""
        bus, (subject, state) = self._bus, self._state
        headers = {
            "Nats-Batch-Id": self._id,
            "Nats-Batch-Sequence": str(self.frames.count + 1),
            "Nats-Batch-Commit": "1",
            "Nats-Rollup": "sub",
            "Nats-Expected-Last-Subject-Sequence": str(replaces),
        }
        if self.frames.count:
            async with bus.deadline():
                await bus.client._send_command(self.frames.joined())
        try:
            sequence: int = (await bus.request(inbound(subject), state, headers))["seq"]
        except JetStreamError as error:
            if error.code in _WRONG_SEQUENCE:
                raise FenceLostError(f"another writer has committed {subject}") from None
            if error.code in _STORE_FAILED:
                raise BrokerError(
                    f"{error}. The stream is full: raise nats.max_bytes, or the broker's storage"
                ) from None
            raise
        return sequence

    def _frame(self, subject: str, payloads: list[bytes], more_headers: bytes) -> None:
        self._check_size(subject, max(map(len, payloads)))
        self.frames.add(inbound(subject), payloads, more_headers)

    def _check_size(self, subject: str, size: int) -> None:
        """The server would close the connection, and say only that the batch is incomplete."""
        limit = self._bus.client.max_payload
        if size + _HEADER_ROOM > limit:
            raise DstecError(
                f"a message of {size:,} bytes for {subject} is over the broker's max_payload "
                f"of {limit:,}: raise that to 1 MiB or more"
            )
