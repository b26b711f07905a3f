"""One satellite's simulated day, written as CAS's file would stand at any moment of it."""

import gzip
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from datetime import date
from functools import cache, partial
from itertools import pairwise

import numpy as np
from msgspec import Struct

from dstec.ionosphere.geometry import mapping
from dstec.parsing import gpstime
from dstec.parsing.blocks import Floats
from dstec.parsing.names import SATELLITE_NAMES, FileName
from dstec.parsing.preamble import COLUMN_LINE
from dstec.simulator.ionosphere import Field, irregularities, smooth_vtec
from dstec.simulator.orbits import CUT_OFF_DEG, ORBITS, in_view, look_angles, position_km

DAY_S = 86_400
NOISE_TECU = 0.05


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
        elevation, azimuth, lat, lon = look_angles(beacon, satellite_km[index])
        unix_s = self.name.start_unix_s + seconds[index]
        vtec = smooth_vtec(unix_s, lat, lon) + structure(unix_s, lat, lon)
        noise = np.random.default_rng([day.toordinal(), self._orbit.sat_id])
        # CAS's sign: the value falls as the path through the ionosphere gets longer.
        stec = noise.normal(-mapping(elevation) * vtec, NOISE_TECU)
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
