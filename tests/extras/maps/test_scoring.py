from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace

from dstec.extras.maps.catalogue import series_of
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.maps.observations import model_of
from dstec.extras.simulator.day import smooth_vtec
from dstec.formats.ionosphere.geometry import EARTH_KM, mapping, ray_of, unit_vector
from tests.support.files import OLD_DAY
from tests.support.maps import (
    arcs_on,
    catalogue,
    constant,
    displaced,
    ionex,
    midnight,
    observations_of,
    rows_on,
    scaled,
    scores_of,
)

NEXT_DAY = OLD_DAY + timedelta(1)
PERFECT = ionex()


def long_name(day=OLD_DAY, series="AAA0OPSRTS", start="0000", sampling="02H"):
    return f"{series}_{day:%Y%j}{start}_01D_{sampling}_GIM.INX"


def test_a_map_that_reads_low_wins_on_plain_rms_and_gains_nothing_after_the_fit(tmp_path):
    seen = rows_on()
    seen = replace(seen, dstec=0.85 * seen.dstec)  # The rays end at the satellite.
    low_and_displaced = ionex(lambda *place: 0.85 * displaced(east=3)(*place))
    texts = {"perfect": PERFECT, "low": ionex(scaled(0.85, 2)), "displaced": low_and_displaced}
    scores = scores_of(tmp_path, texts | {"zero": ionex(constant(0))}, seen)
    assert scores["displaced"].rms < scores["perfect"].rms
    assert list(scores)[2:] == ["displaced", "zero"]
    assert scores["low"].fitted_rms == pytest.approx(scores["perfect"].fitted_rms, abs=0.01)
    assert (scores["zero"].skill, scores["zero"].fits["H2C"].scale) == (0, 0)


def test_each_satellites_fit_is_that_of_a_least_squares_solver(tmp_path):
    text = ionex(displaced(north=4))
    gim, days = read_ionex("m", text.encode()), [rows_on("H2C", hours=6), rows_on("JA3", hours=6)]
    score = scores_of(tmp_path, {"m": text}, *days)["m"]
    left = flat = 0
    for seen in days:
        model = model_of(gim, seen, np.ones(len(seen.dstec), bool))
        used = np.isfinite(model.dstec)
        terms, measured = np.column_stack([model.dstec, model.slant])[used], -seen.dstec[used]
        solution, (squares,), *_ = np.linalg.lstsq(terms, measured)
        fit = score.fits[seen.satellite]
        assert [fit.scale, fit.offset] == pytest.approx(solution, abs=1e-4)
        left, flat = left + squares, flat + np.linalg.lstsq(terms[:, 1:], measured)[1][0]
    expected = [np.sqrt(left / score.count), 1 - np.sqrt(left / flat)]
    assert [score.fitted_rms, score.skill] == pytest.approx(expected, abs=1e-4)


def test_a_map_cannot_win_by_leaving_out_the_hard_rows(tmp_path):
    def poles_only(time, lat, lon):
        return np.where(np.abs(lat) < 45, np.nan, displaced(east=10)(time, lat, lon))

    texts = {"whole": ionex(displaced(east=5)), "holed": ionex(poles_only)}
    scores = scores_of(tmp_path, texts | {"of another day": ionex(day=OLD_DAY - timedelta(9))})
    whole, holed, other = scores.values()
    assert (whole.map, holed.rms < whole.rms) == ("whole", True)
    assert whole.fitted_count == holed.fitted_count == holed.count < whole.count
    assert (other.count, other.fit_problem) == (0, "too_little_data")


def test_with_too_little_data_there_is_no_fit_and_the_score_says_why(tmp_path):
    (score,) = scores_of(tmp_path, {"m": PERFECT}, observations_of(arcs_on()[:4], 10)).values()
    assert (score.count > 50, score.fitted_rms, score.fit_problem) == (
        True,
        None,
        "too_little_data",
    )
    halves = {"early": ionex(hours=[0, 2, 4]), "late": ionex(hours=[8, 10, 12])}
    problems = {each.fit_problem for each in scores_of(tmp_path, halves).values()}
    assert problems == {"too_little_in_common"}


