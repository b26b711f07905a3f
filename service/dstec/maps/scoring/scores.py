"""Scores of maps that are compared with each other, singly or by series, and their ties."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from itertools import combinations, pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.maps.catalogue import COMBINED, Map, day_of, overlap
from dstec.maps.ionex.gim import Gim
from dstec.maps.scoring.observations import Model, Observations, filled_in, model_of
from dstec.maps.scoring.tally import (
    ELEVATION_EDGES,
    LATITUDE_EDGES,
    MIN_ARCS,
    MIN_ROWS,
    Fitted,
    RowGroup,
    Tallies,
    band_labels,
    coverage_of,
    fit,
)
from dstec.messages import DayScore, Score, Statistics
from dstec.parsing import gpstime
from dstec.parsing.blocks import Floats, Mask
from dstec.parsing.names import CAS
from dstec.wording import counted

# A row is common if, for each of these sets of names, one of the set covers it.
Rivals = list[set[str]]

_MIN_SITES = 5
_Z = 1.96  # Two-sided, at 5%.

# By satellite and the maps that cover the rows, then by site: the sums of the products of
# (1, measured, model, slant) with each other.
_Products = dict[tuple[str, frozenset[str]], dict[str, Floats]]


class MapComparison(Struct, frozen=True):
    """Which maps are scored, and how."""

    maps: Sequence[Map]
    min_elevation: float
    sign: int = 0  # 0 to have it detected.
    by_series: bool = False

    def name_of(self, each: Map) -> str:
        return each.series if self.by_series else each.name

    def models(self, seen: Observations, gim_of: Callable[[Map], Gim]) -> dict[str, Model]:
        """The model of each map or series that has any of these rows in its span."""
        models: dict[str, Model] = {}
        for each, rows in self._answering(seen.rows.time):
            name = self.name_of(each)
            models[name] = filled_in(models.get(name), model_of(gim_of(each), seen, rows))
        return models

    def scores(self, tallies: Tallies, simulated: bool, producer: str = CAS) -> list[Score]:
        """Score every map or series, best first. Single maps are ranked within their day."""
        sign = self.sign or tallies.detect_sign()
        groups: dict[str, list[Map]] = defaultdict(list)
        for each in self.maps:
            groups[self.name_of(each)].append(each)
        rivals = self.rivals(tallies)
        scores = [
            self._score(name, maps, tallies, rivals[name], sign, simulated, producer)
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

    def _score(
        self,
        name: str,
        maps: list[Map],
        tallies: Tallies,
        rivals: Rivals,
        sign: int | None,
        simulated: bool,
        producer: str,
    ) -> Score:
        """Make one score. With no sign it has counts but no residuals, which would be a guess."""
        tally = tallies.of[name]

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
        fitted = _fit_common(tally.fit_sums.items(), rivals, sign)
        problem = None
        if not fitted.fits:
            alone = _fit_common(tally.fit_sums.items(), [], sign)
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
            by_satellite=group("satellite", sorted(label for _, label in tally.sums)),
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
            simulated=simulated,
            producer=producer,
        )

    def _by_day(self, name: str, tallies: Tallies) -> list[DayScore]:
        """Fit a series day by day, each on the rows that all series of that day cover."""
        days: dict[date, list[tuple[RowGroup, Floats]]] = defaultdict(list)
        for rows, sums in tallies.of[name].fit_sums.items():
            days[rows.day].append((rows, sums))
        present: dict[date, set[str]] = defaultdict(set)
        for each in self.maps:
            present[each.day].add(each.series)
        table = []
        for day, own in sorted(days.items()):
            covering = frozenset[str]().union(*(rows.covered_by for rows, _ in own))
            rivals = covering & present[day] if name in present[day] else covering
            fitted = _fit_common(own, [{each} for each in rivals], None)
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
    needed = f"a fit needs {MIN_ARCS} arcs and {MIN_ROWS} rows of one satellite"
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


def _fit_common(
    parts: Iterable[tuple[RowGroup, Floats]], rivals: Rivals, sign: int | None
) -> Fitted:
    """Fit on the rows that all the compared maps cover."""
    by_satellite: dict[str, Floats] = defaultdict(lambda: np.zeros(1))
    for rows, sums in parts:
        if is_common(rows.covered_by, rivals):
            by_satellite[rows.satellite] = by_satellite[rows.satellite] + sums
    return fit(by_satellite, sign)


def _statistics(sums: Floats, sign: int | None) -> Statistics:
    """Count, bias, standard deviation and RMS from sums over rows."""
    count, d, m, dd, mm, dm = sums.tolist()
    if not count or not sign:
        return Statistics(round(count), None, None, None)
    bias, square = (sign * d - m) / count, max(0.0, (dd + mm - 2 * sign * dm) / count)
    std = math.sqrt(max(0.0, square - bias * bias))
    return Statistics(round(count), round(bias, 4), round(std, 4), round(math.sqrt(square), 4))


class SiteSums:
    """Each map's sums by site, from which its fitted residuals there follow.

    They show whether the data can tell two neighbours in a ranking apart, by a paired t-test. The
    rows of an arc share their errors, and so do the arcs of one site, since they cross the same
    part of a map. Each site therefore counts as one observation, however many rows it has.
    """

    def __init__(self) -> None:
        self._of: defaultdict[str, _Products] = defaultdict(dict)

    def add(self, seen: Observations, sites: Sequence[str], models: Mapping[str, Model]) -> None:
        """Add one file's rows. `sites` has the site of each arc."""
        labels, of_arc = np.unique(sites, return_inverse=True)
        site_of_row = of_arc[seen.arc]
        for names, covered in coverage_of(models).items():
            for site in np.unique(site_of_row[covered]):
                rows, label = np.flatnonzero(covered & (site_of_row == site)), str(labels[site])
                for name in names:
                    model = models[name]
                    terms = np.array(
                        [np.ones(len(rows)), seen.dstec[rows], model.dstec[rows], model.slant[rows]]
                    )
                    sums = self._of[name].setdefault((seen.satellite, names), {})
                    sums[label] = sums.get(label, 0.0) + terms @ terms.T

    def with_ties(
        self, scores: Sequence[Score], rivals: Mapping[str, Rivals], by_series: bool
    ) -> list[Score]:
        """Ranked scores, each with `tied_with_next` set if it has a fitted neighbour below it."""
        tied = {}
        for one, other in pairwise(scores):
            if one.fits and other.fits and (by_series or score_day(one) == score_day(other)):
                ours = self._squares(one, other, rivals[one.map])
                theirs = self._squares(other, one, rivals[one.map])
                sites = sorted(ours.keys() & theirs.keys())
                counts = np.array([ours[site][0] for site in sites])
                gains = np.array([theirs[site][1] - ours[site][1] for site in sites])
                tied[one.map] = one.fitted_rms == other.fitted_rms or not is_gain(gains, counts)
        return [replace(each, tied_with_next=tied.get(each.map)) for each in scores]

    def _squares(self, score: Score, other: Score, rivals: Rivals) -> dict[str, Floats]:
        """By site, the count and the sum of squares of fitted residuals that both maps have."""
        found: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
        for satellite in score.fits.keys() & other.fits.keys():
            parts = [
                (site, sums)
                for (own, names), by_site in self._of[score.map].items()
                if own == satellite and other.map in names and is_common(names, rivals)
                for site, sums in by_site.items()
            ]
            total = sum((sums for _, sums in parts), np.zeros((4, 4)))
            scale, offset = np.linalg.lstsq(total[2:, 2:], total[2:, 1], rcond=1e-12)[0]
            residual = np.array([0, 1, -scale, -offset])
            for site, sums in parts:
                found[site] += (sums[0, 0], residual @ sums @ residual)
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
