"""The table of activity, from simulated files and from the real days of Jason-3."""

import warnings

import pandas
import pytest

import dstec
from tests.support import command
from tests.support.files import OLD_DAY, name_of, put, shared
from tests.support.storms import days_from, put_day, stormy

DAYS = days_from(OLD_DAY, 4)


@pytest.fixture
def files(drop):
    for day in DAYS:
        put_day(drop, day, storm=(6, 14) if day == DAYS[3] else (0, 0))
    return drop


def test_a_range_has_the_rows_of_the_whole_and_tells_of_absent_history(files):
    whole = dstec.dataframe(files, "activity")
    with pytest.warns(dstec.MissingDataWarning, match="no file for 12 of those before 2024-12-16"):
        part = dstec.dataframe(files, "activity", start=DAYS[2], end=DAYS[2])
    expected = whole[whole.time_utc.dt.date == DAYS[2]].reset_index(drop=True)
    assert "quiet" in set(part.level)
    pandas.testing.assert_frame_equal(part, expected)


def test_no_pass_counts_twice_and_nrt_stands_in_for_an_unfinished_fin(files):
    expected = dstec.dataframe(files, "activity")
    put_day(files, DAYS[2], product="FIN")
    put(files, name_of(DAYS[3], "JA3", "FIN"), stormy(DAYS[3])[:9000])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        pandas.testing.assert_frame_equal(dstec.dataframe(files, "activity"), expected)
    assert any("unfinished" in str(each.message) for each in told)


@pytest.mark.parametrize("until_h", [1, 20])
def test_a_fin_file_that_lacks_hours_does_not_displace_nrt(files, until_h):
    expected = dstec.dataframe(files, "activity")
    put_day(files, DAYS[3], until_h=until_h, product="FIN")
    pandas.testing.assert_frame_equal(dstec.dataframe(files, "activity"), expected)


def test_no_filter_changes_an_arcs_ratio(files):
    put_day(files, DAYS[3], storm=(6, 14), product="FIN")
    ratios = dstec.dataframe(files, "arc", product=["NRT", "FIN"]).set_index("arc")
    assert ratios[ratios.end_utc.dt.date == DAYS[0]].irregularity_ratio.isna().all()
    worst = ratios.loc[ratios.irregularity_ratio.idxmax()]
    assert (worst.irregularity_ratio > 8, worst.end_utc.date()) == (True, DAYS[3])
    for product in ("NRT", "FIN"):
        some = dstec.dataframe(files, "arc", start=DAYS[3], product=product, site=worst.site)
        assert list(some.irregularity_ratio) == list(ratios.irregularity_ratio[some.arc])
        assert some.irregularity_ratio.max() == worst.irregularity_ratio


def test_an_unreadable_earlier_day_is_named_and_fails_no_table_of_arcs(files):
    put(files, name_of(DAYS[1], "JA3"), b"no dSTEC file")
    with pytest.warns(UserWarning, match=f"irregularity_ratio lacks .* NRT JA3 {DAYS[1]}"):
        arcs = dstec.dataframe(files, "arc", start=DAYS[3])
    assert arcs.irregularity_ratio.notna().any()


async def test_export_writes_the_same_table_and_refuses_filters_by_place(tmp_path, files):
    export = ("export", files, "--type", "activity")
    assert (await command.dstec(tmp_path, *export, "-o", "a.parquet")).returncode == 0
    written = pandas.read_parquet(tmp_path / "a.parquet")
    pandas.testing.assert_frame_equal(written, dstec.dataframe(files, "activity"))
    refused = await command.dstec(tmp_path, *export, "--site", "Crozet")
    assert refused.returncode == 2
    assert "cannot be filtered by beacon or site" in refused.stderr
    with pytest.raises(ValueError, match="cannot be filtered by beacon or site"):
        dstec.dataframe(files, "activity", beacon="L101")


@pytest.mark.filterwarnings("ignore::dstec.MissingDataWarning")
def test_the_real_days_show_the_storm_and_its_depletion_and_no_daily_cycle():
    table = dstec.dataframe(shared("jason3/dstec/*DSTEC*"), "activity")
    own = table[table.zone == "extratropical"].set_index("time_utc")
    times = own.index[own.level == "storm"]
    assert "2024-05-10 17:05" < f"{times.min():%F %R}" <= "2024-05-10 21:00"
    assert f"{times.max():%F %R}" < "2024-05-13 06:00"  # Kp was 5 or more until then.
    assert "unknown" not in set(own["2024-05-10":].level)
    quiet = own[:"2024-05-10 15:00"]
    activity = quiet.activity.dropna()
    assert activity.max() < 1.8
    assert activity.groupby(activity.index.hour).transform("mean").var() < 0.1 * activity.var()
    assert own.tec_ratio_north["2024-05-11"].min() < 0.5
    assert own.tec_ratio_north["2024-05-12"].min() < 0.5
    assert min(quiet.tec_ratio_north.min(), own.tec_ratio_south.min()) > 0.7
