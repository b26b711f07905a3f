"""Scoring maps against each other: sums over rows, the fit to them, the ranking and its ties.

The sums take the same room for a day or a year. They are kept for either sign of dSTEC and for
each set of maps that covers a row. So the sign, and which maps are compared, can be settled last.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from itertools import combinations, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.base.wording import counted
from dstec.extras.maps.catalogue import COMBINED, Map, day_of, overlap
from dstec.extras.maps.gim import Gim
from dstec.extras.maps.observations import Model, ScoredRows, filled_in, model_of
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Mask
from dstec.formats.parsing.names import Provenance
from dstec.messages import DayScore, Fit, Score, Statistics

LATITUDE_EDGES = (-90, -60, -20, 20, 60, 90)
ELEVATION_EDGES = (-10, 20, 30, 45, 60, 90)
# Errors along an arc go together, so the evidence for a sign is counted in arcs, not in rows.
_MIN_VOTES = 5
_MIN_CORRELATION = 0.3
_MIN_LEAD = 2.0  # Standard deviations, of a vote of the arcs against the toss of a coin.

_MIN_ARCS = 5
_MIN_ROWS = 50
_FLAT = 1e-9  # With a smaller share of structure than this, a map is flat but for rounding.

# A row is common if, for each of these sets of names, one of the set covers it.
Rivals = list[set[str]]

_MIN_SITES = 5
_Z = 1.96  # Two-sided, at 5%.

# Each sum is a matrix: of the products, over some rows, of these terms with each other. They are
# 1, measured dSTEC, its model, the slant, and 1 for just one row of each arc.
_ONE, _MEASURED, _MODEL, _SLANT, _ARC = range(5)


class RowGroup(NamedTuple):
    """The rows of one satellite's day that exactly these maps cover."""

    day: date
    satellite: str
    covered_by: frozenset[str]


class SiteGroup(NamedTuple):
    """The rows of one satellite and site that exactly these maps cover."""

    site: str
    satellite: str
    covered_by: frozenset[str]


G = TypeVar("G", RowGroup, SiteGroup)


class Tally:
    """The sums of one map or series."""

    def __init__(self) -> None:
        # By RowGroup, by SiteGroup, and by pairs such as ("satellite", "JA3").
        self.sums = defaultdict[tuple[object, ...], Floats](lambda: np.zeros((5, 5)))
        self.in_span = 0
        self.arcs = 0
        self.votes = 0  # Arcs that go with the model, less those that go against it.

    def merge(self, other: "Tally") -> None:
        """Add the sums of further rows."""
        for group, sums in other.sums.items():
            self.sums[group] += sums
        self.in_span += other.in_span
        self.arcs += other.arcs
        self.votes += other.votes

    def by(self, kind: type[G]) -> list[tuple[G, Floats]]:
        return [(group, sums) for group, sums in self.sums.items() if isinstance(group, kind)]

    def total(self) -> Floats:
        return sum((sums for _, sums in self.by(RowGroup)), np.zeros((5, 5)))

    def detect_sign(self) -> int | None:
        """The sign that makes dSTEC follow the model, or None with too little evidence."""
        (dd, dm), (_, mm) = self.total()[_MEASURED:_SLANT, _MEASURED:_SLANT]
        if self.arcs < _MIN_VOTES or abs(dm) <= _MIN_CORRELATION * math.sqrt(dd * mm):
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


def tallies_of(seen: ScoredRows, models: Mapping[str, Model], sites: Sequence[str] = ()) -> Tallies:
    """Sum one file's rows against each map's model. `sites` has each arc's, for finding ties."""
    tallies = Tallies()
    tallies.rows, tallies.left_out = len(seen.dstec), Counter(seen.left_out)
    coverage = coverage_of(models)
    # An arc is counted once, at one of its rows that the most maps cover.
    stands_for_arc, counted = np.zeros(len(seen.dstec)), np.zeros(len(seen.references.time), bool)
    for names in sorted(coverage, key=lambda names: (-len(names), sorted(names))):
        rows = np.flatnonzero(coverage[names] & ~counted[seen.arc])
        arcs, first = np.unique(seen.arc[rows], return_index=True)
        stands_for_arc[rows[first]], counted[arcs] = 1, True
    groups: dict[tuple[object, ...], Mask] = {("satellite", seen.satellite): seen.arc >= 0}
    for by, edges, values in (
        ("latitude", LATITUDE_EDGES, seen.rows.ipp_lat),
        ("elevation", ELEVATION_EDGES, seen.rows.elevation),
    ):
        band = np.digitize(values, edges[1:-1])
        groups |= {(by, label): band == index for index, label in enumerate(band_labels(edges))}
    for names, mask in coverage.items():
        groups[RowGroup(seen.day, seen.satellite, names)] = mask
        for site in set(sites):
            groups[SiteGroup(site, seen.satellite, names)] = mask & np.equal(sites, site)[seen.arc]
    for name, model in models.items():
        tally, used = tallies.of[name], ~np.isnan(model.dstec)
        terms = np.array([used, seen.dstec, model.dstec, model.slant, stands_for_arc])
        for group, mask in groups.items():
            if (own := terms[:, mask & used]).size:
                tally.sums[group] = own @ own.T
        tally.in_span, tally.arcs = int(model.in_span.sum()), len(np.unique(seen.arc[used]))
        agreement = np.bincount(seen.arc[used], weights=(seen.dstec * model.dstec)[used])
        tally.votes = int(np.sign(agreement).sum())
    return tallies


