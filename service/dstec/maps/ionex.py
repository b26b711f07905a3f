"""IONEX files: global maps of vertical TEC."""

import io
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import ncompress
import numpy as np

from dstec.errors import ContentError, FileRefusedError
from dstec.ionosphere.geometry import Floats
from dstec.maps.gim import Axis, Gim
from dstec.product.preamble import other_product
from dstec.product.unpack import MAX_TEXT_BYTES, TOO_LARGE, Unpacker
from dstec.wording import excerpt

_LZW_MAGIC = b"\x1f\x9d"
_MISSING = 9999
_MAX_VALUES = 20_000_000
_MAX_AXIS = 4000
_MAX_LINE = 4096


def read_ionex(file: str, data: bytes) -> Gim:
    """Plain, gzip or LZW, told by content. Raises FileRefusedError."""
    try:
        return _Reader(_lines(_expand(data) if data.startswith(_LZW_MAGIC) else data)).read(file)
    except ContentError as error:
        cause = error.cause.replace("not a dSTEC file", "not an IONEX file")
        raise FileRefusedError(file, cause, error.line) from None


class _Bounded(io.BytesIO):
    def write(self, data: bytes) -> int:  # type: ignore[override]
        if self.tell() + len(data) > MAX_TEXT_BYTES:
            return len(data)
        return super().write(data)


def _expand(data: bytes) -> bytes:
    output = _Bounded()
    try:
        ncompress.decompress(io.BytesIO(data), output)
    except (ValueError, RuntimeError, OSError):
        raise ContentError("its LZW (.Z) data is corrupt") from None
    if output.tell() > MAX_TEXT_BYTES - 2**20:
        raise ContentError(TOO_LARGE)
    return output.getvalue()


def _lines(data: bytes) -> Iterator[str]:
    unpacker, rest = Unpacker(), ""
    for text in unpacker.feed(data, last=True):
        *lines, rest = (rest + text).split("\n")
        yield from lines
        if len(rest) > _MAX_LINE:
            raise ContentError("it is not an IONEX file: a line is longer than 4 KiB")
    if unpacker.truncated:
        raise ContentError("its gzip stream stops before the trailer")
    yield rest


