"""How a user says which rows are wanted: filters, times, globs, products and sites."""

import asyncio
import io
from datetime import timedelta

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import dstec
from dstec.client.selection import Selection
from tests.support.command import dstec as run
from tests.support.command import json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, put, text_of
from tests.support.passes import DAY, passes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEXT_DAY = DAY + timedelta(1)
ITERABLES = [pd.Series, pd.Index, pd.Categorical, np.array, set, iter, polars.Series, pyarrow.array]


@pytest.mark.parametrize("make", ITERABLES)
def test_a_filter_takes_any_iterable_and_passes_over_nulls(drop, make):
    for satellite in ("H2C", "JA3", "SRL"):
        put(drop, name_of(DAY, satellite), EXAMPLE)
    filters = {
        "satellite": ["H2C", "JA3", "H2C"],
        "product": ["best"],
        "beacon": ["L152"],
        "site": ["Terre Adelie", None],
    }
    frame = dstec.dataframe(drop, **{name: make(values) for name, values in filters.items()})
    assert frame.satellite.value_counts().to_dict() == {"H2C": 37, "JA3": 37}
    assert dstec.dataframe(drop, satellite=make([])).empty


@pytest.mark.parametrize("filters", [{"beacon": 152}, {"site": [1]}, {"product": ["best", "FIN"]}])
def test_a_filter_that_makes_no_sense_is_named(drop, filters):
    with pytest.raises(ValueError, match=next(iter(filters))):
        dstec.dataframe(drop, **filters)


@pytest.mark.parametrize(
    ("end", "days"),
    [
        (np.datetime64("2025-09-22"), 1),
        (np.datetime64("2025-09-23T00:00:00.000000000"), 1),
        (pd.Timestamp("2025-09-23 02:00+02:00"), 1),
        ("2025-265", 1),
        ("2025-08", 0),
        (np.datetime64("2025-09"), 2),
        (pd.Period("2025-09"), 2),
    ],
)
def test_a_time_may_be_of_numpy_or_pandas_a_month_or_a_day_of_the_year(drop, end, days):
    for day in (DAY, NEXT_DAY):
        put(drop, name_of(day), passes(10, day=day))
    assert len(dstec.dataframe(drop, end=end)) == 5 * days


async def test_a_source_may_be_a_glob(tmp_path):
    for folder, day in (("a[1]", DAY), ("b", NEXT_DAY)):
        put(tmp_path / "in" / folder, name_of(day), passes(10, day=day))
    for other in ("b/notes.txt", f"b/{name_of(DAY)}.md5", "c/notes.txt"):
        put(tmp_path / "in" / other[0], other[2:], "text")
    for pattern, rows in {"*": 10, "**": 10, "b/*": 5, "**/*2025265*": 5, "a[1]": 5}.items():
        source = tmp_path / "in" / pattern
        assert len(dstec.dataframe(source)) == len(dstec.read(source)) == rows
    assert (await run(tmp_path, "export", "in/*/*", "--dataset", "set")).returncode == 0
    assert len(dstec.dataframe(tmp_path / "se*")) == 10
    with pytest.raises(dstec.DstecError, match="no file or folder matches"):
        dstec.dataframe([tmp_path / "in/b", tmp_path / "none*"])


async def test_function_and_command_name_absent_days_and_passes_that_are_there_twice(
    tmp_path, drop
):
    for product in ("NRT", "FIN"):
        put(drop, name_of(DAY, product=product), passes(10))
    with pytest.warns(UserWarning, match="twice|no file") as caught:
        dstec.dataframe(drop, start="2025-09", end="2025-265")
    assert [each.category for each in caught] == [UserWarning, dstec.MissingDataWarning]
    assert "no file for 21 days, from 2025-09-01" in str(caught[1].message)
    result = await run(tmp_path, "export", drop, "--from", "2025-09", "--to", "2025-265")
    assert result.stderr.splitlines() == [f"dstec: {each.message}" for each in caught]
    assert len(dstec.dataframe(drop, product=["NRT", "FIN"])) == 10
    with pytest.warns(dstec.MissingDataWarning, match="no file for 31 days"):
        dstec.dataframe(drop, start="2025-01", end="2025-01")


