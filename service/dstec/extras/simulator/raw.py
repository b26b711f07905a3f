"""What `dstec derive` starts from, simulated: DORIS RINEX and SP3 orbits.

`python -m dstec.simulator.raw DIR` writes an example.
"""

from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path
from typing import Self

import click
import numpy as np

from dstec.base.output import write_file
from dstec.extras.derive.network import SATELLITES, antenna_m
from dstec.extras.derive.stec import DELAY_M_HZ2, LIGHT_M_S, frequencies_hz, shift_as_m_s
from dstec.extras.simulator.day import DAY_S, SimulatedDay
from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.sites import BEACONS
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.gpstime import SECOND, TAI_AHEAD_S

Trajectory = Callable[[Floats], Floats]  # Earth-fixed km, of GPS seconds since 1970.

CLOCK_OFFSET_S = -4.3266316
_SHIFTS = {"GR4B": -15, "WEUC": 18, "GAVC": 13}  # The real ones.
_OSCILLATOR_M_S = 12.0
_COUNTER_M = 4e5
_MARK = "Simulated by doris-dstec"
_OTHER_FIELDS = (
    "-139623093.08413-139623340.44813      -128.150 7\n"
    "         -121.850 7       169.370        1003.702 1         4.895 1        81.602 1"
)


class SimulatedRinex:
    """The phase of some passes, which can be written as RINEX for any part of their day.

    A pass is a beacon's code, seconds of the GPS day, and STEC with CAS's sign.
    """

    def __init__(
        self,
        satellite: str,
        day: date,
        passes: Iterable[tuple[str, Floats, Floats]],
        track: Trajectory,
    ) -> None:
        self._satellite = SATELLITES[satellite]
        self._midnight_s = gpstime.midnight(day) / SECOND
        self._records: dict[float, list[tuple[str, str]]] = {}
        for code, seconds, stec in passes:
            cycles = self._cycles(code, seconds, stec, track(self._midnight_s + seconds))
            for index, (second, (l1, l2)) in enumerate(zip(seconds.tolist(), cycles, strict=True)):
                flags = " 0" if index else " 1"
                fields = f"{l1:14.3f}{flags}{l2:14.3f}{flags}{_OTHER_FIELDS}"
                self._records.setdefault(round(second, 4), []).append((code, fields))

    @classmethod
    def of(cls, day: SimulatedDay) -> Self:
        """The measurements from which this day's file would be derived."""
        codes = list(BEACONS)
        passes = [
            (codes[int(each.prn[1:]) - 101], np.array(each.seconds), each.values[:, 0])
            for each in day.passes
        ]
        return cls(day.name.satellite, day.name.day, passes, day.track)

    def text(self, from_s: float = 0, until_s: float = DAY_S) -> str:
        """A file of the records in these seconds of the day. It numbers its beacons anew."""
        seconds = sorted(each for each in self._records if from_s <= each < until_s)
        codes = dict.fromkeys(code for each in seconds for code, _ in self._records[each])
        numbers = {code: f"D{number:02d}" for number, code in enumerate(codes, 1)}
        header = [
            (f"{'3.00':>9}{'O':>12}{'D':>20}", "RINEX VERSION / TYPE"),
            (_MARK, "COMMENT"),
            (self._satellite.name, "SATELLITE NAME"),
            (self._satellite.cospar, "COSPAR NUMBER"),
            ("D   10  L1  L2  C1  C2  W1  W2   F   P   T   H", "SYS / # / OBS TYPES"),
            ("D  100   2  C1  C2", "SYS / SCALE FACTOR"),
            *(
                (_station_line(number, code), "STATION REFERENCE")
                for code, number in numbers.items()
            ),
            ("", "END OF HEADER"),
        ]
        lines = [f"{values:<60}{label}" for values, label in header]
        for second in seconds:
            records = self._records[second]
            clock_s = self._midnight_s + second + TAI_AHEAD_S - CLOCK_OFFSET_S
            time = gpstime.to_gpst(round(clock_s * SECOND))
            lines.append(
                f"> {time:%Y %m %d %H %M}{time.second + time.microsecond / SECOND:13.9f}"
                f"  0{len(records):3d}{CLOCK_OFFSET_S:19.9f} 0 "
            )
            lines += [numbers[code] + fields for code, fields in records]
        return "\n".join([*lines, ""])

    def nrt_name(self, from_s: float, until_s: float) -> str:
        """The name that IGN would give the file of these seconds."""
        times = (gpstime.to_gpst((self._midnight_s + it) * SECOND) for it in (from_s, until_s))
        return f"{self._satellite.code.lower()}rx" + "_".join(f"{it:%Y%m%d_%H%M%S}" for it in times)

    def _cycles(self, code: str, seconds: Floats, stec: Floats, km: Floats) -> list[list[float]]:
        """L1 and L2: the range, less the ionosphere's advance and the antennas' lengths."""
        beacon = BEACONS[code]
        place = [*np.radians([[beacon.lat], [beacon.lon]]), np.array([beacon.height_m / 1000])]
        line = geometry.line_of_sight_km(place, km)
        distance_km = np.linalg.norm(line, axis=0)
        hz = frequencies_hz(np.array([_SHIFTS.get(code, 0)]))
        drift_m = (_OSCILLATOR_M_S + shift_as_m_s(hz)) * (seconds - seconds[0])
        range_m = 1000 * (distance_km - distance_km[0]) + drift_m
        paths_m = _COUNTER_M + range_m[:, None] + DELAY_M_HZ2 * stec[:, None] / hz**2
        paths_m[:, 0] -= (antenna_m(code) + self._satellite.antenna_m) * line[2] / distance_km
        cycles: list[list[float]] = (paths_m * hz / LIGHT_M_S).tolist()
        return cycles


