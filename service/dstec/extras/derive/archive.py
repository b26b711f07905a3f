"""An archive of RINEX over FTP, over HTTP or on disk, and the fetching of its daily files.

Paths are relative to the folder that holds one folder for each satellite.
"""

import asyncio
import contextlib
import os
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from datetime import date
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import aioftp
from yarl import URL

from dstec.base.blocking import off_loop, report_progress
from dstec.base.retry import keeping_cancellation
from dstec.base.wording import counted, is_url
from dstec.config import RemoteSettings
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, Window, days_between
from dstec.daemon.sources.archive.sides import Download, ListedFile, NoHoldings, Search
from dstec.daemon.sources.http import Tree, label_of, open_http
from dstec.daemon.sources.source import NotTakenError, Outcome, Refetch, SourceTracker, Version
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.extras.derive.batch import OneOffDerivation
from dstec.extras.derive.files import MAX_BYTES, TOO_LARGE, read_bytes
from dstec.extras.derive.network import Satellite
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Seen
from dstec.stream.state.runners import SourceKind

T = TypeVar("T")

_IGN = "ftp://doris.ign.fr/pub/doris/data"

_MAX_NAMES = 50_000
_TIMEOUTS_A_TRANSFER = 20  # A server that sends a byte now and then is given up in the end.
_DISK_PATIENCE_S = 60

WORK_PATIENCE_S = 600  # For one file, which may have to wait for another writer's lock.
LAYOUT = "--remote must be the folder that holds ja3/, cs2/ and the like"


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
            with keeping_cancellation():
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


class Wanted(NamedTuple):
    """What is to be taken from an archive."""

    satellites: Sequence[Satellite]
    named: bool  # The user has named them, so one that the archive lacks is a failure.
    first: date
    last: date


class SatelliteFolder:
    """One satellite's part of an archive, with a reconciler of its own.

    A subclass says which files a day has, and what becomes of each.
    """

    def __init__(self, mirror: Mirror, satellite: Satellite, poll_s: float) -> None:
        self.mirror = mirror
        self.satellite = satellite
        self.prefix = satellite.code.lower()
        label = f"{mirror.label}/{self.prefix}"
        self.health = SourceTracker.start(SourceKind.of_label(label), label, time.time())
        rates = Rates({"NRT": Window(0, poll_s)}, poll_s, history=False)
        self.reconciler = Reconciler(self, NoHoldings(), self.take, rates, self.health, time.time)

    def folder(self, day: date) -> str:
        return f"{self.health.label}/"

    async def list_day(self, day: date) -> list[ListedFile]:
        raise NotImplementedError

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        raise NotImplementedError

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        return await self.mirror.download(entry.link, {}) or "unchanged"

    async def find_newest(self, product: str, last: date, after: date | None) -> Search:
        return Search(None, 0)

    def doubt(self) -> str | None:
        return None

    def entry(self, day: date, folder: str, file: str) -> ListedFile:
        path = f"{self.prefix}/{folder}/{file}"
        name = FileName(day, "NRT", self.satellite.code)
        return ListedFile(name, file, f"{self.mirror.label}/{path}", path)


class _DailyFolder(SatelliteFolder):
    """The daily files, SSS/YYYY/SSSrxYYDDD.LLL.Z, of which the highest version LLL is taken."""

    def __init__(self, mirror: Mirror, satellite: Satellite, batch: OneOffDerivation) -> None:
        super().__init__(mirror, satellite, 60)
        self._batch = batch
        self._one_at_a_time = asyncio.Lock()
        self._years: dict[int, list[str]] = {}
        self.found: set[date] = set()

    def folder(self, day: date) -> str:
        return f"{self.health.label}/{day.year}/"

    async def list_day(self, day: date) -> list[ListedFile]:
        async with self._one_at_a_time:
            if day.year not in self._years:
                names = await self.mirror.names(f"{self.prefix}/{day.year}")
                self._years[day.year] = sorted(names or ())
        wanted = re.compile(rf"{self.prefix}rx{day:%y%j}(\.\d{{3}})?(\.Z|\.gz)?", re.I)
        matches = filter(None, map(wanted.fullmatch, self._years[day.year]))
        if newest := max(matches, key=lambda match: match[1] or "", default=None):
            self.found.add(day)
            return [self.entry(day, str(day.year), newest[0])]
        return []

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        async with self._one_at_a_time:
            await off_loop("derive", self._add, version, patience_s=WORK_PATIENCE_S)
        return "accepted"

    def _add(self, version: Version) -> None:
        try:
            if version.refusal:
                raise FileRefusedError(version.place, version.refusal)
            self._batch.add_rinex(version.place, version.data)
        except FileRefusedError as error:
            self._batch.fail(str(error))


async def fetch_days(mirror: Mirror, wanted: Wanted, batch: OneOffDerivation) -> None:
    """Give `batch` the daily files, and tell it of each that cannot be had."""
    days, absent = days_between(wanted.first, wanted.last), []
    for satellite in wanted.satellites:
        folder = _DailyFolder(mirror, satellite, batch)
        failed = await folder.reconciler.take_days(days, lambda entry: None, compare=False)
        if failed:
            cause = "; ".join(folder.health.failing[:3])
            batch.fail(f"{folder.health.label}: {_listed(failed)} could not be fetched: {cause}")
            if not folder.health.last_success and not folder.found:
                batch.fail("the archive does not answer, so no more was asked of it")
                return
        missing = sorted(set(days) - folder.found - set(failed))
        if len(missing) == len(days) and not wanted.named:
            absent.append(satellite.code)
        elif missing:
            batch.fail(f"{folder.health.label}: it has no file for {_listed(missing)}")
    if len(absent) == len(wanted.satellites):
        batch.fail(f"{mirror.label}: it has no daily file for these days; {LAYOUT}")
    elif absent:
        batch.complain(f"{mirror.label}: it has no file of {', '.join(absent)} for these days")


def _listed(days: list[date]) -> str:
    more = f" and {counted(len(days) - 5, 'more day')}" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more
