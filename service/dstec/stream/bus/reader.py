"""Reading the stream in order, each message once, across broker restarts.

The position is kept here. The server's consumer is disposable: at any doubt it is replaced by
one that starts after the last message seen. It may sit on a follower that is catching up, so
only the stream's leader is believed when it says that there is no more to read.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncGenerator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Protocol

import msgspec
from nats.aio.msg import Msg

from dstec.base.retry import Retry
from dstec.errors import BrokerError, DstecError
from dstec.stream.bus.connection import ELECTION_S, NS, Bus, Position, Stored
from dstec.stream.bus.stream import StreamInfo, stream_info
from dstec.stream.bus.subjects import STREAM

_PULL_MESSAGES = 1000
_PULL_BYTES = 2 * 2**20
_PULL_S = 5


async def surviving(bus: Bus, position: Position, last_sequence: int) -> Position:
    """Where to resume: `position`, or if the stream went back, just before what came since."""
    end = last_sequence
    if position.stored_ns:
        same = await bus.get(seq=position.sequence) if position.sequence <= end else None
        if same and same.position == position:
            return position
        seconds, fraction = divmod(position.stored_ns + 1, NS)
        after = f"{datetime.fromtimestamp(seconds, UTC):%FT%T}.{fraction:09d}Z"
        if later := await bus.get(start_time=after, next_by_subj="dstec.>"):
            end = later.sequence - 1
    return position if position.sequence <= end else Position(end, position.stored_ns)


class Watcher(Protocol):
    """Is told when a reader resumes or fails."""

    async def resuming(self, position: Position, went_back: bool) -> None:
        """A new consumer is about to read on from `position`."""

    def failing(self, error: BrokerError, for_s: float) -> None:
        """Reading will be tried again, unless this raises."""


async def create_consumer(bus: Bus, name: str, config: Mapping[str, object]) -> dict[str, Any]:
    """Make or update a consumer of the stream, and give its info."""
    body = {"stream_name": STREAM, "config": config}
    return await bus.api(f"CONSUMER.CREATE.{STREAM}.{name}", body)


async def _disposable_consumer(
    bus: Bus, name: str, subjects: list[str], start: Mapping[str, object]
) -> int:
    """Make a consumer that the broker soon forgets, and give how many messages wait for it."""
    config = {
        "name": name,
        "filter_subjects": subjects,
        "ack_policy": "none",
        "mem_storage": True,
        "num_replicas": 1,
        "inactive_threshold": 60 * NS,
        **start,
    }
    pending: int = (await create_consumer(bus, name, config))["num_pending"]
    return pending


def _start_after(sequence: int) -> dict[str, object]:
    return {"deliver_policy": "by_start_sequence", "opt_start_seq": sequence + 1}


async def count_after(bus: Bus, subject: str, sequence: int) -> int:
    """How many messages on a subject follow a sequence. None of them is sent."""
    if not await bus.get(seq=sequence + 1, next_by_subj=subject):
        return 0
    name = f"dstec-{secrets.token_hex(8)}"
    pending = await _disposable_consumer(bus, name, [subject], _start_after(sequence))
    with contextlib.suppress(BrokerError):
        await bus.api(f"CONSUMER.DELETE.{STREAM}.{name}")
    return pending


class Reader:
    """Reads what follows the sequence `after`, or else what was stored `since` a time.

    `after_ns` is when the message at `after` was stored, if that is known.
    """

    def __init__(
        self,
        bus: Bus,
        subjects: Sequence[str],
        after: int = 0,
        since: datetime | None = None,
        *,
        after_ns: int = 0,
        watcher: Watcher | None = None,
    ) -> None:
        self._bus = bus
        self._subjects = list(subjects)
        self._since = since
        self._watcher = watcher
        self._stream: StreamInfo | None = None
        self._through: int | None = None
        self._owed_through = 0  # Where the leader's stream ended when the consumer was made.
        self.position = after
        self.position_ns = after_ns
        self.caught_up = False

    async def follow(self, patience_s: float | None = None) -> AsyncGenerator[list[Stored], None]:
        """Pages of messages, some empty. Raises BrokerError only after failing for `patience_s`."""
        retry = Retry(0.1, 2, patience_s=patience_s or None)
        while True:
            try:
                await self._bus.connect(patience_s or ELECTION_S)
                async with contextlib.aclosing(self._pages()) as pages:
                    async for page in pages:
                        retry.reset()
                        yield page
            except BrokerError as error:
                self.caught_up = False
                if self._watcher:
                    self._watcher.failing(error, retry.failing_s)
                await retry.wait(error)

    async def stored(self, through: int | None = None) -> AsyncGenerator[Stored, None]:
        """What the stream holds now, up to a sequence if one is given. Raises BrokerError."""
        async with contextlib.aclosing(self.stored_pages(through)) as pages:
            async for page in pages:
                for message in page:
                    yield message

    async def stored_pages(
        self, through: int | None = None, patience_s: float | None = ELECTION_S
    ) -> AsyncGenerator[list[Stored], None]:
        """As `stored`, a page at a time."""
        if through is not None and self.position >= through and not self._watcher:
            return
        self._through = through
        async with contextlib.aclosing(self.follow(patience_s)) as pages:
            async for page in pages:
                if through is not None and self.position >= through:
                    yield [message for message in page if message.sequence <= through]
                    return
                yield page
                if self.caught_up:
                    return

    async def _pages(self) -> AsyncGenerator[list[Stored], None]:
        """Pull pages through one consumer, until anything casts doubt on it."""
        bus, name = self._bus, f"dstec-{secrets.token_hex(8)}"
        client, connections = bus.client, bus.connections
        inbox = client.new_inbox()
        arrived: list[Msg] = []  # No longer than one pull.
        wake = asyncio.Event()

        async def receive(message: Msg) -> None:
            arrived.append(message)
            wake.set()

        self.caught_up = False
        drained = not await self._create(name)
        async with bus.deadline():
            subscription = await client.subscribe(inbox, cb=receive)
        try:
            delivered = owed = 0
            while True:
                if drained and not self.caught_up:
                    await self._confirm_end()
                    yield []
                if bus.connections != connections:
                    raise BrokerError("the connection was lost while reading")
                async with bus.deadline(_PULL_S + 3):
                    if not owed:
                        owed = _PULL_MESSAGES
                        pull = {"batch": owed, "max_bytes": _PULL_BYTES, "expires": _PULL_S * NS}
                        subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{name}"
                        await client.publish(subject, msgspec.json.encode(pull), inbox)
                    await wake.wait()
                wake.clear()
                messages, arrived[:] = arrived[:], []
                page = []
                for message in messages:
                    if not message.reply:
                        drained |= _end_of_pull(message) and owed == _PULL_MESSAGES
                        owed = 0
                        continue
                    sequence, number, stored_ns, pending = _numbers(message.reply)
                    if number != delivered + 1:
                        raise BrokerError("a message went missing on its way from the broker")
                    delivered, owed = number, max(0, owed - 1)
                    if sequence > self.position:  # A follower may start too early.
                        page.append(Stored(sequence, message.subject, message.data, stored_ns))
                    drained = not pending
                if page:
                    self.position, self.position_ns = page[-1].sequence, page[-1].stored_ns
                self.caught_up = drained and self.position >= self._owed_through
                if page or self.caught_up or not drained:
                    yield page
        finally:
            with contextlib.suppress(BrokerError):
                async with bus.deadline(1):
                    await subscription.unsubscribe()
                    await client.publish(f"$JS.API.CONSUMER.DELETE.{STREAM}.{name}")

    async def _confirm_end(self) -> None:
        """Check with the leader that the consumer has had every message, or raise BrokerError."""
        if self.position < self._owed_through:
            start: dict[str, object] = {"seq": self.position + 1}
            if self._since and not self.position:
                start = {"start_time": self._since}
            for subject in self._subjects:
                later = await self._bus.get(next_by_subj=subject, **start)
                if later and later.sequence <= self._owed_through:
                    raise BrokerError(
                        f"a server of {self._bus.label} is still catching up with its cluster: "
                        "try again shortly"
                    )
        self._owed_through, self.caught_up = 0, True

    async def _create(self, name: str) -> int:
        """Make the consumer, and give the number of messages that wait for it."""
        stream = await stream_info(self._bus)
        if self._stream and self._stream.simulated != stream.simulated:
            raise DstecError(f"the stream at {self._bus.label} changed between real and simulated")
        before = Position(self.position, self.position_ns)
        if self._stream and self._stream.identity != stream.identity:
            now, self._since = Position(0), None  # The stream was replaced, so all of it is new.
        else:
            now = await surviving(self._bus, before, stream.last_sequence)
        if self._watcher:
            await self._watcher.resuming(now, went_back=now.sequence < before.sequence)
        self._stream, (self.position, self.position_ns) = stream, now
        self._owed_through = min(stream.last_sequence, self._through or stream.last_sequence)
        start = _start_after(self.position)
        if self._since and not self.position:
            start = {"deliver_policy": "by_start_time", "opt_start_time": self._since}
            # Given a time and several filters, NATS 2.15.1 can skip messages. So give a sequence.
            if first := await self._bus.get(start_time=self._since, next_by_subj="dstec.>"):
                start = _start_after(first.sequence - 1)
        return await _disposable_consumer(self._bus, name, self._subjects, start)


def _end_of_pull(status: Msg) -> bool:
    """Whether a pull ended for lack of time, not of room. Any other end is an error."""
    headers = status.headers or {}
    code, description = headers.get("Status"), headers.get("Description", "")
    if code == "408":
        return True
    if code == "409" and ("MaxBytes" in description or "Batch Completed" in description):
        return False
    raise BrokerError(f"the broker ended a read: {code} {description}")


def _numbers(reply: str) -> tuple[int, int, int, int]:
    """Stream and consumer sequence, time and messages pending, from either form of ack subject."""
    tokens = reply.split(".")
    first = 5 if len(tokens) == 9 else 7
    sequence, number, stored_ns, pending = tokens[first : first + 4]
    return int(sequence), int(number), int(stored_ns), int(pending)
