"""The folder of derived days: reading a day's file back, adding rows to it, and writing it.

A header has the little that rows cannot show, so a later run can go on exactly as if it had been
given all the RINEX at once.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path

import numpy as np
from msgspec import Struct
from zlib_ng import zlib_ng

from dstec.base.locks import open_lock, take_lock
from dstec.base.output import remove_leftovers, write_file
from dstec.errors import FileRefusedError
from dstec.extras.derive import arcs
from dstec.extras.derive.arcs import ROW, VALUES, EpochSpan, Rows
from dstec.extras.derive.files import read_bytes
from dstec.extras.derive.network import Satellite, prns_of
from dstec.extras.derive.stec import Derived
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import values_of
from dstec.formats.parsing.blocks import Integers
from dstec.formats.parsing.content import Content, merge_spans
from dstec.formats.parsing.gpstime import DAY, SECOND
from dstec.formats.parsing.names import DERIVED, PRODUCER_KEY, FileName, day_folder
from dstec.formats.parsing.parser import parse
from dstec.formats.parsing.preamble import COLUMN_LINE
from dstec.version import __version__

_METHOD = ("Orbit", "Positions", "Cut-off")
_NEVER_MIX = "real and simulated data never mix; use two folders"
_LONGEST_PASS = 3600 * SECOND
_BRIDGE = 60 * SECOND  # Between two files that follow each other.
_SPAN = re.compile(r"(\d{1,5}\.\d\d)-(\d{1,5}\.\d\d)")


class _DayFile(Struct):
    """One satellite's file of one day."""

    rows: Rows  # Whole arcs, each in time order.
    spans: list[EpochSpan] = []  # The parts of the day that RINEX has been taken for.
    method: dict[str, set[str]] = {}
    prns: dict[str, str] = {}  # By the beacon's code.
    simulated: bool = False
    data: bytes = b""  # As it lies in the folder.


class Change(Struct):
    """What became of one day's file."""

    path: Path
    written: bool  # False if it was already so.
    rows: int
    arcs: int
    kept: int  # Written rows in the time of the new RINEX which that does not give.
    dropped: int  # The same, where they were removed by force.


