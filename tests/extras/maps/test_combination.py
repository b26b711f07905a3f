from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from msgspec.structs import replace

from dstec.extras.maps.catalogue import MapLibrary
from dstec.extras.maps.combination import combine, ionex_bytes, weights_of
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.maps.live.combiner import weighting_of
from dstec.extras.maps.live.standings import ScoreState, recent, standings_of
from dstec.messages import Fit, Score
from tests.support.files import OLD_DAY
from tests.support.maps import catalogue, constant, displaced, ionex, midnight, rows_on, scores_of

MADE = datetime(2025, 1, 2, tzinfo=UTC)


def combined_file(folder, texts, weights, name="out.INX"):
    combined = combine(name, catalogue(folder, texts), weights, MapLibrary().gim_of)
    return ionex_bytes(combined, MADE, simulated=True)


def tec_and_rms(data):
    swapped = data.replace(b"TEC MAP", b"HEIGHT MAP").replace(b"RMS MAP", b"TEC MAP")
    return read_ionex("tec", data), read_ionex("rms", swapped)


@pytest.mark.parametrize("seed", range(20))
def test_weights_are_never_negative_sum_to_one_and_follow_the_scores(seed):
    fitted = sorted(np.random.default_rng(seed).lognormal(0, 3, 1 + seed).round(4).tolist())
    weights = weights_of({f"{place:02d}": rms for place, rms in enumerate([*fitted, None])})
    *scored, unscored = weights.values()
    assert (sum(scored), min(scored) > 0, unscored) == (pytest.approx(1, abs=1e-12), True, 0)
    assert (np.diff(scored) < 3e-5).all()


def test_inputs_may_differ_in_grid_and_interval_and_have_holes(tmp_path):
    def north_only(time, lat, lon):
        return np.where(lat < 0, np.nan, 30 + 0 * lon)

    texts = {
        "coarse": ionex(constant(10), [0, 2, 4], lat=(-90, 90, 10), lon=(0, 360, 20)),
        "holed": ionex(north_only, [0, 0.5, 1, 3, 3.5, 4, 4.5], height=350),
    }
    tec, rms = tec_and_rms(combined_file(tmp_path, texts, {"coarse": 0.75, "holed": 0.25}))
    assert (tec.times - midnight()).tolist() == list(range(0, 16_201, 1800))
    assert (tec.lat.step, tec.lon.first, tec.lon.step, tec.height_km) == (-2.5, -180, 5, 450)
    north, south = np.unique(tec.values[:, 10], axis=1), tec.values[:, 60, :1]
    assert north.ravel().tolist() == [15, 15, 15, 10, 10, 10, 15, 15, 15, 30]
    np.testing.assert_equal(south.ravel(), [*[10] * 9, np.nan])
    spread = np.sqrt(0.75 * 5**2 + 0.25 * 15**2)
    assert rms.values[0, 10] == pytest.approx(spread, abs=0.05)
    assert np.isnan(rms.values[3]).all()


def test_a_regional_input_counts_only_in_its_region(tmp_path):
    texts = {
        "world": ionex(constant(10), [0, 2]),
        "europe": ionex(constant(20), [0, 2], lat=(70, 30, -2), lon=(-10, 40, 2)),
    }
    gim = read_ionex("m", combined_file(tmp_path, texts, {"world": 0.5, "europe": 0.5}))
    found = gim.vtec(np.full(2, midnight()), np.array([50.0, 50]), np.array([10.0, 100]))
    assert (gim.lon.step, found.tolist()) == (2, [15, 10])


@pytest.mark.parametrize(
    ("lat", "lon", "written"),
    [
        ((80, 20, -2.5), (0, 40, 5), (20, 80, 0, 40)),
        ((-60, -10, 2.5), (-80, -30, 5), (-10, -60, -30, -80)),
        ((30, -30, -2.5), (-20, 50, 5), (30, -30, -20, 50)),
        ((40, 0, -2.5), (-60, 0, 5), (40, 0, -60, 0)),
    ],
)
def test_a_region_is_written_in_the_order_that_rtklib_reads(tmp_path, lat, lon, written):
    def slope(share):
        return lambda time, lat, lon: share * (50 + 0.4 * lat + 0.2 * lon)

    texts = {name: ionex(slope(k), [0, 2], lat=lat, lon=lon) for name, k in (("a", 1), ("b", 3))}
    tec, rms = tec_and_rms(combined_file(tmp_path, texts, {"a": 0.5, "b": 0.5}))
    assert (tec.lat.first, tec.lat.last, tec.lon.first, tec.lon.last) == written
    lats, lons = tec.lat.points()[:, None], tec.lon.points()[None, :]
    assert tec.values[0] == pytest.approx(slope(2)(0, lats, lons), abs=0.11)
    assert rms.values[0] == pytest.approx(slope(1)(0, lats, lons), abs=0.11)
    assert tec.vtec(tec.times[0], lats, lons) == pytest.approx(tec.values[0], abs=1e-3)


