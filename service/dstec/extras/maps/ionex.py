"""Reading and writing IONEX files, which hold maps of vertical TEC.

A map's values are whole numbers in cells five characters wide, 16 to a line.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain

import ncompress
import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from zlib_ng import zlib_ng

from dstec.base.wording import excerpt
from dstec.errors import ContentError, FileRefusedError
from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Axis, Gim, Layers, usual_step
from dstec.formats.ionosphere.geometry import SHELL_HEIGHT_KM
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import parse_name
from dstec.formats.parsing.preamble import what_it_is
from dstec.formats.parsing.unpack import Unpacker, without_lzw
from dstec.version import __version__

MAX_VALUES = 20_000_000
_MAX_AXIS = 4000
_MAX_LINE = 4096
_SHELLS_KM = (50, 2000)  # A header with any other height, such as 0, does not name a shell.
_NOT_IONEX = "it is not an IONEX file"

# Labels and numbers are found by their shape, since real files put them in the wrong columns.
_LABEL = re.compile(
    r"LAT/LON1/LON2|(?:START|END) OF (?:TEC|RMS|HEIGHT) MAP|EPOCH OF (?:CURRENT|LAST) MAP|EXPONENT"
    r"|END OF (?:FILE|HEADER)|LAT1 / LAT2|LON1 / LON2|HGT1 / HGT2|# OF MAPS|MAP DIMENSION|INTERVAL"
)
_REMARK = re.compile(r"COMMENT|DESCRIPTION")
_NUMBER = re.compile(r"[-+]?(?:\d{1,9}(?:\.\d*)?|\.\d+)", re.ASCII)

_MISSING = 9999
_WIDTH = 5
_PER_LINE = 16

_GOOD = re.compile(r" *[-+]?\d+", re.ASCII)
_SHIFTS = (0, 1, -1, 2, -2)


def read_ionex(file: str, data: bytes) -> Gim:
    """Parse a map that is plain, gzip or LZW, as told by content. Raises FileRefusedError."""
    try:
        return _IonexParser(_lines(data)).read(file)
    except ContentError as error:
        cause, line = error.cause, error.line
        if parse_name(file) and error.code == "other_format":
            cause, line = f"{_NOT_IONEX}: it is a dSTEC file", None
        raise FileRefusedError(file, cause, line, error.code) from None


def _lines(data: bytes) -> Iterator[str]:
    """Decompress and decode a file, and yield its lines."""
    unpacker, rest = Unpacker("an IONEX file"), ""
    for text in unpacker.feed(without_lzw(data), last=True):
        *lines, rest = (rest + text).split("\n")
        yield from lines
        if len(rest) > _MAX_LINE:
            raise ContentError(f"{_NOT_IONEX}: a line is longer than 4 KiB", code="other_format")
    if unpacker.truncated:
        raise ContentError("its gzip stream stops before the trailer")
    yield rest


class _Line(Struct, gc=False):
    """One line, split at its label."""

    label: str  # Empty if the line has none that is used here.
    text: str  # What stands before the label.


class _IonexHeader(Struct):
    """What is used of the header."""

    lat: Axis
    lon: Axis
    height_km: float = SHELL_HEIGHT_KM
    interval_s: float = 0.0
    promised: int = 1
    last_epoch: float = math.inf


class _IonexParser:
    """Parses the lines of one file. It raises ContentError with the line's number."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._number = 0
        self._unit = 0.1  # TECU. An EXPONENT line changes it from where it stands.

    def read(self, name: str) -> Gim:
        """Read the header and every TEC map."""
        header = self._header()
        times: list[float] = []
        maps: list[Layers] = []
        others = 0  # RMS and height maps are passed over.
        while (line := self._next()) and line.label != "END OF FILE":
            if line.label == "START OF TEC MAP":
                time, values = self._map(header.lat, header.lon)
                if times and time <= times[-1]:
                    raise self._fault("this map is no later than the one before it")
                times.append(time)
                maps.append(values)
                if len(maps) * values.size > MAX_VALUES:
                    raise self._fault(f"it has more than {MAX_VALUES:,} values, which is the limit")
            others += line.label in ("START OF RMS MAP", "START OF HEIGHT MAP")
        # Some centres count their RMS maps too. A file that was cut short must not pass for that.
        ended = bool(times) and (line is not None or times[-1] >= header.last_epoch)
        if len(maps) + others * ended < header.promised:
            raise self._fault(f"it ends after {len(maps)} of {header.promised} TEC maps")
        step = usual_step(times) if len(times) > 2 or not header.interval_s else 0
        return Gim(
            name,
            np.array(times),
            header.lat,
            header.lon,
            np.array(maps),
            header.height_km,
            max(header.interval_s, step),
        )

    def _header(self) -> _IonexHeader:
        """Read up to END OF HEADER, and check the grid."""
        first = self._next()
        if first is None:
            raise ContentError("it is empty", code="empty")
        if "IONEX VERSION" not in first.text:
            found = what_it_is(first.text)
            raise ContentError(f"{_NOT_IONEX}: {found}", self._number, "other_format")
        lat = lon = None
        header = _IonexHeader(USUAL_LAT, USUAL_LON)
        while (line := self._need("the header")).label != "END OF HEADER":
            if line.label == "LAT1 / LAT2":
                lat = self._axis(line, 90)
            elif line.label == "LON1 / LON2":
                lon = self._axis(line, 360)
            elif line.label == "# OF MAPS":
                header.promised = max(1, int(self._numbers(line, 1)[0]))
            elif line.label == "MAP DIMENSION" and self._numbers(line, 1) != [2]:
                raise self._fault("only two-dimensional maps can be read")
            with contextlib.suppress(ContentError):  # A map can be used without these.
                self._read_optional(line, header)
        if lat is None or lon is None:
            raise self._fault("the header lacks LAT1 / LAT2 / DLAT or LON1 / LON2 / DLON")
        if lat.count * lon.count > MAX_VALUES // 10:
            raise self._fault("its grid is too fine")
        header.lat, header.lon = lat, lon
        return header

    def _read_optional(self, line: _Line, header: _IonexHeader) -> None:
        """Note the shell height, the interval or the last epoch, if this line has one."""
        if line.label == "HGT1 / HGT2":
            if _SHELLS_KM[0] <= (height := self._numbers(line, 1)[0]) <= _SHELLS_KM[1]:
                header.height_km = height
        elif line.label == "INTERVAL":
            header.interval_s = min(max(0.0, self._numbers(line, 1)[0]), 86_400)
        elif line.label == "EPOCH OF LAST MAP":
            header.last_epoch = self._time(line)

    def _map(self, lat: Axis, lon: Axis) -> tuple[float, Layers]:
        """Read one TEC map: its time, and its values by latitude and longitude."""
        time = None
        # np.full would drop the GIL and retake it at every map, which starves the event loop.
        values = [[math.nan] * lon.count] * lat.count
        line = self._need("a TEC map")
        while line.label != "END OF TEC MAP":
            if line.label == "LAT/LON1/LON2":
                row = (self._numbers(line, 1)[0] - lat.first) / lat.step
                if not (0 <= round(row) < lat.count and abs(row - round(row)) < 0.01):
                    raise self._fault("this latitude is not on the header's grid")
                values[round(row)], line = self._row(lon.count)
                continue
            if line.label != "EPOCH OF CURRENT MAP":
                raise self._fault(f"{excerpt(line.text.strip())} does not belong in a TEC map")
            time = self._time(line)
            line = self._need("a TEC map")
        if time is None:
            raise self._fault("the map has no EPOCH OF CURRENT MAP")
        return time, np.array(values, np.float32)

    def _row(self, count: int) -> tuple[list[float], _Line]:
        """One latitude's values, and the line after them."""
        row: list[float] = []
        while not (line := self._need("a TEC map")).label:
            found = _values_in(line.text, count - len(row), self._unit)
            if found is None or len(row) + len(found) > count:
                raise self._fault(f"{excerpt(line.text.strip())} is not a row of {count} values")
            row += found
        if len(row) != count:
            raise self._fault(f"the row before has {len(row)} values, and the grid has {count}")
        return row, line

    def _axis(self, line: _Line, limit_deg: int) -> Axis:
        """Read a grid axis from its first value, last value and step."""
        first, last, step = self._numbers(line, 3)
        if max(abs(first), abs(last)) > limit_deg:
            raise self._fault(f"a grid from {first:g} to {last:g} degrees is not on the Earth")
        steps = (last - first) / step if 1e-3 < abs(step) <= 360 else 0
        if not 1 <= steps <= _MAX_AXIS or abs(steps - round(steps)) > 0.01:
            raise self._fault(f"steps of {step:g} do not lead from {first:g} to {last:g}")
        return Axis(first, step, round(steps) + 1)

    def _time(self, line: _Line) -> float:
        """Read an epoch as Unix seconds."""
        year, month, day, hours, minutes, seconds = self._numbers(line, 6)
        try:
            start = datetime(int(year), int(month), int(day), tzinfo=UTC)
            time = start + timedelta(hours=hours, minutes=minutes, seconds=seconds)
            if 1970 <= time.year <= 2200:
                return time.timestamp()
        except (ValueError, OverflowError):
            pass
        raise self._fault(f"{excerpt(line.text.strip())} is not a date and time")

    def _numbers(self, line: _Line, count: int) -> list[float]:
        """The first `count` numbers on a line. They can touch, as in 87.5-180.0."""
        numbers = _NUMBER.findall(line.text)[:count]
        if len(numbers) < count or not _NUMBER.match(line.text.lstrip()):
            raise self._fault(f"{excerpt(line.text.strip())} should be {count} number(s)")
        return [float(each) for each in numbers]

    def _next(self) -> _Line | None:
        """The next line that counts. It skips blanks and remarks, and applies exponents."""
        for text in self._lines:
            self._number += 1
            if text[-1:].isdigit():  # Most lines are values, and this is the quick way to tell.
                return _Line("", text)
            if not text.strip() or _REMARK.search(text):
                continue
            label = _LABEL.search(text)
            line = _Line(label[0], text[: label.start()]) if label else _Line("", text)
            if line.label != "EXPONENT":
                return line
            if abs(exponent := int(self._numbers(line, 1)[0])) > 9:
                raise self._fault(f"an exponent of {exponent} is not plausible")
            self._unit = 10.0**exponent
        return None

    def _need(self, inside: str) -> _Line:
        if (line := self._next()) is None:
            raise self._fault(f"it ends in the middle of {inside}")
        return line

    def _fault(self, cause: str) -> ContentError:
        return ContentError(cause, self._number)


