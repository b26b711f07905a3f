"""The thin-shell model, and geomagnetic latitude.

A beacon stands on the WGS84 ellipsoid, and the shell lies 450 km over a sphere.
"""

import math
from collections.abc import Sequence

import numpy as np

from dstec.formats.parsing.blocks import Floats

EARTH_KM = 6371.0
SHELL_HEIGHT_KM = 450.0  # That of the pierce points in a dSTEC file. A map may have another.
SHELL_KM = EARTH_KM + SHELL_HEIGHT_KM
_EQUATOR_KM = 6378.137
_ECCENTRICITY_2 = 6.69437999014e-3

# The northern pole of IGRF-14's dipole for 2025.0. It moves about 0.04 degrees a year.
_POLE_LAT, _POLE_LON = np.radians([80.8, -72.8])


def mapping(elevation_deg: Floats, shell_km: float = SHELL_KM) -> Floats:
    """Slant TEC over vertical TEC. `shell_km` is the shell's radius."""
    return 1 / np.sqrt(1 - (EARTH_KM / shell_km * np.cos(np.radians(elevation_deg))) ** 2)


def unit_vector(lat_rad: Floats, lon_rad: Floats) -> tuple[Floats, Floats, Floats]:
    level = np.cos(lat_rad)
    return level * np.cos(lon_rad), level * np.sin(lon_rad), np.sin(lat_rad)


def ray_of(elevation_rad: Floats, azimuth_rad: Floats) -> tuple[Floats, Floats, Floats]:
    """A direction as east, north and up."""
    north, east, up = unit_vector(elevation_rad, azimuth_rad)
    return east, north, up


def beacon_offset_km(lat_rad: Floats, height_km: Floats) -> tuple[Floats, Floats]:
    """The vector from the Earth's centre to a beacon, along its own north and up."""
    sin = np.sin(lat_rad)
    flattened = 1 - _ECCENTRICITY_2 * sin * sin
    normal = _EQUATOR_KM / np.sqrt(flattened)
    return -_ECCENTRICITY_2 * normal * sin * np.cos(lat_rad), normal * flattened + height_km


def pierce_point_km(
    lat_rad: Floats,
    lon_rad: Floats,
    height_km: Floats,
    ray: tuple[Floats, Floats, Floats],
    shell_km: float = SHELL_KM,
) -> tuple[Floats, Floats, Floats]:
    """Where a ray from a beacon meets the shell, in Earth-fixed x, y and z."""
    north, up = beacon_offset_km(lat_rad, height_km)
    along = north * ray[1] + up * ray[2]
    length = np.sqrt(along * along + (shell_km**2 - north * north - up * up)) - along
    east, north, up = length * ray[0], north + length * ray[1], up + length * ray[2]
    sin_lat, cos_lat = np.sin(lat_rad), np.cos(lat_rad)
    sin_lon, cos_lon = np.sin(lon_rad), np.cos(lon_rad)
    level = up * cos_lat - north * sin_lat
    return (
        level * cos_lon - east * sin_lon,
        level * sin_lon + east * cos_lon,
        up * sin_lat + north * cos_lat,
    )


def line_of_sight_km(place: Sequence[Floats], satellite_km: Floats) -> Floats:
    """The vector from a beacon to each Earth-fixed position, as rows of east, north and up.

    `place` is the beacon's latitude and longitude in radians, and its height in km.
    """
    (lat, lon, height_km), (x, y, z) = place, satellite_km.T
    level, east = x * np.cos(lon) + y * np.sin(lon), y * np.cos(lon) - x * np.sin(lon)
    north, up = z * np.cos(lat) - level * np.sin(lat), z * np.sin(lat) + level * np.cos(lat)
    own_north, own_up = beacon_offset_km(lat, height_km)
    return np.array([east, north - own_north, up - own_up])


def look_angles_deg(place: Sequence[Floats], satellite_km: Floats) -> Floats:
    """Rows of elevation, azimuth, and the pierce point's latitude and longitude."""
    line = line_of_sight_km(place, satellite_km)
    east, north, up = line / np.linalg.norm(line, axis=0)
    x, y, z = pierce_point_km(place[0], place[1], place[2], (east, north, up))
    elevation, azimuth = np.arctan2(up, np.hypot(east, north)), np.arctan2(east, north) % math.tau
    return np.degrees([elevation, azimuth, np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def pierce_point_deg(
    lat_deg: Floats, lon_deg: Floats, elevation_deg: Floats, azimuth_deg: Floats, shell_km: float
) -> tuple[Floats, Floats]:
    """Geocentric latitude and longitude of the pierce point, for a beacon at sea level."""
    ray = ray_of(np.radians(elevation_deg), np.radians(azimuth_deg))
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    x, y, z = pierce_point_km(lat, lon, np.zeros(1), ray, shell_km)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def moved_pierce_point_deg(
    lat_deg: Floats, lon_deg: Floats, elevation_deg: Floats, azimuth_deg: Floats, shell_km: float
) -> tuple[Floats, Floats]:
    """A file's pierce point on another shell, where the beacon's place is not known.

    The ray's bearing at the pierce point is taken to be its azimuth at the beacon.
    """
    level = EARTH_KM * np.cos(np.radians(elevation_deg))
    further = np.degrees(np.arccos(level / shell_km) - np.arccos(level / SHELL_KM))
    azimuth = np.radians(azimuth_deg)
    east = further * np.sin(azimuth) / np.maximum(np.cos(np.radians(lat_deg)), 0.05)
    return np.clip(lat_deg + further * np.cos(azimuth), -90, 90), lon_deg + east


def magnetic_latitude_deg(lat_deg: Floats | float, lon_deg: Floats | float) -> Floats:
    """The geomagnetic latitude of each place in degrees, in the frame of the centred dipole."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    towards_pole = np.cos(lat) * np.cos(_POLE_LAT) * np.cos(lon - _POLE_LON)
    sine = np.clip(np.sin(lat) * np.sin(_POLE_LAT) + towards_pole, -1, 1)
    latitude: Floats = np.degrees(np.arcsin(sine))
    return latitude
