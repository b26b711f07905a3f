"""Where a satellite was: from SP3 orbits, or from orbital elements through SGP4.

Positions are Earth-fixed, in kilometres, and NaN at an epoch that is not covered.
"""

import csv
import re
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np
from msgspec import Struct, field
from sgp4 import omm
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from dstec.base.wording import excerpt
from dstec.errors import ContentError, refusing
from dstec.extras.derive.files import MEND_LINE, lines_of, says_simulated
from dstec.extras.derive.network import Satellite
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers
from dstec.formats.parsing.gpstime import DAY, SECOND, TAI_AHEAD_S
from dstec.formats.parsing.preamble import what_it_is

ElementSet = tuple[str, str] | dict[str, str]  # Two lines, or the fields of an OMM.

_EXPECTED = "an SP3 orbit, two-line elements or OMM as CSV"
_LARGEST_CATALOGUE = 339_999  # That sgp4 takes.
_POINTS = 8  # Of the polynomial through an SP3 orbit.
_LONGEST_STEP = 300 * SECOND  # A longer hole in an SP3 orbit is not bridged.
_SAME_ORBIT_KM = 10.0
_UNIX_JULIAN_DAY = 2_440_587.5
_J2000_JULIAN_DAY = 2_451_545.0
_SP3_START = re.compile(r"#[a-d][PV]")
# With seven decimals, neighbouring fields can touch.
_SP3_POSITION = re.compile(r"P(...)" + r" *(-?\d{0,6}\.\d{6,7})" * 3, re.ASCII)
_ELEMENT_LINES = (
    re.compile(r"1 [ \dA-Z][ \d]{4}. .{8} \d\d[ \d]{3}\.\d{8} [ -~]{35}\d", re.ASCII),
    re.compile(r"2 [ \dA-Z][ \d]{4}( [ \d]{3}\.\d{4}){2} [ \d]{7} [ \d.]{34}\d", re.ASCII),
)