class Fitted(Struct, frozen=True):
    """The fits of all satellites that have enough data."""

    fits: dict[str, Fit]
    count: int
    rms: float | None
    skill: float | None


def _fit(parts: Iterable[tuple[RowGroup, Floats]], rivals: Rivals, sign: int | None) -> Fitted:
    """Fit sign * dSTEC = scale * model + offset * (M(e) - M(e_ref)) for each satellite.

    It takes the rows that all the rivals cover. The scale and the offset take up what a map's level
    does, and what the satellite's height does. What is left is the map's error in structure.
    """
    by_satellite: dict[str, Floats] = defaultdict(lambda: np.zeros(1))
    for group, sums in parts:
        if is_common(group.covered_by, rivals):
            by_satellite[group.satellite] = by_satellite[group.satellite] + sums
    fits, rows, left, flat = {}, 0, 0.0, 0.0
    for satellite, sums in sorted(by_satellite.items()):
        count, arcs = sums[_ONE, [_ONE, _ARC]].tolist()
        (dd, dm, dg), (_, mm, mg), (*_, gg) = sums[_MEASURED:_ARC, _MEASURED:_ARC].tolist()
        if count < _MIN_ROWS or arcs < _MIN_ARCS or gg <= 0:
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


class MapComparison(Struct, frozen=True):
    """Which maps are scored, and how."""

    maps: Sequence[Map]
    min_elevation: float
    sign: int = 0  # 0 to have it detected.
    by_series: bool = False

    def name_of(self, each: Map) -> str:
        return each.series if self.by_series else each.name

    def models(self, seen: ScoredRows, gim_of: Callable[[Map], Gim]) -> dict[str, Model]:
        """The model of each map or series that has any of these rows in its span."""
        models: dict[str, Model] = {}
        for each, rows in self._answering(seen.rows.time):
            name = self.name_of(each)
            models[name] = filled_in(models.get(name), model_of(gim_of(each), seen, rows))
        return models

    def scores(self, tallies: Tallies, provenance: Provenance) -> list[Score]:
        """Score every map or series, best first. Single maps are ranked within their day."""
        sign = self.sign or tallies.detect_sign()
        groups: dict[str, list[Map]] = defaultdict(list)
        for each in self.maps:
            groups[self.name_of(each)].append(each)
        rivals = self.rivals(tallies)
        scores = [
            replace(self._score(maps, tallies, rivals[name], sign), **provenance._asdict())
            for name, maps in groups.items()
        ]
        if self.by_series:
            return sorted(scores, key=rank)
        return sorted(scores, key=lambda each: (not each.count, score_day(each), rank(each)))

    def rivals(self, tallies: Tallies) -> dict[str, Rivals]:
        """Whom each is compared with: every series, or the maps of its day.

        One that covers no row limits nobody. Nor does the combined map, so that the scores of its
        inputs do not depend on it. Maps of one series that follow each other stand as one.
        """
        fields: dict[date | None, dict[str, list[Map]]] = defaultdict(lambda: defaultdict(list))
        for each in self.maps:
            if tallies.of[self.name_of(each)].arcs and each.series != COMBINED:
                fields[None if self.by_series else each.day][each.series].append(each)
        rivals: dict[date | None, Rivals] = defaultdict(list)
        for day, by_series in fields.items():
            for maps in by_series.values():
                names = {self.name_of(each) for each in maps}
                apart = len(names) > 1 and any(
                    overlap(one.span, other.span) for one, other in combinations(maps, 2)
                )
                rivals[day] += [{name} for name in names] if apart else [names]
        return {
            self.name_of(each): rivals[None if self.by_series else each.day] for each in self.maps
        }

    def _answering(self, time: Floats) -> Iterator[tuple[Map, Mask]]:
        """Each map with the rows in its span. The longest, a file's latest version, is first."""
        first, last = time.min(initial=math.inf), time.max(initial=-math.inf)
        near = [each for each in self.maps if each.span[0] <= last and each.until >= first]
        for each in sorted(near, key=lambda each: each.span[0] - each.span[1]):
            rows = (time >= each.span[0]) & ((time <= each.span[1]) | (time < each.until))
            if rows.any():
                yield each, rows

    def _score(self, maps: list[Map], tallies: Tallies, rivals: Rivals, sign: int | None) -> Score:
        """Make one score. With no sign it has counts but no residuals, which would be a guess."""
        tally = tallies.of[name := self.name_of(maps[0])]

        def group(by: str, order: Sequence[str]) -> dict[str, Statistics]:
            return {
                label: _statistics(tally.sums[by, label], sign)
                for label in order
                if (by, label) in tally.sums
            }

        overall = _statistics(tally.total(), sign)
        left_out = tallies.left_out + Counter(
            outside_span=tallies.rows - tally.in_span, no_map_value=tally.in_span - overall.count
        )
        fitted = _fit(tally.by(RowGroup), rivals, sign)
        problem = None
        if not fitted.fits:
            alone = _fit(tally.by(RowGroup), [], sign)
            problem = "too_little_in_common" if alone.fits else "too_little_data"
        return Score(
            map=name,
            start=gpstime.utc(min(each.span[0] for each in maps)),
            end=gpstime.utc(max(each.span[1] for each in maps)),
            count=overall.count,
            arcs=tally.arcs,
            sign=sign,
            sign_source="set" if self.sign else "detected" if sign else "undetermined",
            bias=overall.bias,
            std=overall.std,
            rms=overall.rms,
            left_out=dict(sorted(left_out.items())),
            by_satellite=group("satellite", sorted({it.satellite for it, _ in tally.by(RowGroup)})),
            by_latitude=group("latitude", band_labels(LATITUDE_EDGES)),
            by_elevation=group("elevation", band_labels(ELEVATION_EDGES)),
            series=maps[-1].series,
            shell_height=maps[-1].height_km,
            min_elevation=self.min_elevation,
            fitted_count=fitted.count,
            fitted_rms=fitted.rms,
            skill=fitted.skill,
            fits=fitted.fits,
            fit_problem=problem,
            by_day=self._by_day(name, tallies) if self.by_series else [],
        )

    def _by_day(self, name: str, tallies: Tallies) -> list[DayScore]:
        """Fit a series day by day, each on the rows that all series of that day cover."""
        days: dict[date, list[tuple[RowGroup, Floats]]] = defaultdict(list)
        for rows, sums in tallies.of[name].by(RowGroup):
            days[rows.day].append((rows, sums))
        present: dict[date, set[str]] = defaultdict(set)
        for each in self.maps:
            present[each.day].add(each.series)
        table = []
        for day, own in sorted(days.items()):
            covering = frozenset[str]().union(*(rows.covered_by for rows, _ in own))
            rivals = covering & present[day] if name in present[day] else covering
            fitted = _fit(own, [{each} for each in rivals], None)
            if fitted.fits or name in present[day]:
                table.append(DayScore(day, fitted.count, fitted.rms, fitted.skill))
        return table


