"""Simulated global ionosphere maps."""

from datetime import UTC, date, datetime

import numpy as np

from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Gim
from dstec.extras.maps.ionex import Remarks, write_ionex
from dstec.extras.simulator.day import (
    DAY_S,
    Field,
    smooth_vtec,
)


def simulated_map(day: date, field: Field = smooth_vtec, interval_s: int = 7200) -> bytes:
    """A day of a field as a plain IONEX file on the usual global grid."""
    start = datetime(day.year, day.month, day.day, tzinfo=UTC)
    times = start.timestamp() + np.arange(0, DAY_S + 1, interval_s, dtype=float)
    lats, lons = USUAL_LAT.points()[:, None], USUAL_LON.points()[None, :]
    values = np.array([field(each, lats, lons) for each in times]).round(1).astype(np.float32)
    gim = Gim("", times, USUAL_LAT, USUAL_LON, values, interval_s=interval_s)
    return write_ionex(gim, start, Remarks(["Simulated by doris-dstec"]))
