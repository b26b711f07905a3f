"""The daemon's folders of maps: scanning them, and keeping the cache of fetched maps small."""

import asyncio
import contextlib
import shutil
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import structlog
from msgspec import Struct

from dstec.errors import DstecError, FileRefusedError
from dstec.maps.catalogue import Map, MapFile, igs_series, maps_of
from dstec.maps.combination import span_of
from dstec.maps.library import is_unrecognised, load_map
from dstec.output import write_file
from dstec.parsing.names import day_folder
from dstec.sources.drop.folder import Signature, scan
from dstec.sources.source import SourceTracker, digest_of
from dstec.state.runners import SourceKind
from dstec.wording import printable

log = structlog.get_logger()

# ARCHIVE/YYYY/DDD. Nothing else in the folder is counted, or ever removed.
_DAY_FOLDERS = "archive-*/[0-9][0-9][0-9][0-9]/[0-9][0-9][0-9]"


class MapDay(Struct, frozen=True):
    """The maps of one day, which are compared with each other."""

    day: date
    maps: list[Map]
    span: tuple[float, float]
    fingerprint: str


class MapFolder:
    """Remembers the time span of each map, and not the map."""

    def __init__(self, folder: Path, may_be_missing: bool = False) -> None:
        self._folder = folder
        self._may_be_missing = may_be_missing
        self._known: dict[str, tuple[Signature, MapFile | FileRefusedError]] = {}
        self.health = SourceTracker.start(SourceKind.MAP_FOLDER, str(folder), time.time())

    async def scan(self) -> list[MapFile]:
        found, problems = await asyncio.to_thread(self._signatures)
        for path, cause in problems.items():
            if not self.health.is_failing(path):
                event = "maps_folder_missing" if path == str(self._folder) else "maps_unreadable"
                log.warning(event, folder=printable(path), cause=cause)
        self._known = {path: each for path, each in self._known.items() if path in found}
        for path, signature in found.items():
            if path not in self._known or self._known[path][0] != signature:
                self._known[path] = signature, await asyncio.to_thread(_read, Path(path))
        files = []
        for path, (_, file) in sorted(self._known.items()):
            if isinstance(file, MapFile):
                files.append(file)
            elif not is_unrecognised(file):
                problems[path] = str(file)
        now = time.time()
        self.health.polls += 1
        self.health.has_given_files |= bool(files)
        self.health.worked("", now)
        self.health.keep_only(problems.__contains__, now)
        for path, cause in problems.items():
            if not self.health.is_failing(path):
                self.health.failed(path, cause, now)
        return files

    def _signatures(self) -> tuple[dict[str, Signature], dict[str, str]]:
        listing, found = scan([str(self._folder)], missing_ok=self._may_be_missing), {}
        for path in listing.strangers:  # To a scan for dSTEC files, that is every other file.
            try:
                found[path] = Signature.of(Path(path).stat())
            except OSError:
                continue  # It has just gone.
        return found, dict(listing.errors)


def _read(path: Path) -> MapFile | FileRefusedError:
    try:
        return load_map(path)[1]
    except FileRefusedError as error:
        log.warning("map_refused", file=error.file, problem=error.problem)
        # A copy, since the error's traceback holds the file's data.
        return FileRefusedError(error.file, error.cause, error.line, error.code)


def days_of(files: Sequence[MapFile]) -> list[MapDay]:
    """Oldest first. Of two files with one IGS name, the one that has grown further is used."""
    newest = {
        (file.name, file.span[0]) if igs_series(file.name) else file.path: file
        for file in sorted(files, key=lambda file: file.span[1])
    }
    by_day = defaultdict(list)
    for each in maps_of(newest.values()):
        by_day[each.day].append(each)
    return [
        MapDay(day, maps, span_of(maps), digest_of("".join(m.fingerprint for m in maps).encode()))
        for day, maps in sorted(by_day.items())
    ]


class MapCache:
    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder = folder
        self._limit_bytes = limit_bytes
        self._lock = threading.Lock()

    def store(self, archive: str, day: date, name: str, data: bytes) -> list[str]:
        """Older days make room, each as a whole, and are returned as YYYY/DDD.

        Raises DstecError.
        """
        path = self.folder / f"archive-{archive}" / day_folder(day) / name
        with self._lock:
            try:
                before = path.read_bytes() if path.is_file() else b""
                dropped = self._make_room(len(data) - len(before), day_folder(day))
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise DstecError(f"score.cache {self.folder}: {error.strerror or error}") from None
            if data != before:
                write_file(path, data)
            return dropped

    def _make_room(self, more_bytes: int, for_day: str) -> list[str]:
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
    size = 0
    for path in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):  # Another replica may share the folder.
            size += path.stat().st_size if path.is_file() else 0
    return size
