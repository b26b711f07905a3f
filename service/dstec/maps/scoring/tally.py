"""Sums over rows, and the fit that is made from them. They take the same room for a day or a year.

Sums are kept for either sign of dSTEC and for each set of maps that covers a row. So the sign,
and which maps are compared, can both be settled last.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from dstec.maps.scoring.observations import Model, Observations
from dstec.messages import Fit
from dstec.parsing.blocks import Floats, Mask

LATITUDE_EDGES = (-90, -60, -20, 20, 60, 90)
ELEVATION_EDGES = (-10, 20, 30, 45, 60, 90)
# Errors along an arc go together, so the evidence for a sign is counted in arcs, not in rows.
_MIN_ARCS = 5
_MIN_CORRELATION = 0.3
_MIN_LEAD = 2.0  # Standard deviations, of a vote of the arcs against the toss of a coin.

MIN_ARCS = 5
MIN_ROWS = 50
_FLAT = 1e-9  # With a smaller share of structure than this, a map is flat but for rounding.


class RowGroup(NamedTuple):
    """The rows of one satellite's day that exactly these maps cover."""

    day: date
    satellite: str
    covered_by: frozenset[str]


class Tally:
    """The sums of one map or series."""

    def __init__(self) -> None:
        # Of 1, d, m, dd, mm and dm for each group, with d measured and m modelled.
        self.sums: dict[tuple[str, str], Floats] = {}
        self.fit_sums: dict[RowGroup, Floats] = {}
        self.in_span = 0
        self.arcs = 0
        self.votes = 0  # Arcs that go with the model, less those that go against it.

    def merge(self, other: "Tally") -> None:
        """Add the sums of further rows."""
        for group, sums in other.sums.items():
            self.sums[group] = self.sums.get(group, 0.0) + sums
        for rows, sums in other.fit_sums.items():
            self.fit_sums[rows] = self.fit_sums.get(rows, 0.0) + sums
        self.in_span += other.in_span
        self.arcs += other.arcs
        self.votes += other.votes

    def total(self) -> Floats:
        groups = [sums for (by, _), sums in self.sums.items() if by == "satellite"]
        return np.sum(groups, axis=0) if groups else np.zeros(6)

    def detect_sign(self) -> int | None:
        """The sign that makes dSTEC follow the model, or None with too little evidence."""
        *_, dd, mm, dm = self.total()
        if self.arcs < _MIN_ARCS or abs(dm) <= _MIN_CORRELATION * math.sqrt(dd * mm):
            return None
        sign = 1 if dm > 0 else -1
        return sign if sign * self.votes >= _MIN_LEAD * math.sqrt(self.arcs) else None


class Tallies:
    """The sums of several maps, against the same rows."""

    def __init__(self) -> None:
        self.of: defaultdict[str, Tally] = defaultdict(Tally)
        self.rows = 0
        self.left_out: Counter[str] = Counter()  # Whatever the map.

    def merge(self, other: "Tallies") -> None:
        """Add the sums of further rows."""
        for name, tally in other.of.items():
            self.of[name].merge(tally)
        self.rows += other.rows
        self.left_out += other.left_out

    def detect_sign(self) -> int | None:
        """The sign of dSTEC, which the maps with clear evidence settle for all."""
        votes = sum(abs(each.votes) * (each.detect_sign() or 0) for each in self.of.values())
        return None if not votes else 1 if votes > 0 else -1


def band_labels(edges: Sequence[int]) -> list[str]:
    return [f"{low} to {high}" for low, high in pairwise(edges)]


def coverage_of(models: Mapping[str, Model]) -> dict[frozenset[str], Mask]:
    """The rows, grouped by the maps that have a value for them."""
    if not models:
        return {}
    covered = {name: ~np.isnan(model.dstec) for name, model in models.items()}
    groups = {frozenset[str](): np.logical_or.reduce(list(covered.values()))}
    for name, mask in covered.items():
        groups = {
            names: part
            for before, rows in groups.items()
            for names, part in ((before | {name}, rows & mask), (before, rows & ~mask))
            if part.any()
        }
    return groups


