"""The scatter of the rate of TEC about its trend."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest

from dstec.formats.ionosphere.irregularity import irregularities
from dstec.formats.parsing.arc import table_of
from dstec.formats.parsing.parser import parse
from tests.support.files import EXAMPLE_NAME, shared, text_of

EVERY_10_S = np.arange(0, 600, 10)
ALTERNATING = np.sort([*EVERY_10_S, *(EVERY_10_S + 7)])
SAMPLINGS = pytest.mark.parametrize("seconds", [EVERY_10_S, ALTERNATING], ids=["10 s", "7 and 3 s"])


def trend(seconds):
    """A cubic, whose rate is a quadratic."""
    return 40 * (seconds / 300 - 1) ** 3 + seconds / 10


def wave(seconds, period=35):
    return 0.5 * np.sin(2 * np.pi * seconds / period)


def rows_of(seconds, stec, elevation=40, dstec=None, prn="L101"):
    start = datetime(2025, 9, 22, 1)
    dstec = stec - stec[0] if dstec is None else dstec
    return [
        f"{start + timedelta(seconds=int(second)):%Y/%m/%d %T}.00 {prn} 7 {tec:.4f} {change:.4f} "
        f"{angle} 10 0 5 40 10 0 5 {start:%Y/%m/%d %T}.00"
        for second, tec, change, angle in np.broadcast(seconds, stec, dstec, elevation)
    ]


def found_in(rows):
    return irregularities(table_of(parse(EXAMPLE_NAME, [text_of(rows).encode()]).arcs))


def irregularity_of(*columns, **more):
    (found,) = found_in(rows_of(*columns, **more))
    return found


@SAMPLINGS
def test_a_steep_but_smooth_arc_has_none(seconds):
    found = irregularity_of(seconds, trend(seconds))
    assert found.of_arc < 0.002
    assert found.of_rows == pytest.approx([0] * len(seconds), abs=0.002)


@SAMPLINGS
def test_a_row_has_the_scatter_about_the_quadratic_that_numpy_fits(seconds):
    stec = trend(seconds) + wave(seconds)
    grid = np.arange(250, 341, 10)
    rates = np.diff(trend(grid) + wave(grid)) * 6
    scatter = np.std(rates - np.polyval(np.polyfit(grid[1:], rates, 2), grid[1:]))
    found = irregularity_of(seconds, stec)
    assert found.of_rows[list(seconds).index(300)] == pytest.approx(scatter, abs=0.002)
    assert found.of_arc == pytest.approx(np.sqrt(np.mean(np.square(found.of_rows))), abs=0.002)


def test_both_samplings_give_the_same_value():
    noise = np.random.default_rng(1).normal(0, 0.5, 600)
    sparse, dense = (irregularity_of(s, trend(s) + noise[s]) for s in (EVERY_10_S, ALTERNATING))
    assert dense.of_arc == pytest.approx(sparse.of_arc, rel=0.02)
    assert sparse.of_arc == pytest.approx(0.5 * 2**0.5 * 6, rel=0.25)


@SAMPLINGS
def test_a_patch_has_its_time(seconds):
    patch = wave(seconds) * ((seconds > 280) & (seconds < 380))
    values = np.array(irregularity_of(seconds, trend(seconds) + patch).of_rows)
    assert values[(seconds > 300) & (seconds < 360)].min() > 2
    assert values[(seconds < 220) | (seconds > 440)].max() < 0.01


@SAMPLINGS
@pytest.mark.parametrize("fault", ["jump", "gap", "dip", "mismatch", "wild mismatch"])
def test_a_fault_is_no_irregularity(seconds, fault):
    during = (seconds >= 300) & (seconds < 320)
    left_out = {"jump": [], "gap": [], "dip": list(seconds[during])}.get(fault, [300])
    stec, more = trend(seconds), {}
    if fault == "jump":
        stec += 1e6 * (seconds >= 300)
    elif fault == "gap":
        seconds, stec = seconds[~during], (stec + 5 * (seconds >= 300))[~during]
    elif fault == "dip":
        stec, more = stec + 5 * (seconds >= 300), {"elevation": np.where(during, 9.99, 10)}
    else:
        more = {"dstec": stec - stec[0]}
        stec = stec + (seconds == 300) * (3 if fault == "mismatch" else 500)
    found = irregularity_of(seconds, stec, **more)
    assert found.of_arc < 0.002
    without = [
        second for second, value in zip(seconds, found.of_rows, strict=True) if value is None
    ]
    assert without == left_out


@pytest.mark.parametrize(("rows", "enough"), [(1, False), (6, False), (7, True)])
def test_it_takes_six_rates(rows, enough):
    seconds = EVERY_10_S[:rows]
    found = irregularity_of(seconds, wave(seconds))
    assert [value is not None for value in (found.of_arc, *found.of_rows)] == [enough] * (rows + 1)


def test_an_arc_does_not_depend_on_its_neighbours():
    arcs = [
        rows_of(seconds, wave(seconds, 20 + index), prn=f"L10{index}")
        for index, seconds in enumerate([EVERY_10_S[:3], ALTERNATING[:31], EVERY_10_S, ALTERNATING])
    ]
    together = found_in([row for rows in arcs for row in rows])
    assert together == [found_in(rows)[0] for rows in arcs]


@pytest.mark.parametrize("fluctuation", ["white", "waves"])
def test_half_a_tecu_stands_out_from_a_ray_traced_ionosphere(fluctuation):
    chance = np.random.default_rng(14)
    calm, disturbed = [], []
    for path in shared("simulated/ray-traced/*DSTEC.gz"):
        table = table_of(parse(path.name, [gzip.decompress(path.read_bytes())]).arcs)
        added = chance.normal(0, 0.5, len(table.stec))
        if fluctuation == "waves":
            periods = chance.uniform(25, 60, len(table.arcs))[table.arc]
            added = wave(table.epoch / 1e6, periods)
        found = irregularities(table._replace(stec=table.stec + added * (table.arc % 3 == 0)))
        for index, each in enumerate(found):
            if each.of_arc is not None:
                (calm if index % 3 else disturbed).append(each.of_arc)
    assert len(disturbed) > 200
    assert np.mean(np.array(disturbed) > np.percentile(calm, 99)) >= 0.95
