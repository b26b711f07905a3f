"""Where a satellite was: from SP3 orbits, or from two-line elements through SGP4.

Positions are Earth-fixed, in kilometres, and NaN at an epoch that is not covered.
"""

import re
from collections import defaultdict
from datetime import datetime

import numpy as np
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from dstec.base.wording import excerpt
from dstec.errors import ContentError, refusing
from dstec.extras.derive.files import MEND_LINE, lines_of, says_simulated
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers
from dstec.formats.parsing.gpstime import DAY, SECOND, TAI_AHEAD_S
from dstec.formats.parsing.preamble import what_it_is

_EXPECTED = "an SP3 orbit or two-line elements"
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


class Sp3Orbit:
    """The positions that SP3 files give for one satellite."""

    def __init__(self) -> None:
        self.simulated = False
        self._epochs = np.empty(0)
        self._km = np.empty((0, 3))

    def add(self, rows: Floats) -> None:
        """Add rows of epoch, x, y and z. They replace those of the same epoch."""
        self._epochs, first = np.unique(np.append(rows[:, 0], self._epochs), return_index=True)
        self._km = np.concatenate([rows[:, 1:], self._km])[first]

    def contradicts(self, rows: Floats) -> bool:
        """Whether such rows put the satellite elsewhere at a time that is already covered."""
        known_km = self.positions_km(rows[:, 0].astype(np.int64))
        return bool((abs(known_km - rows[:, 1:]) > _SAME_ORBIT_KM).any())

    def positions_km(self, epochs: Integers) -> Floats:
        """Interpolate by Lagrange's polynomial through the nearest points."""
        known, km = self._epochs, np.full((len(epochs), 3), np.nan)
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
            total += weight[:, None] * self._km[first + index]
        km[covered] = total
        return km


class Elements:
    """The sets of two-line elements of one satellite. Each epoch uses the nearest set."""

    def __init__(self) -> None:
        self.simulated = False
        self._sets: dict[float, tuple[str, str]] = {}  # By their epoch, in GPS microseconds.

    def add(self, first: str, second: str) -> None:
        record = Satrec.twoline2rv(first, second)
        days = record.jdsatepoch - _UNIX_JULIAN_DAY + record.jdsatepochF
        self._sets[gpstime.from_unix_s(days * 86_400)] = first, second

    def newest(self, count: int) -> str:
        """The text of the newest sets."""
        newest = (self._sets[epoch] for epoch in sorted(self._sets)[-count:])
        name = "SIMULATED\n" if self.simulated else ""
        return "".join(f"{name}{first}\n{second}\n" for first, second in newest)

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
            record = Satrec.twoline2rv(*self._sets[epoch])
            errors, found, _ = record.sgp4_array(days[own], fractions[own])
            km[own] = np.where(errors[:, None] == 0, found, np.nan)
        sidereal_deg = 280.46061837 + 360.98564736629 * (days - _J2000_JULIAN_DAY + fractions)
        cos, sin = np.cos(np.radians(sidereal_deg)), np.sin(np.radians(sidereal_deg))
        x, y, z = km.T
        return np.column_stack([x * cos + y * sin, y * cos - x * sin, z])

    def _nearest(self, epochs: Integers) -> Floats:
        known = np.array(sorted(self._sets))
        nearest: Floats = known[np.searchsorted((known[1:] + known[:-1]) / 2, epochs)]
        return nearest


class Orbits:
    """All that some orbit files hold, for any number of satellites."""

    def __init__(self) -> None:
        self.tracks: dict[str, Sp3Orbit] = {}  # By the satellite's id in SP3.
        self.elements: dict[int, Elements] = {}  # By catalogue number.

    def add(self, file: str, data: bytes) -> None:
        """Add a file of either kind, whole or not at all. Raises FileRefusedError."""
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
        for first, second in _read_elements(lines):
            elements = self.elements.setdefault(Satrec.twoline2rv(first, second).satnum, Elements())
            elements.add(first, second)
            elements.simulated |= simulated


def is_address(orbit: str) -> bool:
    """Whether an --orbit names a server, and not a file."""
    return orbit.lower().startswith(("http://", "https://"))


def _read_sp3(lines: list[str]) -> dict[str, list[tuple[float, float, float, float]]]:
    """Epoch, x, y and z for each satellite. Raises ContentError."""
    if not any(line.startswith("EOF") for line in reversed(lines)):
        raise ContentError("it has no EOF line, so it is cut short; fetch it again", len(lines))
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


def _sp3_epoch(line: str, scale: str) -> float:
    """The GPS time on an epoch line, in microseconds. Raises ValueError."""
    year, month, day, hour, minute, second = line[1:].split()
    start = datetime(int(year), int(month), int(day), int(hour), int(minute))
    if not 0 <= float(second) <= 61:
        raise ValueError(line)
    time = gpstime.from_gpst(start) + round(float(second) * SECOND)
    if scale == "UTC":
        return time + gpstime.ahead_of_utc_s(time) * SECOND
    return time - TAI_AHEAD_S * SECOND if scale == "TAI" else time


def _read_elements(lines: list[str]) -> list[tuple[str, str]]:
    """The pairs of element lines. Any other line is a name. Raises ContentError."""
    numbered = [(at, it.rstrip()) for at, it in enumerate(lines, 1) if it.startswith(("1 ", "2 "))]
    if not numbered:
        raise ContentError(f"it is not {_EXPECTED}: {what_it_is(lines[0])}", code="other_format")
    for index, (number, line) in enumerate(numbered):
        mate = numbered[index - index % 2][1]
        if not _ELEMENT_LINES[index % 2].fullmatch(line) or line[2:7] != mate[2:7]:
            cause = f"line {index % 2 + 1} of a set of elements must stand here: {excerpt(line)}"
            raise ContentError(f"{cause}; {MEND_LINE}", number)
        if not line.isascii() or compute_checksum(line) != int(line[-1]):
            raise ContentError(
                f"its checksum is wrong, so the line is damaged; {MEND_LINE}", number
            )
    if len(numbered) % 2:
        raise ContentError("the last set of elements has no second line", numbered[-1][0])
    texts = [line for _, line in numbered]
    return list(zip(texts[::2], texts[1::2], strict=True))