class Folder:
    """A folder of derived files of one product, as YYYY/DDD/NAME."""

    def __init__(self, root: Path, product: str) -> None:
        self.root = root
        self._product = product
        self.own = root / ".derive"  # The daemon passes over a hidden folder.

    def path(self, satellite: Satellite, day: date) -> Path:
        name = FileName(day, self._product, satellite.code, DERIVED)
        return self.root / day_folder(day) / name.spelt()

    def add(self, parts: Sequence[Derived], force: bool = False) -> list[Change]:
        """Add what some files of one satellite give. Of two that overlap, the later one counts.

        With `force`, written rows in the files' hours are dropped. Raises FileRefusedError if a
        day cannot take the rows, and then writes none. Raises DstecError or OSError.
        """
        spans = [part.span for part in parts]
        with self._locked():
            days = {day: self._load(parts[0], day) for day in days_near(spans)}
            return self._merge(parts, spans if force else [], days, list(days))

    def rebuild(
        self, day: date, parts: Sequence[Derived], covered: Sequence[EpochSpan]
    ) -> list[Change]:
        """Write one day from all the parts near it. Only written rows outside `covered` are kept.

        Raises DstecError or OSError.
        """
        if len({part.simulated for part in parts}) > 1:
            raise FileRefusedError(str(self.path(parts[0].satellite, day)), _NEVER_MIX)
        with self._locked():
            days = {day: self._load(parts[0], day)}
            for other in days_near(covered):  # A pass may cross midnight.
                if abs(other - day).days == 1:
                    with contextlib.suppress(FileRefusedError):
                        days[other] = self._load(parts[0], other)
            return self._merge(parts, covered, days, [day])

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.own.mkdir(parents=True, exist_ok=True)
        with open_lock(self.own / "write.lock") as lock:
            take_lock(lock, wait=True)  # Or one writer might undo another's rows.
            remove_leftovers(self.root)
            yield

    def _merge(
        self,
        parts: Sequence[Derived],
        replaced: Sequence[EpochSpan],
        days: dict[date, _DayFile],
        to_write: list[date],
    ) -> list[Change]:
        """Join new rows to written ones. An arc goes, whole, into the day in which it begins."""
        satellite, simulated = parts[0].satellite, parts[0].simulated
        new = np.concatenate([part.rows for part in reversed(parts)])
        spans = [part.span for part in parts]
        kept = {day: it.rows[~arcs.within(it.rows["epoch"], replaced)] for day, it in days.items()}
        taken = [span for day, it in days.items() if len(kept[day]) for span in it.spans]
        # After a kill between two writes an arc can be in two days, which `joined` mends.
        rows, is_new = arcs.joined(new, np.concatenate(list(kept.values())))
        first_row = np.maximum.accumulate(np.arange(len(rows)) * rows["starts_arc"])
        midnight = rows["epoch"][first_row] // DAY * DAY
        only_before = ~is_new & arcs.within(rows["epoch"], spans)
        changes, texts = [], []
        for day in to_write:
            before, own = days[day], midnight == gpstime.midnight(day)
            after = _DayFile(rows[own], _clipped([*taken, *spans], day), {}, {}, simulated)
            touched = is_new[own].any() or len(after.rows) != len(before.rows)
            if not (touched or (before.data and after.spans != before.spans)):
                continue
            methods = [part.method for part in parts if day in days_near([part.span])]
            methods += [] if is_new[own].all() else [before.method]
            after.method = {key: {it for each in methods for it in each[key]} for key in _METHOD}
            after.prns = prns_of(arcs.codes_in(after.rows), before.prns)
            path = self.path(satellite, day)
            texts.append(_packed(path, satellite, day, after))
            changes.append(
                Change(
                    path,
                    written=texts[-1] != before.data,
                    rows=len(after.rows),
                    arcs=int(after.rows["starts_arc"].sum()),
                    kept=int(only_before[own].sum()),
                    dropped=_lacking(before.rows, rows) if replaced else 0,
                )
            )
        # An arc can only move to an earlier day, so in this order a kill loses no row.
        for change, data in zip(changes, texts, strict=True):
            if not data:
                change.path.unlink()
            elif change.written:
                change.path.parent.mkdir(parents=True, exist_ok=True)
                write_file(change.path, data, self._staging(change.path))
        return changes

    def _staging(self, path: Path) -> Path | None:
        """The root, where one look finds what a killed writer left, unless it is another disk."""
        return self.root if path.parent.stat().st_dev == self.root.stat().st_dev else None

    def _load(self, part: Derived, day: date) -> _DayFile:
        """A day of a part's satellite as it was written, or empty. Raises FileRefusedError."""
        path = self.path(part.satellite, day)
        if not path.exists():
            return _DayFile(np.empty(0, ROW), method={key: set() for key in _METHOD})
        data = read_bytes(path)
        try:
            found = _unpacked(parse(path.name, [data]))
        except (FileRefusedError, KeyError, ValueError) as error:
            why = error.problem if isinstance(error, FileRefusedError) else "it has been changed"
            cause = f"no rows can be added to it ({why}); remove it, and derive its day again"
            raise FileRefusedError(str(path), cause) from None
        if found.simulated != part.simulated:
            raise FileRefusedError(str(path), _NEVER_MIX)
        found.data = data
        return found


