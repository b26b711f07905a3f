"""Where beacons stand, from their arcs' elevations, azimuths and pierce points.

Many arcs are solved in one pass over the same arrays, since numpy's cost here is nearly all
for each call. No arc's answer depends on the others.
"""

from collections.abc import Sequence

import numpy as np

from dstec.ionosphere import geometry
from dstec.ionosphere.geometry import EARTH_KM, SHELL_KM, Floats
from dstec.messages import Series

MIN_ROWS = 3
_SAMPLES = 24
_PROPOSERS = slice(1, None, 3)
_ROW_ERROR_KM = 0.5  # From rounding pierce points to 0.01 degrees.
_HEIGHT_PRIOR_KM = 2.0  # A short arc cannot tell height from distance, so it leans on this.
_FIT_KM = 5.0
_STEP_KM = 0.01
_PER_KM = np.array([1 / EARTH_KM, 1 / EARTH_KM, 1])  # Of latitude, longitude and height.


def locate(arcs: Sequence[Series]) -> list[tuple[float, float] | None]:
    """Geodetic latitude and longitude in degrees, or None unless most rows agree on a place."""
    samples = np.radians([_sample(series) for series in arcs])
    elevation, azimuth, lat, lon = samples.transpose(1, 0, 2)[:, :, None]
    ray = geometry.ray_of(elevation, azimuth)
    seen = SHELL_KM * np.stack(geometry.unit_vector(lat, lon), axis=2)

    def misfits(places: Floats) -> Floats:
        """From arc x place x (latitude, longitude, height) to arc x place x (x, y, z) x row."""
        lats, lons, heights = places.transpose(2, 0, 1)[..., None]
        errors: Floats = np.stack(geometry.pierce_point_km(lats, lons, heights, ray), axis=2) - seen
        return errors

    # Some rows each propose a place, and the median row picks one, so bad rows have no say.
    proposals = _proposals(*samples.transpose(1, 0, 2)[:, :, _PROPOSERS])
    doubt = _median(np.linalg.norm(misfits(proposals), axis=2))
    doubt[np.abs(proposals[..., 0]) > np.pi / 2] = np.inf
    place = proposals[np.arange(len(arcs)), doubt.argmin(axis=1)]

    nearby = np.vstack([np.zeros(3), np.diag(_PER_KM * _STEP_KM)])
    prior = (_ROW_ERROR_KM / _HEIGHT_PRIOR_KM) ** 2
    for _ in range(3):  # Gauss-Newton, on the rows that fit.
        errors = misfits(place[:, None] + nearby)
        distance = np.linalg.norm(errors[:, 0], axis=1)
        typical = _median(distance)
        good = distance <= 3 * np.maximum(typical, _ROW_ERROR_KM)[:, None]
        errors = (errors * good[:, None, None]).reshape(len(arcs), 4, -1)
        slopes = (errors[:, 1:] - errors[:, :1]) / _STEP_KM
        normal = slopes @ slopes.transpose(0, 2, 1) + np.diag([1e-6, 1e-6, prior])
        pull = slopes @ errors[:, 0, :, None] + (place * [0, 0, prior])[..., None]
        place = place - np.linalg.solve(normal, pull)[..., 0] * _PER_KM
        place[:, 2] = place[:, 2].clip(-1, 9)  # Beacons stand on the ground.
    fits = (typical <= _FIT_KM) & (np.abs(place[:, 0]) <= np.pi / 2)
    return [
        (north, (east + 180) % 360 - 180) if fit and len(series.offset) >= MIN_ROWS else None
        for series, fit, (north, east, _) in zip(
            arcs, fits, np.degrees(place).tolist(), strict=True
        )
    ]


def _sample(series: Series) -> list[list[float]]:
    """Evenly along the arc. A short arc gives its rows more than once."""
    picks = [(2 * step + 1) * len(series.offset) // (2 * _SAMPLES) for step in range(_SAMPLES)]
    columns = (series.elevation, series.azimuth, series.ipp_lat, series.ipp_lon)
    return [[column[row] for row in picks] for column in columns]


def _median(values: Floats) -> Floats:
    return np.sort(values)[..., _SAMPLES // 2]


def _proposals(elevation: Floats, azimuth: Floats, lat: Floats, lon: Floats) -> Floats:
    """The two places on a spherical Earth that fit each row. Only near a pole are both real."""
    reach = np.arccos(EARTH_KM / SHELL_KM * np.cos(elevation)) - elevation
    east, north, up = geometry.ray_of(np.pi / 2 - reach, azimuth)
    angle = np.arcsin(np.clip(np.sin(lat) / np.hypot(north, up), -1, 1))
    lats = np.array([angle, np.copysign(np.pi, lat) - angle]) - np.arctan2(north, up)
    lons = lon - np.arctan2(east, up * np.cos(lats) - north * np.sin(lats))
    return np.hstack(list(np.stack([lats, lons, np.zeros_like(lats)], axis=-1)))