def _station_line(number: str, code: str) -> str:
    name, domes = BEACONS[code].name.upper(), f"{BEACONS[code].site_number}S000"
    return f"{number}  {code} {name:<30}{domes}  3 {_SHIFTS.get(code, 0):3d}"


def sp3_text(
    track: Trajectory, day: date, days: int = 1, name: str = "L99", decimals: int = 6
) -> str:
    """An orbit as CNES writes it, each minute of TAI, with an hour to spare at both ends."""
    tai_s = gpstime.midnight(day) / SECOND + np.arange(-3600.0, days * DAY_S + 3601, 60)
    times = [gpstime.to_gpst(each * SECOND) for each in tai_s.tolist()]
    stamps = [f"{t.year}{t.month:3d}{t.day:3d}{t.hour:3d}{t.minute:3d}  0.00000000" for t in times]
    lines = [
        f"#cP{stamps[0]} {len(times):7d} ORBIT ITRF  FIT  SIM",
        f"+    1   {name}",
        "%c L  cc TAI ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        f"/* {_MARK}",
    ]
    for stamp, km in zip(stamps, track(tai_s - TAI_AHEAD_S).tolist(), strict=True):
        values = "".join(f"{each:14.{decimals}f}" for each in (*km, 999_999.999999))
        lines += [f"*  {stamp}", f"P{name}{values}"]
    return "\n".join([*lines, "EOF", ""])


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("folder", type=click.Path(path_type=Path, file_okay=False), default=".")
def main(folder: Path) -> None:
    """Write a simulated day of Jason-3: two-hour RINEX in FOLDER/rinex, SP3 in FOLDER/orbit."""
    day = SimulatedDay("JA3", date(2024, 12, 14))
    rinex = SimulatedRinex.of(day)
    spans = [(start, min(start + 7500, DAY_S)) for start in range(0, DAY_S, 7200)]
    texts = {f"rinex/{rinex.nrt_name(*span)}": rinex.text(*span) for span in spans}
    for name, text in (texts | {"orbit/ja3.sp3": sp3_text(day.track, day.name.day)}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / name, text.encode())
