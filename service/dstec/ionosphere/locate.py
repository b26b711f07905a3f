"""Where an arc's beacon stands, from its elevations, azimuths and pierce points."""

import math

import numpy as np

from dstec.ionosphere import geometry
from dstec.ionosphere.geometry import EARTH_KM, SHELL_KM, Floats
from dstec.messages import Series

MIN_ROWS = 3
_SAMPLE_ROWS = 24
_ROW_ERROR_KM = 0.5  # From rounding pierce points to 0.01 degrees.
_HEIGHT_PRIOR_KM = 2.0  # A short arc cannot tell height from distance, so it leans on this.
_FIT_KM = 5.0
_STEP_KM = 0.01


def locate(series: Series) -> tuple[float, float] | None:
    """Geodetic latitude and longitude in degrees, or None unless most rows agree on a place."""
    stride = math.ceil(len(series.offset) / _SAMPLE_ROWS)
    columns = (series.elevation, series.azimuth, series.ipp_lat, series.ipp_lon)
    elevation, azimuth, lat, lon = np.radians([column[::stride] for column in columns])
    ray = geometry.ray_of(elevation, azimuth)
    seen = SHELL_KM * np.array(geometry.unit_vector(lat, lon))

    def misfits(places: Floats) -> Floats:
        """For each place (latitude, longitude, height), the x, y and z error of each row."""
        lats, lons, heights = places.T[:, :, None]
        return np.stack(geometry.pierce_point_km(lats, lons, heights, ray), axis=1) - seen

    # Each row proposes a place, and the median row picks one, so bad rows have no say.
    proposals = _proposals(elevation, azimuth, lat, lon)
    if not len(proposals):
        return None
    distances = _lengths(misfits(proposals))
    middle = len(lat) // 2
    place = proposals[np.partition(distances, middle)[:, middle].argmin()]

    steps = np.array([_STEP_KM / EARTH_KM, _STEP_KM / EARTH_KM, _STEP_KM])
    nearby = np.vstack([np.zeros(3), np.diag(steps)])
    prior = (_ROW_ERROR_KM / _HEIGHT_PRIOR_KM) ** 2
    for _ in range(3):
        errors = misfits(place + nearby)
        distance = _lengths(errors[:1])[0]
        good = distance <= max(3 * np.sort(distance)[middle], 3 * _ROW_ERROR_KM)
        errors = errors[:, :, good].reshape(4, -1)
        slopes = (errors[1:] - errors[0]) / _STEP_KM
        normal = slopes @ slopes.T + np.diag([1e-6, 1e-6, prior])
        pull = slopes @ errors[0] + [0, 0, prior * place[2]]
        place = place - np.linalg.solve(normal, pull) * steps / _STEP_KM
        if abs(place[2]) > 20 or abs(place[0]) > math.pi / 2:
            return None
    if np.sort(distance)[middle] > _FIT_KM:
        return None
    return math.degrees(place[0]), (math.degrees(place[1]) + 180) % 360 - 180


def _lengths(errors: Floats) -> Floats:
    lengths: Floats = np.sqrt((errors * errors).sum(axis=1))
    return lengths


def _proposals(elevation: Floats, azimuth: Floats, lat: Floats, lon: Floats) -> Floats:
    """The places on a spherical Earth that fit each row. Near a pole a row fits two."""
    reach = np.arccos(EARTH_KM / SHELL_KM * np.cos(elevation)) - elevation
    east, north, up = geometry.ray_of(np.pi / 2 - reach, azimuth)
    angle = np.arcsin(np.clip(np.sin(lat) / np.hypot(north, up), -1, 1))
    lats = np.array([angle, np.copysign(np.pi, lat) - angle]) - np.arctan2(north, up)
    lons = lon - np.arctan2(east, up * np.cos(lats) - north * np.sin(lats))
    real = np.abs(lats) <= np.pi / 2
    return np.column_stack([lats[real], lons[real], np.zeros(real.sum())])