class Sp3Orbit(Struct):
    """The positions that SP3 files give for one satellite."""

    simulated: bool = False
    epochs: Floats = field(default_factory=lambda: np.empty(0))
    km: Floats = field(default_factory=lambda: np.empty((0, 3)))

    def add(self, rows: Floats) -> None:
        """Add rows of epoch, x, y and z. They replace those of the same epoch."""
        self.epochs, first = np.unique(np.append(rows[:, 0], self.epochs), return_index=True)
        self.km = np.concatenate([rows[:, 1:], self.km])[first]

    def between(self, first: int, last: int) -> "Sp3Orbit":
        """The part of this orbit from one epoch to another."""
        inside = (first <= self.epochs) & (self.epochs <= last)
        return Sp3Orbit(self.simulated, self.epochs[inside], self.km[inside])

    def contradicts(self, rows: Floats) -> bool:
        """Whether such rows put the satellite elsewhere at a time that is already covered."""
        known_km = self.positions_km(rows[:, 0].astype(np.int64))
        return bool((abs(known_km - rows[:, 1:]) > _SAME_ORBIT_KM).any())

    def positions_km(self, epochs: Integers) -> Floats:
        """Interpolate by Lagrange's polynomial through the nearest points."""
        known, km = self.epochs, np.full((len(epochs), 3), np.nan)
        if len(known) < _POINTS:
            return km
        after = np.clip(known.searchsorted(epochs), 1, len(known) - 1)
        covered = (known[0] <= epochs) & (epochs <= known[-1])
        covered &= known[after] - known[after - 1] <= _LONGEST_STEP
        first = np.clip(after[covered] - _POINTS // 2, 0, len(known) - _POINTS)
        nodes = [(known[first + each] - epochs[covered]) / SECOND for each in range(_POINTS)]
        total = np.zeros((len(first), 3))
        for index, node in enumerate(nodes):
            weight = np.prod([other / (other - node) for other in nodes if other is not node], 0)
            total += weight[:, None] * self.km[first + index]
        km[covered] = total
        return km


class Elements(Struct):
    """The sets of elements of one satellite. Each epoch uses the nearest set."""

    simulated: bool = False
    designator: str = ""  # The COSPAR number as elements spell it: 25264A for 2025-264A.
    sets: dict[float, ElementSet] = {}  # By their epoch, in GPS microseconds.

    def add(self, element_set: ElementSet) -> None:
        record = _record(element_set)
        days = record.jdsatepoch - _UNIX_JULIAN_DAY + record.jdsatepochF
        self.sets[gpstime.from_unix_s(days * 86_400)] = element_set
        self.designator = record.intldesg.strip()

    def between(self, first: int, last: int) -> "Elements":
        """Only the sets that are used from one epoch to another."""
        low, high = self._nearest(np.array([first, last]))
        sets = {epoch: each for epoch, each in self.sets.items() if low <= epoch <= high}
        return Elements(self.simulated, self.designator, sets)

    def age_days(self, epochs: Integers) -> float:
        """The longest time between one of these epochs and its set, before or after."""
        return float(abs(epochs - self._nearest(epochs)).max()) / DAY

    def positions_km(self, epochs: Integers) -> Floats:
        """Propagate, and turn SGP4's frame with the Earth. UTC stands in for UT1."""
        utc = epochs - np.searchsorted(gpstime.LEAP_EPOCHS, epochs, "right") * SECOND
        days, fractions = utc // DAY + _UNIX_JULIAN_DAY, utc % DAY / DAY
        nearest, km = self._nearest(epochs), np.empty((len(epochs), 3))
        for epoch in np.unique(nearest).tolist():
            own = nearest == epoch
            errors, found, _ = _record(self.sets[epoch]).sgp4_array(days[own], fractions[own])
            km[own] = np.where(errors[:, None] == 0, found, np.nan)
        sidereal_deg = 280.46061837 + 360.98564736629 * (days - _J2000_JULIAN_DAY + fractions)
        cos, sin = np.cos(np.radians(sidereal_deg)), np.sin(np.radians(sidereal_deg))
        x, y, z = km.T
        return np.column_stack([x * cos + y * sin, y * cos - x * sin, z])

    def _nearest(self, epochs: Integers) -> Floats:
        known = np.array(sorted(self.sets))
        nearest: Floats = known[np.searchsorted((known[1:] + known[:-1]) / 2, epochs)]
        return nearest


class Orbits(Struct):
    """All that some orbit files hold, for any number of satellites."""

    tracks: dict[str, Sp3Orbit] = {}  # By the satellite's id in SP3.
    elements: dict[int, Elements] = {}  # By catalogue number.

    def elements_of(self, satellite: Satellite) -> Elements | None:
        """A satellite's elements, by its catalogue number, or else by its COSPAR number."""
        if satellite.catalogue:
            return self.elements.get(satellite.catalogue)
        wanted = satellite.cospar[2:].replace("-", "")
        return next(
            (it for it in self.elements.values() if wanted and it.designator == wanted), None
        )

    def add(self, file: str, data: bytes) -> None:
        """Add a file of any kind, whole or not at all. Raises FileRefusedError."""
        with refusing(file):
            lines = lines_of(data, _EXPECTED)
            (self._add_sp3 if _SP3_START.match(lines[0]) else self._add_elements)(lines)

    def _add_sp3(self, lines: list[str]) -> None:
        simulated = any(says_simulated(line) for line in lines if line.startswith("/*"))
        for name, rows in _read_sp3(lines).items():
            positions = np.array(rows)
            while name in self.tracks and self.tracks[name].contradicts(positions):
                name += "'"  # It is another orbit under the same id, so let the Doppler choose.
            track = self.tracks.setdefault(name, Sp3Orbit())
            track.add(positions)
            track.simulated |= simulated

    def _add_elements(self, lines: list[str]) -> None:
        simulated = any(map(says_simulated, lines))
        is_omm = "MEAN_MOTION" in lines[0] and "," in lines[0]
        for each in _read_omm(lines) if is_omm else _read_two_lines(lines):
            elements = self.elements.setdefault(_record(each).satnum, Elements())
            elements.add(each)
            elements.simulated |= simulated


def is_address(orbit: str) -> bool:
    """Whether an --orbit names a server, and not a file."""
    return orbit.lower().startswith(("http://", "https://"))


def _read_sp3(lines: list[str]) -> dict[str, list[tuple[float, float, float, float]]]:
    """Epoch, x, y and z for each satellite. Raises ContentError."""
    if not _is_whole_sp3(lines):
        cause = "it has no EOF line and lacks epochs, so it is cut short; fetch it again"
        raise ContentError(cause, len(lines))
    scale = next((line[9:12] for line in lines if line.startswith("%c")), "GPS")
    if scale not in ("TAI", "UTC", "GPS", "ccc"):  # Old files have no scale, and mean GPS time.
        raise ContentError(f"its time system is {excerpt(scale)}, and must be TAI, GPS or UTC")
    rows, epoch = defaultdict(list), None
    for number, line in enumerate(lines, 1):
        try:
            if line.startswith("*"):
                epoch = _sp3_epoch(line, scale)
            elif line.startswith("P"):
                match = _SP3_POSITION.match(line)
                if not match or epoch is None:
                    raise ValueError(line)
                x, y, z = float(match[2]), float(match[3]), float(match[4])
                if x or y or z:  # Zeros mark a position that is missing.
                    rows[match[1]].append((epoch, x, y, z))
        except (ValueError, OverflowError):
            cause = f"this is no epoch or position of SP3: {excerpt(line, 60)}; {MEND_LINE}"
            raise ContentError(cause, number) from None
    if not rows:
        raise ContentError("it has no positions")
    return rows


def _is_whole_sp3(lines: list[str]) -> bool:
    """True if it has its EOF line, or each epoch that its first line counts, with all positions."""
    if any(line.startswith("EOF") for line in reversed(lines)):
        return True
    epochs = "".join(line[0] for line in lines if line.startswith(("*", "P"))).split("*")[1:]
    return bool(epochs) and lines[0][32:39].strip() == str(len(epochs)) and epochs[-1] == epochs[0]


def _sp3_epoch(line: str, scale: str) -> float:
    """The GPS time on an epoch line, in microseconds. Raises ValueError."""
    year, month, day, hour, minute, second = line[1:].split()
    # A writer that rounds 59.999 s may carry into minute 60, or hour 24.
    if not (0 <= int(hour) <= 24 and 0 <= int(minute) <= 60 and 0 <= float(second) <= 61):
        raise ValueError(line)
    since_midnight = timedelta(hours=int(hour), minutes=int(minute), seconds=float(second))
    time = gpstime.from_gpst(datetime(int(year), int(month), int(day)) + since_midnight)
    if scale == "UTC":
        return time + gpstime.ahead_of_utc_s(time) * SECOND
    return time - TAI_AHEAD_S * SECOND if scale == "TAI" else time


def _record(element_set: ElementSet) -> Satrec:
    """Set up SGP4 for a set of elements."""
    if isinstance(element_set, tuple):
        return Satrec.twoline2rv(*element_set)
    omm.initialize(record := Satrec(), element_set)
    return record


def _read_omm(lines: list[str]) -> list[dict[str, str]]:
    """The rows of Orbit Mean-Elements Messages as CSV. Raises ContentError."""
    reader, sets = omm.parse_csv(lines), []
    try:
        for row in reader:
            if None in row or None in row.values():
                raise ValueError("it has not as many cells as the first line")
            if not row["OBJECT_ID"].isascii():  # sgp4 would cut it within a character.
                raise ValueError("its OBJECT_ID is not ASCII")
            # Answers may have been joined, each with its line of headings.
            if row["EPOCH"] != "EPOCH" and int(row["NORAD_CAT_ID"]) <= _LARGEST_CATALOGUE:
                row["EPOCH"] = f"{datetime.fromisoformat(row['EPOCH']):%FT%T.%f}"
                _record(row)
                sets.append(row)
    except KeyError as error:
        raise ContentError(f"this OMM has no column {error}", 1) from None
    except (ValueError, TypeError, OverflowError, csv.Error) as error:
        cause = f"this is no set of elements: {excerpt(str(error), 80)}; {MEND_LINE}"
        raise ContentError(cause, reader.line_num) from None
    if not sets:
        raise ContentError("it has the headings of OMM, and no elements")
    return sets


def _read_two_lines(lines: list[str]) -> list[tuple[str, str]]:
    """The pairs of element lines. Any other line is a name. Raises ContentError."""
    numbered = [(at, it.rstrip()) for at, it in enumerate(lines, 1) if it.startswith(("1 ", "2 "))]
    if not numbered:
        raise ContentError(f"it is not {_EXPECTED}: {what_it_is(lines[0])}", code="other_format")
    for index, (number, line) in enumerate(numbered):
        mate = numbered[index - index % 2][1]
        if not _ELEMENT_LINES[index % 2].fullmatch(line) or line[2:7] != mate[2:7]:
            cause = f"line {index % 2 + 1} of a set of elements must stand here: {excerpt(line)}"
            raise ContentError(f"{cause}; {MEND_LINE}", number)
        if not (line.isascii() and line.isprintable()) or compute_checksum(line) != int(line[-1]):
            raise ContentError(
                f"its checksum is wrong, so the line is damaged; {MEND_LINE}", number
            )
    if len(numbered) % 2:
        raise ContentError("the last set of elements has no second line", numbered[-1][0])
    texts = [line for _, line in numbered]
    return list(zip(texts[::2], texts[1::2], strict=True))
