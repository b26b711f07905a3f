"""The rows of some arcs as columns, and what a map predicts for them."""

from collections.abc import Sequence
from datetime import date

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.ionosphere import geometry
from dstec.ionosphere.geometry import EARTH_KM, SHELL_HEIGHT_KM, mapping
from dstec.maps.ionex.gim import Gim
from dstec.messages import Arc
from dstec.parsing import gpstime
from dstec.parsing.arrays import Floats, Mask
from dstec.parsing.checks import CUT_OFF, with_cut_off


class Rays(Struct, frozen=True):
    """Lines of sight as columns. Angles are in degrees, and the site is NaN where it is unknown."""

    time: Floats  # Unix seconds.
    elevation: Floats
    azimuth: Floats
    ipp_lat: Floats
    ipp_lon: Floats
    site_lat: Floats
    site_lon: Floats

    def pierce_points(self, height_km: float, rows: Mask) -> tuple[Floats, Floats]:
        """Where the rays cross a shell. At 450 km these are the file's own values."""
        lat, lon = self.ipp_lat[rows], self.ipp_lon[rows]
        if height_km == SHELL_HEIGHT_KM:
            return lat, lon
        ray = (self.elevation[rows], self.azimuth[rows], EARTH_KM + height_km)
        exact = geometry.pierce_point_deg(self.site_lat[rows], self.site_lon[rows], *ray)
        moved = geometry.moved_pierce_point_deg(lat, lon, *ray)
        lat, lon = np.where(np.isnan(exact), moved, exact)
        return lat, lon


class Observations(Struct, frozen=True):
    """The rows of one satellite's day that are fit to be scored."""

    satellite: str
    day: date
    arc: NDArray[np.intp]  # For each row, an index into `references`.
    rows: Rays
    dstec: Floats
    references: Rays
    left_out: dict[str, int]  # The other rows, by reason.


class Model(Struct, frozen=True):
    """What a map predicts for each row. Both are NaN where it has no value."""

    dstec: Floats
    slant: Floats  # M(e) - M(e_ref): what a flat ionosphere of 1 TECU would give.
    in_span: Mask


def observations_of(arcs: Sequence[Arc], min_elevation: float) -> Observations:
    """Pick the rows to be scored from one file's arcs, of which there is at least one."""
    columns, references = [], []
    left_out = dict.fromkeys(("reference", "flagged", "cut_off", "low_elevation"), 0)
    for arc in map(with_cut_off, arcs):
        series, reference, start = arc.series, arc.reference, arc.start.timestamp()
        time = gpstime.gpst_to_unix_s(reference.epoch_gpst)
        site = (arc.site.lat, arc.site.lon) if arc.site else (np.nan, np.nan)
        angles = (reference.elevation, reference.azimuth, reference.ipp_lat, reference.ipp_lon)
        references.append((time, *angles, *site))
        times = start + np.array(series.offset)
        rows = np.array(
            [times, series.elevation, series.azimuth, series.ipp_lat, series.ipp_lon, series.dstec]
        )
        sound = np.ones(arc.count, bool)
        for reason, applies in (  # A row is counted under the first that applies.
            ("reference", np.abs(times - time) < 1e-3),
            ("flagged", np.array([flags not in ((), (CUT_OFF,)) for flags in series.flags])),
            ("cut_off", np.array([CUT_OFF in flags for flags in series.flags])),
            ("low_elevation", rows[1] < min_elevation),
        ):
            left_out[reason] += int((applies & sound).sum())
            sound &= ~applies
        columns.append(rows[:, sound])
    of_arc = np.repeat(np.arange(len(arcs)), [each.shape[1] for each in columns])
    at_reference = Rays(*np.array(references).T)
    time_s, elevation, azimuth, lat, lon, dstec = np.hstack(columns)
    site_lat, site_lon = at_reference.site_lat[of_arc], at_reference.site_lon[of_arc]
    rays = Rays(time_s, elevation, azimuth, lat, lon, site_lat, site_lon)
    return Observations(arcs[0].satellite, arcs[0].day, of_arc, rays, dstec, at_reference, left_out)


def model_of(gim: Gim, seen: Observations, wanted: Mask) -> Model:
    """The model of the wanted rows, on the map's own shell."""

    def slant_tec(rays: Rays, rows: Mask) -> tuple[Floats, Floats]:
        factor = mapping(rays.elevation[rows], EARTH_KM + gim.height_km)
        return factor * gim.vtec(rays.time[rows], *rays.pierce_points(gim.height_km, rows)), factor

    in_span = wanted & gim.covers(seen.rows.time) & gim.covers(seen.references.time)[seen.arc]
    stec, factor = slant_tec(seen.rows, in_span)
    stec_there, factor_there = slant_tec(seen.references, np.ones(len(seen.references.time), bool))
    dstec, slant = np.full((2, len(wanted)), np.nan)
    dstec[in_span] = stec - stec_there[seen.arc[in_span]]
    slant[in_span] = factor - factor_there[seen.arc[in_span]]
    return Model(dstec, slant, in_span)


def filled_in(model: Model | None, other: Model) -> Model:
    """The first model, and the other where the first has no value."""
    if model is None:
        return other
    lacks = np.isnan(model.dstec)
    return Model(
        np.where(lacks, other.dstec, model.dstec),
        np.where(lacks, other.slant, model.slant),
        model.in_span | other.in_span,
    )
