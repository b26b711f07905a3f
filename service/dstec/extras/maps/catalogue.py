"""Map files: reading them, and grouping them into series and into the maps that are scored.

A series is one product, day after day, and is told from a file's name. Reading blocks.
"""

import re
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, date, datetime
from itertools import combinations
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.base.wording import printable
from dstec.daemon.sources.folder import read_whole
from dstec.daemon.sources.source import digest_of
from dstec.errors import FileRefusedError
from dstec.extras.maps.gim import Axis, Gim, guessed_interval, is_bridged, joined
from dstec.extras.maps.ionex import read_ionex

COMBINED = "combined"

# CAS1OPSRTS_20262210000_01D_05M_GIM.INX, or with a stream's _S_ after the first field.
_LONG = re.compile(
    r"([A-Z0-9]{9,10})(?:_[RSU])?_(\d{11}_\d\d[A-Z])_(\d\d[A-Z])_([A-Z]{3})\.(?:INX|ION)",
    re.I | re.ASCII,
)
# codg0080.20i, where an hour and minutes may stand for the last 0.
_SHORT = re.compile(r"([a-z0-9]{4})\d{3}[a-x0-9](?:\d\d)?\.\d\di(?![a-z])", re.I | re.ASCII)
_ENDINGS = re.compile(r"(?:\.(?:gz|z|inx|ionex|ion|txt))+$", re.I)
_MAP_ENDING = re.compile(r"\.(inx|ionex|\d\di)(\.gz|\.z)?$", re.I)
_DATE = re.compile(
    r"(?:\d{4}-\d\d-\d\d|\d{4}[-_]\d{3}(?!\d)|\d{6,})(?:[T_-]\d\d(?::?\d\d){0,2}Z?)?"
)

_LONGEST_ARC_S = 3600

_BYTES_KEPT = 96 * 2**20  # Fifteen days of 5-minute maps, at 6 MB each.
_MAPS_KEPT = 48


def igs_series(name: str) -> str | None:
    """The series in a long or a short IGS name, or None for any other name."""
    if long := _LONG.match(name):
        content = long[4].upper()
        return long[1].upper() + ("" if content == "GIM" else f"_{content}")
    short = _SHORT.match(name)
    return short[1].lower() if short else None


def series_of(name: str, single_epoch: bool = False) -> str:
    """A file's series: from its IGS name, or else its name without the date.

    The name of a single-epoch file loses every number.
    """
    if series := igs_series(name):
        return series
    stem = _ENDINGS.sub("", name)
    bare = re.sub(r"\d+", "", stem) if single_epoch else _DATE.sub("", stem)
    return re.sub(r"([-_. ])[-_. ]+", r"\1", bare).strip("-_. ") or "unnamed"


def period_and_sampling(name: str) -> tuple[str, str] | None:
    """The period and sampling in a long IGS name, such as ("20262210000_01D", "05M")."""
    long = _LONG.match(name)
    return (long[2].upper(), long[3].upper()) if long else None


def day_of(span: tuple[float, float]) -> date:
    """The UTC day that a map belongs to: that of the middle of its span."""
    return datetime.fromtimestamp(sum(span) / 2, UTC).date()


class MapFile(Struct, frozen=True):
    """What is remembered of a file, without its values."""

    path: Path
    name: str
    digest: str
    span: tuple[float, float]
    interval_s: float
    shape: tuple[Axis, Axis, float]  # The grid and the shell's height. Only like files join.

    @property
    def is_single_epoch(self) -> bool:
        return self.span[0] == self.span[1]


class Map(Struct, frozen=True):
    """What gets a score: one file, or one day of a series' single-epoch files."""

    name: str
    series: str
    span: tuple[float, float]
    height_km: float
    interval_s: float
    digest: str  # Of its own files.
    until: float  # It answers for the rows up to here: its series' next epoch, or its own last.
    files: tuple[MapFile, ...] = ()
    neighbours: tuple[MapFile, ...] = ()

    @property
    def day(self) -> date:
        return day_of(self.span)

    @property
    def fingerprint(self) -> str:
        """A digest that changes when any value that the map gives may have changed."""
        parts = [self.name, self.series, self.digest, str(self.interval_s)]
        return digest_of(" ".join(parts + [each.digest for each in self.neighbours]).encode())


def reach_s(interval_s: float) -> float:
    """How far beyond a map's span the epochs lie that its rows' references can need."""
    return _LONGEST_ARC_S + 2 * interval_s


