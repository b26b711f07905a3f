import numpy as np
import pytest

from dstec.extras.derive.arcs import ROW, arc_starts


def rows_of(stec):
    rows = np.zeros(len(stec), ROW)
    rows["epoch"] = np.cumsum(np.resize([7, 3], len(stec))) * 10**6
    rows["stec"] = stec
    return rows


def breaks(rows):
    return np.flatnonzero(arc_starts(rows)).tolist()[1:]


@pytest.mark.parametrize("slips", [[1], [20], [59], [20, 21], [20, 24]])
@pytest.mark.parametrize("size", [1, -3, 1_046_000])
def test_a_slip_on_a_steep_smooth_pass_is_found(slips, size):
    rows = rows_of(np.zeros(60))
    rows["stec"] = 0.8 * rows["epoch"] / 1e6
    for index in slips:
        rows["stec"][index:] += size
    assert breaks(rows) == slips


def test_large_steps_among_others_like_them_are_no_slips():
    steps = np.random.default_rng(1).uniform(-4, 4, 300)
    assert breaks(rows_of(np.cumsum(steps))) == []


def test_a_gap_a_loss_of_lock_and_another_beacon_each_break():
    rows = rows_of(np.zeros(40))
    rows["lost_lock"][5] = True
    rows["beacon"][30:] = "TLSB"
    assert breaks(np.delete(rows, [10, 20, 21])) == [5, 19, 27]


def test_a_step_with_no_neighbours_has_a_fixed_limit():
    assert (breaks(rows_of([0, 2])), breaks(rows_of([0, 4]))) == ([], [1])
