"""One line of the body to a row of numbers, or to the reason why it is none."""

import re
from collections import Counter
from datetime import date
from operator import itemgetter
from typing import NamedTuple

from msgspec import Struct

from dstec.errors import ContentError
from dstec.messages import Reference
from dstec.parsing import columns, fields, gpstime
from dstec.parsing.columns import Layout
from dstec.parsing.fields import RowError
from dstec.parsing.preamble import is_filler

WIDTH = 7  # Numbers in a row: epoch, STEC, dSTEC, elevation, azimuth, latitude, longitude.
MAX_LINE = 4096
MAX_EXAMPLES = 10

_ARCS_REMEMBERED = 64
_DAY_MARGIN = 3600 * gpstime.SECOND  # A pass may straddle midnight, and lasts under half of this.
ISO_T = re.compile(r"(?<=\d)T(?=\d\d:)")
OBSERVED = columns.COLUMNS[3:9]
_REFERENCE = columns.COLUMNS[9:13]


class ArcKey(NamedTuple):
    prn: str
    sat_id: int
    reference_epoch: int


class Row(NamedTuple):
    key: ArcKey
    reference: Reference
    values: list[float]


class Rejection(Struct, frozen=True):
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
        self._ends_with_extra = layout.names[-1] not in columns.COLUMNS
        self._last_arcs: dict[tuple[str, ...], tuple[ArcKey, Reference]] = {}

    def read(self, line: str, number: int) -> Row | None:
        """None for a line that is not meant as a row. Raises RowError."""
        if len(line) > MAX_LINE:
            raise line_too_long(number)
        if not line.strip():
            return None
        try:
            tokens = self._tokens(line)
            day, time, *observed = self._own(tokens)
            values = [
                float(self._epoch("Date", day, time)),
                *map(fields.number, OBSERVED, observed),
            ]
            return Row(*self.arc_of(tokens), values)
        except RowError:
            if self._is_no_row(line, number):
                return None
            raise

    def arc_of(self, tokens: list[str]) -> tuple[ArcKey, Reference]:
        """From the tokens of a whole row. Raises RowError."""
        shared = self._shared(tokens)
        if shared not in self._last_arcs:
            prn, sat_id, *angles, day, time = shared
            epoch = self._epoch("Max_Epoch", day, time)
            key = ArcKey(fields.prn(prn), fields.sat_id(sat_id), epoch)
            reference = Reference(gpstime.to_gpst(epoch), *map(fields.number, _REFERENCE, angles))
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
        line = ISO_T.sub(" ", line.replace('"', "").strip("\ufeff\x1a"))
        separator = self.layout.separator
        tokens = (line.replace(separator, " ") if separator else line).split()
        if len(tokens) == self.token_count:
            return tokens
        cells = line.split(separator or "\t")
        if len(cells) == len(self.layout.names):
            # Cell by cell, an extra column may be empty or hold spaces.
            tokens = []
            for name, width, cell in zip(
                self.layout.names, self.layout.widths(), cells, strict=True
            ):
                if name in columns.COLUMNS and not cell.strip():
                    raise RowError("missing_value", f"{name} is empty")
                tokens += cell.split() if name in columns.COLUMNS else [cell] * width
            if len(tokens) == self.token_count:
                return tokens
        elif self._ends_with_extra and len(tokens) > max(self.positions):
            return tokens
        if "**" in line:
            raise RowError("not_a_number", "a value has overflowed into asterisks")
        raise RowError(
            "column_count",
            f"it has {len(tokens)} values where the columns call for {self.token_count} "
            "(a date and its time count as two)",
        )

    def _epoch(self, column: str, day: str, time: str) -> int:
        epoch = fields.day_epoch(column, day) + fields.time_of_day(column, time)
        if not self.earliest <= epoch <= self.latest:
            raise RowError(
                "outside_day",
                f"{column} is {day} {time[:15]}, but the file's name gives the day {self._day}",
            )
        return epoch

    def _is_no_row(self, line: str, number: int) -> bool:
        """Files joined end to end repeat their preamble, which is no fault."""
        if is_filler(line) or " ".join(line.strip("\ufeff").partition(":")[0].split()) in (
            self._header
        ):
            return True
        if any(map(str.isdigit, line[:2])):
            return False
        names = columns.column_names(line)
        if columns.count_known(names) < 2:
            return False
        if "\n".join(names) not in "\n".join(self.layout.names):
            raise ContentError("a second column line differs from the first", number)
        return True