def overlap(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """Whether two spans overlap. Two days that only touch at midnight do not."""
    return one[0] < other[1] and other[0] < one[1]


def maps_of(files: Iterable[MapFile]) -> list[Map]:
    """Group files into maps, oldest first. Copies of a file count once."""
    distinct = {(file.name, file.digest): file for file in files}
    maps = [
        each
        for name, own in _by_series(list(distinct.values())).items()
        for each in _maps(name, own)
    ]
    return sorted(maps, key=lambda each: (each.span, each.name))


def _by_series(files: Sequence[MapFile]) -> dict[str, list[MapFile]]:
    """Group files by series. Files that share a name are told apart by their paths."""
    namesakes, samplings = defaultdict(list), defaultdict(set)
    for file in files:
        namesakes[file.name].append(file)
        if long := period_and_sampling(file.name):
            samplings[igs_series(file.name), long[0]].add(long[1])
    # A centre may give one period at two samplings, as two products with one name.
    twofold = {series for (series, _), found in samplings.items() if len(found) > 1}
    found: dict[str, list[MapFile]] = defaultdict(list)
    for name, group in namesakes.items():
        rivals = any(overlap(one.span, other.span) for one, other in combinations(group, 2))
        for file in group:
            shown = printable(str(file.path)) if len(group) > 1 else name
            source = shown if rivals and not igs_series(name) else name
            series = series_of(source, file.is_single_epoch)
            if series in twofold and (long := period_and_sampling(name)):
                series += f"_{long[1]}"
            found[name if series == COMBINED else series].append(replace(file, name=shown))
    return found


def _maps(series: str, files: list[MapFile]) -> list[Map]:
    """The maps of one series: one for each file, or for each day of single-epoch files."""
    files = sorted(files, key=lambda file: (file.span, file.name))
    starts = [file.span[0] for file in files]
    longest_s = max(file.span[1] - file.span[0] for file in files)
    groups: dict[object, list[MapFile]] = defaultdict(list)
    for file in files:
        groups[day_of(file.span) if file.is_single_epoch else file.name].append(file)
    maps = []
    for group in groups.values():
        own = [file for file in group if file.shape == group[-1].shape]
        first, last = own[0].span[0], own[-1].span[1]
        near = files[
            bisect_left(starts, first - 86_400 - longest_s) : bisect_left(starts, last + 86_400)
        ]
        others = [file for file in near if file.shape == own[0].shape and file not in own]
        maps.append(_map(series, own, others))
    return maps


def _map(series: str, own: list[MapFile], others: list[MapFile]) -> Map:
    """Make a map of its own files, and pick its neighbours from the series' other files."""
    first, last = span = own[0].span[0], own[-1].span[1]
    singles = [file.span[0] for file in own + others if file.is_single_epoch]
    interval_s = max(file.interval_s for file in own)
    if own[0].is_single_epoch:
        interval_s = interval_s or min((each.interval_s for each in others), default=0)
        if len(singles) > 2 or not interval_s:
            interval_s = max(interval_s, guessed_interval(singles))
    reach = reach_s(interval_s)
    neighbours = [
        file
        for file in others
        if overlap(file.span, (first - reach, last + reach))
        and (file.span[0] < first or file.span[1] > last)
    ]
    following = min((file.span[0] for file in neighbours if file.span[1] > last), default=last)
    name = own[0].name if len(own) == 1 else f"{series}_{day_of(span):%Y%j}"
    digests = "".join(file.digest for file in own)
    return Map(
        name=name,
        series=series,
        span=span,
        height_km=own[0].shape[2],
        interval_s=interval_s,
        digest=digests if len(own) == 1 else digest_of(digests.encode()),
        until=max(last, following) if is_bridged(following - last, interval_s) else last,
        files=tuple(own),
        neighbours=tuple(neighbours),
    )


def load_map(path: Path, data: bytes | None = None) -> tuple[Gim, MapFile]:
    """Parse a map file, and read it first unless `data` is given. Raises FileRefusedError."""
    name = printable(path.name)
    data = read_whole(path) if data is None else data
    gim = read_ionex(name, data)
    shape = (gim.lat, gim.lon, gim.height_km)
    return gim, MapFile(path, name, digest_of(data), gim.span, gim.interval_s, shape)


def is_unrecognised(error: FileRefusedError) -> bool:
    """Whether a refused file is a note or a checksum among the maps, and not a broken map."""
    return error.code in ("empty", "other_format") and not is_named_as_map(error.file)


def is_named_as_map(file: str) -> bool:
    return bool(igs_series(file) or _MAP_ENDING.search(file))


class MapLibrary:
    """Loads maps on demand, and keeps the last few. `read` gives a file's bytes."""

    def __init__(self, read: Callable[[Path], bytes] = read_whole) -> None:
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
