"""An archive on an FTP server, read with the standard library's client."""

import asyncio
import contextlib
import ftplib
import socket
import time
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import TypeVar

from yarl import URL

from dstec.base.blocking import HungError, off_loop
from dstec.daemon.sources.archive.protocols import Download
from dstec.daemon.sources.http import label_of, netrc_login
from dstec.daemon.sources.source import NotTakenError
from dstec.errors import describe
from dstec.extras.derive.files import MAX_BYTES

T = TypeVar("T")

_MAX_LISTING_BYTES = 8 * 2**20
_TIMEOUTS_A_TRANSFER = 20  # A server that sends a byte now and then is given up in the end.


class _Client(ftplib.FTP):
    """Uses PASV or EPSV, whichever works. ftplib ignores the address in a PASV reply."""

    extended = False

    def makepasv(self) -> tuple[str, int]:
        if self.extended and self.sock:
            return ftplib.parse229(self.sendcmd("EPSV"), self.sock.getpeername())
        return super().makepasv()

    def transfercmd(self, cmd: str, rest: int | str | None = None) -> socket.socket:
        try:
            return super().transfercmd(cmd, rest)
        except (OSError, ftplib.Error):
            self.extended = not self.extended
            with contextlib.suppress(OSError, ftplib.Error):
                return super().transfercmd(cmd, rest)
            self.extended = not self.extended
            raise

    def read(self, command: str, limit: int) -> bytes:
        """All that a command sends. Raises OverflowError if that is over `limit` bytes."""
        data, deadline = bytearray(), time.monotonic() + (self.timeout or 0) * _TIMEOUTS_A_TRANSFER

        def add(block: bytes) -> None:
            data.extend(block)
            if len(data) > limit:
                raise OverflowError(f"it is over {limit // 2**20} MiB, which is the limit")
            if time.monotonic() > deadline:
                raise TimeoutError

        self.retrbinary(command, add, 2**16)
        return bytes(data)


class FtpMirror:
    """An FTP server, through one passive connection that is kept open."""

    def __init__(self, url: URL, timeout_s: float) -> None:
        self._url = url
        self._timeout_s = timeout_s
        self._idle: _Client | None = None
        self._one_at_a_time = asyncio.Lock()
        self.label = label_of(str(url))

    async def names(self, folder: str) -> dict[str, str] | None:
        """In a listing of any style, a line ends with the name. The whole line is the signature."""

        def request(client: _Client) -> dict[str, str] | None:
            try:  # Some servers list a missing folder as empty, and some refuse a closed one so.
                client.cwd(str(PurePosixPath(self._url.path, folder)))
            except ftplib.error_perm as error:
                if not str(error).startswith("550"):
                    raise
                return None
            try:
                listing = client.read("LIST", _MAX_LISTING_BYTES)
            except (ftplib.error_perm, ftplib.error_temp):
                listing = client.read("NLST", _MAX_LISTING_BYTES)
            lines = (
                line.split(" -> ")[0].split() for line in listing.decode("latin-1").split("\n")
            )
            return {PurePosixPath(words[-1]).name: " ".join(words) for words in lines if words}

        return await self._call(request)

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        """The validators are the file's size and time, if the server gives both."""
        path = str(PurePosixPath(self._url.path, path))

        def request(client: _Client) -> Download | None:
            current = {}
            with contextlib.suppress(ftplib.Error):
                client.voidcmd("TYPE I")
                current = {it: client.voidcmd(f"{it} {path}")[4:] for it in ("SIZE", "MDTM")}
            if current and current == validators:
                return None
            # A file can change again within the second that its time names.
            just_now = (time.strftime("%Y%m%d%H%M%S", time.gmtime(time.time() - s)) for s in (0, 1))
            is_fresh = current.get("MDTM", "").startswith(tuple(just_now))
            try:
                data = client.read(f"RETR {path}", MAX_BYTES)
            except OverflowError as error:
                client.close()
                return Download(b"", None, current, str(error))
            is_sound = not is_fresh and current.get("SIZE") == str(len(data))
            return Download(data, None, current if is_sound else {})

        return await self._call(request)

    def close(self) -> None:
        if self._idle:
            self._idle.close()

    async def _call(self, request: Callable[[_Client], T]) -> T:
        """Make a request, and once more if a kept connection fails: the server may have cut it."""
        async with self._one_at_a_time:
            kept, self._idle = self._idle, None
            if kept and kept.sock:
                with contextlib.suppress(NotTakenError):
                    return await self._attempt(kept, request)
            # In Latin-1 any name can be decoded, and asked for again.
            return await self._attempt(
                _Client(timeout=self._timeout_s, encoding="latin-1"), request
            )

    async def _attempt(self, client: _Client, request: Callable[[_Client], T]) -> T:
        url, host, port = self._url, self._url.host or "", self._url.port or ftplib.FTP_PORT
        login = (url.user, url.password) if url.user else await netrc_login(url)
        user, password = login or ("anonymous", None)

        def work() -> T:
            if not client.sock:
                client.connect(host, port)
                client.login(user, password or "doris-dstec@")
            return request(client)

        try:
            patience_s = 2 * self._timeout_s * _TIMEOUTS_A_TRANSFER
            result = await off_loop(self.label, work, patience_s=patience_s)
        except (TimeoutError, HungError):
            cause = f"the server stalled for {self._timeout_s:g} s, or was too slow"
        except ftplib.Error as error:
            cause = f"the server said {str(error)[:100]}"
        except (OSError, EOFError) as error:
            why = getattr(error, "strerror", None) or "it hung up"
            cause = f"{host}:{port}, or its data port, cannot be reached: {why}"
        except (ValueError, OverflowError) as error:
            cause = f"a bad answer: {describe(error)[:100]}"
        else:
            self._idle = client
            return result
        if client.sock:
            with contextlib.suppress(OSError):
                client.sock.shutdown(socket.SHUT_RDWR)  # Or `close` waits for a stalled thread.
        client.close()
        raise NotTakenError(cause)