def days_near(spans: Sequence[EpochSpan]) -> list[date]:
    """The days whose files can hold a pass that reaches into these spans."""
    numbers = {
        number
        for first, last in spans
        for number in range((first - _LONGEST_PASS) // DAY, (last + _LONGEST_PASS) // DAY + 1)
    }
    return [gpstime.to_gpst(number * DAY).date() for number in sorted(numbers)]


def _clipped(spans: Sequence[EpochSpan], day: date) -> list[EpochSpan]:
    """The parts of these spans that lie in a day, joined where they meet."""
    start = gpstime.midnight(day)
    merged = merge_spans(list(spans), _BRIDGE)
    clipped = [(int(max(first, start)), int(min(last, start + DAY))) for first, last in merged]
    return [(first, last) for first, last in clipped if first <= last]


def _lacking(before: Rows, after: Rows) -> int:
    """How many samples of `before` are not in `after`."""
    return int((arcs.each_once(np.concatenate([after, before]))[1] >= len(after)).sum())


def _packed(path: Path, satellite: Satellite, day: date, content: _DayFile) -> bytes:
    """A day's file, or nothing if it has no rows. Raises FileRefusedError if it is over a limit."""
    if not len(content.rows):
        return b""
    text = "\n".join([*_header(satellite, day, content), *_lines(satellite, content), ""]).encode()
    parse(str(path), [text])
    return zlib_ng.compress(text, 6, wbits=31)  # As gzip, with no time in it.


def _header(satellite: Satellite, day: date, content: _DayFile) -> list[str]:
    """The lines above the rows.

    "Lost lock" has a bit for each arc, in the order of beacon and time, which is set if the
    receiver flagged its first row. Only the other arcs may be joined to rows that come later.
    """
    start, rows = gpstime.midnight(day), content.rows
    spans = (f"{(a - start) / SECOND:.2f}-{(b - start) / SECOND:.2f}" for a, b in content.spans)
    prns = sorted(f"{prn}={code}" for code, prn in content.prns.items())
    return [
        f"Satellite(series):{satellite.name}\t{satellite.cospar}",
        f"{PRODUCER_KEY}:{DERIVED} (derived from DORIS RINEX, not a product of CAS)",
        f"Program:dstec derive, of doris-dstec {__version__}",
        *(["Simulated:its RINEX or its orbit was simulated"] if content.simulated else []),
        *(f"{key}:{', '.join(sorted(content.method[key]))}" for key in _METHOD),
        f"Antenna term:applied, with {satellite.antenna_m} m for the satellite",
        "Sign:CAS's, the opposite of the true TEC",
        f"Seconds covered:{' '.join(spans)}",
        f"Beacons:{' '.join(prns)}",
        f"Lost lock:{np.packbits(rows['lost_lock'][rows['starts_arc']]).tobytes().hex()}",
        "-" * 120,
        COLUMN_LINE,
    ]


def _lines(satellite: Satellite, content: _DayFile) -> list[str]:
    """The rows, in time order. Each arc refers to its highest row."""
    lines, rows = list[str](), content.rows
    firsts = np.flatnonzero(rows["starts_arc"])[1:]
    for arc, times in zip(
        np.split(rows, firsts), np.split(_stamps(rows["epoch"]), firsts), strict=True
    ):
        top = int(arc["elevation"].argmax())
        reference = "\t".join(f"{arc[name][top]:.2f}" for name in VALUES[1:])
        template = (
            f"%s\t{content.prns[arc['beacon'][0].decode()]}\t{satellite.sat_id}"
            f"\t%.2f\t%.2f\t%.4f\t%.2f\t%.2f\t%.2f\t{reference}\t{times[top]}"
        )
        columns = [arc[name].tolist() for name in VALUES]
        columns.insert(1, (arc["stec"] - arc["stec"][top]).tolist())
        lines += map(template.__mod__, zip(times.tolist(), *columns, strict=True))
    return sorted(lines)


def _stamps(epochs: Integers) -> Rows:
    """Each epoch as 2025/09/22 00:16:42.86."""
    distinct, index = np.unique(epochs, return_inverse=True)
    texts = np.datetime_as_string(distinct.astype("datetime64[us]")).tolist()
    return np.array([f"{it[:10].replace('-', '/')} {it[11:22]}" for it in texts], object)[index]


def _unpacked(content: Content) -> _DayFile:
    """The inverse of `_packed`. Raises KeyError or ValueError for a file that it did not write."""
    header = content.header
    codes = dict(each.split("=") for each in header["Beacons"].split())
    in_order = sorted(content.arcs, key=lambda arc: (codes[arc.key.prn], arc.start))
    lost_lock = np.unpackbits(np.frombuffer(bytes.fromhex(header["Lost lock"]), np.uint8))
    if (
        content.unfinished
        or content.rejections.counts
        or not 0 <= len(lost_lock) - len(in_order) < 8
    ):
        raise ValueError("rows are missing")
    values, counts = values_of(in_order), np.array([arc.count for arc in in_order], np.int64)
    rows, firsts = np.zeros(len(values), ROW), np.cumsum(counts) - counts
    rows["beacon"] = np.repeat([codes[arc.key.prn] for arc in in_order], counts)
    for name, column in zip(("epoch", *VALUES), (0, 1, 3, 4, 5, 6), strict=True):
        rows[name] = values[:, column]
    rows["starts_arc"][firsts] = True
    rows["lost_lock"][firsts] = lost_lock[: len(firsts)]
    start = gpstime.midnight(content.name.day)
    spans = [
        (start + round(float(first) * SECOND), start + round(float(last) * SECOND))
        for first, last in _SPAN.findall(header["Seconds covered"])
    ]
    method = {key: set(header[key].split(", ")) for key in _METHOD}
    return _DayFile(
        rows, spans, method, {code: prn for prn, code in codes.items()}, content.simulated
    )
