"""Circular orbits at the real altitudes and inclinations, and what each beacon sees of them."""

import math
from functools import cache

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.ionosphere import geometry
from dstec.ionosphere.sites import bundled_sites
from dstec.parsing.blocks import Floats

CUT_OFF_DEG = 10.0
_SITES_OF_2018 = 53
_EQUATOR_KM = 6378.137
_MU_KM3_S2 = 398_600.4418
_EARTH_RAD_S = 7.2921159e-5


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


class Network(Struct, frozen=True):
    """The beacons, in the order of the bundled table. The first is L101."""

    lat_rad: Floats
    lon_rad: Floats
    height_km: Floats
    position_km: Floats
    axes: Floats  # East, north and up, each by beacon.


@cache
def network() -> Network:
    """The simulated network, which is that of 2018."""
    sites = bundled_sites()[:_SITES_OF_2018]
    lat, lon, height = np.array([(each.lat, each.lon, each.height_m / 1000) for each in sites]).T
    lat, lon = np.radians(lat), np.radians(lon)
    up = np.array(geometry.unit_vector(lat, lon)).T
    north = np.array(geometry.unit_vector(lat + math.pi / 2, lon)).T
    north_km, up_km = geometry.beacon_offset_km(lat, height)
    position = north * north_km[:, None] + up * up_km[:, None]
    return Network(lat, lon, height, position, np.array([np.cross(north, up), north, up]))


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
    beacons = network()
    here, up = beacons.position_km, beacons.axes[2]
    height = np.einsum("bk,tk->bt", up, satellite_km) - (up * here).sum(axis=1)[:, None]
    beacon, time = np.nonzero(height > 0)
    distance = np.linalg.norm(satellite_km[time] - here[beacon], axis=1)
    above = height[beacon, time] >= distance * math.sin(math.radians(cut_off_deg))
    return beacon[above], time[above]


def look_angles(beacon: NDArray[np.intp], satellite_km: Floats) -> Floats:
    """Elevation, azimuth, and the pierce point's latitude and longitude, in degrees."""
    beacons = network()
    line = satellite_km - beacons.position_km[beacon]
    line /= np.linalg.norm(line, axis=1)[:, None]
    east, north, up = (beacons.axes[:, beacon] * line).sum(axis=2)
    x, y, z = geometry.pierce_point_km(
        beacons.lat_rad[beacon],
        beacons.lon_rad[beacon],
        beacons.height_km[beacon],
        (east, north, up),
    )
    azimuth = np.arctan2(east, north) % (2 * math.pi)
    return np.degrees([np.arcsin(up), azimuth, np.arcsin(z / geometry.SHELL_KM), np.arctan2(y, x)])