def _values_in(line: str, wanted: int, unit: float) -> list[float] | None:
    """Read one line of a row that lacks `wanted` values. None if it is no line of values.

    A cell that is not a number, such as Fortran's *****, is one missing value.
    """
    count, words = min(wanted, _PER_LINE), line.split()
    if len(words) == count:
        try:
            return [
                number * unit if -_MISSING <= number <= 99_999 and number != _MISSING else math.nan
                for number in map(int, words)
            ]
        except ValueError:
            cells = words
    elif len(line) >= count * _WIDTH - 2 and len(line.rstrip()) <= count * _WIDTH + 2:
        cells = _by_position(line, count)
    elif all(len(word) <= _WIDTH and _GOOD.fullmatch(word) for word in words):
        cells = words  # The writer breaks its lines elsewhere. The row's length is checked.
    else:
        return None
    return [_value(cell) * unit for cell in cells]


def _by_position(line: str, count: int) -> list[str]:
    """Cut a line into cells that touch or are blank. It may be a column or two out of place."""

    def cut(text: str) -> list[str]:
        return [text[at : at + _WIDTH].ljust(_WIDTH) for at in range(0, count * _WIDTH, _WIDTH)]

    def doubt(cells: list[str]) -> int:
        return sum(not _GOOD.fullmatch(cell) for cell in cells)

    text = line.rstrip()
    readings = [
        cut(" " * -shift + text[max(0, shift) :])
        for shift in _SHIFTS
        if not text[: max(0, shift)].strip() and len(text) - shift <= count * _WIDTH
    ]
    # Or one cell has overflowed, and pushed the rest along.
    if (extra := len(text) - count * _WIDTH) > 0:
        readings += [
            cut(text[:at] + "*" * _WIDTH + text[at + _WIDTH + extra :])
            for at in range(0, count * _WIDTH, _WIDTH)
            if " " not in text[at : at + _WIDTH + extra]
        ]
    best = min(readings, key=doubt, default=[""] * count)
    # A number that stops short of its cell's edge shows that no reading lines up.
    return [""] * count if any(re.search(r"\d ", cell) for cell in best) else best


