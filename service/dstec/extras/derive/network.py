"""The DORIS network: its satellites, and its beacons with their antennas, PRNs and positions."""

import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from msgspec import Struct

from dstec.base.wording import excerpt, printable
from dstec.errors import ContentError, refusing
from dstec.extras.derive.files import MEND_LINE, files_in, lines_of, read_bytes
from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.sites import BEACONS, Beacon
from dstec.formats.parsing.names import SATELLITE_NAMES

# Between the antenna's two phase centres. The last letter of a code gives its model.
_STAREC_M, _ALCATEL_M = 0.487, 0.175
_FIRST_PRN = 101
_OTHER_PRNS = range(300, 1000)
_BUNDLED_PRNS = {code: f"L{number}" for number, code in enumerate(BEACONS, _FIRST_PRN)}
_RINEX_NAME = re.compile(r"([a-z0-9]{3})rx\d", re.I | re.ASCII)
_AXES = ("STAX", "STAY", "STAZ")
_HEIGHTS_M = (-1000, 9000)


class Satellite(Struct, frozen=True):
    """One satellite, under each of the names that files give it."""

    code: str  # As in the names of dSTEC and RINEX files.
    cospar: str = ""
    catalogue: int = 0  # NORAD's number, or 0 for a satellite that is not in the table.
    sat_id: int = 999  # For the column SAT_ID. Only that of H2C is known to be CAS's.
    # Between the antenna's two phase centres. The default is a guess from the three that are
    # known, and each centimetre of error is worth 0.004 TECU.
    antenna_m: float = 0.16
    rinex_name: str = ""  # Only for a satellite that is not in the table.

    @property
    def name(self) -> str:
        """The satellite's name, as the headers of RINEX and dSTEC files spell it."""
        return SATELLITE_NAMES.get(self.code, self.rinex_name or self.code).upper()


FLYING = (
    Satellite("CS2", "2010-013A", 36508, 339, 0.154),
    Satellite("SRL", "2013-009A", 39086, 340, 0.158),
    Satellite("JA3", "2016-002A", 41240, 341, 0.168),
    Satellite("S3A", "2016-011A", 41335, 342),
    Satellite("S3B", "2018-039A", 43437, 343),
    Satellite("H2C", "2020-066A", 46469, 345),
    Satellite("S6A", "2020-086A", 46984, 346),
    Satellite("H2D", "2021-043A", 48621, 347),
    Satellite("SWO", "2022-173A", 54754, 348),
    Satellite("S6B", "2025-264A", 66514, 349),
)
_RETIRED = (
    Satellite("JA2", "2008-032A", 33105, 337),
    Satellite("H2A", "2011-043A", 37781, 338),
)
SATELLITES = {each.code: each for each in (*FLYING, *_RETIRED)}


class Station(Struct, frozen=True):
    """A beacon as the header of a RINEX file describes it."""

    code: str
    name: str
    site_number: str  # The first five digits of its DOMES number.
    shift: int  # The factor k by which its frequencies differ from the nominal ones.


def find_satellite(cospar: str, name: str, file: str) -> Satellite:
    """Identify a RINEX file's satellite by its COSPAR number or name. Raises ContentError.

    A satellite that is not in the table takes its code from the file's name.
    """
    known = SATELLITES.values()
    found = [each for each in known if each.cospar == cospar.upper()]
    found += [each for each in known if each.name == name.upper()]
    if found:
        return found[0]
    named = _RINEX_NAME.match(Path(file).name)
    if not named or named[1].upper() in SATELLITES:
        raise ContentError(
            f"its satellite, {excerpt(f'{name} {cospar}'.strip())}, is not known; to add it, begin "
            "the file's name with a code of its own and rx, as in s3crx26330.001, and give its "
            "orbit with --orbit"
        )
    return Satellite(named[1].upper(), printable(cospar.upper()), rinex_name=printable(name))


def find_beacon(station: Station, sinex: Mapping[str, Beacon]) -> Beacon | None:
    """Find a beacon's position by its code, or else borrow that of a beacon at the same site.

    A renewed beacon has a new code, but stands within about 100 m of the old one. Its site is
    known by its number, or by its name. A test beacon shares a site's number, and renews nothing.
    """
    own = sinex.get(station.code) or BEACONS.get(station.code)
    if own or station.name.upper().startswith("TEST"):
        return own
    known = [*BEACONS.values(), *sinex.values()]
    same_site = [it for it in known if it.site_number and it.site_number == station.site_number]
    same_site = same_site or [it for it in known if it.name.upper() == station.name.upper()]
    return min(reversed(same_site), key=lambda it: it.accuracy_m, default=None)