def is_common(covered_by: frozenset[str], rivals: Rivals) -> bool:
    return all(names & covered_by for names in rivals)


def score_day(score: Score) -> date:
    return day_of((score.start.timestamp(), score.end.timestamp()))


def rank(score: Score) -> tuple[float, float, str]:
    """Sort key: by fitted RMS, and by plain RMS among those that could not be fitted."""
    fitted, plain = (math.inf if each is None else each for each in (score.fitted_rms, score.rms))
    return fitted, plain, score.map


def places_of(scores: Sequence[Score], by_series: bool) -> list[int | None]:
    """The place of each of some ranked scores, from 1 in each day. None if it has no fit."""
    taken: Counter[object] = Counter()
    places = []
    for each in scores:
        taken[field := by_series or score_day(each)] += 1
        places.append(None if each.fitted_rms is None else taken[field])
    return places


def is_inverted(score: Score) -> bool:
    """Whether a map fits only with a negative scale, being high where it should be low."""
    return sum(each.count * (each.scale or 0) for each in score.fits.values()) < 0


def doubts_about(scores: Sequence[Score]) -> Iterator[str]:
    """Sentences on maps with few rows or no fit, and on a sign that is wrong or unknown."""
    needed = f"a fit needs {_MIN_ARCS} arcs and {_MIN_ROWS} rows of one satellite"
    for each in scores:
        if not each.count:
            yield (
                f"{each.map}: no row could be scored; it covers {each.start:%F %R} to "
                f"{each.end:%F %R} UTC. Rows left out: {rows_left_out(each)}"
            )
        elif each.fit_problem == "too_little_in_common":
            yield f"{each.map}: too little data to fit, in common with the other maps; {needed}"
        elif each.fit_problem:
            yield f"{each.map}: too little data to fit; {needed}"
        elif each.fitted_count < each.count / 2:
            yield (
                f"{each.map}: only {each.fitted_count:,} of its {each.count:,} rows are fitted, "
                "since the fit takes those that all the compared maps cover"
            )
        if is_inverted(each):
            yield f"{each.map}: its fitted scale is negative, so the map or --sign is wrong"
    if scores[0].sign is None and (arcs := max(each.arcs for each in scores)):
        yield (
            f"too little evidence for the sign of dSTEC in {counted(arcs, 'arc')}: "
            "give more data, or set --sign (CAS's is very probably -1)"
        )