def _value(cell: str) -> float:
    sound = len(cell) <= _WIDTH and _GOOD.fullmatch(cell) and int(cell) != _MISSING
    return int(cell) if sound else math.nan


class Remarks(Struct, frozen=True):
    """What a header says in words. Each text has at most 60 characters."""

    description: Sequence[str]
    observables: str = ""  # The format leaves it blank for a model.
    comments: Sequence[str] = ()


def write_ionex(gim: Gim, made: datetime, remarks: Remarks, rms: Layers | None = None) -> bytes:
    """Write a map as IONEX 1.0, packed as its name says: gzip for .gz, LZW for .Z, else plain."""
    (lat, rows), (lon, columns) = _in_rtklib_order(gim.lat), _in_rtklib_order(gim.lon)
    gim = replace(gim, lat=lat, lon=lon, values=gim.values[:, rows, columns])
    kinds = {"TEC": gim.values} | ({} if rms is None else {"RMS": rms[:, rows, columns]})
    texts = chain(_header(gim, made, remarks), _body(gim, kinds))
    pieces = (text.encode("ascii") for text in texts)
    name = gim.name.lower()
    if name.endswith(".gz"):
        packer = zlib_ng.compressobj(4, wbits=31)
        return b"".join([*map(packer.compress, pieces), packer.flush()])
    plain = b"".join(pieces)
    return bytes(ncompress.compress(plain)) if name.endswith(".z") else plain


