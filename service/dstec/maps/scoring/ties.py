"""Whether the data can tell two neighbours in a ranking apart: a paired t-test over sites.

The rows of an arc share their errors, and so do the arcs of one site, since they cross the same
part of a map. Each site therefore counts as one observation, however many rows it has.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from dstec.maps.scoring.observations import Model, Observations
from dstec.maps.scoring.scores import Rivals, is_common, score_day
from dstec.maps.scoring.tally import coverage_of
from dstec.messages import Score
from dstec.parsing.arrays import Floats

_MIN_SITES = 5
_Z = 1.96  # Two-sided, at 5%.

# By satellite and the maps that cover the rows, then by site: the sums of the products of
# (1, measured, model, slant) with each other.
_Products = dict[tuple[str, frozenset[str]], dict[str, Floats]]


class SiteSums:
    """Each map's sums by site, from which its fitted residuals there follow."""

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