def tallies_of(seen: Observations, models: Mapping[str, Model]) -> Tallies:
    """Sum one file's rows against each map's model."""
    tallies = Tallies()
    tallies.rows, tallies.left_out = len(seen.dstec), Counter(seen.left_out)
    coverage = coverage_of(models)
    # An arc is counted once, at one of its rows that the most maps cover.
    stands_for_arc, counted = np.zeros(len(seen.dstec)), np.zeros(len(seen.references.time), bool)
    for names in sorted(coverage, key=lambda names: (-len(names), sorted(names))):
        rows = np.flatnonzero(coverage[names] & ~counted[seen.arc])
        arcs, first = np.unique(seen.arc[rows], return_index=True)
        stands_for_arc[rows[first]], counted[arcs] = 1, True
    for name, model in models.items():
        tally = tallies.of[name] = _plain_tally(seen, model)
        terms = terms_of(seen.dstec, model.dstec, model.slant, stands_for_arc)
        for names, mask in coverage.items():
            if name in names:
                tally.fit_sums[RowGroup(seen.day, seen.satellite, names)] = terms[:, mask].sum(
                    axis=1
                )
    return tallies


def _plain_tally(seen: Observations, model: Model) -> Tally:
    """The sums for plain residuals, by satellite, latitude and elevation."""
    tally, used = Tally(), ~np.isnan(model.dstec)
    tally.in_span = int(model.in_span.sum())
    if not used.any():
        return tally
    d, m = seen.dstec[used], model.dstec[used]
    terms = np.array([np.ones(len(d)), d, m, d * d, m * m, d * m])
    tally.sums["satellite", seen.satellite] = terms.sum(axis=1)
    for by, edges, values in (
        ("latitude", LATITUDE_EDGES, seen.rows.ipp_lat[used]),
        ("elevation", ELEVATION_EDGES, seen.rows.elevation[used]),
    ):
        band = np.digitize(values, edges[1:-1])
        for index, label in enumerate(band_labels(edges)):
            if (band == index).any():
                tally.sums[by, label] = terms[:, band == index].sum(axis=1)
    tally.arcs = len(np.unique(seen.arc[used]))
    tally.votes = int(np.sign(np.bincount(seen.arc[used], weights=d * m)).sum())
    return tally


class Fitted(Struct, frozen=True):
    """The fits of all satellites that have enough data."""

    fits: dict[str, Fit]
    count: int
    rms: float | None
    skill: float | None


def terms_of(measured: Floats, model: Floats, slant: Floats, stands_for_arc: Floats) -> Floats:
    """Eight terms for each row. Their sums can be added across files, and serve either sign."""
    d, m, g = measured, model, slant
    return np.array([np.ones(len(d)), stands_for_arc, d * d, m * m, g * g, d * m, d * g, m * g])


def fit(sums_by_satellite: Mapping[str, Floats], sign: int | None) -> Fitted:
    """Fit sign * dSTEC = scale * model + offset * (M(e) - M(e_ref)) for each satellite.

    The scale and the offset take up what a map's level does, and what the satellite's height does.
    What is left is the map's error in structure.
    """
    fits, rows, left, flat = {}, 0, 0.0, 0.0
    for satellite, sums in sorted(sums_by_satellite.items()):
        count, arcs, dd, mm, gg, dm, dg, mg = sums.tolist()
        if count < MIN_ROWS or arcs < MIN_ARCS or gg <= 0:
            continue
        # Take the flat ionosphere out of both sides. What remains of the model is its structure.
        own_flat = max(0.0, dd - dg * dg / gg)
        structure, shared = mm - mg * mg / gg, dm - dg * mg / gg
        scale = shared / structure if structure > _FLAT * mm else 0.0
        offset = (dg - scale * mg) / gg
        own_left = max(0.0, own_flat - scale * shared)
        fits[satellite] = Fit(
            round(count),
            round(sign * scale, 4) + 0.0 if sign else None,
            round(sign * offset, 4) + 0.0 if sign else None,
            *rms_and_skill(count, own_left, own_flat),
        )
        rows, left, flat = rows + round(count), left + own_left, flat + own_flat
    return (
        Fitted(fits, rows, *rms_and_skill(rows, left, flat)) if fits else Fitted({}, 0, None, None)
    )


def rms_and_skill(count: float, left: float, flat: float) -> tuple[float, float]:
    """From the sums of squares that a fit leaves, and that a flat ionosphere does."""
    return round(math.sqrt(left / count), 4), round(1 - math.sqrt(left / flat), 4) if flat else 0.0
