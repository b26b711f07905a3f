"""Lines of the body to rows of numbers, a block at a time. This is the parser's hot loop."""

import re
from array import array
from collections import Counter
from datetime import date
from operator import itemgetter
from typing import NamedTuple

from msgspec import Struct

from dstec.errors import ContentError
from dstec.messages import Reference
from dstec.product import columns, fields, gpstime
from dstec.product.columns import Layout
from dstec.product.fields import MAX_TEC, RowError
from dstec.product.preamble import is_filler

WIDTH = 7  # Numbers in a row: epoch, STEC, dSTEC, elevation, azimuth, latitude, longitude.
MAX_LINE = 4096
MAX_EXAMPLES = 10

_DAY_MARGIN = 3600 * gpstime.SECOND  # A pass may straddle midnight, and lasts under half of this.
_ISO_T = re.compile(r"(?<=\d)T(?=\d\d:)")
_OBSERVED = columns.COLUMNS[3:9]
_REFERENCE = columns.COLUMNS[9:13]


class ArcKey(NamedTuple):
    prn: str
    sat_id: int
    reference_epoch: int


class Piece(Struct, eq=False):
    """The rows of one block that share an arc and its reference values."""

    key: ArcKey
    reference: Reference
    values: "array[float]"
    lines: "array[int]"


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


class Block(Struct):
    """What a run of whole lines holds. It is never changed, so later versions can share it."""

    lines: int
    pieces: list[Piece]
    rejections: Rejections
    epochs: tuple[int, int] | None  # Of its first and last rows.
    in_time_order: bool


def line_too_long(number: int) -> ContentError:
    return ContentError("the line is longer than 4 KiB, which is the limit", number)


class RowReader:
    """Reads the body of one file."""

    def __init__(self, layout: Layout, day: date, header: dict[str, str]) -> None:
        self.layout = layout
        self._day = day
        self._header = header
        self._earliest = gpstime.midnight(day) - _DAY_MARGIN
        self._latest = gpstime.midnight(day) + gpstime.DAY + _DAY_MARGIN
        self._token_count = sum(layout.widths())
        positions = layout.positions()
        self._own = itemgetter(*positions[:2], *positions[4:10])
        self._shared = itemgetter(*positions[2:4], *positions[10:])
        self._ends_with_extra = layout.names[-1] not in columns.COLUMNS
        # The fast path looks an epoch up in two halves, both checked when first met.
        self._minutes: dict[str, int] = {}
        self._seconds: dict[str, int] = {}

    def read(self, text: str, first_line: int) -> Block:
        """Rows of the usual form take the short way here. All others take `_read_slowly`."""
        pieces: dict[tuple[str, ...], Piece] = {}
        rejections = Rejections()
        epochs: list[int] = []
        own, shared, token_count = self._own, self._shared, self._token_count
        minutes, seconds, latest = self._minutes, self._seconds, self._latest
        # float() would also take 1_000 and the digits of other scripts.
        usual = text.isascii() and "_" not in text
        for number, line in enumerate(text.split("\n"), first_line):
            if len(line) > MAX_LINE:
                raise line_too_long(number)
            tokens = line.split()
            if len(tokens) == token_count and (usual or (line.isascii() and "_" not in line)):
                day, time, stec_, dstec_, elevation_, azimuth_, lat_, lon_ = own(tokens)
                try:
                    piece = pieces[shared(tokens)]
                    epoch = minutes[day + " " + time[:6]] + seconds[time[6:]]
                    stec, dstec = float(stec_) + 0.0, float(dstec_) + 0.0
                    elevation, azimuth = float(elevation_) + 0.0, float(azimuth_) + 0.0
                    lat, lon = float(lat_) + 0.0, float(lon_) + 0.0
                except (KeyError, ValueError):
                    pass
                else:
                    if (
                        -MAX_TEC < stec < MAX_TEC
                        and -MAX_TEC < dstec < MAX_TEC
                        and 0.0 <= elevation <= 90.0
                        and 0.0 <= azimuth <= 360.0
                        and -90.0 <= lat <= 90.0
                        and -180.0 <= lon <= 180.0
                        and epoch <= latest
                    ):
                        piece.values.fromlist([epoch, stec, dstec, elevation, azimuth, lat, lon])
                        piece.lines.append(number)
                        epochs.append(epoch)
                        continue
            if not tokens:
                continue
            try:
                epochs.append(self._read_slowly(line, number, pieces))
            except RowError as error:
                if not self._is_no_row(line, number):
                    rejections.add(Rejection(number, error.reason, error.cause))
        ends = (epochs[0], epochs[-1]) if epochs else None
        return Block(
            number - first_line + 1,
            list(pieces.values()),
            rejections,
            ends,
            epochs == sorted(epochs),
        )

    def is_complete(self, line: str) -> bool:
        """Whether a last line with no end is a row whose final value has all its digits."""
        try:
            tokens = self._tokens(line)
        except RowError:
            return False
        if self._ends_with_extra:
            return True
        if self.layout.names[-1] in ("Date", "Max_Epoch"):
            positions = self.layout.positions()
            return len(tokens[positions[1]]) <= len(tokens[positions[-1]])
        if self.layout.names[-1] in ("PRN", "SAT_ID"):
            return len(tokens[-1].lstrip("Ll")) >= 3
        return len(tokens[-1].partition(".")[2]) >= 2

    def _read_slowly(self, line: str, number: int, pieces: dict[tuple[str, ...], Piece]) -> int:
        tokens = self._tokens(line)
        day, time, *observed = self._own(tokens)
        epoch = self._epoch("Date", day, time)
        values = list(map(fields.number, _OBSERVED, observed))
        shared = self._shared(tokens)
        if shared not in pieces:
            pieces[shared] = self._piece(*shared)
        pieces[shared].values.fromlist([epoch, *values])
        pieces[shared].lines.append(number)
        if time[5] == ":":
            second = round(float(time[6:]) * gpstime.SECOND)
            if len(self._seconds) < 10_000:
                self._seconds[time[6:]] = second
            if epoch - second >= self._earliest:
                self._minutes[f"{day} {time[:6]}"] = epoch - second
        return epoch

    def _tokens(self, line: str) -> list[str]:
        line = _ISO_T.sub(" ", line.replace('"', "").strip("\ufeff\x1a"))
        separator = self.layout.separator
        tokens = (line.replace(separator, " ") if separator else line).split()
        if len(tokens) == self._token_count:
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
            if len(tokens) == self._token_count:
                return tokens
        elif self._ends_with_extra and len(tokens) > max(self.layout.positions()):
            return tokens
        if "**" in line:
            raise RowError("not_a_number", "a value has overflowed into asterisks")
        raise RowError(
            "column_count",
            f"it has {len(tokens)} values where the columns call for {self._token_count} "
            "(a date and its time count as two)",
        )

    def _epoch(self, column: str, day: str, time: str) -> int:
        epoch = fields.day_epoch(column, day) + fields.time_of_day(column, time)
        if not self._earliest <= epoch <= self._latest:
            raise RowError(
                "outside_day",
                f"{column} is {day} {time[:15]}, but the file's name gives the day {self._day}",
            )
        return epoch

    def _piece(self, prn: str, sat_id: str, *reference: str) -> Piece:
        epoch = self._epoch("Max_Epoch", *reference[4:])
        return Piece(
            ArcKey(fields.prn(prn), fields.sat_id(sat_id), epoch),
            Reference(gpstime.to_gpst(epoch), *map(fields.number, _REFERENCE, reference)),
            array("d"),
            array("I"),
        )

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
