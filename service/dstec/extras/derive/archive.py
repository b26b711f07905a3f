"""An archive of RINEX over FTP, over HTTP or on disk, and the fetching of its daily files.

Paths are relative to the folder that holds one folder for each satellite.
"""

import asyncio
import contextlib
import ftplib
import re
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from datetime import date, timedelta
from functools import partial
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Protocol, TypeVar

from yarl import URL

from dstec.base.blocking import HungError, off_loop
from dstec.base.retry import Retry
from dstec.base.wording import counted, is_url
from dstec.config import RemoteSettings
from dstec.daemon.sources.archive.protocols import Download
from dstec.daemon.sources.folder import Signature
from dstec.daemon.sources.http import Tree, label_of, netrc_login, open_http
from dstec.daemon.sources.source import NotTakenError
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.extras.derive.command import OneOffDerivation
from dstec.extras.derive.files import DISK_TIMEOUT_S, MAX_BYTES, TOO_LARGE, read_bytes
from dstec.extras.derive.network import Satellite

T = TypeVar("T")

_IGN = "ftp://doris.ign.fr/pub/doris/data"

WORK_TIMEOUT_S = 600  # For one file, which may have to wait for another writer's lock.
LAYOUT = "--remote must be the folder that holds ja3/, cs2/ and the like"

_MAX_LISTING_BYTES = 8 * 2**20
_TIMEOUTS_A_TRANSFER = 20  # A server that sends a byte now and then is given up in the end.


class Mirror(Protocol):
    """An archive. Both methods raise NotTakenError."""

    label: str

    async def names(self, folder: str) -> dict[str, str] | None:
        """The files in a folder, or None if there is no such folder.

        Each has a signature: what the listing says of it. If that changes, the file may have.
        """

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        """A file's bytes, or None if the validators of an earlier download still hold."""


def address_of(remote: str) -> str:
    return _IGN if remote.lower() == "ign" else remote


@contextlib.asynccontextmanager
async def open_mirror(remote: str, settings: RemoteSettings) -> AsyncIterator[Mirror]:
    """The archive at a URL or in a folder. Raises DstecError for an address of another kind."""
    address = address_of(remote)
    try:
        url = URL(address) if is_url(address) else None
    except ValueError:
        url = URL()
    if url is None or url.scheme == "file":
        yield _Disk(Path(url.path if url else address))
    elif url.scheme == "ftp" and url.host:
        with contextlib.closing(FtpMirror(url, settings.timeout)) as mirror:
            yield mirror
    elif url.scheme in ("http", "https") and url.host:
        async with open_http(url, settings) as http:
            yield _Web(Tree(address, http), label_of(address))
    else:
        raise DstecError(
            "--remote must be ign, a folder, or an ftp://, http:// or https:// address"
        )


class _Disk:
    """A mirror in a local folder."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.label = str(root)

    async def names(self, folder: str) -> dict[str, str] | None:
        return await self._call(self._scan, folder)

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        return Download(await self._call(read_bytes, path), None, {})

    async def _call(self, work: Callable[[Path], T], path: str) -> T:
        try:
            return await off_loop(self._root, work, self._root / path, patience_s=DISK_TIMEOUT_S)
        except OSError as error:
            raise NotTakenError(f"{error.filename or path}: {error.strerror}") from None
        except FileRefusedError as error:
            raise NotTakenError(str(error)) from None

    def _scan(self, folder: Path) -> dict[str, str] | None:
        self._root.stat()  # A mirror that has gone is a failure, and no empty one.
        if not folder.exists():
            return None
        return {it.name: repr(Signature.at(it)) for it in folder.iterdir() if it.is_file()}


class _Web:
    """A mirror on a web server or in a bucket."""

    def __init__(self, tree: Tree, label: str) -> None:
        self._tree = tree
        self.label = label

    async def names(self, folder: str) -> dict[str, str] | None:
        listing = await self._tree.listing(self._tree.root / f"{folder}/")
        return None if listing is None else dict.fromkeys(listing.files, "")

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        reply = await self._tree.download(self._tree.root / path, validators)
        if reply.status == 404:
            raise NotTakenError("a file is listed, but the server does not have it (HTTP 404)")
        if reply.too_large:
            return Download(b"", None, reply.validators, TOO_LARGE)
        return None if reply.status == 304 else Download(reply.body, None, reply.validators)


class Wanted(NamedTuple):
    """What is to be taken from an archive."""

    satellites: Sequence[Satellite]
    named: bool  # The user has named them, so one that the archive lacks is a failure.
    first: date
    last: date


async def fetch_days(mirror: Mirror, wanted: Wanted, batch: OneOffDerivation) -> None:
    """Give `batch` the daily files, and tell it of each that cannot be had."""
    count, absent = (wanted.last - wanted.first).days + 1, []
    days = [wanted.first + timedelta(number) for number in range(count)]
    for satellite in wanted.satellites:
        prefix = satellite.code.lower()
        try:
            paths = await _daily_files(mirror, prefix, days)
        except NotTakenError as error:
            batch.fail(
                f"{mirror.label}/{prefix} could not be listed, so no more was asked: {error}"
            )
            return
        for path in paths.values():
            place = f"{mirror.label}/{path}"
            try:
                found = await _retried(partial(mirror.download, path, {}))
                if not found or found.refusal:
                    raise FileRefusedError(place, TOO_LARGE)
                await off_loop(place, batch.add_rinex, place, found.data, patience_s=WORK_TIMEOUT_S)
            except NotTakenError as error:
                batch.fail(f"{place} could not be fetched: {error}")
            except FileRefusedError as error:
                batch.fail(str(error))
        if not paths and not wanted.named:
            absent.append(satellite.code)
        elif missing := [day for day in days if day not in paths]:
            batch.fail(f"{mirror.label}/{prefix}: it has no file for {_listed(missing)}")
    if len(absent) == len(wanted.satellites):
        batch.fail(f"{mirror.label}: it has no daily file for these days; {LAYOUT}")
    elif absent:
        batch.complain(f"{mirror.label}: it has no file of {', '.join(absent)} for these days")


async def _daily_files(mirror: Mirror, prefix: str, days: list[date]) -> dict[date, str]:
    """The path of each day's file, SSS/YYYY/SSSrxYYDDD.LLL.Z, in its highest version LLL."""
    paths = {}
    for year, own in groupby(days, lambda day: day.year):
        names = sorted(await _retried(partial(mirror.names, f"{prefix}/{year}")) or ())
        for day in own:
            wanted = re.compile(rf"{prefix}rx{day:%y%j}(\.\d{{3}})?(\.Z|\.gz)?", re.I)
            matches = filter(None, map(wanted.fullmatch, names))
            if newest := max(matches, key=lambda match: match[1] or "", default=None):
                paths[day] = f"{prefix}/{year}/{newest[0]}"
    return paths


async def _retried(request: Callable[[], Awaitable[T]]) -> T:
    return await Retry(0.5, 5, tries=4).call(request, on=NotTakenError)


def _listed(days: list[date]) -> str:
    more = f" and {counted(len(days) - 5, 'more day')}" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more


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
