"""nats-py's client, with our changes. They override private methods, so its version is pinned."""

import asyncio
import contextlib
import dataclasses
import socket
import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import nats.errors
from nats.aio.client import Client, RawCredentials, Srv
from nats.aio.transport import TcpTransport

from dstec.base.blocking import HungError, off_loop
from dstec.config import NatsSettings
from dstec.errors import DstecError

_TRIES_FOR_ANOTHER = 8  # One address for three servers gives the same one 8 times in 6,561.
_SILENT_S = 0.4


async def load_tls(settings: NatsSettings) -> ssl.SSLContext | None:
    """The TLS context that the settings ask for, if they do. Raises DstecError."""
    if not (settings.tls_ca or settings.tls_cert or settings.url.startswith("tls://")):
        return None

    def load() -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=settings.tls_ca or None)
        if settings.tls_cert:
            context.load_cert_chain(settings.tls_cert, settings.tls_key or None)
        return context

    try:
        return await off_loop(settings.tls_ca or settings.tls_cert, load)
    except OSError as error:
        raise DstecError(f"nats.tls_ca, tls_cert or tls_key cannot be loaded: {error}") from None


def _read_credentials(path: str) -> str:
    """The text of a credentials file. nats-py would search for ever in one that has no JWT."""
    text = Path(path).read_text(errors="replace")
    if "BEGIN NATS USER JWT" not in text or "BEGIN USER NKEY SEED" not in text:
        raise DstecError(f"nats.credentials: {path} does not hold a user's JWT and seed")
    return text


