"""A global ionosphere map, interpolated as the IONEX specification recommends."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.ionosphere.geometry import Floats

_SUN_DEGREES_PER_S = 360 / 86_400


class Axis(Struct, frozen=True):
    first: float
    step: float
    count: int


class Gim(Struct, frozen=True, eq=False):
    name: str
    times: Floats  # Unix seconds.
    lat: Axis
    lon: Axis
    values: Floats  # TECU by time, latitude and longitude. NaN where missing.

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    def covers(self, unix_s: Floats) -> NDArray[np.bool_]:
        inside: NDArray[np.bool_] = (unix_s >= self.times[0]) & (unix_s <= self.times[-1])
        return inside

    def vtec(self, unix_s: Floats, lat_deg: Floats, lon_deg: Floats) -> Floats:
        """Between the two nearest maps, each turned with the Sun. NaN where there is no value."""
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, unix_s, "right") - 1, 0, max(0, last - 1))
        after = np.minimum(before + 1, last)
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

    def _bilinear(self, index: NDArray[np.intp], lat_deg: Floats, lon_deg: Floats) -> Floats:
        lat, lon = self.lat, self.lon
        row = (lat_deg - lat.first) / lat.step
        # A global grid stops one step short of each pole, and its last row serves for the cap.
        ends = (lat.first, lat.first + lat.step * (lat.count - 1))
        low, high = (np.inf if abs(end) + abs(lat.step) >= 90 else 0 for end in ends)
        inside = (row >= -low) & (row <= lat.count - 1 + high)
        row = np.clip(row, 0, lat.count - 1)
        turn = round(360 / abs(lon.step))
        column = ((lon_deg - lon.first) / lon.step) % turn
        if lon.count < turn:
            inside &= column <= lon.count - 1
        top = np.minimum(row.astype(np.intp), lat.count - 2)
        left = np.minimum(column.astype(np.intp), lon.count - 1)
        right = (left + 1) % lon.count
        upper, lower = (
            _blend(self.values[index, each, left], self.values[index, each, right], column - left)
            for each in (top, top + 1)
        )
        return np.where(inside, _blend(upper, lower, row - top), np.nan)


def _blend(one: Floats, other: Floats, weight: Floats) -> Floats:
    """A missing value with no weight does no harm."""
    return np.where(weight == 0, one, np.where(weight == 1, other, one + (other - one) * weight))
