"""Statistics of arcs. A jump stays out of all of them."""

import numpy as np

from dstec.parsing.arrays import Integers, Mask
from dstec.parsing.gpstime import SECOND
from dstec.parsing.table import Table

RATE_STEP = 10 * SECOND
RATE_SLACK = SECOND // 2
MIN_RATES = 6
APART = 2**38  # Microseconds, more than any arc lasts. It keeps arcs apart on one time axis.


def a_step_later(times: Integers) -> tuple[Integers, Mask]:
    """For each time, the index of the one that is 10 s later, and whether there is one."""
    later = times.searchsorted(times + (RATE_STEP - RATE_SLACK)).clip(max=len(times) - 1)
    return later, np.abs(times[later] - times - RATE_STEP) <= RATE_SLACK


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