class NatsClient(Client):
    """A NATS client that can switch servers, finds each one's TLS handshake, and never blocks.

    nats-py reads credentials and certificates on the event loop. It also resolves names in the
    loop's default executor, which refuses all work once the program's main thread has returned.
    """

    def __init__(self) -> None:
        super().__init__()
        self._greeted = False
        self._avoided_id, self._tries_left = "", 0
        self._tls_first: set[str] = set()
        self._as_written: dict[str, tuple[str, str | None]] = {}
        self._credentials_path, self._credentials = "", RawCredentials("")
        self._default_tls: ssl.SSLContext | None = None
        self._cancellations: dict[asyncio.Task[Any], int] = {}  # Of the task that is in `connect`.

    @property
    def server_id(self) -> str:
        """The id of the connected server, which is new at each of its starts."""
        return str(self._server_info.get("server_id", ""))

    @property
    def ssl_context(self) -> ssl.SSLContext:
        return self._default_tls or super().ssl_context

    @property
    def in_cluster(self) -> bool:
        return "cluster" in self._server_info

    async def load_credentials(self, path: str) -> RawCredentials | None:
        """Read a credentials file, if one is named, for `connect`. Raises DstecError."""
        if not path:
            return None
        self._credentials_path = path
        try:
            self._credentials.data = await off_loop(path, _read_credentials, path)
        except FileNotFoundError:
            raise DstecError(f"nats.credentials: there is no file {path}") from None
        except OSError as error:
            raise DstecError(f"nats.credentials: {path} cannot be read: {error.strerror}") from None
        return self._credentials

    async def connect(self, *arguments: Any, **options: Any) -> None:
        """Connect, and stop trying once the task is cancelled.

        nats-py waits with `asyncio.wait_for`, which in Python 3.11 drops a cancellation that comes
        just as an attempt fails. It would then go on trying for ever.
        """
        task = asyncio.current_task()
        self._cancellations = {task: task.cancelling()} if task else {}
        try:
            await super().connect(*arguments, **options)
        finally:
            self._cancellations = {}

    async def move(self) -> None:
        """Connect anew: in a cluster to another server, even if one address stands for them all."""
        if self.in_cluster:
            self._avoided_id, self._tries_left = self.server_id, _TRIES_FOR_ANOTHER
        await self.force_reconnect()

    def abort(self) -> None:
        """Drop the connection and its buffer. Closing would wait for a peer that has vanished."""
        if isinstance(self._transport, TcpTransport) and self._transport._bare_io_writer:
            self._transport._bare_io_writer.transport.abort()
        # A batch that went out after the next connection would miss that connection's checks.
        self._pending, self._pending_data_size = [], 0

    async def _attempt_reconnect(self) -> None:
        self.abort()
        await super()._attempt_reconnect()

    def _setup_server_pool(self, connect_url: list[str]) -> None:
        super()._setup_server_pool(connect_url)
        for server in self._server_pool:
            if written := server.url_credentials:
                user, password = written
                server.url_credentials = (unquote(user), password and unquote(password))
                self._as_written[server.uri.netloc] = written

    async def _connect_to_server(self, s: Srv) -> None:
        """Resolve the server's name in a thread of our own, and try each of its addresses."""
        if any(task.cancelling() > before for task, before in self._cancellations.items()):
            raise asyncio.CancelledError
        with contextlib.suppress(DstecError):  # It may have been renewed. If not, the old may do.
            await self.load_credentials(self._credentials_path)
        if s.uri.scheme in ("ws", "wss"):  # A WebSocket's request must carry the name.
            await super()._connect_to_server(s)
            return
        s.last_attempt, host, port = time.monotonic(), s.uri.hostname or "", s.uri.port
        try:
            found = await off_loop(host, socket.getaddrinfo, host, port, 0, socket.SOCK_STREAM)
        except HungError:
            raise OSError(f"the name {host} was not resolved in time") from None
        for count, (family, _, _, _, address) in enumerate(found, 1):
            netloc = f"[{address[0]}]" if family == socket.AF_INET6 else address[0]
            try:
                uri = s.uri._replace(netloc=f"{netloc}:{port}")
                await super()._connect_to_server(dataclasses.replace(s, uri=uri))
                return
            except OSError:
                if count == len(found):
                    raise

    async def _load_default_tls(self) -> None:
        """Load the system's certificates, for a server that wants TLS though no setting does."""
        if "tls" not in self.options and not self._default_tls:
            self._default_tls = await off_loop("certificates", ssl.create_default_context)

    async def _process_connect_init(self) -> None:
        """Greet the server, and after a failure choose how to greet it the next time."""
        server, began, self._greeted = self._current_server, time.monotonic(), False
        assert server
        self.options["tls_handshake_first"] = server.uri.netloc in self._tls_first
        try:
            if self.options["tls_handshake_first"]:
                await self._load_default_tls()
            await super()._process_connect_init()
        except (OSError, nats.errors.Error) as error:
            self.abort()
            self._try_otherwise(server, error, time.monotonic() - began)
            if isinstance(error, TimeoutError):
                raise nats.errors.Error("the server took the connection, and fell silent") from None
            raise

    def _try_otherwise(self, server: Srv, error: Exception, waited_s: float) -> None:
        """Switch to the other spelling of the password, or the other order of the handshake."""
        address = server.uri.netloc
        if self._greeted:
            if server.url_credentials and "authorization" in str(error).lower():
                # A password may hold a "%41" that is meant as it stands.
                other = self._as_written.get(address, server.url_credentials)
                self._as_written[address], server.url_credentials = server.url_credentials, other
        elif address in self._tls_first:
            if not isinstance(error, ssl.SSLCertVerificationError):
                self._tls_first.remove(address)
        elif waited_s > _SILENT_S:
            # A server that wants the TLS handshake first is silent until then. This changes only
            # the order: where TLS is asked for, nats-py still refuses to go on without it.
            self._tls_first.add(address)

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        """Take the server's INFO, and refuse the server that `move` is leaving."""
        await super()._process_info(info, initial_connection)
        if info.get("tls_required") or (self._tls_required and info.get("tls_available")):
            await self._load_default_tls()
        if initial_connection and not self._greeted:
            self._greeted = True
            if info.get("server_id") == self._avoided_id and self._tries_left:
                self._tries_left -= 1
                raise nats.errors.Error("this is the server that gave no answer; trying another")
            self._tries_left = 0
