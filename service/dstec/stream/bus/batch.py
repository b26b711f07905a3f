"""The fenced commit: messages and the state that accounts for them, stored together or not at all.

The last message of an atomic batch is the state, and it names the sequence of the state that
it replaces. Of two writers who start from the same state, the server takes only the first.
"""

import math
import secrets
import time

from dstec.errors import BrokerError, DstecError
from dstec.stream.bus import connection
from dstec.stream.bus.history import BatchMark
from dstec.stream.bus.stream import stream_info
from dstec.stream.bus.subjects import inbound

_WRONG_SEQUENCE = (10071, 10164)
_INCOMPLETE = 10176
# In a cluster a fence is also lost to a batch that is still on its way, so this takes time.
_STUCK_TIMES, _STUCK_S = 5, 3
_HEADER_ROOM = 300


class FenceLostError(BrokerError):
    """Another writer committed first. Nothing of this batch was stored."""


class AtomicBatch:
    """One atomic batch. It is framed ahead of time, while the one before it is in flight."""

    def __init__(self, bus: connection.Bus) -> None:
        self._bus = bus
        self.id = secrets.token_hex(6)
        # The messages in NATS's wire form. nats-py's publish costs several times as much.
        self.frames: list[bytes] = []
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
        """Set the state that ends the batch and carries its fence."""
        self._state = (subject, payload)
        self._check_size(subject, len(payload))

    async def send(self, replaces: int) -> int:
        """Commit, and give the new state's sequence. After a time-out it may be stored."""
        bus, (subject, state) = self._bus, self._state
        headers = {
            "Nats-Batch-Id": self.id,
            "Nats-Batch-Sequence": str(len(self.frames) + 1),
            "Nats-Batch-Commit": "1",
            "Nats-Rollup": "sub",
            "Nats-Expected-Last-Subject-Sequence": str(replaces),
        }
        try:
            if self.frames:
                async with bus.deadline():
                    await bus.client._send_command(b"".join(self.frames))
            sequence: int = (await bus.request(inbound(subject), state, headers))["seq"]
        except BrokerError as error:
            if isinstance(error, connection.JetStreamError) and error.code in _WRONG_SEQUENCE:
                raise self._lost_fence(replaces) from None
            bus.history.doubt()
            raise await self._diagnosed(error, replaces) from None
        mark = BatchMark(self.id, len(self.frames) + 1, closes=True)
        bus.history.saw(subject, sequence, mark, time.time())
        if bus.own_server:
            bus.own_server.store_failed = False
        return sequence

    def _lost_fence(self, replaces: int) -> BrokerError:
        """The error for a lost fence: a rival's commit, or a server that is stuck.

        A writer reads the state again after each loss, so a real rival would have moved it.
        """
        subject = self._state[0]
        times, since = self._bus.history.count_failure(subject, replaces, "fence")
        if times < _STUCK_TIMES or time.monotonic() - since < _STUCK_S:
            return FenceLostError(f"another writer has committed {subject}")
        return connection.DiagnosedError(
            f"the broker keeps saying that {subject} has changed, though it has not: if this "
            "lasts, restart the NATS server that leads the stream, and upgrade it",
            "fence_stuck",
        )

    async def _diagnosed(self, error: BrokerError, replaces: int) -> BrokerError:
        """Turn a failed commit into a `disk_full` error, if that is its likely cause.

        A server whose disk is full does not say so. If it cannot stage the batch, it calls it
        incomplete. If it cannot store it, it answers reads but no commit until it is restarted.
        An election does either, but only once.
        """
        bus, code = self._bus, error.code if isinstance(error, connection.JetStreamError) else None
        own, on_disk = bus.own_server, connection.outage_code_of(error) == "disk_full"
        if code == _INCOMPLETE or isinstance(error, connection.NoAnswerError):
            try:
                await stream_info(bus)
            except BrokerError:
                return error
            again = bus.history.count_failure(self._state[0], replaces, "store").times > 1
            on_disk = again or bool(own and not await own.check_room())
        # Its own server took its storage limit from the room that there was at its start.
        if own and (on_disk or code in connection.STORAGE_LIMIT):
            own.store_failed = True
            return connection.DiagnosedError(own.disk_advice, "disk_full")
        if on_disk and not connection.outage_code_of(error):
            return connection.DiagnosedError(
                f"the broker at {bus.label} answers reads but stores nothing, so its disk is "
                f"probably full or failing: {connection.DISK_CURE}",
                "disk_full",
            )
        return error

    def _frame(self, subject: str, payloads: list[bytes], more_headers: bytes) -> None:
        self._check_size(subject, max(map(len, payloads)))
        address = inbound(subject).encode()
        start = b"NATS/1.0\r\nNats-Batch-Id: %b\r\nNats-Batch-Sequence: " % self.id.encode()
        for number, payload in enumerate(payloads, len(self.frames) + 1):
            headers = b"%b%d\r\n%b\r\n" % (start, number, more_headers)
            sizes = len(headers), len(headers) + len(payload)
            self.frames.append(b"HPUB %b %d %d\r\n%b%b\r\n" % (address, *sizes, headers, payload))

    def _check_size(self, subject: str, size: int) -> None:
        """Refuse a message that is too large. The server would only call the batch incomplete."""
        limit = self._bus.client.max_payload
        if size + _HEADER_ROOM > limit:
            raise DstecError(
                f"a message of {size:,} bytes for {subject} is over the broker's max_payload "
                f"of {limit:,}: raise that to 1 MiB or more"
            )
