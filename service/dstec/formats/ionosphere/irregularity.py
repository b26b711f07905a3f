"""The rate of TEC along an arc: its mean, ROTI and irregularity, in TECU/min.

Irregularity is the scatter of the rate about a local quadratic. No rate is taken across a jump.
All the arcs of a table are worked out together, and no arc's answer depends on the others.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dstec.formats.parsing.arc import Table
from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.checks import INNER_GAP_S
from dstec.formats.parsing.gpstime import SECOND
from dstec.messages import Arc

RATE_STEP = 10 * SECOND
RATE_SLACK = SECOND // 2
MIN_RATES = 6
APART = 2**38  # Microseconds, more than any arc lasts. It keeps arcs apart on one time axis.

MIN_ELEVATION_DEG = 10.0  # Lower down, real arcs have phase breaks too small to be flagged.

_WINDOW_RATES = 9  # They span 90 s.
_REACH = _WINDOW_RATES * RATE_STEP // 2 + RATE_SLACK
# An orthonormal basis of what a quadratic leaves of an evenly spaced window.
_BEYOND_QUADRATIC = np.linalg.qr(np.vander(np.arange(_WINDOW_RATES), 3), "complete").Q.T[3:]


def a_step_later(times: Integers) -> tuple[Integers, Mask]:
    """For each time, the index of the one that is 10 s later, and whether there is one."""
    later = times.searchsorted(times + (RATE_STEP - RATE_SLACK)).clip(max=len(times) - 1)
    return later, np.abs(times.take(later) - times - RATE_STEP) <= RATE_SLACK


def rates_of_tec(table: Table) -> list[tuple[float, float] | tuple[None, None]]:
    """Each arc's mean and standard deviation (ROTI) in TECU/min, of successive 10 s differences."""
    since_start = table.since_start
    later, found = a_step_later(since_start + table.arc * APART)
    # At an inner gap, a lost sample or the end of an arc, the grid starts again from the next row.
    following = np.where(found, later, np.arange(1, len(later) + 1)).tolist()
    grid, row = [], 0
    while row < len(following):
        grid.append(row)
        row = following[row]
    starts = np.array(grid, np.int64)
    ends = later[starts]
    # The other flags doubt a row's angles, which the rate does not use.
    mismatch, jumps = table.flagged("dstec_mismatch"), table.flagged("stec_jump").cumsum()
    sound = found[starts] & ~mismatch[starts] & ~mismatch[ends] & (jumps[starts] == jumps[ends])
    starts, ends, seconds = starts[sound], ends[sound], since_start / SECOND
    rates = (table.stec[ends] - table.stec[starts]) * 60 / (seconds[ends] - seconds[starts])
    arc, arcs = table.arc[starts], len(table.arcs)
    counts = np.bincount(arc, minlength=arcs)
    means = np.bincount(arc, rates, arcs) / counts.clip(min=1)
    deviations = np.sqrt(np.bincount(arc, (rates - means[arc]) ** 2, arcs) / counts.clip(min=1))
    return [
        (round(mean, 3), round(deviation, 3)) if count >= MIN_RATES else (None, None)
        for count, mean, deviation in zip(counts, means.tolist(), deviations.tolist(), strict=True)
    ]


class ArcIrregularity(NamedTuple):
    """An arc's irregularity and that of each of its rows, in TECU/min. None where unknown."""

    of_arc: float | None  # The root mean square of its rows' values.
    of_rows: list[float | None]


def irregularities(table: Table) -> list[ArcIrregularity]:
    """The irregularity of each arc of a table whose rows lie arc after arc."""
    variance = row_variances(table.arc, table.epoch, table.stec, table.elevation, table.flagged)
    values = irregularity_of_rows(variance).astype(object)
    values[np.isnan(variance)] = None
    edges = np.searchsorted(table.arc, np.arange(len(table.arcs) + 1)).tolist()
    of_arcs = irregularity_of_arcs(variance, table.arc, len(table.arcs))
    return [
        ArcIrregularity(of_arc, values[a:b].tolist())
        for of_arc, (a, b) in zip(of_arcs, pairwise(edges), strict=True)
    ]


def irregularity_of_message(arc: Arc) -> float | None:
    """An arc's irregularity, which is worked out if release 1.0.0 published it with none."""
    series = arc.series
    if series.irregularity:
        return arc.irregularity

    def flagged(flag: str) -> Mask:
        return np.array([flag in flags for flags in series.flags])

    epoch = np.rint(np.array(series.offset) * SECOND).astype(np.int64)
    index, stec, elevation = np.zeros_like(epoch), np.array(series.stec), np.array(series.elevation)
    return irregularity_of_arcs(row_variances(index, epoch, stec, elevation, flagged), index, 1)[0]


def irregularity_of_rows(variance: Floats) -> Floats:
    """Each row's irregularity in TECU/min, or NaN, from `row_variances`."""
    return np.sqrt(variance).round(3)