def antenna_m(code: str) -> float:
    return _ALCATEL_M if code.endswith("A") else _STAREC_M


def prns_of(codes: Iterable[str], taken: dict[str, str]) -> dict[str, str]:
    """The PRN of each beacon of one day. Those in `taken` keep the one that they have.

    A bundled beacon has that of its row in the table, and any other a hash of its code. Only if
    two of a day have the same hash does one of them move on to the next free number.
    """
    prns = {code: taken[code] for code in codes if code in taken}
    for code in sorted(set(codes) - prns.keys()):
        start = zlib.crc32(code.encode()) % len(_OTHER_PRNS)
        numbers = (*_OTHER_PRNS[start:], *_OTHER_PRNS[:start])
        free = (f"L{number}" for number in numbers if f"L{number}" not in prns.values())
        prns[code] = _BUNDLED_PRNS.get(code) or next(free)
    return prns


def read_positions(paths: Iterable[Path]) -> dict[str, Beacon]:
    """The beacons of SINEX files. The last by name counts. Raises FileRefusedError."""
    beacons: dict[str, Beacon] = {}
    for path, _ in files_in(paths):
        beacons |= read_sinex(str(path), read_bytes(path))
    return beacons


def read_sinex(file: str, data: bytes) -> dict[str, Beacon]:
    """The positions in a SINEX file's SOLUTION/ESTIMATE, by code. Raises FileRefusedError."""
    with refusing(file):
        return _read_sinex(lines_of(data, "a SINEX file"))


def _read_sinex(lines: list[str]) -> dict[str, Beacon]:
    """Of several solutions for one beacon, the last is taken."""
    if not lines[0].startswith("%=SNX"):
        cause = f"it is not a SINEX file: it begins {excerpt(lines[0])}"
        raise ContentError(cause, 1, "other_format")
    marks = [line.rstrip() for line in lines]
    try:
        start = marks.index("+SOLUTION/ESTIMATE")
        end = marks.index("-SOLUTION/ESTIMATE", start)
    except ValueError:
        raise ContentError("it has no whole SOLUTION/ESTIMATE block") from None
    metres, last_line = defaultdict[str, dict[str, float]](dict), {}
    for number, line in enumerate(lines[start + 1 : end], start + 2):
        if line.startswith(" ") and line[7:11] in _AXES:
            code = line[14:18].upper()
            try:
                metres[code][line[7:11]] = float(line[47:68].upper().replace("D", "E"))
            except ValueError:
                cause = f"{excerpt(line[47:68].strip())} is not a number; {MEND_LINE}"
                raise ContentError(cause, number) from None
            last_line[code] = number
    if not metres:
        raise ContentError("its SOLUTION/ESTIMATE has no positions", start + 1)
    sites = dict(re.findall(r"(?m)^ (\w{4}) .. (\d{5})[MS]\d{3} ", "\n".join(lines[:start])))
    return {
        code: Beacon(code, code, *_place(code, own, last_line[code]), 1, sites.get(code, ""))
        for code, own in metres.items()
    }


def _place(code: str, metres: dict[str, float], line: int) -> tuple[float, float, float]:
    """Turn Earth-fixed x, y and z into latitude, longitude and height. Raises ContentError."""
    x, y, z = (metres.get(axis, math.nan) / 1000 for axis in _AXES)
    height_km = math.nan
    if math.hypot(x, y, z) < 2 * geometry.EARTH_KM:
        level = math.hypot(x, y)
        lat = geocentric = math.atan2(z, level)
        for _ in range(4):  # Each round makes the error 150 times smaller.
            north, up = map(float, geometry.beacon_offset_km(np.array(lat), np.array(0.0)))
            height_km = level * math.cos(lat) + z * math.sin(lat) - up
            lat = geocentric - math.atan2(north, up + height_km)
    if not _HEIGHTS_M[0] < height_km * 1000 < _HEIGHTS_M[1]:
        raise ContentError(f"STAX, STAY and STAZ of {excerpt(code)} are not on the ground", line)
    return math.degrees(lat), math.degrees(math.atan2(y, x)), height_km * 1000
