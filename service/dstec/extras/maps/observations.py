"""The rows of some arcs as columns, and what a map predicts for them."""

from datetime import date
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.extras.maps.gim import Gim
from dstec.extras.tables.column_table import ANGLES, REFERENCES, ColumnTable
from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.geometry import EARTH_KM, SHELL_HEIGHT_KM, mapping
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Mask
from dstec.formats.parsing.checks import CUT_OFF
from dstec.formats.parsing.names import FileName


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


class ScoredRows(Struct, frozen=True):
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


class ArcLabels(NamedTuple):
    """What each arc of some observations is called."""

    ids: list[str]
    site_names: list[str]  # Empty for a site that has no name.
    sites: list[str]  # Its name or its position, or else the arc's id.


def observations_in(
    name: FileName, table: ColumnTable, min_elevation: float
) -> tuple[ArcLabels, ScoredRows]:
    """Pick the rows to be scored from one day's table of records, which has at least one."""
    numbers, texts = table
    _, first, of_arc = np.unique(texts["arc"].codes, return_index=True, return_inverse=True)
    arcs, angles = table.take(first), [f"{each}_deg" for each in ANGLES]
    references = Rays(
        np.array(list(map(gpstime.to_unix_s, arcs.numbers["reference_epoch_gpst"].tolist()))),
        *(arcs.numbers[each] for each in (*REFERENCES, "site_lat_deg", "site_lon_deg")),
    )
    rows = np.array([numbers["time_utc"] / 1e6, *map(numbers.get, angles), numbers["dstec_tecu"]])
    ids, site_names, sites = (arcs.texts[each].cells() for each in ("arc", "site_name", "site"))
    labels = ArcLabels(ids, site_names, [site or arc for site, arc in zip(sites, ids, strict=True)])
    flags = texts["flags"]
    sound, left_out = np.ones(len(of_arc), bool), {}
    for reason, applies in (  # A row is counted under the first that applies.
        ("reference", np.abs(rows[0] - references.time[of_arc]) < 1e-3),
        ("flagged", flags.where(lambda words: words not in ("", CUT_OFF))),
        ("cut_off", flags.has_word(CUT_OFF)),
        ("low_elevation", rows[1] < min_elevation),
    ):
        left_out[reason] = int((applies & sound).sum())
        sound &= ~applies
    of_arc, (time_s, elevation, azimuth, lat, lon, dstec) = of_arc[sound], rows[:, sound]
    site_lat, site_lon = references.site_lat[of_arc], references.site_lon[of_arc]
    rays = Rays(time_s, elevation, azimuth, lat, lon, site_lat, site_lon)
    return labels, ScoredRows(name.satellite, name.day, of_arc, rays, dstec, references, left_out)


def model_of(gim: Gim, seen: ScoredRows, wanted: Mask) -> Model:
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