def test_rows_below_the_cut_off_are_counted_and_not_scored():
    arcs = arcs_on(hours=3, cut_off=0)
    seen, every = observations_of(arcs, 10), observations_of(arcs, -10)
    assert seen.rows.elevation.min() >= 10 > every.rows.elevation.min()
    assert seen.left_out["low_elevation"] == len(every.dstec) - len(seen.dstec)


@pytest.mark.parametrize(("with_sites", "error_deg"), [(True, 0.15), (False, 0.7)])
def test_pierce_points_are_worked_out_for_the_maps_own_shell(with_sites, error_deg):
    arcs = [arc for arc in arcs_on(hours=6) if arc.site and abs(arc.site.lat) < 50]
    rays = observations_of(arcs, 10).rows
    # The same ray, followed back from the file's pierce point until it is 100 km lower.
    lat, lon = np.radians([rays.site_lat, rays.site_lon])
    up, east = np.array(unit_vector(lat, lon)), np.array(unit_vector(0 * lat, lon + np.pi / 2))
    parts = ray_of(np.radians(rays.elevation), np.radians(rays.azimuth))
    ray = parts[0] * east + parts[1] * np.cross(up, east, axis=0) + parts[2] * up
    high = (EARTH_KM + 450) * np.array(unit_vector(*np.radians([rays.ipp_lat, rays.ipp_lon])))
    along = (high * ray).sum(axis=0)
    low = high - ray * (along - np.sqrt(along**2 - (EARTH_KM + 450) ** 2 + (EARTH_KM + 350) ** 2))

    if not with_sites:
        rays = observations_of([replace(arc, site=None) for arc in arcs], 10).rows
    found = unit_vector(*np.radians(rays.pierce_points(350, np.ones(len(lat), bool))))
    assert np.degrees(np.linalg.norm(found - low / (EARTH_KM + 350), axis=0)).max() < error_deg


def test_the_mapping_factor_is_that_of_the_maps_own_shell(tmp_path):
    seen = rows_on(hours=6)
    slant = [mapping(each.elevation, EARTH_KM + 350) for each in (seen.rows, seen.references)]
    seen = replace(seen, dstec=20 * (slant[0] - slant[1][seen.arc]))
    texts = {f"{height}km": ionex(constant(20), height=height) for height in (350, 450)}
    scores = scores_of(tmp_path, texts, seen)
    assert (scores["350km"].shell_height, scores["350km"].rms) == (350, 0)
    assert scores["450km"].rms > 1


@pytest.mark.parametrize(
    ("name", "series"),
    [
        ("CAS1OPSRTS_20262210000_01D_05M_GIM.INX.gz", "CAS1OPSRTS"),
        ("igs0opsrts_20262210015_05m_05m_gim.inx", "IGS0OPSRTS"),
        ("IONO00XAN1_S_20262210000_01D_05M_GIM.INX.gz", "IONO00XAN1"),
        ("IGS0OPSRAP_20262210000_01D_01D_ROT.INX.gz", "IGS0OPSRAP_ROT"),
        ("c1pg0950.19i.Z", "c1pg"),
        ("UQRG095A15.19I", "uqrg"),
        ("mine_2024-12-14.inx", "mine"),
        ("mine_2024349_v2.INX.gz", "mine_v2"),
        ("map2.inx", "map2"),
    ],
)
def test_a_series_is_told_from_the_name(name, series):
    assert series_of(name) == series


def test_files_that_could_be_taken_for_one_product_are_kept_apart(tmp_path):
    small = {value: ionex(constant(value), [0, 2]) for value in range(5)}
    texts = {long_name(sampling="02H"): small[0], long_name(sampling="15M"): small[1]}
    texts |= {"a/map.inx": small[2], "b/map.inx": small[3], "copy/map.inx": small[3]}
    maps = catalogue(tmp_path, texts | {"combined.inx": small[4]})
    series = {each.series for each in maps}
    assert (len(maps), len(series), "combined" in series) == (5, 5, False)
    assert {"AAA0OPSRTS_02H", "AAA0OPSRTS_15M"} < series


