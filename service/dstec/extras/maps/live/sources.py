"""The daemon's sources of maps: folders, and archives that are followed into a small cache."""

import asyncio
import contextlib
import shutil
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import date, timedelta
from fnmatch import fnmatchcase
from pathlib import Path

import structlog
from msgspec import Struct
from yarl import URL

from dstec.base.blocking import HungError, off_loop, report_progress
from dstec.base.output import write_file
from dstec.base.wording import printable
from dstec.config import Settings
from dstec.config.loading import CAS_URL
from dstec.daemon.sources.archive.protocols import Holdings, Remote
from dstec.daemon.sources.archive.schedule import Rates, Window, day_at
from dstec.daemon.sources.archive.web import ArchiveSource, WebFolders
from dstec.daemon.sources.folder import Signature, read_whole, scan
from dstec.daemon.sources.http import Tree
from dstec.daemon.sources.source import (
    NotTakenError,
    Outcome,
    Refetch,
    SourceTracker,
    Version,
    digest_of,
)
from dstec.errors import DstecError, FileRefusedError
from dstec.extras.maps import catalogue
from dstec.extras.maps.combination import span_of
from dstec.extras.maps.ionex import read_ionex
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, day_folder
from dstec.stream.state.runners import SourceKind

log = structlog.get_logger()

_WRITE_PATIENCE_S = 30  # A large map is written and synced in one step.
# ARCHIVE/YYYY/DDD. Nothing else in the folder is counted, or ever removed.
_DAY_FOLDERS = "archive-*/[0-9][0-9][0-9][0-9]/[0-9][0-9][0-9]"


_CAS_TREES = ("/pub/product/iono/ionex", "/pub/product/rts/iono")  # Rapid and final; real-time.
_PRODUCT = "map"


class MapDay(Struct, frozen=True):
    """The maps of one day, which are compared with each other."""

    day: date
    maps: list[catalogue.Map]
    span: tuple[float, float]
    fingerprint: str


class MapFolder:
    """A folder of maps, as a source. It remembers the time span of each map, and not the map."""

    def __init__(
        self, path: Path, clock: Callable[[], float], may_be_missing: bool = False
    ) -> None:
        self.path = path
        self._clock = clock
        self._may_be_missing = may_be_missing
        self._known: dict[str, tuple[Signature, catalogue.MapFile | FileRefusedError]] = {}
        self.health = SourceTracker.start(SourceKind.MAP_FOLDER, str(path), clock())

    async def scan(self) -> list[catalogue.MapFile]:
        """List the folder's maps, and update its health. While it hangs, the last list stands."""
        try:
            problems = await self._read_changes()
        except HungError as error:
            problems = {str(self.path): str(error.strerror)}
        files = []
        for path, (_, file) in sorted(self._known.items()):
            if isinstance(file, catalogue.MapFile):
                files.append(file)
            elif not catalogue.is_unrecognised(file):
                problems[path] = str(file)
        now = self._clock()
        self.health.polls += 1
        self.health.has_given_files |= bool(files)
        self.health.worked("", now)
        self.health.keep_only(problems.__contains__, now)
        for path, cause in problems.items():
            if not self.health.is_failing(path):
                self.health.failed(path, cause, now)
                if path not in self._known:  # A refused map has been logged as that.
                    event = "maps_folder_missing" if path == str(self.path) else "maps_unreadable"
                    log.warning(event, folder=printable(path), cause=cause)
        return files

    async def read(self, path: Path) -> bytes:
        """The bytes of one of its files. Raises FileRefusedError or HungError."""
        return await off_loop(self.path, read_whole, path)

    async def _read_changes(self) -> dict[str, str]:
        """Read the new and changed files. Gives the cause for each path that cannot be listed."""
        found, problems = await off_loop(self.path, self._signatures)
        self._known = {path: each for path, each in self._known.items() if path in found}
        for path, signature in found.items():
            if path not in self._known or self._known[path][0] != signature:
                self._known[path] = signature, await self._load(Path(path))
        return problems

    async def _load(self, path: Path) -> catalogue.MapFile | FileRefusedError:
        """Read and parse one file. A refusal is logged and returned, to be remembered."""
        try:
            return (await asyncio.to_thread(catalogue.load_map, path, await self.read(path)))[1]
        except FileRefusedError as error:
            log.warning("map_refused", file=error.file, problem=error.problem)
            # A copy, since the error's traceback holds the file's data.
            return FileRefusedError(error.file, error.cause, error.line, error.code)

    def _signatures(self) -> tuple[dict[str, Signature], dict[str, str]]:
        """Each file's signature, and the cause for each unreadable path. This blocks."""
        listing, found = scan([str(self.path)], missing_ok=self._may_be_missing), {}
        for path in listing.unrecognised:  # To a scan for dSTEC files, that is every other file.
            report_progress()
            if signature := Signature.at(path):  # Otherwise it has just gone.
                found[path] = signature
        return found, dict(listing.errors)


def days_of(files: Sequence[catalogue.MapFile]) -> list[MapDay]:
    """Group map files by day, oldest first. Of two with one IGS name, the longer is used."""
    newest = {
        (file.name, file.span[0]) if catalogue.igs_series(file.name) else file.path: file
        for file in sorted(files, key=lambda file: file.span[1])
    }
    by_day = defaultdict(list)
    for each in catalogue.maps_of(newest.values()):
        by_day[each.day].append(each)
    return [
        MapDay(day, maps, span_of(maps), digest_of("".join(m.fingerprint for m in maps).encode()))
        for day, maps in sorted(by_day.items())
    ]


