"""A connection to NATS that reconnects for ever, its requests, and the broker's errors."""

import asyncio
import contextlib
import math
import re
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import msgspec
import nats.errors
from msgspec import Struct

from dstec.base.retry import Retry, keeping_cancellation
from dstec.base.wording import without_secrets
from dstec.config import NatsSettings
from dstec.errors import BrokerError, describe
from dstec.stream.bus.history import BatchMark, History, batch_mark
from dstec.stream.bus.nats_client import NatsClient, load_tls
from dstec.stream.bus.subjects import STREAM

if TYPE_CHECKING:
    from dstec.stream.bus.embedded import EmbeddedServer

NS = 10**9
NO_MESSAGE = 10037
NO_STREAM = 10059
NO_CONSUMER = 10014
ELECTION_S = 20  # A cluster that has lost its leader answers again well within this.
OutageCode = Literal[
    "disk_full", "stream_full", "consumer_limit", "fence_stuck", "old_server", "file_blocked"
]

NO_LEADER = 10008
_CANNOT_RESERVE = 10047  # A stream's max_bytes is set aside in full, when it is made or changed.
STORAGE_LIMIT = (10002, 10023, _CANNOT_RESERVE)  # Of the account or the server, not the stream.
_NO_PEERS = 10005
_OVER_ACCOUNT_LIMIT = 10122
_STORE_FAILED = 10077
_CONSUMER_LIMIT = 10026

DISK_CURE = "free some space on the broker's disk, and then restart that NATS server"


class DiagnosedError(BrokerError):
    """A failure with a `cause`. Its text ends with the cure, unless that is None."""

    def __init__(self, text: str, cause: OutageCode | None) -> None:
        super().__init__(text)
        self.cause = cause


class JetStreamError(DiagnosedError):
    """An error that JetStream answered with. `code` is its err_code."""

    def __init__(self, code: int, description: str) -> None:
        cause, cure = _diagnosis(code, description)
        super().__init__(f"the broker answered: {description} ({code}){cure}", cause)
        self.code = code


class NoAnswerError(BrokerError):
    """The connection stands, but a request had no answer in time."""


def outage_code_of(error: BrokerError) -> OutageCode | None:
    """The diagnosed cause of an error, if it has one."""
    return error.cause if isinstance(error, DiagnosedError) else None


def _diagnosis(code: int, description: str) -> tuple[OutageCode | None, str]:
    """The cause of one of JetStream's errors, and the cure to add to its text."""
    if code == _CONSUMER_LIMIT:
        return "consumer_limit", (
            ". The stream has reached its limit of consumers: delete unused ones, such as old "
            "dstec-bookmark-* (`nats consumer rm DSTEC NAME`), or raise its max_consumers"
        )
    no_room = code == _NO_PEERS and "insufficient storage" in description
    if no_room or code in (_CANNOT_RESERVE, _OVER_ACCOUNT_LIMIT):
        return "stream_full", (
            ". The broker cannot reserve that much: lower nats.max_bytes, or raise the broker's "
            "storage limit"
        )
    if code in STORAGE_LIMIT:
        return "stream_full", ". The broker is full: raise its storage limit, or its account's"
    # NATS has one code for every failed write, so only its text tells a limit from a disk.
    if code == _STORE_FAILED and "maximum" in description:
        return "stream_full", ". The stream is full: raise nats.max_bytes, or the broker's storage"
    if code == _STORE_FAILED:
        return "disk_full", f". Its disk is full or failing: {DISK_CURE}"
    return None, ""


class Position(NamedTuple):
    """A place in the stream: a sequence, and the time at which the broker stored that message.

    The time is needed because a broker that loses its newest messages uses their sequences again.
    """

    sequence: int
    stored_ns: int = 0  # Unix time on the broker's clock, or 0 if it is not known.


class Stored(Struct, frozen=True, gc=False):
    """A message of the stream."""

    sequence: int
    subject: str
    payload: bytes
    stored_ns: int = 0

    @property
    def position(self) -> Position:
        return Position(self.sequence, self.stored_ns)


