"""Joining rows into passes, and cutting passes into arcs of unbroken phase.

A pass is the rows of one beacon with no gap between them. Everything here is a function of the
rows as they are written, so it gives the same arcs however the rows were spread over files.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.checks import INNER_GAP_S, JUMP_TECU
from dstec.formats.parsing.gpstime import SECOND

VALUES = ("stec", "elevation", "azimuth", "lat", "lon")
ROW = np.dtype(
    [
        ("beacon", "S4"),
        ("epoch", np.int64),  # Microseconds of GPS time.
        *((name, np.float64) for name in VALUES),
        ("lost_lock", np.bool_),
        ("starts_arc", np.bool_),
    ]
)
Rows = NDArray[Any]
EpochSpan = tuple[int, int]  # A first and a last epoch.

_SAME_SAMPLE = SECOND // 2  # Two files can give one sample slightly different times.
# A step is a slip if it is further from what its neighbours predict than the floor and so many
# times their scatter. docs/derivation.md says what these catch.
_NEIGHBOURS = 6  # On each side.
_FEWEST_NEIGHBOURS = 3
_FLOOR_TECU = 0.5
_SCATTERS = 4
_LONE_STEP_TECU = 3.0  # The limit where the neighbours are too few.


def codes_in(rows: Rows) -> list[str]:
    """The codes of the beacons that have rows."""
    return [code.decode() for code in np.unique(rows["beacon"]).tolist()]


def pass_starts(beacon: NDArray[np.bytes_], epoch: Integers) -> Mask:
    """Which rows begin a pass, given rows by beacon and then by time."""
    starts = np.ones(len(epoch), np.bool_)
    starts[1:] = (beacon[1:] != beacon[:-1]) | (np.diff(epoch) > INNER_GAP_S * SECOND)
    return starts


def within(epoch: Integers, spans: Sequence[EpochSpan]) -> Mask:
    """Which epochs lie in any of the spans."""
    inside = np.zeros(len(epoch), np.bool_)
    for first, last in spans:
        inside |= (first - _SAME_SAMPLE <= epoch) & (epoch <= last + _SAME_SAMPLE)
    return inside


def each_once(rows: Rows) -> tuple[Rows, Integers]:
    """Each sample once, by beacon and then by time, and the place in `rows` that it comes from.

    Of several copies the first is taken, but a loss of lock in any of them counts.
    """
    order = np.lexsort((rows["epoch"], rows["beacon"]))
    beacon, epoch = rows["beacon"][order], rows["epoch"][order]
    firsts = np.flatnonzero(pass_starts(beacon, epoch) | (np.diff(epoch, prepend=0) > _SAME_SAMPLE))
    source = np.minimum.reduceat(order, firsts)
    chosen = rows[source]
    chosen["lost_lock"] = np.logical_or.reduceat(rows["lost_lock"][order], firsts)
    return chosen, source


def joined(new: Rows, written: Rows) -> tuple[Rows, Mask]:
    """All rows in arcs, and which of them are new. New rows replace their written copies.

    Only a pass that has a new row is cut into arcs again.
    """
    rows, source = each_once(np.concatenate([new, written]))
    is_new = source < len(new)
    starts = pass_starts(rows["beacon"], rows["epoch"])
    number = np.cumsum(starts)
    touched = np.isin(number, number[is_new])
    rows["starts_arc"][touched] = arc_starts(rows[touched])
    rows["starts_arc"] |= starts
    return rows, is_new


def arc_starts(rows: Rows) -> Mask:
    """Which rows begin an arc: those after a gap, a loss of lock or a slip."""
    starts = pass_starts(rows["beacon"], rows["epoch"])
    if not len(rows):
        return starts
    steps = np.diff(rows["stec"], prepend=0)
    seconds = np.diff(rows["epoch"], prepend=0) / SECOND
    broken: Mask = starts | rows["lost_lock"] | (abs(steps) > JUMP_TECU)
    rates = steps / np.where(broken, np.nan, seconds)
    rate, scatter, count = _neighbouring_rates(rates, np.cumsum(starts))
    scatter *= 2 * _NEIGHBOURS / np.maximum(count, 1)  # Fewer neighbours predict less well.
    unexplained = abs(steps - rate * seconds) > _FLOOR_TECU + _SCATTERS * scatter * seconds
    return broken | np.where(count >= _FEWEST_NEIGHBOURS, unexplained, abs(steps) > _LONE_STEP_TECU)


def _neighbouring_rates(rates: Floats, passes: Integers) -> tuple[Floats, Floats, Integers]:
    """The median, scatter and number of the rates around each one, within its pass.

    The scatter is the second largest deviation, so that one slip does not hide the next.
    """
    width, row = 2 * _NEIGHBOURS + 1, np.arange(len(rates))
    same_pass = sliding_window_view(np.pad(passes, _NEIGHBOURS), width) == passes[:, None]
    around = np.where(same_pass, sliding_window_view(np.pad(rates, _NEIGHBOURS), width), np.nan)
    around[:, _NEIGHBOURS] = np.nan
    around.sort(axis=1)  # NaN goes last.
    count = np.isfinite(around).sum(axis=1)
    median = (around[row, (count - 1) // 2] + around[row, count // 2]) / 2
    around -= median[:, None]
    np.abs(around, out=around).sort(axis=1)
    return median, around[row, np.maximum(count - 2, 0)], count