async def test_best_takes_fin_where_it_has_rows_and_else_nrt(tmp_path, drop):
    for satellite in ("H2C", "JA3", "SRL"):
        put(drop, name_of(DAY, satellite), passes(10, 20))
    put(drop, name_of(DAY, "H2C", "FIN"), passes(10))
    put(drop, name_of(DAY, "SRL", "FIN"), text_of([]))
    result = await run(tmp_path, "export", drop, "--product", "best")
    for frame in (dstec.dataframe(drop, product="best"), pd.read_csv(io.StringIO(result.stdout))):
        counts = frame.groupby(["satellite", "product"]).size().to_dict()
        assert counts == {("H2C", "FIN"): 5, ("JA3", "NRT"): 10, ("SRL", "NRT"): 10}
    later = dstec.dataframe(drop, product="best", satellite="H2C", start=f"{DAY}T00:15")
    assert later.empty  # FIN has dropped that pass.


def keys(records):
    return sorted((each.arc, each.time_utc) for each in records)


async def test_subscribe_and_read_select_the_sites_that_a_table_does(tmp_path, broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(2))
    await once()
    table = dstec.dataframe(drop)
    for site in table.site.dropna().unique():
        own = table[table.site == site]
        messages = [each async for each in dstec.subscribe(broker.url, site=site, follow=False)]
        located = set(table.arc[table.site.notna()])
        records = [each for each in messages if isinstance(each, dstec.Record)]
        assert keys(each for each in records if each.arc in located) == keys(own.itertuples())
        assert {each.arc for each in messages if isinstance(each, dstec.Arc)} == set(own.arc)
    assert keys(dstec.read(drop, site=site.upper())) == keys(own.itertuples())
    read, tail = await asyncio.gather(
        run(tmp_path, "read", drop, "--site", site),
        run(tmp_path, "tail", "--nats", broker.url, "--site", site, "--start=2h", "--no-follow"),
    )
    assert (len(json_lines(read.stdout)), len(json_lines(tail.stdout))) == (len(own), len(messages))
    assert dstec.read(drop, site=[]) == []


async def test_a_retraction_reaches_whoever_may_hold_its_arc(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    put(drop, EXAMPLE_NAME, EXAMPLE.replace("L152", "L153"))
    await once()

    async def retractions(site, **more):
        subscription = dstec.subscribe(broker.url, site=site, start="2h", follow=False, **more)
        return len([each async for each in subscription if isinstance(each, dstec.Retraction)])

    assert [await retractions(site) for site in ("terre-adélie", "67S 140E", "Kourou")] == [1, 1, 0]
    assert await retractions("Terre Adelie", types="retraction") == 1
    with pytest.warns(dstec.SubscriptionWarning, match="did you mean .Kourou"):
        await retractions("Kouru")


def test_a_bookmark_of_one_site_does_not_cover_another():
    one, both = Selection(site="Kourou"), Selection(site=["kourou", "Toulouse"])
    assert Selection(**both.filters()).covers(one)
    assert Selection().covers(one)
    assert not one.covers(both)
    assert not one.covers(Selection("record"))


@pytest.mark.parametrize(("final_hours", "best"), [(1, "NRT"), (3, "NRT"), (4, "FIN")])
def test_nrt_is_best_when_it_has_three_more_hours_than_fin(drop, final_hours, best):
    put(drop, name_of(DAY), passes(*range(0, 360, 60)))
    put(drop, name_of(DAY, product="FIN"), passes(*range(0, 60 * final_hours, 60)))
    for kind in ("record", "arc"):
        assert set(dstec.dataframe(drop, kind, product="best")["product"]) == {best}
