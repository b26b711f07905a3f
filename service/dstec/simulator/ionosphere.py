"""A plausible ionosphere, and IONEX maps of it. Both are functions of time and place alone."""

from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta

import numpy as np

from dstec.parsing.blocks import Floats

Field = Callable[[Floats, Floats, Floats], Floats]  # Of Unix seconds, latitude and longitude.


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


def ionex_text(day: date, field: Field = smooth_vtec, interval_s: int = 7200) -> str:
    """A day of a field as an IONEX file on the usual global grid."""
    start = datetime(day.year, day.month, day.day, tzinfo=UTC)
    times = [start + timedelta(seconds=each) for each in range(0, 86_401, interval_s)]
    lats, lons = np.arange(87.5, -88, -2.5), np.arange(-180.0, 181, 5)

    def line(text: object, label: str) -> str:
        return f"{text!s:<60}{label}"

    def epoch(time: datetime) -> str:
        return "".join(f"{part:6d}" for part in time.timetuple()[:6])

    lines = [
        line("     1.0            IONOSPHERE MAPS     MIX", "IONEX VERSION / TYPE"),
        line("Simulated by doris-dstec", "DESCRIPTION"),
        line(epoch(times[0]), "EPOCH OF FIRST MAP"),
        line(epoch(times[-1]), "EPOCH OF LAST MAP"),
        line(f"{interval_s:6d}", "INTERVAL"),
        line(f"{len(times):6d}", "# OF MAPS IN FILE"),
        line("     2", "MAP DIMENSION"),
        line("    87.5 -87.5  -2.5", "LAT1 / LAT2 / DLAT"),
        line("  -180.0 180.0   5.0", "LON1 / LON2 / DLON"),
        line("    -1", "EXPONENT"),
        line("", "END OF HEADER"),
    ]
    for number, time in enumerate(times, 1):
        lines += [
            line(f"{number:6d}", "START OF TEC MAP"),
            line(epoch(time), "EPOCH OF CURRENT MAP"),
        ]
        grid = field(np.array(time.timestamp()), lats[:, None], lons[None, :])
        for lat, row in zip(lats, np.rint(grid * 10).astype(int).tolist(), strict=True):
            lines.append(line(f"  {lat:6.1f}-180.0 180.0   5.0 450.0", "LAT/LON1/LON2/DLON/H"))
            text = "%5d" * len(row) % tuple(row)
            lines += [text[at : at + 80] for at in range(0, len(text), 80)]
        lines.append(line(f"{number:6d}", "END OF TEC MAP"))
    return "\n".join([*lines, line("", "END OF FILE"), ""])
