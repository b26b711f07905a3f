"""The folder of fetched maps, kept under a size. Everything here blocks."""

import contextlib
import shutil
import threading
from collections import defaultdict
from datetime import date
from pathlib import Path

from dstec.errors import DstecError
from dstec.output import write_file
from dstec.parsing.names import day_folder

# ARCHIVE/YYYY/DDD. Nothing else in the folder is counted, or ever removed.
_DAY_FOLDERS = "archive-*/[0-9][0-9][0-9][0-9]/[0-9][0-9][0-9]"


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
