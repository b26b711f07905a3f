"""One satellite's simulated day, written as CAS's file would stand at any moment, and its maps.

The ionosphere is a plausible function of time and place alone. The orbits are circular, at the
real altitudes and inclinations.
"""

import gzip
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from functools import cache, partial
from itertools import pairwise

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Gim
from dstec.extras.maps.ionex import Remarks, write_ionex
from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.geometry import mapping
from dstec.formats.ionosphere.sites import bundled_sites
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.names import SATELLITE_NAMES, FileName
from dstec.formats.parsing.preamble import COLUMN_LINE

Field = Callable[[Floats, Floats, Floats], Floats]  # Of Unix seconds, latitude and longitude.

CUT_OFF_DEG = 10.0
_EQUATOR_KM = 6378.137
_MU_KM3_S2 = 398_600.4418
_EARTH_RAD_S = 7.2921159e-5

DAY_S = 86_400
_NOISE_TECU = 0.05
# The network of 2018, as `line_of_sight_km` takes each place. The first beacon is L101.
_PLACES = np.array(
    [(*np.radians([it.lat, it.lon]), it.height_m / 1000) for it in bundled_sites()[:53]]
)


def _frame(unix_s: Floats, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    """Local time in hours, and a rough magnetic latitude."""
    tilt = 10 * np.cos(np.radians(lon + 72)) * np.cos(np.radians(lat))
    return (unix_s / 3600 + lon / 15) % 24, lat + tilt


def _around(hours: Floats, peak: float, sharpness: float) -> Floats:
    bump: Floats = np.exp(sharpness * (np.cos((hours - peak) * np.pi / 12) - 1))
    return bump


def smooth_vtec(unix_s: Floats, lat: Floats, lon: Floats, crests: float = 1.0) -> Floats:
    """An afternoon bulge, with the two crests of the equatorial anomaly. TECU."""
    hours, magnetic = _frame(unix_s, lat, lon)
    bulge = (5 + 30 * _around(hours, 14, 1.3)) * np.cos(np.radians(lat)) ** 2
    anomaly = 22 * _around(hours, 16, 1.8) * np.exp(-(((np.abs(magnetic) - 15) / 9) ** 2))
    vtec: Floats = 4 + bulge + crests * anomaly
    return vtec


def irregularities(unix_s: Floats, lat: Floats, lon: Floats) -> Floats:
    """Structure too small for any map: equatorial after sunset, and auroral."""
    hours, magnetic = _frame(unix_s, lat, lon)
    strength = 2.2 * _around(hours, 22, 5) * np.exp(-((magnetic / 16) ** 2))
    strength += 0.5 * np.exp(-(((np.abs(magnetic) - 70) / 7) ** 2))
    ripple: Floats = np.sin(5 * lon + 2 * lat + unix_s / 900) * np.sin(3.7 * lat - 2 * lon)
    return strength * ripple


def storm(unix_s: Floats, lat: Floats, lon: Floats) -> Floats:
    """Ripples of a few hundred kilometres outside the tropics, most in the night's aurora. TECU."""
    hours, magnetic = _frame(unix_s, lat, lon)
    auroral = np.exp(-(((np.abs(magnetic) - 60) / 16) ** 2)) * (0.4 + _around(hours, 23, 1))
    strength = 0.2 * np.clip((np.abs(magnetic) - 18) / 10, 0, 1) + 0.6 * auroral
    waves = np.sin(4.1 * lat + 1.3 * lon + unix_s / 70) + np.sin(
        2.9 * lon - 1.7 * lat - unix_s / 50
    )
    ripple: Floats = strength * waves
    return ripple


class Orbit(Struct, frozen=True):
    """A satellite's SAT_ID and its circular orbit."""

    sat_id: int
    altitude_km: float
    inclination_deg: float
    node_deg: float  # This and the phase are arbitrary.
    phase_deg: float


ORBITS = {
    "CS2": Orbit(339, 717, 92.0, 215, 0),
    "SRL": Orbit(340, 790, 98.5, 101, 40),
    "JA3": Orbit(341, 1336, 66.0, 305, 80),
    "S3A": Orbit(342, 814, 98.6, 343, 120),
    "S3B": Orbit(343, 814, 98.6, 343, 260),
    "H2C": Orbit(345, 957, 66.0, 134, 200),
    "S6A": Orbit(346, 1336, 66.0, 35, 240),
    "H2D": Orbit(347, 957, 66.0, 223, 280),
    "SWO": Orbit(348, 891, 77.6, 22, 320),
}


def radians_per_s(orbit: Orbit) -> float:
    """How fast a satellite goes round."""
    return math.sqrt(_MU_KM3_S2 / (_EQUATOR_KM + orbit.altitude_km) ** 3)


def position_km(orbit: Orbit, seconds: Floats) -> Floats:
    """A satellite's Earth-fixed position, with one row for each time."""
    radius = _EQUATOR_KM + orbit.altitude_km
    along = math.radians(orbit.phase_deg) + seconds * radians_per_s(orbit)
    node = math.radians(orbit.node_deg) - seconds * _EARTH_RAD_S
    tilt = math.radians(orbit.inclination_deg)
    x, y = np.cos(along), np.sin(along) * math.cos(tilt)
    return radius * np.column_stack(
        [
            x * np.cos(node) - y * np.sin(node),
            x * np.sin(node) + y * np.cos(node),
            np.sin(along) * math.sin(tilt),
        ]
    )


def in_view(
    satellite_km: Floats, cut_off_deg: float = CUT_OFF_DEG
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The beacon and the time index of every sample above the cut-off, by beacon and then time."""
    lines = (geometry.line_of_sight_km(place, satellite_km) for place in _PLACES)
    least = math.sin(math.radians(cut_off_deg))
    beacon, time = np.nonzero([line[2] >= least * np.linalg.norm(line, axis=0) for line in lines])
    return beacon, time


class Pass(Struct):
    """One simulated pass over one beacon."""

    prn: str
    seconds: list[float]  # Of the GPS day.
    values: np.ndarray  # STEC, elevation, azimuth, latitude and longitude, by row.


class SimulatedDay:
    """A day's passes. Samples alternate 3 s and 7 s, or come every 10 s if `sparse`.

    `structure` is what the ionosphere has besides its smooth part. `track` gives the satellite's
    position in km at GPS seconds since 1970, in place of its circular orbit.
    """

    def __init__(
        self,
        satellite: str,
        day: date,
        product: str = "NRT",
        *,
        sparse: bool = False,
        cut_off_deg: float = CUT_OFF_DEG,
        structure: Field = irregularities,
        track: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.name = FileName(day, product, satellite)
        self._orbit = ORBITS[satellite]
        self.track = track or partial(position_km, self._orbit)
        self._date = f"{day:%Y/%m/%d} "
        self._written: dict[tuple[int, int, int], list[str]] = {}
        steps = [2.86] if sparse else [2.86, 9.86]
        seconds = (np.arange(0, DAY_S, 10)[:, None] + steps).ravel()
        midnight_s = gpstime.midnight(day) / gpstime.SECOND
        satellite_km = self.track(midnight_s + seconds)
        beacon, index = in_view(satellite_km, cut_off_deg)
        elevation, azimuth, lat, lon = geometry.look_angles_deg(
            [*_PLACES[beacon].T], satellite_km[index]
        )
        unix_s = self.name.start_unix_s + seconds[index]
        vtec = smooth_vtec(unix_s, lat, lon) + structure(unix_s, lat, lon)
        noise = np.random.default_rng([day.toordinal(), self._orbit.sat_id])
        # CAS's sign: the value falls as the path through the ionosphere gets longer.
        stec = noise.normal(-mapping(elevation) * vtec, _NOISE_TECU)
        starts = np.flatnonzero((np.diff(beacon) != 0) | (np.diff(index) != 1)) + 1
        values = np.column_stack([stec, elevation, azimuth, lat, lon])
        self.passes = []
        for first, last in pairwise([0, *starts.tolist(), len(index)]):
            values[first:last, 0] += noise.uniform(-300, 300) - 1_046_000 * noise.integers(2)
            times = seconds[index[first:last]].tolist()
            self.passes.append(Pass(f"L{101 + beacon[first]}", times, values[first:last]))

    def rows(
        self, until_s: float = DAY_S, without: Sequence[tuple[float, float]] = ()
    ) -> list[str]:
        """The lines in time order. A pass that is cut short refers to its highest row so far."""
        rows = []
        for number, each in enumerate(self.passes):
            first, last = 0, bisect_right(each.seconds, until_s)
            for start, end in without:
                if start <= each.seconds[0] < end:
                    first = max(first, bisect_left(each.seconds, end))
                elif each.seconds[0] < start:
                    last = min(last, bisect_left(each.seconds, start))
            if first < last:
                rows += self._written.get((number, first, last)) or self._write(number, first, last)
        return sorted(rows)

    def text(self, rows: Sequence[str] | None = None, *, marked: bool = True) -> str:
        """The file. `marked` puts Simulated in its header, which a real stream refuses."""
        header = [
            f"Satellite(series):{SATELLITE_NAMES[self.name.satellite].upper()}",
            *(["Simulated:by doris-dstec"] if marked else []),
            "-" * 120,
            COLUMN_LINE,
        ]
        return "\n".join([*header, *(self.rows() if rows is None else rows), ""])

    def gzipped(self, rows: Sequence[str] | None = None, *, level: int = 6) -> bytes:
        return gzip.compress(self.text(rows).encode(), level, mtime=0)

    def _write(self, number: int, first: int, last: int) -> list[str]:
        """Format part of one pass as lines. Those of a finished pass are kept."""
        each = self.passes[number]
        values = each.values[first:last]
        top = int(values[:, 1].argmax())
        identity = f"\t{each.prn}\t{self._orbit.sat_id}\t"
        reference = "\t%.2f\t%.2f\t%.2f\t%.2f\t" % tuple(values[top, 1:])  # noqa: UP031
        reference += self._date + _clock(each.seconds[first + top])
        template = f"{self._date}%s{identity}%.2f\t%.2f\t%.4f\t%.2f\t%.2f\t%.2f{reference}"
        stec_at_top = float(values[top, 0])
        rows = [
            template % (_clock(second), stec, stec - stec_at_top, elevation, azimuth, lat, lon)
            for second, (stec, elevation, azimuth, lat, lon) in zip(
                each.seconds[first:last], values.tolist(), strict=True
            )
        ]
        if last == len(each.seconds):
            self._written[number, first, last] = rows
        return rows


@cache
def _clock(seconds: float) -> str:
    return f"{int(seconds // 3600):02d}:{int(seconds % 3600 // 60):02d}:{seconds % 60:05.2f}"


def simulated_map(day: date, field: Field = smooth_vtec, interval_s: int = 7200) -> bytes:
    """A day of a field as a plain IONEX file on the usual global grid."""
    start = datetime(day.year, day.month, day.day, tzinfo=UTC)
    times = start.timestamp() + np.arange(0, DAY_S + 1, interval_s, dtype=float)
    lats, lons = USUAL_LAT.points()[:, None], USUAL_LON.points()[None, :]
    values = np.array([field(each, lats, lons) for each in times]).round(1).astype(np.float32)
    gim = Gim("", times, USUAL_LAT, USUAL_LON, values, interval_s=interval_s)
    return write_ionex(gim, start, Remarks(["Simulated by doris-dstec"]))
