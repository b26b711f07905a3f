"""Reading maps from disk, with the last few kept. Everything here blocks."""

import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from dstec.blocking import report_progress
from dstec.errors import FileRefusedError
from dstec.maps.catalogue import Map, MapFile, is_named_as_map, reach_s
from dstec.maps.ionex.gim import Gim, joined
from dstec.maps.ionex.reader import read_ionex
from dstec.parsing.unpack import MAX_TEXT_BYTES, TOO_LARGE
from dstec.sources.source import digest_of
from dstec.wording import printable

_BYTES_KEPT = 96 * 2**20  # Fifteen days of 5-minute maps, at 6 MB each.
_MAPS_KEPT = 48
_CHUNK_BYTES = 2**18


def read_map_file(path: Path) -> bytes:
    """A map file's bytes. Raises FileRefusedError."""
    chunks = []
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise FileRefusedError(printable(path.name), TOO_LARGE)
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                report_progress()
                chunks.append(chunk)
    except OSError as error:
        raise FileRefusedError(printable(str(path)), error.strerror or "unreadable") from None
    return b"".join(chunks)


def load_map(path: Path, data: bytes | None = None) -> tuple[Gim, MapFile]:
    """Parse a map file, and read it first unless `data` is given. Raises FileRefusedError."""
    name = printable(path.name)
    data = read_map_file(path) if data is None else data
    gim = read_ionex(name, data)
    shape = (gim.lat, gim.lon, gim.height_km)
    head, tail = (
        digest_of(gim.times[near].tobytes() + gim.values[near].tobytes())
        for near in (np.abs(gim.times - end) <= reach_s(gim.interval_s) for end in gim.span)
    )
    return gim, MapFile(path, name, digest_of(data), gim.span, gim.interval_s, shape, (head, tail))


def is_unrecognised(error: FileRefusedError) -> bool:
    """Whether a refused file is a note or a checksum among the maps, and not a broken map."""
    return error.code in ("empty", "other_format") and not is_named_as_map(error.file)


class MapLibrary:
    """Loads maps on demand, and keeps the last few. `read` gives a file's bytes."""

    def __init__(self, read: Callable[[Path], bytes] = read_map_file) -> None:
        self._read = read
        self._kept: dict[str, Gim] = {}
        self._lock = threading.Lock()

    def gim_of(self, wanted: Map) -> Gim:
        """The map, with the nearby epochs of its neighbours. Raises FileRefusedError."""
        with self._lock:
            gim = self._kept.pop(wanted.fingerprint, None) or _assemble(wanted, self._read)
            self._kept[wanted.fingerprint] = gim
            while len(self._kept) > 1 and (
                len(self._kept) > _MAPS_KEPT
                or sum(each.values.nbytes for each in self._kept.values()) > _BYTES_KEPT
            ):
                del self._kept[next(iter(self._kept))]
            return gim


def _assemble(wanted: Map, read: Callable[[Path], bytes]) -> Gim:
    """Join a map's files and the nearby epochs of its neighbours."""
    parts = []
    for file in (*wanted.files, *wanted.neighbours):
        gim, now = load_map(file.path, read(file.path))
        if file in wanted.files and now.digest != file.digest:
            raise FileRefusedError(file.name, "it changed while it was being used")
        near = np.abs(gim.times - np.clip(gim.times, *wanted.span)) <= reach_s(wanted.interval_s)
        if near.any() and now.shape == file.shape:
            parts.append(replace(gim, times=gim.times[near], values=gim.values[near]))
    return joined(wanted.name, parts, wanted.interval_s)
