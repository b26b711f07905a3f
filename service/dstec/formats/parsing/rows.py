"""Reading one line of the body into a row of numbers, or into the reason to reject it."""

import math
import re
from collections import Counter
from datetime import date
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from msgspec import Struct

from dstec.base.wording import excerpt
from dstec.errors import ContentError
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.preamble import COLUMNS, Layout, column_names, count_known, is_filler
from dstec.messages import Reference

# No range is set for TEC, which holds an arbitrary offset, beyond what arithmetic needs.
MAX_TEC = 1e15
RANGES = {
    "STEC": (-MAX_TEC, MAX_TEC),
    "dSTEC": (-MAX_TEC, MAX_TEC),
    "Sat_Ele": (-10.0, 90.0),  # A beacon on a mountain is tracked a little below its horizon.
    "Sat_Azim": (-180.0, 360.0),
    "Ipp_Lat": (-90.0, 90.0),
    "Ipp_Lon": (-180.0, 360.0),
}

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DAY = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)", re.ASCII)
_DAY_YEAR_LAST = re.compile(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}", re.ASCII)
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d?(?:\.\d*)?)", re.ASCII)
_PRN = re.compile(r"L\d{2,3}", re.ASCII | re.I)
_SAT_ID = re.compile(r"(\d{1,9})(\.0*)?", re.ASCII)

WIDTH = 7  # Numbers in a row: epoch, STEC, dSTEC, elevation, azimuth, latitude, longitude.
MAX_LINE = 4096
MAX_EXAMPLES = 10
REJECTION_REASONS = (
    *("column_count", "missing_value", "not_a_number", "out_of_range"),
    *("bad_epoch", "outside_day", "bad_beacon", "conflicting_duplicate"),
)

_ARCS_REMEMBERED = 64
_DAY_MARGIN = 3600 * gpstime.SECOND  # A pass may straddle midnight, and lasts under half of this.
ISO_T = re.compile(r"(?<=\d)T(?=\d\d:)")
OBSERVED = COLUMNS[3:9]
_REFERENCE = COLUMNS[9:13]


class RowError(Exception):
    """A row is rejected. `reason` is the code that is counted, and `cause` is for people."""

    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason
        self.cause = cause


def parse_number(column: str, token: str) -> float:
    """A value in its range, with longitudes in -180..180 and azimuths in 0..360."""
    quantity = column.removesuffix("_M")
    if not _NUMBER.fullmatch(token) or not math.isfinite(value := float(token)):
        if "," in token:
            raise RowError(
                "not_a_number",
                f"{column} is {excerpt(token)}: a comma can mark decimals or thousands; "
                "write numbers with a decimal point and no comma",
            )
        raise RowError("not_a_number", f"{column} is {excerpt(token)}, not a finite number")
    low, high = RANGES[quantity]
    if not low <= value <= high:
        raise RowError("out_of_range", f"{column} is {value:g}, outside {low:g} to {high:g}")
    if quantity == "Ipp_Lon" and value > 180:
        value = round(value - 360, 9)
    if quantity == "Sat_Azim" and value < 0:
        value = round(value + 360, 9)
    return value + 0.0  # -0.00 and 0.00 are the same value.


@lru_cache(16)
def parse_day_epoch(column: str, token: str) -> int:
    """The epoch at which a date begins. Raises RowError."""
    if match := _DAY.fullmatch(token):
        try:
            return gpstime.midnight(date(*map(int, match.groups())))
        except ValueError:
            pass
    elif _DAY_YEAR_LAST.fullmatch(token):
        raise RowError(
            "bad_epoch",
            f"{column} is {excerpt(token)}, where day and month are ambiguous; write YYYY/MM/DD",
        )
    raise RowError("bad_epoch", f"{column} is {excerpt(token)}, not a date as YYYY/MM/DD")


def parse_time_of_day(column: str, token: str) -> int:
    """Microseconds since midnight. Seconds of 60.00 are a rounded 59.995 and roll over."""
    if match := _TIME.fullmatch(token):
        hours, minutes, seconds = int(match[1]), int(match[2]), float(match[3])
        total_s = hours * 3600 + minutes * 60 + seconds
        if minutes < 60 and seconds <= 60 and total_s <= 86_400:
            return round(total_s * gpstime.SECOND)
    raise RowError("bad_epoch", f"{column} has the time {excerpt(token)}, not hh:mm:ss.ss")


@lru_cache(256)
def parse_prn(token: str) -> str:
    if not _PRN.fullmatch(token):
        raise RowError("bad_beacon", f"PRN is {excerpt(token)}, not Lnn or Lnnn")
    return token.upper()


@lru_cache(256)
def parse_sat_id(token: str) -> int:
    """The SAT_ID column as a whole number. Raises RowError."""
    match = _SAT_ID.fullmatch(token)
    if not match:
        raise RowError("bad_beacon", f"SAT_ID is {excerpt(token)}, not a whole number")
    return int(match[1])


class ArcKey(NamedTuple):
    """What tells one arc of a file from the others."""

    prn: str
    sat_id: int
    reference_epoch: int


class Row(NamedTuple):
    """One parsed line."""

    key: ArcKey
    reference: Reference
    values: list[float]


class Rejection(Struct, frozen=True):
    """A line that was rejected, and why."""

    line: int
    reason: str
    cause: str


