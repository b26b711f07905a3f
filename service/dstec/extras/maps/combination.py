"""One map from several series, each weighted by how well it fits DORIS."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.config import DAY
from dstec.extras.maps.catalogue import Map
from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Axis, Gim, Layers
from dstec.extras.maps.ionex import MAX_VALUES, Remarks, write_ionex
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.names import CAS, Provenance

# Much of each fitted RMS is structure that no map has, so a small lead in it stands for a large
# one in the map's own error. The usual power of 2 would leave the weights too even.
_POWER = 4
_LEAST_RMS = 0.01  # TECU. A perfect fit would otherwise have an infinite weight.
_SHARES = 1_000_000
_SHORTEST_INTERVAL_S = 60


class Combined(Struct, frozen=True, eq=False):
    """A weighted mean of maps, with its spread and the weight of each series."""

    gim: Gim
    spread: Layers  # The weighted standard deviation of the inputs. NaN with fewer than two.
    weights: dict[str, float]

    def within(self, span: tuple[float, float]) -> "Combined":
        kept = (self.gim.times >= span[0]) & (self.gim.times <= span[1])
        gim = replace(self.gim, times=self.gim.times[kept], values=self.gim.values[kept])
        return Combined(gim, self.spread[kept], self.weights)


def weights_of(fitted_rms: Mapping[str, float | None]) -> dict[str, float]:
    """Each series' weight, in millionths that sum to 1. At least one must have a fit.

    A series with none gets 0.
    """
    raw = {
        name: 0 if rms is None else max(rms, _LEAST_RMS) ** -_POWER
        for name, rms in sorted(fitted_rms.items())
    }
    total = sum(raw.values())
    shares = {name: math.ceil(_SHARES * each / total) for name, each in raw.items()}
    shares[max(shares, key=lambda name: shares[name])] += _SHARES - sum(shares.values())
    return {name: each / _SHARES for name, each in shares.items()}


def span_of(maps: Sequence[Map]) -> tuple[float, float]:
    return min(each.span[0] for each in maps), max(each.until for each in maps)


def combine(
    name: str,
    maps: Sequence[Map],
    weights: Mapping[str, float],
    gim_of: Callable[[Map], Gim],
    margin_s: float = 0,
) -> Combined:
    """Average one day's maps by weight, over their span and `margin_s` on either side."""
    inputs: dict[str, list[Gim]] = defaultdict(list)
    heights: dict[float, float] = defaultdict(float)
    for each in sorted(maps, key=lambda each: each.span[0] - each.span[1]):
        inputs[each.series].append(gim_of(each))
        heights[each.height_km] += weights[each.series]
    first, last = span_of(maps)
    noon = (sum(maps[0].span) / 2 // DAY + 0.5) * DAY
    first, last = max(first, noon - DAY), min(last, noon + DAY)  # An input may run on for weeks.
    finest_s = min((each.interval_s for each in maps if each.interval_s), default=3600)
    interval_s = max(round(finest_s), _SHORTEST_INTERVAL_S)
    margin = math.ceil(margin_s / interval_s)
    times = first + interval_s * np.arange(-margin, (last - first) // interval_s + 1 + margin)
    lat, lon = _common_grid([gim for gims in inputs.values() for gim in gims], len(times))
    values, spread = np.empty((2, len(times), lat.count, lon.count), np.float32)
    shares = np.array([weights[series] for series in inputs])[:, None, None]
    for index, time in enumerate(times):
        layers = np.array([_layer(gims, time, lat, lon) for gims in inputs.values()])
        values[index], spread[index] = _mean_and_spread(layers, shares)
    height_km = max(heights, key=lambda height: heights[height])
    gim = Gim(name, times, lat, lon, values.round(1), height_km, interval_s)  # As it is written.
    return Combined(gim, spread, dict(weights))


def ionex_bytes(combined: Combined, made: datetime, simulated: bool, producer: str = CAS) -> bytes:
    """Write a combined map as IONEX, with each series' weight as a comment."""
    description = (
        f"Maps combined by their fit to {Provenance(simulated, producer).label}.",
        "RMS maps are the weighted spread of the inputs.",
    )
    # With no blank in it, a name cannot pass for a label in another program's reader.
    weights = [
        f"WEIGHT {weight:.6f} {re.sub('[^!-~]', '_', series)[-44:]}"
        for series, weight in combined.weights.items()
    ]
    remarks = Remarks(description, "Combined TEC maps", weights)
    return write_ionex(combined.gim, made, remarks, combined.spread)


def _layer(gims: Sequence[Gim], time: float, lat: Axis, lon: Axis) -> Floats:
    """One series' values at a time, each from the first of its maps that has one."""
    layer = np.full((lat.count, lon.count), np.nan)
    for gim in gims:
        if gim.covers(np.array(time)):
            layer = np.where(np.isnan(layer), gim.on_grid(time, lat, lon), layer)
    return layer


def _mean_and_spread(layers: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Weighted mean and deviation. Where an input has no value, the rest share its weight."""
    present = ~np.isnan(layers)
    shares, layers = shares * present, np.where(present, layers, 0)
    total = np.where(present.any(axis=0), shares.sum(axis=0), np.nan)
    mean = (shares * layers).sum(axis=0) / total
    spread = np.sqrt((shares * (layers - mean) ** 2).sum(axis=0) / total)
    return mean, np.where(present.sum(axis=0) > 1, spread, np.nan)


def _common_grid(gims: Sequence[Gim], epochs: int) -> tuple[Axis, Axis]:
    """A grid that spans every input in their finest steps, no coarser than the usual one."""
    lats, lons = [gim.lat for gim in gims], [gim.lon for gim in gims]
    south, north = _extent(lats)
    west, east = _extent(lons)
    if east - west + max(abs(axis.step) for axis in lons) >= 360:
        west, east = -180, 180
    # IONEX gives a grid in tenths of a degree.
    lat_step, lon_step = (
        max(1, math.floor(10 * min(abs(axis.step) for axis in axes) + 1e-6))
        for axes in ([*lats, USUAL_LAT], [*lons, USUAL_LON])
    )
    while True:
        lat = Axis(north, -lat_step / 10, max(2, int((north - south) * 10.001 // lat_step) + 1))
        lon = Axis(west, lon_step / 10, max(2, int((east - west) * 10.001 // lon_step) + 1))
        if 3600 % lon_step:
            lon_step += 1  # Whole steps must go round the Earth.
        elif lat.count * lon.count * max(epochs, 10) > MAX_VALUES and lon_step < 900:
            lat_step, lon_step = 2 * lat_step, 2 * lon_step
        else:
            return lat, lon


def _extent(axes: Sequence[Axis]) -> tuple[float, float]:
    ends = [end for axis in axes for end in (axis.first, axis.last)]
    return round(min(ends), 1), round(max(ends), 1)