def _in_rtklib_order(axis: Axis) -> tuple[Axis, slice]:
    """Reverse an axis that runs towards 0 at its end. The slice does the same to its values.

    RTKLIB takes an axis's direction from the sign of its last value, and not from its step. It
    reads nothing from latitudes of 80 to 20, or from longitudes of -120 to -60.
    """
    if round(axis.last, 1) * axis.step < 0:
        return Axis(axis.last, -axis.step, axis.count), slice(None, None, -1)
    return axis, slice(None)


def _body(gim: Gim, kinds: dict[str, Layers]) -> Iterator[str]:
    """What follows the header, a map at a time: all those of one kind, and then the next."""
    for kind, layers in kinds.items():
        for number, (time, layer) in enumerate(zip(gim.times, layers, strict=True), 1):
            yield (
                _labelled(f"{number:6d}", f"START OF {kind} MAP")
                + _labelled(_epoch(time), "EPOCH OF CURRENT MAP")
                + "".join(_rows(gim, layer))
                + _labelled(f"{number:6d}", f"END OF {kind} MAP")
            )
    yield _labelled("", "END OF FILE")


def _header(gim: Gim, made: datetime, remarks: Remarks) -> Iterator[str]:
    lat, lon, height = gim.lat, gim.lon, gim.height_km
    program = f"doris-dstec {__version__}"[:20]
    yield _labelled(f"{1.0:8.1f}{'':12}{'IONOSPHERE MAPS':20}MIX", "IONEX VERSION / TYPE")
    yield _labelled(f"{program:20}{'':20}{made:%d-%b-%y %H:%M}".upper(), "PGM / RUN BY / DATE")
    yield from (_labelled(text, "DESCRIPTION") for text in remarks.description)
    yield _labelled(_epoch(gim.times[0]), "EPOCH OF FIRST MAP")
    yield _labelled(_epoch(gim.times[-1]), "EPOCH OF LAST MAP")
    yield _labelled(f"{round(gim.interval_s):6d}", "INTERVAL")
    yield _labelled(f"{len(gim.times):6d}", "# OF MAPS IN FILE")
    yield _labelled("  COSZ", "MAPPING FUNCTION")
    yield _labelled(f"{0:8.1f}", "ELEVATION CUTOFF")  # The format's value for "unknown".
    yield _labelled(remarks.observables, "OBSERVABLES USED")
    yield _labelled(f"{6371:8.1f}", "BASE RADIUS")
    yield _labelled(f"{2:6d}", "MAP DIMENSION")
    yield _labelled(_decimals(height, height, 0), "HGT1 / HGT2 / DHGT")
    yield _labelled(_decimals(lat.first, lat.last, lat.step), "LAT1 / LAT2 / DLAT")
    yield _labelled(_decimals(lon.first, lon.last, lon.step), "LON1 / LON2 / DLON")
    yield _labelled(f"{-1:6d}", "EXPONENT")
    yield _labelled(f"Values are in 0.1 TECU, and {_MISSING} where there is none.", "COMMENT")
    yield from (_labelled(text, "COMMENT") for text in remarks.comments)
    yield _labelled("", "END OF HEADER")


def _rows(gim: Gim, layer: Layers) -> Iterator[str]:
    """One epoch's lines, latitude by latitude, in tenths of a TECU."""
    tenths = np.clip(np.rint(layer * 10), -_MISSING, _MISSING - 1)
    numbers = np.where(np.isnan(layer), _MISSING, tenths).astype(int).tolist()
    lon, cell = gim.lon, f"%{_WIDTH}d"
    form = "".join(
        cell * min(_PER_LINE, lon.count - done) + "\n" for done in range(0, lon.count, _PER_LINE)
    )
    for lat, row in zip(gim.lat.points(), numbers, strict=True):
        place = _decimals(lat, lon.first, lon.last, lon.step, gim.height_km)
        yield _labelled(place, "LAT/LON1/LON2/DLON/H") + form % tuple(row)


def _labelled(text: str, label: str) -> str:
    return f"{text:60}{label:20}\n"


def _decimals(*values: float) -> str:
    return "  " + "".join(f"{each:z6.1f}" for each in values)


def _epoch(unix_s: float) -> str:
    return "".join(f"{part:6d}" for part in utc(unix_s).timetuple()[:6])