def irregularity_of_arcs(variance: Floats, arc: Integers, arcs: int) -> list[float | None]:
    """The irregularity of each of so many arcs in TECU/min, or None, from `row_variances`."""
    known = ~np.isnan(variance)
    counts = np.bincount(arc[known], minlength=arcs).tolist()
    sums = np.bincount(arc[known], variance[known], arcs).tolist()
    return [
        round((total / count) ** 0.5, 3) if count else None
        for total, count in zip(sums, counts, strict=True)
    ]


def row_variances(
    arc: Integers, epoch: Integers, stec: Floats, elevation: Floats, flagged: Callable[[str], Mask]
) -> Floats:
    """For each row, the variance of the rates in the nearest window, or NaN.

    Rows lie arc after arc. `flagged` gives those that have a flag.
    """
    variances = np.full(len(epoch), np.nan)
    high = elevation >= MIN_ELEVATION_DEG
    rows = np.flatnonzero(high & ~flagged("dstec_mismatch"))
    if len(rows) <= MIN_RATES:
        return variances
    # A stretch is a run of high rows with no jump or gap. Each gets a time axis of its own,
    # so far from the others that no rate or window can reach across.
    breaks = flagged("stec_jump")
    breaks[1:] |= (arc[1:] != arc[:-1]) | (np.diff(epoch) > INNER_GAP_S * SECOND)
    breaks[1:] |= ~high[:-1]
    breaks[0] = True
    (firsts,) = breaks.nonzero()
    shifts = np.arange(len(firsts)) * APART - epoch[firsts]
    times = (epoch + shifts.repeat(np.diff(firsts, append=len(epoch))))[rows]
    starts, rates = _rates(times, stec[rows])
    if len(rates):
        middles = starts + RATE_STEP // 2
        nearest = np.searchsorted((middles[:-1] + middles[1:]) // 2, times)
        near = np.abs(middles[nearest] - times) <= 2 * RATE_STEP
        variances[rows[near]] = _window_variances(starts, rates)[nearest[near]]
    return variances


def _rates(times: Integers, stec: Floats) -> tuple[Integers, Floats]:
    """When each 10 s difference starts, and its rate.

    One is kept in every 10 s, so that denser sampling gives the same values.
    """
    ends, found = a_step_later(times)
    starts = np.flatnonzero(found)
    began = times[starts]
    origins = began // APART * APART
    slots = origins + (began - origins + RATE_SLACK) // RATE_STEP
    starts = starts[np.diff(slots, prepend=-1) != 0]
    ends = ends[starts]
    began = times[starts]
    return began, (stec[ends] - stec[starts]) * (60 * SECOND) / (times[ends] - began)


def _window_variances(times: Integers, rates: Floats) -> Floats:
    """The variance of the rates about a quadratic, over the 90 s around each rate.

    Near the ends of a stretch, the window is its first or last 90 s.
    """
    stretch = times // APART
    counts = np.bincount(stretch)
    last = (counts.cumsum() - 1)[stretch]
    first = last - counts[stretch] + 1
    half = _WINDOW_RATES // 2
    middle = np.minimum(np.maximum(np.arange(len(times)), first + half), last - half)
    middle = np.where(last - first < _WINDOW_RATES, (first + last) // 2, middle)
    # Most windows are full and evenly spaced, and one set of weights serves for them all.
    uneven_steps = np.append(0, np.diff(times) != RATE_STEP).cumsum()
    start, end = (middle - half).clip(min=0), (middle + half).clip(max=len(times) - 1)
    even = (end - start == _WINDOW_RATES - 1) & (uneven_steps[start] == uneven_steps[end])
    variances = np.empty(len(times))
    if even.any():
        squares = np.sum([np.correlate(rates, each) ** 2 for each in _BEYOND_QUADRATIC], axis=0)
        variances[even] = squares[start[even]] / _WINDOW_RATES
    variances[~even] = _uneven_variances(times, rates, middle[~even], first[~even], last[~even])
    return variances


def _uneven_variances(
    times: Integers, rates: Floats, middle: Integers, first: Integers, last: Integers
) -> Floats:
    """The variance in any windows. Each is given by its middle rate, and its stretch's ends."""
    half = _WINDOW_RATES // 2
    window = middle + np.arange(-half, half + 1)[:, None]
    inside = (window >= first) & (window <= last)
    window = window.clip(first, last)
    offsets = times[window] - times[middle]
    inside &= np.abs(offsets) <= _REACH
    count = inside.sum(axis=0)
    enough = count >= MIN_RATES
    # Gram-Schmidt, for all windows at once: take out the mean, the slope and the curvature.
    constant = inside.astype(np.float64)
    linear = offsets / _REACH * constant
    terms = [constant, linear, linear * linear, rates[window] * constant]
    while len(terms) > 1:
        term, *terms = terms
        norm = np.where(enough, (term * term).sum(axis=0), np.inf)
        for later in terms:
            later -= term * ((term * later).sum(axis=0) / norm)
    return np.where(enough, (terms[0] ** 2).sum(axis=0) / count, np.nan)
