"""What we change in nats-py. These are its private methods, so its minor version is pinned."""

import ssl
import time
from typing import Any
from urllib.parse import unquote

import nats.errors
from nats.aio.client import Client, Srv
from nats.aio.transport import TcpTransport

_TRIES_FOR_ANOTHER = 8  # One address for three servers gives the same one 8 times in 6,561.
_SILENT_S = 0.4


class NatsClient(Client):
    def __init__(self) -> None:
        super().__init__()
        self._greeted = False
        self._shunned, self._tries_left = "", 0
        self._tls_first: set[str] = set()
        self._as_written: dict[str, tuple[str, str | None]] = {}

    @property
    def in_cluster(self) -> bool:
        return "cluster" in self._server_info

    async def move(self) -> None:
        """Connect anew: in a cluster to another server, even if one address stands for them all."""
        if self.in_cluster:
            self._shunned, self._tries_left = self._server_info["server_id"], _TRIES_FOR_ANOTHER
        await self.force_reconnect()

    def abort(self) -> None:
        """Closing would wait until a peer that has vanished takes what is in the buffer."""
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

    async def _process_connect_init(self) -> None:
        server, began, self._greeted = self._current_server, time.monotonic(), False
        assert server
        self.options["tls_handshake_first"] = server.uri.netloc in self._tls_first
        try:
            await super()._process_connect_init()
        except (OSError, nats.errors.Error) as error:
            self.abort()
            self._try_otherwise(server, error, time.monotonic() - began)
            if isinstance(error, TimeoutError):
                raise nats.errors.Error("the server took the connection, and fell silent") from None
            raise

    def _try_otherwise(self, server: Srv, error: Exception, waited_s: float) -> None:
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
        await super()._process_info(info, initial_connection)
        if initial_connection and not self._greeted:
            self._greeted = True
            if info.get("server_id") == self._shunned and self._tries_left:
                self._tries_left -= 1
                raise nats.errors.Error("this is the server that gave no answer; trying another")
            self._tries_left = 0
