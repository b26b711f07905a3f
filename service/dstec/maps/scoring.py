"""Scores of a map against arcs. Sums are kept for either sign, so the sign can be found last."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.ionosphere.geometry import Floats, mapping
from dstec.ionosphere.series import tied_to_reference
from dstec.maps.gim import Gim
from dstec.messages import Arc, Score, Statistics
from dstec.product import gpstime

LATITUDE_EDGES = (-90, -60, -20, 20, 60, 90)
ELEVATION_EDGES = (-10, 20, 30, 45, 60, 90)
# Errors along an arc go together, so the evidence for a sign is counted in arcs, not in rows.
_MIN_ARCS = 5
_MIN_CORRELATION = 0.3
_MIN_LEAD = 2.0  # Standard deviations, of a vote of the arcs against the toss of a coin.
_LEFT_OUT = ("reference", "flagged", "cut_off", "outside_span", "no_map_value")


class Observations(Struct, frozen=True):
    """The rows of some arcs of one satellite, as columns."""

    satellite: str
    arc: NDArray[np.intp]
    rows: Floats  # Unix seconds, elevation, latitude, longitude, dSTEC.
    references: Floats  # The first four of those, for each arc.
    left_out: NDArray[np.intp]  # An index into _LEFT_OUT, or -1.


def observations_of(arcs: Sequence[Arc]) -> Observations:
    rows, references, left_out = [], [], []
    for arc in arcs:
        series, reference, start = arc.series, arc.reference, arc.start.timestamp()
        time = gpstime.gpst_to_unix_s(reference.epoch_gpst)
        references.append((time, reference.elevation, reference.ipp_lat, reference.ipp_lon))
        times = start + np.array(series.offset)
        rows.append([times, series.elevation, series.ipp_lat, series.ipp_lon, series.dstec])
        reason = np.full(arc.count, _LEFT_OUT.index("cut_off"))
        tied = tied_to_reference(series, time - start)
        reason[tied.start : tied.stop] = -1
        reason[[bool(flags) for flags in series.flags]] = _LEFT_OUT.index("flagged")
        reason[np.abs(times - time) < 1e-3] = _LEFT_OUT.index("reference")
        left_out.append(reason)
    return Observations(
        satellite=arcs[0].satellite,
        arc=np.repeat(np.arange(len(arcs)), [arc.count for arc in arcs]),
        rows=np.hstack(rows),
        references=np.array(references).T,
        left_out=np.concatenate(left_out),
    )


class Tally:
    """Sums of 1, d, m, dd, mm and dm for each group, with d measured and m modelled."""

    def __init__(self) -> None:
        self.sums: dict[tuple[str, str], Floats] = {}
        self.left_out: Counter[str] = Counter()
        self.arcs = 0
        self.votes = 0  # Arcs that go with the model, less those that go against it.

    def merge(self, other: "Tally") -> None:
        for group, sums in other.sums.items():
            self.sums[group] = self.sums.get(group, 0.0) + sums
        self.left_out += other.left_out
        self.arcs += other.arcs
        self.votes += other.votes

    def total(self) -> Floats:
        groups = [sums for (by, _), sums in self.sums.items() if by == "satellite"]
        return np.sum(groups, axis=0) if groups else np.zeros(6)

    def detect_sign(self) -> int | None:
        *_, dd, mm, dm = self.total()
        if self.arcs < _MIN_ARCS or abs(dm) <= _MIN_CORRELATION * math.sqrt(dd * mm):
            return None
        sign = 1 if dm > 0 else -1
        return sign if sign * self.votes >= _MIN_LEAD * math.sqrt(self.arcs) else None


def tally_of(gim: Gim, seen: Observations) -> Tally:
    time, elevation, lat, lon, measured = seen.rows
    at_time, at_elevation, at_lat, at_lon = seen.references
    at_reference = mapping(at_elevation) * gim.vtec(at_time, at_lat, at_lon)
    model = mapping(elevation) * gim.vtec(time, lat, lon) - at_reference[seen.arc]
    reason = seen.left_out.copy()
    outside = ~(gim.covers(time) & gim.covers(at_time)[seen.arc])
    reason[(reason < 0) & outside] = _LEFT_OUT.index("outside_span")
    reason[(reason < 0) & np.isnan(model)] = _LEFT_OUT.index("no_map_value")

    tally, used = Tally(), reason < 0
    counts = np.bincount(reason[~used], minlength=len(_LEFT_OUT))
    tally.left_out = +Counter(dict(zip(_LEFT_OUT, counts.tolist(), strict=True)))
    if not used.any():
        return tally
    d, m = measured[used], model[used]
    terms = np.array([np.ones(len(d)), d, m, d * d, m * m, d * m])
    tally.sums["satellite", seen.satellite] = terms.sum(axis=1)
    for by, edges, values in (
        ("latitude", LATITUDE_EDGES, lat[used]),
        ("elevation", ELEVATION_EDGES, elevation[used]),
    ):
        band = np.digitize(values, edges[1:-1])
        for index, label in enumerate(band_labels(edges)):
            if (band == index).any():
                tally.sums[by, label] = terms[:, band == index].sum(axis=1)
    tally.arcs = len(np.unique(seen.arc[used]))
    tally.votes = int(np.sign(np.bincount(seen.arc[used], weights=d * m)).sum())
    return tally


def band_labels(edges: Sequence[int]) -> list[str]:
    return [f"{low} to {high}" for low, high in pairwise(edges)]


def score_of(
    name: str,
    span: tuple[float, float],
    tally: Tally,
    sign: int | None,
    sign_is_set: bool,
    simulated: bool,
) -> Score:
    """With no sign there are counts but no residuals, which would be a guess."""

    def group(by: str, order: Sequence[str]) -> dict[str, Statistics]:
        return {
            label: _statistics(tally.sums[by, label], sign)
            for label in order
            if (by, label) in tally.sums
        }

    overall = _statistics(tally.total(), sign)
    return Score(
        map=name,
        start=gpstime.utc(span[0]),
        end=gpstime.utc(span[1]),
        count=overall.count,
        arcs=tally.arcs,
        sign=sign,
        sign_source="set" if sign_is_set else "detected" if sign else "undetermined",
        bias=overall.bias,
        std=overall.std,
        rms=overall.rms,
        left_out=dict(tally.left_out),
        by_satellite=group("satellite", sorted(label for _, label in tally.sums)),
        by_latitude=group("latitude", band_labels(LATITUDE_EDGES)),
        by_elevation=group("elevation", band_labels(ELEVATION_EDGES)),
        simulated=simulated,
    )


def rank(score: Score) -> tuple[float, str]:
    return math.inf if score.rms is None else score.rms, score.map


def _statistics(sums: Floats, sign: int | None) -> Statistics:
    count, d, m, dd, mm, dm = sums.tolist()
    if not count or not sign:
        return Statistics(round(count), None, None, None)
    bias, square = (sign * d - m) / count, max(0.0, (dd + mm - 2 * sign * dm) / count)
    std = math.sqrt(max(0.0, square - bias * bias))
    return Statistics(round(count), round(bias, 4), round(std, 4), round(math.sqrt(square), 4))
