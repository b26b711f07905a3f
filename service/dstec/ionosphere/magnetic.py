"""Geomagnetic latitude, in the frame of the Earth's centred dipole."""

import numpy as np

from dstec.parsing.arrays import Floats

# The northern pole of IGRF-14's dipole for 2025.0. It moves about 0.04 degrees a year.
_POLE_LAT, _POLE_LON = np.radians([80.8, -72.8])


def magnetic_latitude_deg(lat_deg: Floats | float, lon_deg: Floats | float) -> Floats:
    """The geomagnetic latitude of each place, in degrees."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    towards_pole = np.cos(lat) * np.cos(_POLE_LAT) * np.cos(lon - _POLE_LON)
    sine = np.clip(np.sin(lat) * np.sin(_POLE_LAT) + towards_pole, -1, 1)
    latitude: Floats = np.degrees(np.arcsin(sine))
    return latitude