class Rejections:
    """All rejections counted, and the first few of them kept."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: list[Rejection] = []

    def add(self, rejection: Rejection) -> None:
        self.counts[rejection.reason] += 1
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append(rejection)

    def merge(self, other: "Rejections") -> None:
        """Add another block's rejections."""
        if other.examples:
            self.counts += other.counts
            both = self.examples + other.examples
            self.examples = sorted(both, key=lambda each: each.line)[:MAX_EXAMPLES]


def line_too_long(number: int) -> ContentError:
    return ContentError("the line is longer than 4 KiB, which is the limit", number)


class RowReader:
    """Reads the body of one file."""

    def __init__(self, layout: Layout, day: date, header: dict[str, str]) -> None:
        self.layout = layout
        self._day = day
        self._header = header
        self.earliest = gpstime.midnight(day) - _DAY_MARGIN
        self.latest = gpstime.midnight(day) + gpstime.DAY + _DAY_MARGIN
        self.token_count = sum(layout.widths())
        self.positions = positions = layout.positions()
        self._own = itemgetter(*positions[:2], *positions[4:10])
        self._shared = itemgetter(*positions[2:4], *positions[10:])
        self._ends_with_extra = layout.names[-1] not in COLUMNS
        self._last_arcs: dict[tuple[str, ...], tuple[ArcKey, Reference]] = {}

    def read(self, line: str, number: int) -> Row | None:
        """Parse one line. None if it is not meant as a row. Raises RowError."""
        if len(line) > MAX_LINE:
            raise line_too_long(number)
        if not line.strip():
            return None
        try:
            tokens = self._tokens(line)
            day, time, *observed = self._own(tokens)
            values = [
                float(self._epoch("Date", day, time)),
                *map(parse_number, OBSERVED, observed),
            ]
            return Row(*self.arc_of(tokens), values)
        except RowError:
            if self._is_no_row(line, number):
                return None
            raise

    def arc_of(self, tokens: list[str]) -> tuple[ArcKey, Reference]:
        """The arc and reference that a whole row's tokens give. Raises RowError."""
        shared = self._shared(tokens)
        if shared not in self._last_arcs:
            prn, sat_id, *angles, day, time = shared
            epoch = self._epoch("Max_Epoch", day, time)
            key = ArcKey(parse_prn(prn), parse_sat_id(sat_id), epoch)
            reference = Reference(gpstime.to_gpst(epoch), *map(parse_number, _REFERENCE, angles))
            if len(self._last_arcs) >= _ARCS_REMEMBERED:
                self._last_arcs.clear()
            self._last_arcs[shared] = key, reference
        return self._last_arcs[shared]

    def is_complete(self, line: str) -> bool:
        """Whether a last line with no end is a row whose final value has all its digits."""
        try:
            tokens = self._tokens(line)
        except RowError:
            return False
        if self._ends_with_extra:
            return True
        if self.layout.names[-1] in ("Date", "Max_Epoch"):
            return len(tokens[self.positions[1]]) <= len(tokens[self.positions[-1]])
        if self.layout.names[-1] in ("PRN", "SAT_ID"):
            return len(tokens[-1].lstrip("Ll")) >= 3
        return len(tokens[-1].partition(".")[2]) >= 2

    def _tokens(self, line: str) -> list[str]:
        """Split a line into the tokens that the columns call for. Raises RowError."""
        line = ISO_T.sub(" ", line.replace('"', "").strip("\ufeff\x1a"))
        separator = self.layout.separator
        tokens = (line.replace(separator, " ") if separator else line).split()
        if len(tokens) == self.token_count:
            return tokens
        cells = line.split(separator or "\t")
        has_stray_comma = separator == "," and len(cells) > len(self.layout.names)
        hint = "; a comma within a number splits it in two" if has_stray_comma else ""
        if len(cells) == len(self.layout.names):
            # Cell by cell, an extra column may be empty or hold spaces.
            tokens = []
            for name, width, cell in zip(
                self.layout.names, self.layout.widths(), cells, strict=True
            ):
                if name in COLUMNS and not cell.strip():
                    raise RowError("missing_value", f"{name} is empty")
                if name in COLUMNS and len(cell.split()) > width:
                    hint = f"; {name} is {excerpt(cell)}"
                tokens += cell.split() if name in COLUMNS else [cell] * width
            if len(tokens) == self.token_count:
                return tokens
        elif self._ends_with_extra and len(tokens) > max(self.positions):
            return tokens
        if "**" in line:
            raise RowError("not_a_number", "a value has overflowed into asterisks")
        raise RowError(
            "column_count",
            f"it has {len(tokens)} values where the columns call for {self.token_count} "
            f"(a date and its time count as two){hint}",
        )

    def _epoch(self, column: str, day: str, time: str) -> int:
        """The epoch of a date and a time, which must lie near the file's day."""
        epoch = parse_day_epoch(column, day) + parse_time_of_day(column, time)
        if not self.earliest <= epoch <= self.latest:
            raise RowError(
                "outside_day",
                f"{column} is {day} {time[:15]}, but the file's name gives the day {self._day}",
            )
        return epoch

    def _is_no_row(self, line: str, number: int) -> bool:
        """Whether a line is filler, or a repeated preamble, as in files joined end to end."""
        if is_filler(line) or " ".join(line.strip("\ufeff").partition(":")[0].split()) in (
            self._header
        ):
            return True
        if any(map(str.isdigit, line[:2])):
            return False
        names = column_names(line)
        if count_known(names) < 2:
            return False
        if "\n".join(names) not in "\n".join(self.layout.names):
            raise ContentError("a second column line differs from the first", number)
        return True
