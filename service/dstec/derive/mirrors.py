"""Listing and downloading in an archive of RINEX: over FTP, over HTTP, or on disk.

Paths are relative to the folder that holds one folder for each satellite.
"""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path, PurePosixPath
from typing import Any, Protocol, TypeVar

import aioftp
from yarl import URL

from dstec.blocking import off_loop, report_progress
from dstec.config import RemoteSettings
from dstec.derive.text import MAX_BYTES, TOO_LARGE, read_bytes
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.sources.archive.remote import Download
from dstec.sources.http.client import open_http
from dstec.sources.http.tree import Tree, label_of
from dstec.sources.source import NotTakenError
from dstec.wording import is_url

T = TypeVar("T")

IGN = "ftp://doris.ign.fr/pub/doris/data"

_MAX_NAMES = 50_000
_TIMEOUTS_A_TRANSFER = 20  # A server that sends a byte now and then is given up in the end.
_DISK_PATIENCE_S = 60


class Mirror(Protocol):
    """An archive. Both methods raise NotTakenError."""

    label: str

    async def names(self, folder: str) -> dict[str, str] | None:
        """The files in a folder, or None if there is no such folder.

        Each has a signature that changes when the file does, or "" if the listing gives none.
        """

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        """A file's bytes, or None if the validators of an earlier download still hold."""


def address_of(remote: str) -> str:
    return IGN if remote.lower() == "ign" else remote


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
        with contextlib.closing(_Ftp(url, settings.timeout)) as mirror:
            yield mirror
    elif url.scheme in ("http", "https") and url.host:
        async with open_http(url, settings) as http:
            yield _Web(Tree(address, http), label_of(address))
    else:
        raise DstecError(
            "--remote must be ign, a folder, or an ftp://, http:// or https:// address"
        )


def _download_of(data: bytes, validators: dict[str, str] | None = None) -> Download:
    return Download(data, None, validators or {}, TOO_LARGE if len(data) > MAX_BYTES else None)


class _Disk:
    """A mirror in a local folder."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.label = str(root)

    async def names(self, folder: str) -> dict[str, str] | None:
        return await self._call(self._scan, folder)

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        return _download_of(await self._call(read_bytes, path))

    async def _call(self, work: Callable[[Path], T], path: str) -> T:
        try:
            return await off_loop(self._root, work, self._root / path, patience_s=_DISK_PATIENCE_S)
        except OSError as error:
            raise NotTakenError(f"{error.filename or path}: {error.strerror}") from None
        except FileRefusedError as error:
            raise NotTakenError(str(error)) from None

    def _scan(self, folder: Path) -> dict[str, str] | None:
        self._root.stat()  # A mirror that has gone is a failure, and no empty one.
        if not folder.exists():
            return None
        names = {}
        with os.scandir(folder) as entries:
            for entry in entries:
                report_progress()
                with contextlib.suppress(FileNotFoundError):
                    if entry.is_file():
                        names[entry.name] = f"{entry.stat().st_size} {entry.stat().st_mtime_ns}"
        return names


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
        return None if reply.status == 304 else _download_of(reply.body, reply.validators)


class _Ftp:
    """An FTP server, through one passive connection that is kept open."""

    def __init__(self, url: URL, timeout_s: float) -> None:
        self._url = url
        self._timeout_s = timeout_s
        self._client: aioftp.Client | None = None
        self._one_at_a_time = asyncio.Lock()
        self.label = label_of(str(url))

    async def names(self, folder: str) -> dict[str, str] | None:
        async def request(client: aioftp.Client) -> dict[str, str] | None:
            names: dict[str, str] = {}
            try:  # Some servers list a missing folder as empty, and some refuse a closed one so.
                await client.change_directory(PurePosixPath(self._url.path, folder))
            except aioftp.StatusCodeError as error:
                if error.received_codes[-1] != "550":
                    raise
                return None
            async for path, facts in client.list():
                if facts.get("type") not in ("dir", "cdir", "pdir"):
                    names[path.name] = f"{facts.get('size')} {facts.get('modify')}"
                if len(names) > _MAX_NAMES:
                    raise ValueError(f"a folder has over {_MAX_NAMES:,} files, which is the limit")
            return names

        return await self._call(request)

    async def download(self, path: str, validators: dict[str, str]) -> Download | None:
        async def request(client: aioftp.Client) -> Download:
            data = bytearray()
            stream = await client.download_stream(PurePosixPath(self._url.path, path))
            with contextlib.closing(stream):
                while len(data) <= MAX_BYTES and (block := await stream.read(2**16)):
                    data += block
                if len(data) > MAX_BYTES:
                    self.close()
                else:
                    await stream.finish()  # Only the server's word shows that all was sent.
            return _download_of(bytes(data))

        return await self._call(request)

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def _call(self, request: Callable[[aioftp.Client], Awaitable[T]]) -> T:
        """Make a request, and once more if a kept connection fails: the server may have cut it."""
        async with self._one_at_a_time:
            if self._client:
                with contextlib.suppress(NotTakenError):
                    return await self._attempt(request)
            return await self._attempt(request)

    async def _attempt(self, request: Callable[[aioftp.Client], Awaitable[T]]) -> T:
        try:
            async with asyncio.timeout(self._timeout_s * _TIMEOUTS_A_TRANSFER):
                return await request(self._client or await self._connect())
        except TimeoutError:
            cause = f"the server stalled for {self._timeout_s:g} s, or was too slow"
        except aioftp.StatusCodeError as error:
            cause = f"the server said {error.received_codes[-1]}{' '.join(error.info)[:100]}"
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            cause = f"{self._url.host}:{self._url.port} cannot be reached: {why or 'it hung up'}"
        except (aioftp.AIOFTPException, ValueError, LookupError) as error:
            cause = f"a bad answer: {describe(error)[:100]}"
        self.close()
        raise NotTakenError(cause)

    async def _connect(self) -> aioftp.Client:
        self._client = client = aioftp.Client(
            socket_timeout=self._timeout_s,
            connection_timeout=self._timeout_s,
            encoding="latin-1",  # Any name can be decoded, and asked for again.
            parse_list_line_custom=_no_entry,
            parse_list_line_custom_first=False,
            trust_server_pasv_ipv4_address=False,  # Behind NAT it is often a private one.
        )
        await client.connect(self._url.host or "", self._url.port or aioftp.DEFAULT_PORT)
        await client.login(self._url.user or "anonymous", self._url.password or "doris-dstec@")
        return client


def _no_entry(b: bytes) -> Any:
    """Pass over the "total" line that some servers begin a listing with."""
    if not b.startswith(b"total "):
        raise ValueError("it is no line of a listing")
    return PurePosixPath("."), {}