class Fetched(Stored, frozen=True, gc=False):
    """A message that was asked for by itself, and so has its headers."""

    headers: bytes = b""

    @property
    def batch(self) -> BatchMark | None:
        return batch_mark(self.headers)

    @property
    def ttl_s(self) -> float:
        """How long after it was stored it expires. Infinite if it never does."""
        ttl = re.search(rb"Nats-TTL: (\d+)", self.headers)
        return int(ttl[1]) if ttl else math.inf


class _Got(Struct):
    """The message in JetStream's answer to MSG.GET."""

    seq: int
    subject: str
    time: str  # A datetime would drop the nanoseconds.
    data: bytes = b""
    hdrs: bytes = b""


class Bus:
    """A connection to the broker, and the JetStream requests that all readers and writers use.

    `on_event` is given broker_connected, broker_disconnected or broker_error, and the cause.
    """

    def __init__(
        self, settings: NatsSettings, on_event: Callable[[str, str], None] | None = None
    ) -> None:
        self.settings = settings
        self._addresses = [url.strip() for url in settings.url.split(",")]
        self.label = ",".join(map(without_secrets, self._addresses))
        self.client = NatsClient()
        self.connections = 0
        self.history = History()
        self.own_server: EmbeddedServer | None = None  # If this process runs the broker.
        self.refusal: JetStreamError | None = None  # The last that needs a person.
        self._leaderless_since: dict[str, float] = {}  # By request: a lone server answers some.
        self._on_event = on_event or (lambda event, cause: None)
        self._errors: list[str] = []  # The different ones since the last connection.
        self._closing = False
        self._dialled = False  # Whether this client has ever been connected.
        self._dialling = asyncio.Lock()
        self._deadlines: set[asyncio.Timeout] = set()

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    @property
    def last_errors(self) -> str:
        return "; ".join(self._errors) or "no answer"

    async def connect(self, timeout_s: float | None = None) -> None:
        """Return once connected. With no `timeout_s` that may take for ever."""
        retry = Retry(0.25, 2)
        try:
            async with asyncio.timeout(timeout_s), self._dialling:
                while not self.connected:
                    # nats-py reconnects by itself, but closes for good on some server errors.
                    if self.client.is_closed or not self._dialled:
                        await self._dial(retry)
                    else:
                        await asyncio.sleep(0.05)
        except TimeoutError:
            cause = self.last_errors
            raise BrokerError(f"cannot connect to NATS at {self.label}: {cause}") from None

    async def wait_to_retry(self, seconds: float) -> None:
        """Sleep, but wake at a new connection, since the broker may have been mended."""
        connections, end = self.connections, time.monotonic() + seconds
        while self.connections == connections and (left_s := end - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, 0.2))

    async def close(self) -> None:
        self._closing = True
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await self.client.close()
        self.client.abort()

    @contextlib.asynccontextmanager
    async def deadline(self, seconds: float | None = None) -> AsyncIterator[None]:
        """Turns every failure into BrokerError, and gives up at once if the connection drops."""
        if not self.connected:
            raise BrokerError(f"not connected to NATS at {self.label}")
        timeout = asyncio.timeout(seconds or self.settings.timeout)
        try:
            with keeping_cancellation():
                async with timeout:
                    self._deadlines.add(timeout)
                    yield
        except nats.errors.NoRespondersError:
            raise BrokerError("JetStream is not answering; is it on (nats-server -js)?") from None
        except TimeoutError:
            cause = f" (last error: {self._errors[-1]})" if self._errors else ""
            if self.connected and timeout.when() != 0:
                raise NoAnswerError(f"no answer from NATS at {self.label}{cause}") from None
            raise BrokerError(f"lost the connection to NATS at {self.label}{cause}") from None
        except (nats.errors.Error, OSError) as error:
            raise BrokerError(describe(error)) from None
        finally:
            self._deadlines.discard(timeout)

    async def request(
        self, subject: str, payload: bytes, headers: dict[str, str] | None = None
    ) -> dict[str, Any]:
        """Send a request and give its JSON answer. Raises JetStreamError if that is an error."""
        async with self.deadline():
            reply = await self.client.request(
                subject, payload, self.settings.timeout, headers=headers
            )
        answer: dict[str, Any] = msgspec.json.decode(reply.data or b"{}")
        if error := answer.get("error"):
            raise JetStreamError(error.get("err_code", 0), error.get("description", ""))
        return answer

    async def api(self, path: str, body: object = None) -> dict[str, Any]:
        """Call JetStream's API. A server that leaves it unanswered is left for another."""
        began, connections, kind = time.monotonic(), self.connections, path.partition(STREAM)[0]
        try:
            answer = await self.request(
                f"$JS.API.{path}", msgspec.json.encode(body) if body else b""
            )
        except BrokerError as error:
            if connections == self.connections:
                await self._on_failure(error, kind, began)
            raise
        self._leaderless_since.pop(kind, None)
        return answer

    async def get(self, **query: object) -> Fetched | None:
        """One stored message, from the stream's leader, so never an outdated one."""
        try:
            answer = await self.api(f"STREAM.MSG.GET.{STREAM}", query)
        except JetStreamError as error:
            if error.code == NO_MESSAGE:
                return None
            raise
        got = msgspec.convert(answer["message"], _Got)
        whole, fraction = re.findall(r"^(.{19})\.?(\d*)", got.time)[0]
        seconds = int(datetime.fromisoformat(whole).replace(tzinfo=UTC).timestamp())
        stored_ns = seconds * NS + int(fraction.ljust(9, "0"))
        message = Fetched(got.seq, got.subject, got.data, stored_ns, got.hdrs)
        if not self.history.in_doubt:
            self.history.saw(message.subject, message.sequence, message.batch, stored_ns / NS)
        return message

    async def last_position(self, subject: str = "dstec.>") -> Position:
        """Where the last message on a subject is, or 0 if there is none."""
        last = await self.get(last_by_subj=subject)
        return last.position if last else Position(0)

    async def _on_failure(self, error: BrokerError, kind: str, began: float) -> None:
        """Report a refusal that needs a person, or leave a server that seems to be cut off."""
        if isinstance(error, JetStreamError) and error.code != NO_LEADER:
            self._leaderless_since.pop(kind, None)
            if error.cause:  # Reported here, since a reader would try again for long in silence.
                self.refusal = error
                await self._on_error(error)
        elif self.connected and kind.startswith("STREAM."):  # A consumer may be on a lost peer.
            since = self._leaderless_since.setdefault(kind, began)
            leaderless = self.client.in_cluster and time.monotonic() - since > self.settings.timeout
            if leaderless or isinstance(error, NoAnswerError):
                await self._on_error(BrokerError("JetStream gave no answer, so we connect anew"))
                await self.client.move()

    async def _dial(self, retry: Retry) -> None:
        """Connect with a new nats-py client, which then reconnects by itself."""
        settings, self.client, self._dialled = self.settings, NatsClient(), False
        credentials = await self.client.load_credentials(settings.credentials)
        tls = await load_tls(settings)
        self.history.doubt()
        try:
            await self.client.connect(
                servers=self._addresses,
                name="dstec",
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.25,
                ping_interval=5,
                max_outstanding_pings=2,
                user=settings.user or None,
                password=settings.password or None,
                token=settings.token or None,
                user_credentials=credentials,
                tls=tls,
                error_cb=self._on_error,
                disconnected_cb=self._on_disconnect,
                reconnected_cb=self._on_connect,
            )
        except (nats.errors.Error, OSError) as error:
            await self._on_error(error)
            await retry.wait(error)
        else:
            self._dialled = True
            await self._on_connect()

    async def _on_connect(self) -> None:
        self.connections += 1
        self._errors, self._leaderless_since = [], {}
        self._on_event("broker_connected", "")

    async def _on_disconnect(self) -> None:
        self.history.doubt()
        for timeout in self._deadlines:
            if not timeout.expired():
                timeout.reschedule(0)
        if not self._closing:
            self._on_event("broker_disconnected", "; ".join(self._errors))

    async def _on_error(self, error: Exception) -> None:
        cause = describe(error)
        if cause not in self._errors and not self._closing:
            self._errors = [*self._errors[-4:], cause]
            self._on_event("broker_error", cause)
