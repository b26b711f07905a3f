"""One connection to NATS that comes back for ever, and requests with a deadline."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import msgspec
import nats.errors
from msgspec import Struct
from nats.aio.client import Client

from dstec.bus.subjects import STREAM
from dstec.config.broker import NatsSettings
from dstec.errors import BrokerError, DstecError, describe
from dstec.wording import without_secrets

NO_MESSAGE = 10037
NO_STREAM = 10059
NO_CONSUMER = 10014
ELECTION_S = 20  # A cluster that has lost its leader answers again well within this.


class JetStreamError(BrokerError):
    def __init__(self, code: int, description: str) -> None:
        super().__init__(f"the broker answered: {description} ({code})")
        self.code = code


class Stored(Struct, frozen=True, gc=False):
    sequence: int
    subject: str
    payload: bytes


class _Got(Struct):
    seq: int
    subject: str
    data: bytes = b""


class Bus:
    """`tell` hears of broker_connected, broker_disconnected and broker_error."""

    def __init__(
        self, settings: NatsSettings, tell: Callable[[str, str], None] | None = None
    ) -> None:
        self.settings = settings
        self.label = ",".join(map(without_secrets, settings.url.split(",")))
        self.client = Client()
        self.connections = 0
        self._tell = tell or (lambda event, cause: None)
        self._errors: list[str] = []  # The different ones since the last connection.
        self._closing = False
        self._dialled = False  # Whether this client has ever been connected.
        self._dialling = asyncio.Lock()
        self._deadlines: set[asyncio.Timeout] = set()

    @property
    def connected(self) -> bool:
        return self.client.is_connected

    async def connect(self, patience_s: float | None = None) -> None:
        """Return once connected. With no `patience_s` that may take for ever."""
        try:
            async with asyncio.timeout(patience_s), self._dialling:
                while not self.connected:
                    # nats-py reconnects by itself, but closes for good on some server errors.
                    if self.client.is_closed or not self._dialled:
                        await self._dial()
                    else:
                        await asyncio.sleep(0.05)
        except TimeoutError:
            cause = "; ".join(self._errors) or "no answer"
            raise BrokerError(f"cannot connect to NATS at {self.label}: {cause}") from None

    async def close(self) -> None:
        self._closing = True
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await self.client.close()

    @contextlib.asynccontextmanager
    async def deadline(self, seconds: float | None = None) -> AsyncIterator[None]:
        """Turns every failure into BrokerError, and gives up at once if the connection drops."""
        if not self.connected:
            raise BrokerError(f"not connected to NATS at {self.label}")
        timeout = asyncio.timeout(seconds or self.settings.timeout)
        task = asyncio.current_task()
        cancellations = task.cancelling() if task else 0
        try:
            async with timeout:
                self._deadlines.add(timeout)
                yield
        except nats.errors.NoRespondersError:
            raise BrokerError("JetStream is not answering; is it on (nats-server -js)?") from None
        except TimeoutError:
            cause = f" (last error: {self._errors[-1]})" if self._errors else ""
            what = "no answer from" if self.connected else "lost the connection to"
            raise BrokerError(f"{what} NATS at {self.label}{cause}") from None
        except (nats.errors.Error, OSError) as error:
            raise BrokerError(describe(error)) from None
        finally:
            self._deadlines.discard(timeout)
        if task and task.cancelling() > cancellations:
            raise asyncio.CancelledError  # nats-py swallows one that comes while it flushes.

    async def request(
        self, subject: str, payload: bytes, headers: dict[str, str] | None = None
    ) -> dict[str, Any]:
        async with self.deadline():
            reply = await self.client.request(
                subject, payload, self.settings.timeout, headers=headers
            )
        answer: dict[str, Any] = msgspec.json.decode(reply.data or b"{}")
        if error := answer.get("error"):
            raise JetStreamError(error.get("err_code", 0), error.get("description", ""))
        return answer

    async def api(self, path: str, body: object = None) -> dict[str, Any]:
        return await self.request(f"$JS.API.{path}", msgspec.json.encode(body) if body else b"")

    async def get(self, **query: object) -> Stored | None:
        """One stored message, from the stream's leader, so never an outdated one."""
        try:
            answer = await self.api(f"STREAM.MSG.GET.{STREAM}", query)
        except JetStreamError as error:
            if error.code == NO_MESSAGE:
                return None
            raise
        got = msgspec.convert(answer["message"], _Got)
        return Stored(got.seq, got.subject, got.data)

    async def _dial(self) -> None:
        settings, self.client, self._dialled = self.settings, Client(), False
        if settings.credentials and not Path(settings.credentials).is_file():
            raise DstecError(f"nats.credentials: there is no file {settings.credentials}")
        try:
            await self.client.connect(
                servers=[url.strip() for url in settings.url.split(",")],
                name="dstec",
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.25,  # type: ignore[arg-type]
                ping_interval=5,
                max_outstanding_pings=2,
                user=settings.user or None,
                password=settings.password or None,
                token=settings.token or None,
                user_credentials=settings.credentials or None,
                tls=_tls_context(settings),
                error_cb=self._on_error,
                disconnected_cb=self._on_disconnect,
                reconnected_cb=self._on_connect,
            )
        except (nats.errors.Error, OSError) as error:
            await self._on_error(error)
            await asyncio.sleep(0.5)
        else:
            self._dialled = True
            await self._on_connect()

    async def _on_connect(self) -> None:
        self.connections += 1
        self._errors = []
        self._tell("broker_connected", "")

    async def _on_disconnect(self) -> None:
        for timeout in self._deadlines:
            if not timeout.expired():
                timeout.reschedule(0)
        if not self._closing:
            self._tell("broker_disconnected", "; ".join(self._errors))

    async def _on_error(self, error: Exception) -> None:
        cause = describe(error)
        if cause not in self._errors and not self._closing:
            self._errors = [*self._errors[-4:], cause]
            self._tell("broker_error", cause)


def _tls_context(settings: NatsSettings) -> ssl.SSLContext | None:
    if not (settings.tls_ca or settings.tls_cert or settings.url.startswith("tls://")):
        return None
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca or None)
        if settings.tls_cert:
            context.load_cert_chain(settings.tls_cert, settings.tls_key or None)
    except OSError as error:
        raise DstecError(f"nats.tls_ca, tls_cert or tls_key cannot be loaded: {error}") from None
    return context