class _Reader:
    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._number = 0
        self._exponent = -1

    def read(self, name: str) -> Gim:
        lat, lon, promised = self._header()
        times: list[float] = []
        maps: list[Floats] = []
        while (line := self._next()) is not None and "END OF FILE" not in line:
            if "START OF TEC MAP" in line:  # RMS and height maps are passed over.
                time, values = self._map(lat, lon)
                if times and time <= times[-1]:
                    raise self._fault("this map is no later than the one before it")
                times.append(time)
                maps.append(values)
                if len(maps) * values.size > _MAX_VALUES:
                    raise self._fault(
                        f"it has more than {_MAX_VALUES:,} values, which is the limit"
                    )
        if len(maps) < max(1, promised):
            raise self._fault(f"it ends after {len(maps)} of {max(1, promised)} TEC maps")
        return Gim(name, np.array(times), lat, lon, np.array(maps))

    def _header(self) -> tuple[Axis, Axis, int]:
        first = self._next()
        if first is None:
            raise ContentError("it is empty")
        if "IONEX VERSION" not in first:
            what = other_product(first)
            found = f"it is {what}" if what else f"it begins {excerpt(first)}"
            raise self._fault(f"it is not an IONEX file: {found}")
        lat = lon = None
        promised = 0
        while "END OF HEADER" not in (line := self._need("the header")):
            label = line[60:]
            if "LAT1 / LAT2" in label:
                lat = self._axis(line)
            elif "LON1 / LON2" in label:
                lon = self._axis(line)
            elif "# OF MAPS" in label:
                promised = int(self._numbers(line, 1)[0])
            elif "EXPONENT" in label:
                self._read_exponent(line)
            elif "MAP DIMENSION" in label and self._numbers(line, 1) != [2]:
                raise self._fault("only two-dimensional maps can be read")
        if lat is None or lon is None:
            raise self._fault("the header lacks LAT1 / LAT2 / DLAT or LON1 / LON2 / DLON")
        if lat.count * lon.count > _MAX_VALUES // 10:
            raise self._fault("its grid is too fine")
        return lat, lon, promised

    def _map(self, lat: Axis, lon: Axis) -> tuple[float, Floats]:
        time = None
        values = np.full((lat.count, lon.count), np.nan)
        while "END OF TEC MAP" not in (line := self._need("a TEC map")):
            if "EPOCH OF CURRENT MAP" in line:
                time = self._time(line)
            elif "EXPONENT" in line:
                self._read_exponent(line)
            elif "LAT/LON1/LON2" in line:
                row = (self._fixed(line, 1)[0] - lat.first) / lat.step
                if not (0 <= round(row) < lat.count and abs(row - round(row)) < 0.01):
                    raise self._fault("this latitude is not on the header's grid")
                values[round(row)] = self._row(lon.count)
            elif "COMMENT" not in line:
                raise self._fault(f"{excerpt(line.strip())} does not belong in a TEC map")
        if time is None:
            raise self._fault("the map has no EPOCH OF CURRENT MAP")
        return time, values

    def _row(self, count: int) -> Floats:
        numbers: list[int] = []
        while len(numbers) < count:
            line = self._need("a TEC map").rstrip()
            try:  # Five characters each, and they can touch.
                numbers += [int(line[start : start + 5]) for start in range(0, len(line), 5)]
            except ValueError:
                raise self._fault(f"{excerpt(line.strip())} is not a row of TEC values") from None
        if len(numbers) != count:
            raise self._fault(f"the row has {len(numbers)} values, and the grid has {count}")
        row = np.array(numbers, dtype=float)
        return np.where(row == _MISSING, np.nan, row * 10.0**self._exponent)

    def _axis(self, line: str) -> Axis:
        first, last, step = self._fixed(line, 3)
        steps = (last - first) / step if abs(step) > 1e-3 else 0
        if not 1 <= steps <= _MAX_AXIS or abs(steps - round(steps)) > 0.01:
            raise self._fault(f"steps of {step:g} do not lead from {first:g} to {last:g}")
        return Axis(first, step, round(steps) + 1)

    def _time(self, line: str) -> float:
        year, month, day, hours, minutes, seconds = self._numbers(line, 6)
        try:
            start = datetime(int(year), int(month), int(day), tzinfo=UTC)
            time = start + timedelta(hours=hours, minutes=minutes, seconds=seconds)
            if 1970 <= time.year <= 2200:
                return time.timestamp()
        except (ValueError, OverflowError):
            pass
        raise self._fault(f"{excerpt(line[:40].strip())} is not a date and time")

    def _read_exponent(self, line: str) -> None:
        self._exponent = int(self._numbers(line, 1)[0])
        if abs(self._exponent) > 9:
            raise self._fault(f"an exponent of {self._exponent} is not plausible")

    def _fixed(self, line: str, count: int) -> list[float]:
        """Fields of six characters after two blanks, which can touch, as in 87.5-180.0."""
        return self._numbers(" ".join(line[2 + 6 * i : 8 + 6 * i] for i in range(count)), count)

    def _numbers(self, line: str, count: int) -> list[float]:
        try:
            numbers = [float(token) for token in line[:60].split()[:count]]
        except ValueError:
            numbers = []
        if len(numbers) < count or not all(map(math.isfinite, numbers)):
            raise self._fault(f"{excerpt(line[:60].strip())} should be {count} number(s)")
        return numbers

    def _next(self) -> str | None:
        for line in self._lines:
            self._number += 1
            if line.strip():
                return line
        return None

    def _need(self, inside: str) -> str:
        if (line := self._next()) is None:
            raise self._fault(f"it ends in the middle of {inside}")
        return line

    def _fault(self, cause: str) -> ContentError:
        return ContentError(cause, self._number)
