"""A global ionosphere map, interpolated as the IONEX specification recommends."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dstec.formats.ionosphere.geometry import SHELL_HEIGHT_KM
from dstec.formats.parsing.blocks import Floats, Mask

Layers = NDArray[np.float32]

_SUN_DEGREES_PER_S = 360 / 86_400
_HOLE_INTERVALS = 1.5  # A longer step between two epochs means that one is missing.
_LONGEST_GUESSED_INTERVAL_S = 7200.0


class Axis(Struct, frozen=True):
    """Evenly spaced latitudes or longitudes, in degrees."""

    first: float
    step: float
    count: int

    @property
    def last(self) -> float:
        return self.first + self.step * (self.count - 1)

    def points(self) -> Floats:
        return self.first + self.step * np.arange(self.count, dtype=float)


USUAL_LAT, USUAL_LON = Axis(87.5, -2.5, 71), Axis(-180.0, 5.0, 73)


class Gim(Struct, frozen=True, eq=False):
    """A global ionosphere map (GIM): vertical TEC on a grid, at several epochs."""

    name: str
    times: Floats  # Unix seconds. Where two files meet, an epoch may stand twice.
    lat: Axis
    lon: Axis
    values: Layers  # TECU by time, latitude and longitude. NaN where missing.
    height_km: float = SHELL_HEIGHT_KM
    interval_s: float = 0.0  # The usual step between epochs. 0 if it is not known.

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    def covers(self, unix_s: Floats) -> Mask:
        """Whether each time is at an epoch, or between two with no hole between them."""
        before, after = self._around(unix_s)
        early, late = self.times[before], self.times[after]
        between = (early < unix_s) & (unix_s < late) & is_bridged(late - early, self.interval_s)
        inside: Mask = between | (unix_s == early) | (unix_s == late)
        return inside

    def vtec(self, unix_s: Floats, lat_deg: Floats, lon_deg: Floats) -> Floats:
        """Interpolate between the two nearest epochs, each turned with the Sun. NaN if none."""
        before, after = self._around(unix_s)
        weight = (unix_s - self.times[before]) / np.maximum(
            self.times[after] - self.times[before], 1e-9
        )
        early, late = (
            self._bilinear(
                index, lat_deg, lon_deg + (unix_s - self.times[index]) * _SUN_DEGREES_PER_S
            )
            for index in (before, after)
        )
        return np.where(self.covers(unix_s), _blend(early, late, weight), np.nan)

    def on_grid(self, unix_s: float, lat: Axis, lon: Axis) -> Floats:
        """The map at one time on another grid, as TECU by latitude and longitude."""
        at = np.flatnonzero(self.times == unix_s)
        if len(at) and (lat, lon) == (self.lat, self.lon):
            return self.values[at[-1]].astype(float)  # type: ignore[no-any-return]
        return self.vtec(np.array(unix_s), lat.points()[:, None], lon.points()[None, :])

    def _around(self, unix_s: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, unix_s, "right") - 1, 0, max(0, last - 1))
        return before, np.minimum(before + 1, last)

    def _bilinear(self, index: NDArray[np.intp], lat_deg: Floats, lon_deg: Floats) -> Floats:
        """Interpolate in space within the epochs `index`. NaN outside a regional grid."""
        lat, lon = self.lat, self.lon
        row = (lat_deg - lat.first) / lat.step
        # A global grid stops one step short of each pole, and its last row serves for the cap.
        ends = (lat.first, lat.last)
        low, high = (np.inf if abs(end) + abs(lat.step) >= 90 else 0 for end in ends)
        inside = (row >= -low) & (row <= lat.count - 1 + high)
        row = np.clip(row, 0, lat.count - 1)
        turn = round(360 / abs(lon.step))
        column = ((lon_deg - lon.first) / lon.step) % turn
        if lon.count < turn:
            inside = inside & (column <= lon.count - 1)
        top = np.minimum(row.astype(np.intp), lat.count - 2)
        left = np.minimum(column.astype(np.intp), lon.count - 1)
        right = (left + 1) % lon.count
        upper, lower = (
            _blend(self.values[index, each, left], self.values[index, each, right], column - left)
            for each in (top, top + 1)
        )
        return np.where(inside, _blend(upper, lower, row - top), np.nan)


def is_bridged(step_s: Floats | float, interval_s: float) -> Mask:
    return np.asarray(step_s <= _HOLE_INTERVALS * interval_s)


def usual_step(times: Sequence[float]) -> float:
    """The lower median step between epochs, which a few holes do not change. 0 for one epoch."""
    steps = np.sort(np.diff(np.unique(times)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


def guessed_interval(times: Sequence[float]) -> float:
    """The interval of a series of single-epoch files, which need not state it."""
    return min(usual_step(times), _LONGEST_GUESSED_INTERVAL_S)


def joined(name: str, parts: Sequence[Gim], interval_s: float) -> Gim:
    """Join maps on one grid into one. Where they overlap, the earlier in the list counts.

    Two daily files both have midnight. Each keeps its own, for the times on its side of it.
    """
    taken: list[tuple[float, float]] = []
    epochs: list[tuple[float, float, Layers]] = []
    for part in parts:
        keep = np.ones(len(part.times), bool)
        for first, last in taken:
            outside = (part.times < first) | (part.times > last)
            leads_in = (part.times == first) & (part.times[0] < first)
            leads_out = (part.times == last) & (part.times[-1] > last)
            keep &= outside | leads_in | leads_out
        middle = sum(part.span) / 2
        epochs += [
            (part.times[index], middle, part.values[index]) for index in np.flatnonzero(keep)
        ]
        taken.append(part.span)
    epochs.sort(key=lambda epoch: epoch[:2])
    return replace(
        parts[0],
        name=name,
        times=np.array([time for time, _, _ in epochs]),
        values=np.stack([values for _, _, values in epochs]),
        interval_s=interval_s,
    )


def _blend(one: Floats | Layers, other: Floats | Layers, weight: Floats) -> Floats:
    """Interpolate linearly. A missing value that has no weight does no harm."""
    return np.where(weight == 0, one, np.where(weight == 1, other, one + (other - one) * weight))
