"""Reading the stream in order, each message once, across broker restarts.

The position is kept here. The server's consumer is disposable: at any doubt it is replaced by
one that starts after the last message seen.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncGenerator, Sequence
from datetime import datetime

import msgspec
from nats.aio.msg import Msg

from dstec.backoff import Backoff
from dstec.bus.connection import ELECTION_S, Bus, Stored
from dstec.bus.stream import StreamInfo, stream_info
from dstec.bus.subjects import STREAM
from dstec.errors import BrokerError, DstecError

_PULL_MESSAGES = 1000
_PULL_BYTES = 2 * 2**20
_PULL_S = 5
_NS = 10**9


class Reader:
    """Reads what follows the sequence `after`, or else what was stored `since` a time."""

    def __init__(
        self, bus: Bus, subjects: Sequence[str], after: int = 0, since: datetime | None = None
    ) -> None:
        self._bus = bus
        self._subjects = list(subjects)
        self._since = since
        self._stream: StreamInfo | None = None
        self.position = after
        self.caught_up = False

    async def follow(self, patience_s: float | None = None) -> AsyncGenerator[list[Stored], None]:
        """Pages of messages, some empty. Raises BrokerError only after failing for `patience_s`."""
        backoff, failing_since = Backoff(0.1, 2), None
        while True:
            try:
                await self._bus.connect(patience_s)
                async with contextlib.aclosing(self._pages()) as pages:
                    async for page in pages:
                        backoff.failures, failing_since = 0, None
                        yield page
            except BrokerError:
                failing_since = failing_since or time.monotonic()
                if patience_s and time.monotonic() - failing_since > patience_s:
                    raise
                await asyncio.sleep(backoff.next_s())

    async def stored(self, through: int | None = None) -> AsyncGenerator[Stored, None]:
        """What the stream holds now, up to a sequence if one is given. Raises BrokerError."""
        async with contextlib.aclosing(self.follow(ELECTION_S)) as pages:
            async for page in pages:
                for message in page:
                    if through is not None and message.sequence > through:
                        return
                    yield message
                if self.caught_up:
                    return

    async def _pages(self) -> AsyncGenerator[list[Stored], None]:
        bus, name = self._bus, f"dstec-{secrets.token_hex(8)}"
        client, connections = bus.client, bus.connections
        inbox = client.new_inbox()
        arrived: list[Msg] = []  # No longer than one pull.
        wake = asyncio.Event()

        async def receive(message: Msg) -> None:
            arrived.append(message)
            wake.set()

        self.caught_up = not await self._create(name)
        async with bus.deadline():
            subscription = await client.subscribe(inbox, cb=receive)
        try:
            if self.caught_up:
                yield []
            delivered = owed = 0
            while True:
                if bus.connections != connections:
                    raise BrokerError("the connection was lost while reading")
                async with bus.deadline(_PULL_S + 3):
                    if not owed:
                        owed = _PULL_MESSAGES
                        pull = {"batch": owed, "max_bytes": _PULL_BYTES, "expires": _PULL_S * _NS}
                        subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{name}"
                        await client.publish(subject, msgspec.json.encode(pull), inbox)
                    await wake.wait()
                wake.clear()
                messages, arrived[:] = arrived[:], []
                page = []
                for message in messages:
                    if not message.reply:
                        self.caught_up |= _end_of_pull(message) and owed == _PULL_MESSAGES
                        owed = 0
                        continue
                    sequence, number, pending = _numbers(message.reply)
                    if number != delivered + 1:
                        raise BrokerError("a message went missing on its way from the broker")
                    delivered, owed = number, max(0, owed - 1)
                    page.append(Stored(sequence, message.subject, message.data))
                    self.caught_up = not pending
                if page:
                    self.position = page[-1].sequence
                yield page
        finally:
            with contextlib.suppress(BrokerError):
                async with bus.deadline(1):
                    await subscription.unsubscribe()
                    await client.publish(f"$JS.API.CONSUMER.DELETE.{STREAM}.{name}")

    async def _create(self, name: str) -> int:
        """Make the consumer, and give the number of messages that wait for it."""
        stream = await stream_info(self._bus)
        if self._stream and self._stream.simulated != stream.simulated:
            raise DstecError(f"the stream at {self._bus.label} changed between real and simulated")
        if self._stream and self._stream.identity != stream.identity:
            self.position, self._since = 0, None  # The stream was replaced, so all of it is new.
        self._stream = stream
        start: dict[str, object] = {
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": self.position + 1,
        }
        if self._since and not self.position:
            start = {"deliver_policy": "by_start_time", "opt_start_time": self._since}
        config = {
            "name": name,
            "filter_subjects": self._subjects,
            "ack_policy": "none",
            "mem_storage": True,
            "num_replicas": 1,
            "inactive_threshold": 60 * _NS,
            **start,
        }
        request = {"stream_name": STREAM, "config": config}
        pending: int = (await self._bus.api(f"CONSUMER.CREATE.{STREAM}.{name}", request))[
            "num_pending"
        ]
        return pending


def _end_of_pull(status: Msg) -> bool:
    """True if the pull ran out of time, False if out of room. Anything else is an error."""
    headers = status.headers or {}
    code, description = headers.get("Status"), headers.get("Description", "")
    if code == "408":
        return True
    if code == "409" and ("MaxBytes" in description or "Batch Completed" in description):
        return False
    raise BrokerError(f"the broker ended a read: {code} {description}")


def _numbers(reply: str) -> tuple[int, int, int]:
    """Stream sequence, consumer sequence and messages pending, from either form of ack subject."""
    tokens = reply.split(".")
    first = 5 if len(tokens) == 9 else 7
    return int(tokens[first]), int(tokens[first + 1]), int(tokens[first + 3])