def test_the_file_keeps_to_the_columns_of_ionex_and_names_stay_text(tmp_path):
    odd = "é END OF HEADER " + "x" * 60
    texts = {"a": ionex(hours=[0, 2]), odd: ionex(displaced(5), [0, 2])}
    plain = combined_file(tmp_path, texts, {"a": 0.6, odd: 0.4})
    header, _, body = plain.decode("ascii").partition("END OF HEADER       \n")
    labels = [line[60:].strip() for line in header.splitlines()]
    assert {"PGM / RUN BY / DATE", "INTERVAL", "MAPPING FUNCTION", "BASE RADIUS"} < set(labels)
    assert [line[:15] for line in header.splitlines() if line.startswith("WEIGHT")] == [
        "WEIGHT 0.600000",
        "WEIGHT 0.400000",
    ]
    assert {len(line) for line in (header + body).splitlines()[:-1]} <= {45, 80, 140}
    for name, magic in (("out.gz", b"\x1f\x8b"), ("out.Z", b"\x1f\x9d")):
        packed = combined_file(tmp_path, texts, {"a": 0.6, odd: 0.4}, name)
        assert packed.startswith(magic)
        assert (read_ionex("m", packed).values == read_ionex("m", plain).values).all()


def test_weighted_on_two_satellites_it_fits_a_third_better_than_its_inputs_and_their_mean(tmp_path):
    errors = {"a": displaced(3, 4), "b": displaced(-3, 3), "c": displaced(0, -9)}
    texts = {name: ionex(field, range(8)) for name, field in errors.items()}
    texts["poor"] = ionex(displaced(15, 30), range(8))
    scores = scores_of(tmp_path, texts, rows_on("JA3", hours=6), rows_on("S3A", hours=6))
    weights = weights_of({name: each.fitted_rms for name, each in scores.items()})
    texts |= {
        "weighted": combined_file(tmp_path, texts, weights),
        "mean": combined_file(tmp_path, texts, dict.fromkeys(texts, 0.25)),
    }
    assert next(iter(scores_of(tmp_path, texts, rows_on("H2C", hours=6)))) == "weighted"


def score(series, days_on, fitted_rms, scale=1):
    start = datetime.fromtimestamp(midnight(), UTC) + timedelta(days_on)
    plain = (start, start + timedelta(1), 100, 9, -1, "set", 0, 1, 1, {}, {}, {}, {})
    skill = 1 - fitted_rms / 10
    fits = {"H2C": Fit(100, scale, 0, fitted_rms, skill)}
    fitted = {"fitted_count": 100, "fitted_rms": fitted_rms, "skill": skill, "fits": fits}
    return Score(f"{series}{days_on}", *plain, series=series, **fitted)


def test_live_weights_come_from_earlier_days_where_they_can():
    own = [score("a", 0, 1), score("b", 0, 2)]
    earlier = [score("a", -1, 2), score("b", -1, 1), score("a", -2, 9), score("b", -8, 9)]
    first = weighting_of(OLD_DAY, {"a", "b"}, own, 7)
    assert (first.in_sample, first.weights["a"]) == (True, pytest.approx(16 / 17, abs=1e-5))
    later = weighting_of(OLD_DAY, {"a", "b", "new"}, [*own, *earlier, score("new", -1, 1, -1)], 7)
    assert not later.in_sample
    assert later.weights == pytest.approx({"a": 1 / 17, "b": 16 / 17, "new": 0}, abs=1e-5)
    assert weighting_of(OLD_DAY + timedelta(9), {"a", "b"}, own, 7) is None


def test_series_stand_by_the_days_and_the_rows_that_they_share():
    together = [score("quick", 0, 3), score("late", 0, 2), score("quick", 1, 1)]
    together += [score("stopped", -20, 0.1), score("ancient", -40, 0.1), score("quick", 9999, 5)]
    states = [ScoreState(each, "", 1, f"{each.start}") for each in together[:-1]]
    states.append(ScoreState(score("taken away", 0, 0.5), "", 1, "on other rows"))
    old = replace(score("", 0, 1), map="codg3490.24i", fitted_rms=None)
    states.append(ScoreState(old, "", 1))
    future = ScoreState(together[-1], "", 1)
    assert recent([*states, future], MADE) == [*states[:4], *states[5:], future]
    standings = standings_of(recent(states, MADE))
    assert [(each.series, each.fitted_rms, each.skill, len(each.days)) for each in standings] == [
        ("late", 2, 0.8, 1),
        ("quick", 3, 0.7, 2),
        ("codg", None, None, 0),
        ("stopped", None, None, 1),
        ("taken away", None, None, 0),
    ]