def rows_left_out(score: Score) -> str:
    return ", ".join(f"{reason} {count:,}" for reason, count in score.left_out.items()) or "none"


def _statistics(sums: Floats, sign: int | None) -> Statistics:
    """Count, bias, standard deviation and RMS from sums over rows."""
    (count, d, m), (_, dd, dm), (*_, mm) = sums[:_SLANT, :_SLANT].tolist()
    if not count or not sign:
        return Statistics(round(count), None, None, None)
    bias, square = (sign * d - m) / count, max(0.0, (dd + mm - 2 * sign * dm) / count)
    std = math.sqrt(max(0.0, square - bias * bias))
    return Statistics(round(count), round(bias, 4), round(std, 4), round(math.sqrt(square), 4))


def with_ties(scores: Sequence[Score], tallies: Tallies, comparison: MapComparison) -> list[Score]:
    """Ranked scores, each with `tied_with_next` set if it has a fitted neighbour below it.

    A paired t-test shows whether the data can tell two neighbours apart. The rows of an arc share
    their errors, and so do the arcs of one site, since they cross the same part of a map. Each site
    therefore counts as one observation, however many rows it has.
    """
    tied, rivals = {}, comparison.rivals(tallies)
    for one, other in pairwise(scores):
        if one.fits and other.fits and (comparison.by_series or score_day(one) == score_day(other)):
            ours = _squares(tallies, one, other, rivals[one.map])
            theirs = _squares(tallies, other, one, rivals[one.map])
            sites = sorted(ours.keys() & theirs.keys())
            counts = np.array([ours[site][0] for site in sites])
            gains = np.array([theirs[site][1] - ours[site][1] for site in sites])
            tied[one.map] = one.fitted_rms == other.fitted_rms or not is_gain(gains, counts)
    return [replace(each, tied_with_next=tied.get(each.map)) for each in scores]


def _squares(tallies: Tallies, score: Score, other: Score, rivals: Rivals) -> dict[str, Floats]:
    """By site, the count and the sum of squares of fitted residuals that both maps have."""
    found: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
    for satellite in score.fits.keys() & other.fits.keys():
        parts = [
            (site, sums)
            for (site, own, names), sums in tallies.of[score.map].by(SiteGroup)
            if own == satellite and other.map in names and is_common(names, rivals)
        ]
        total = sum((sums for _, sums in parts), np.zeros((5, 5)))[_MODEL:_ARC]
        scale, offset = np.linalg.lstsq(total[:, _MODEL:_ARC], total[:, _MEASURED], rcond=1e-12)[0]
        residual = np.array([0, 1, -scale, -offset, 0])
        for site, sums in parts:
            found[site] += (sums[_ONE, _ONE], residual @ sums @ residual)
    return found


def is_gain(gains: Floats, counts: Floats) -> bool:
    """Whether the mean gain per row is significantly above 0, given each site's sum and rows."""
    sites = len(gains)
    if sites < _MIN_SITES:
        return False
    scatter = gains - counts * gains.sum() / counts.sum()
    error = math.sqrt(sites / (sites - 1) * (scatter @ scatter))
    return bool(gains.sum() > _student(sites - 1) * error)


def _student(freedom: int) -> float:
    """Student's t in place of _Z, by the Cornish-Fisher series. Within 1% from 4 degrees."""
    first, second = (_Z**3 + _Z) / 4, (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96
    return _Z + first / freedom + second / freedom**2
