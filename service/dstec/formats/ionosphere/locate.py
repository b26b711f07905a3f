"""Where beacons stand, from their arcs' elevations, azimuths and pierce points.

Many arcs are solved in one pass over the same arrays, since numpy's cost here is nearly all
for each call. No arc's answer depends on the others.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.geometry import EARTH_KM, SHELL_KM
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.blocks import Floats
from dstec.messages import Site

MIN_ROWS = 3
_SAMPLES = 24
_ARCS_AT_ONCE = 300  # It bounds the memory that their arrays take.
_PROPOSERS = slice(1, None, 3)
_ROW_ERROR_KM = 0.5  # From rounding pierce points to 0.01 degrees.
_HEIGHT_PRIOR_KM = 2.0  # A short arc cannot tell height from distance, so it leans on this.
_FIT_KM = 5.0
_STEP_KM = 0.01
_PER_KM = np.array([1 / EARTH_KM, 1 / EARTH_KM, 1])  # Of latitude, longitude and height.


def located_sites(
    counts: Sequence[int], angles: Iterable[Floats], table: SiteTable
) -> list[Site | None]:
    """As `locate`, but each place is a site, with its name if `table` has one."""
    return [place and table.site_at(*place) for place in locate(counts, *angles)]


def locate(counts: Sequence[int], *angles: Floats) -> list[tuple[float, float] | None]:
    """Each arc's beacon as geodetic latitude and longitude, or None unless most rows agree.

    `angles` are the rows' elevation, azimuth, latitude and longitude in degrees. They hold one
    arc after another, each with its count of rows.
    """
    places: list[tuple[float, float] | None] = []
    sizes = np.array(counts, np.int64)[:, None]
    # Evenly along each arc. A short arc gives its rows more than once.
    picks = sizes.cumsum(axis=0) - sizes + np.arange(1, 2 * _SAMPLES, 2) * sizes // (2 * _SAMPLES)
    samples = np.radians([column[picks.T] for column in angles])
    for first in range(0, len(counts), _ARCS_AT_ONCE):
        places += _solve(samples[..., first : first + _ARCS_AT_ONCE])
    return [each if count >= MIN_ROWS else None for each, count in zip(places, counts, strict=True)]


def _solve(samples: Floats) -> list[tuple[float, float] | None]:
    """Fit a place to each arc. `samples` is angle x row x arc, in radians.

    Arcs come last, as numpy is quickest on a long axis.
    """
    elevation, azimuth, lat, lon = samples
    rays = np.array(geometry.ray_of(elevation, azimuth))
    seen = SHELL_KM * np.array(geometry.unit_vector(lat, lon))

    # Some rows each propose a place, and the median row picks one, so bad rows have no say.
    # Single precision is good to a metre, and proposals are kilometres out.
    proposals = _proposals(*samples[:, _PROPOSERS])
    real = np.abs(proposals[0]) <= np.pi / 2
    doubt, arcs = np.full(real.shape, np.inf), real.nonzero()[1]
    rough = (each.astype(np.float32).take(arcs, axis=-1) for each in (rays, seen))
    doubt[real] = _median(_lengths(_misfits(proposals[:, real].astype(np.float32), *rough)))
    place = proposals[:, doubt.argmin(axis=0), np.arange(real.shape[1])]

    nearby = np.hstack([np.zeros((3, 1)), np.diag(_PER_KM * _STEP_KM)])[..., None, None]
    prior = (_ROW_ERROR_KM / _HEIGHT_PRIOR_KM) ** 2
    for _ in range(3):  # Gauss-Newton, on the rows that fit.
        errors = _misfits(place[:, None, None] + nearby, rays, seen[:, None])
        distance = _lengths(errors[:, 0])
        typical = _median(distance)
        good = distance <= 3 * np.maximum(typical, _ROW_ERROR_KM)
        slopes = (errors[:, 1:] - errors[:, :1]) * (good / _STEP_KM)
        normal = np.einsum("xira,xjra->aij", slopes, slopes) + np.diag([1e-6, 1e-6, prior])
        pull = np.einsum("xira,xra->ai", slopes, errors[:, 0]) + place.T * [0, 0, prior]
        place -= (np.linalg.solve(normal, pull[..., None])[..., 0] * _PER_KM).T
        place[2] = place[2].clip(-1, 9)  # Beacons stand on the ground.
    fits = (typical <= _FIT_KM) & (np.abs(place[0]) <= np.pi / 2)
    return [
        (north, (east + 180) % 360 - 180) if fit else None
        for fit, north, east in zip(fits.tolist(), *np.degrees(place[:2]).tolist(), strict=True)
    ]


def _misfits(places: NDArray[Any], rays: NDArray[Any], seen: NDArray[Any]) -> Floats:
    """How far out, in x, y and z, the pierce points are that each trial place would give."""
    (lat, lon, height), (east, north, up) = places, rays
    errors = np.array(geometry.pierce_point_km(lat, lon, height, (east, north, up)))
    errors -= seen
    return errors


def _lengths(vectors: Floats) -> Floats:
    lengths: Floats = np.sqrt(vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2)
    return lengths


def _median(values: Floats) -> Floats:
    return np.sort(values.T)[:, _SAMPLES // 2]


def _proposals(elevation: Floats, azimuth: Floats, lat: Floats, lon: Floats) -> Floats:
    """The two places on a spherical Earth that fit each row. Only near a pole are both real."""
    reach = np.arccos(EARTH_KM / SHELL_KM * np.cos(elevation)) - elevation
    east, north, up = geometry.ray_of(np.pi / 2 - reach, azimuth)
    angle = np.arcsin(np.clip(np.sin(lat) / np.hypot(north, up), -1, 1))
    lats = np.array([angle, np.copysign(np.pi, lat) - angle]) - np.arctan2(north, up)
    lons = lon - np.arctan2(east, up * np.cos(lats) - north * np.sin(lats))
    return np.array([lats, lons, np.zeros_like(lats)]).reshape(3, -1, lat.shape[-1])