ARRANGEMENTS = {
    "days that share midnight": {"a": range(18, 25), "b": range(24, 31)},
    "days that stop short of it": {"a": range(18, 24), "b": range(24, 31)},
    "days that start after it": {"a": range(18, 25), "b": range(25, 31)},
    "a growing file, kept twice": {"a": range(18, 21), "b": range(18, 25), "c": range(24, 31)},
    "single epochs": {hour: [hour] for hour in range(18, 31)},
    "all three kinds": {"a": range(18, 23), "b": [22], "c": [23], "d": [24], "e": range(25, 31)},
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_the_files_of_a_series_score_as_one_file_would(tmp_path, arrangement):
    days = [rows_on(), rows_on(day=NEXT_DAY, hours=6)]
    texts = {
        long_name(start=f"{number:04d}"): ionex(hours=hours)
        for number, hours in enumerate(ARRANGEMENTS[arrangement].values())
    }
    (whole,) = scores_of(tmp_path, {"whole": ionex(hours=range(18, 31))}, *days).values()
    (joined,) = scores_of(tmp_path, texts, *days, by_series=True).values()
    assert (joined.map, joined.count, joined.rms) == ("AAA0OPSRTS", whole.count, whole.rms)
    assert [each.day for each in joined.by_day] == [OLD_DAY, NEXT_DAY]


def test_an_arc_across_midnight_takes_each_side_from_its_own_days_file(tmp_path):
    seen = rows_on(hours=6)
    middle = seen.references.time[seen.arc[len(seen.arc) // 2]]
    shift_s = midnight(NEXT_DAY) - middle - 15
    moved = {
        name: replace(rays, time=rays.time + shift_s)
        for name, rays in (("rows", seen.rows), ("references", seen.references))
    }
    seen = replace(seen, **moved)
    slant = [
        mapping(each.elevation) * np.where(each.time < midnight(NEXT_DAY), 10, 30)
        for each in moved.values()
    ]
    seen = replace(seen, dstec=slant[0] - slant[1][seen.arc])
    texts = {
        long_name(): ionex(constant(10)),
        long_name(NEXT_DAY): ionex(constant(30), day=NEXT_DAY),
    }
    scores = scores_of(tmp_path, texts, seen, sign=1).values()
    assert [each.rms for each in scores] == [0, 0]
    assert sum(each.count for each in scores) == len(seen.dstec)


@pytest.mark.parametrize(
    "files", [[[0, 1, 2, 4, 5]], [[0, 1, 2], [4, 5]], [[0], [1], [2], [4], [5]]], ids=len
)
def test_a_hole_between_maps_is_not_bridged(tmp_path, files):
    seen = rows_on(hours=6)
    texts = {long_name(start=f"{own[0]:02d}00"): ionex(hours=own) for own in files}
    (score,) = scores_of(tmp_path, texts, seen, by_series=True).values()
    hours = (np.array([seen.rows.time, seen.references.time[seen.arc]]) - midnight()) / 3600
    covered = ((hours >= 0) & (hours <= 2)) | ((hours >= 4) & (hours <= 5))
    assert score.count == covered.all(axis=0).sum()
    assert score.left_out["outside_span"] == len(seen.dstec) - score.count


def test_single_epochs_with_no_date_in_their_names_make_one_map_of_their_day(tmp_path):
    texts = {f"rt.{9 - hour}.inx": ionex(hours=[hour]) for hour in range(4)}
    (score,) = scores_of(tmp_path, texts, rows_on(hours=6)).values()
    assert (score.map, score.end - score.start) == ("rt_2024349", timedelta(hours=3))
    assert score.skill > 0.8


def test_maps_are_compared_within_their_day_and_series_on_the_days_that_all_have(tmp_path):
    days = [rows_on(hours=6), rows_on(day=NEXT_DAY, hours=6)]
    texts = {long_name(day): ionex(smooth_vtec, range(8), day) for day in (OLD_DAY, NEXT_DAY)}
    texts["bbbg3490.24i"] = ionex(displaced(5), range(8))
    first, other, second = scores_of(tmp_path, texts, *days).values()
    assert (other.series, other.fitted_count) == ("bbbg", first.count)
    assert (second.map, second.fitted_count) == (long_name(NEXT_DAY), second.count)
    pooled, _ = scores_of(tmp_path, texts, *days, by_series=True).values()
    assert (pooled.count, pooled.fitted_rms) == (first.count + second.count, first.fitted_rms)
    assert [each.fitted_rms for each in pooled.by_day] == [first.fitted_rms, second.fitted_rms]