class MapCache:
    """The folder of fetched maps, kept under a size."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder = folder
        self._limit_bytes = limit_bytes
        self._lock = threading.Lock()

    async def store(self, archive: str, day: date, name: str, data: bytes) -> list[str]:
        """Write a map. Older days make room, each as a whole, and are returned as YYYY/DDD.

        Raises DstecError.
        """
        path = self.folder / f"archive-{archive}" / day_folder(day) / name
        try:
            return await off_loop(
                self.folder, self._write, path, day, data, patience_s=_WRITE_PATIENCE_S
            )
        except OSError as error:
            raise DstecError(f"score.cache {self.folder}: {error.strerror or error}") from None

    def _write(self, path: Path, day: date, data: bytes) -> list[str]:
        """Make room for a file and write it, unless it is unchanged. This blocks."""
        with self._lock:
            before = path.read_bytes() if path.is_file() else b""
            dropped = self._make_room(len(data) - len(before), day_folder(day))
            path.parent.mkdir(parents=True, exist_ok=True)
            if data != before:
                write_file(path, data)
            return dropped

    def _make_room(self, more_bytes: int, for_day: str) -> list[str]:
        """Delete the oldest days before `for_day` until `more_bytes` fit, and name them."""
        folders: dict[str, list[Path]] = defaultdict(list)
        for folder in self.folder.glob(_DAY_FOLDERS):
            folders[f"{folder.parent.name}/{folder.name}"].append(folder)
        sizes = {day: sum(map(_size, own)) for day, own in folders.items()}
        excess = sum(sizes.values()) + more_bytes - self._limit_bytes
        dropped = []
        for day in sorted(sizes):
            if excess > 0 and day < for_day:
                dropped.append(day)
                excess -= sizes[day]
        if excess > 0:
            raise DstecError(f"score.cache_size is too small to hold the maps from {for_day} on")
        for day in dropped:
            for folder in folders[day]:
                shutil.rmtree(folder)
        return dropped


def _size(folder: Path) -> int:
    """The bytes in a folder, at any depth."""
    size = 0
    for path in folder.rglob("*"):
        report_progress()
        with contextlib.suppress(FileNotFoundError):  # Another replica may share the folder.
            size += path.stat().st_size if path.is_file() else 0
    return size


def archives_of(entries: Iterable[str]) -> list[str]:
    cas = [str(URL(CAS_URL).with_path(tree)) for tree in _CAS_TREES]
    return list(
        dict.fromkeys(url for each in entries for url in (cas if each == "cas" else [each]))
    )


class _MapFolders(WebFolders):
    """The maps in an archive's day folders. An archive with none in the window is failing."""

    def __init__(self, tree: Tree, archive: "MapArchive") -> None:
        super().__init__(tree, archive.name_of)
        self._archive = archive

    def doubt(self) -> str | None:
        health, first = self._archive.health, self._archive.first_day()
        if not health.last_success or health.newest_day.get(_PRODUCT, date.min) >= first:
            return None
        return (
            f"it has no map since {first} that matches score.remote_filter; "
            "the address must be that of the folder which holds the years"
        )


class MapArchive(ArchiveSource):
    """Follows an archive of maps with the daemon's reconciler, and keeps them in the cache.

    Only a map that can be read goes into the cache, so a bad version never replaces a good.
    """

    kind = SourceKind.MAP_ARCHIVE

    def __init__(
        self, url: str, settings: Settings, cache: MapCache, clock: Callable[[], float]
    ) -> None:
        super().__init__(url, settings.remote, self._take_map, Holdings(), clock)
        self._score = score = settings.score
        self._cache = cache
        windows = {_PRODUCT: Window(score.remote_days, score.remote_poll)}
        self._rates = Rates(windows, score.remote_poll, history=False)
        self._key = digest_of(self.health.address.encode())[:8]
        self._one_at_a_time = asyncio.Lock()

    def _remote_of(self, tree: Tree) -> Remote:
        return _MapFolders(tree, self)

    def first_day(self) -> date:
        return day_at(self._clock()) - timedelta(self._score.remote_days)

    def name_of(self, file: str, day: date) -> FileName | None:
        """The name by which a wanted map is followed, which has the day of its folder."""
        wanted = any(fnmatchcase(file.lower(), each.lower()) for each in self._score.remote_filter)
        return FileName(day, _PRODUCT, "") if wanted else None

    async def _take_map(self, version: Version, refetch: Refetch) -> Outcome:
        """Put a map in the cache. A broken one fails the source until its day leaves the window."""
        try:
            async with self._one_at_a_time:
                dropped = await self._store(version)
        except FileRefusedError as error:
            if not version.settled:  # It may be half written.
                return "pending"
            if version.name.day < self.first_day():
                return "refused"
            raise NotTakenError(str(error)) from None
        except DstecError as error:
            raise NotTakenError(printable(str(error))) from None
        if followed := [day for day in dropped if day >= day_folder(self.first_day())]:
            log.warning("map_cache_too_small", dropped=followed, hint="raise score.cache_size")
        return "accepted"

    async def _store(self, version: Version) -> list[str]:
        if version.refusal:
            raise FileRefusedError(version.file, version.refusal)
        gim = await asyncio.to_thread(read_ionex, version.file, version.data)
        first, last = gim.span
        # A server may give each new epoch the name of the last one. They must all be kept.
        name = f"{utc(first):%j-%H%M%S}/{version.file}" if first == last else version.file
        return await self._cache.store(self._key, version.name.day, name, version.data)
