import asyncio
import csv
import json
from datetime import date, timedelta

import numpy as np
import pandas
import pytest
from hapiclient import hapi

import dstec
from dstec.extras.serve.hapi import parse_hapi_time
from dstec.extras.tables.column_table import COLUMNS
from dstec.formats.parsing.names import DERIVED, FileName
from tests.support.files import (
    EXAMPLE,
    OLD_DAY,
    ROWS,
    example_on,
    hours,
    name_of,
    put,
    simulated,
    with_value,
)

NOON_S = 1758542400  # Of 2025-09-22.


def with_hapiclient(client, tmp_path, dataset, start, stop, form, parameters=""):
    options = {"format": form, "cachedir": str(tmp_path / "cache"), "usecache": False}
    return asyncio.to_thread(
        hapi, f"{client.url}/hapi", dataset, parameters, start, stop, **options
    )


def assert_same(cells, frame, kind):
    """`cells` gives the values of a parameter."""
    assert len(frame) > 0
    for name, form, *_ in COLUMNS[kind]:
        found, expected = np.array(cells(name)), frame[name]
        if form in ("utc", "gpst"):
            assert list(pandas.to_datetime(found.astype(str))) == list(expected), name
        elif form == "text":
            assert list(found) == [it or "none" for it in expected.fillna("")], name
        else:
            np.testing.assert_allclose(found.astype(float), expected.astype(float), 1e-14)


@pytest.mark.parametrize(("dataset", "kind"), [("records", "record"), ("arcs", "arc")])
async def test_every_format_has_the_rows_of_the_table(served, drop, tmp_path, dataset, kind):
    for satellite in ("H2C", "JA3"):
        put(drop, name_of(OLD_DAY, satellite), hours(1, satellite))
    client, span = await served(drop), ("2024-12-14T00:10:00Z", "2024-349T00:50Z")
    frame = dstec.dataframe(drop, kind, start=span[0], end=span[1])
    frame = frame.sort_values(frame.columns[0], kind="stable")
    for form in ("csv", "binary"):
        rows, _ = await with_hapiclient(client, tmp_path, dataset, *span, form)
        assert_same(rows.__getitem__, frame, kind)
    answer = (await client.data(dataset, *span, format="json")).json
    names = [each["name"] for each in answer["parameters"]]
    assert_same(dict(zip(names, zip(*answer["data"], strict=True), strict=True)).get, frame, kind)
    assert list(answer)[-1] == "data"


async def test_activity_is_that_of_the_table_and_each_zone_is_a_dataset(served, drop, tmp_path):
    put(drop, name_of(OLD_DAY), hours(2))
    client, frame = await served(drop), dstec.dataframe(drop, "activity")
    info = await client.info("activity")
    span = info["startDate"], info["stopDate"]
    rows, _ = await with_hapiclient(client, tmp_path, "activity", *span, "binary")
    assert_same(rows.__getitem__, frame, "activity")
    rows, _ = await with_hapiclient(client, tmp_path, "activity_high", *span, "csv")
    assert_same(rows.__getitem__, frame[frame.zone == "high"], "activity")
    assert "14 days before" in (await client.data("activity", *span)).headers["X-Missing-Data"]


@pytest.mark.parametrize("days", ["one pass", "hours, then a pass, then a refused file"])
async def test_each_listed_dataset_has_rows_in_its_sample_range(served, drop, put_day, days):
    put_day(22)
    if days != "one pass":
        put(drop, name_of(OLD_DAY), hours(2))
        put_day(23).write_text("<html>")
    client = await served(drop)
    catalog = (await client.get("/hapi/catalog", depth="all")).json["catalog"]
    for entry in catalog:
        info = entry["info"]
        sample = info["sampleStartDate"], info["sampleStopDate"]
        assert info["startDate"] <= sample[0] < sample[1] <= info["stopDate"]
        assert (await client.data(entry["id"], *sample)).lines[0].startswith("202")
    listed = "activity" in [entry["id"] for entry in catalog]
    assert listed == ("sampleStartDate" in await client.info("activity")) == (days != "one pass")


def test_each_column_has_a_description():
    assert all(each.description for columns in COLUMNS.values() for each in columns)


async def test_no_dataset_has_a_pass_twice(served, drop, put_day):
    put_day(22), put_day(22, product="FIN", rows=ROWS[:30]), put_day(23), put_day(23, "JA3")
    put(drop, FileName(date(2025, 9, 22), "NRT", "H2C", DERIVED).spelt(), EXAMPLE)
    client = await served(drop)
    catalog = (await client.get("/hapi/catalog")).json["catalog"]
    ids = [each["id"] for each in catalog if each["id"].startswith("records")]
    assert {each: len((await client.data(each)).lines) for each in ids} == {
        "records": 104,
        "records_FIN": 30,
        "records_NRT": 111,
        "records_H2C": 67,
        "records_H2C_FIN": 30,
        "records_H2C_NRT": 74,
        "records_JA3": 37,
        "records_JA3_NRT": 37,
    }
    assert "derived files are left out" in str((await client.info())["x_missing"])


async def test_rows_are_in_order_across_midnight_and_adjacent_ranges_join(served, drop):
    def put_rows(day, satellite, *epochs):
        rows = [with_value(ROWS[0], 0, f"2025/09/{each}.000") for each in epochs]
        reference = ROWS[0].split("\t")[-1]
        rows = [row.replace(reference, f"2025/09/{epochs[0]}.000") for row in rows]
        put(drop, name_of(date(2025, 9, day), satellite), example_on(date(2025, 9, 22), rows))

    put_rows(22, "H2C", "22 23:50:18", "23 00:00:18", "23 00:20:18")
    put_rows(22, "JA3", "22 23:55:18", "23 00:10:18")
    put_rows(23, "CS2", "22 23:45:18", "23 00:00:18", "23 00:15:18")
    client = await served(drop)

    async def minutes(start, stop):
        return [it[11:16] for it in (await client.data("records", start, stop)).lines]

    before, after = ["23:45", "23:50", "23:55"], ["00:00", "00:00", "00:10", "00:15", "00:20"]
    assert await minutes("2025Z", "2026Z") == await minutes("0001", "9999") == before + after
    assert await minutes("2025-265", "2025-266") == before
    assert await minutes("2025-266", "2025-267") == after
    assert await minutes("2025-266", "2025-266T00:00:00.000000001") == after[:2]
    assert await minutes("2025-266T00:00:00.000000001", "2025-267") == after[2:]
    assert await minutes("2025-266T00:00:00.0000001", "2025-266T00:00:00.0000002") == []
    info = await client.info()
    assert (info["startDate"], info["stopDate"]) == ("2025-09-22T23:45:00Z", "2025-09-23T00:20:01Z")


@pytest.mark.parametrize(
    ("text", "after_noon"),
    [
        ("2025-09-22T12:00:00.250Z", timedelta(seconds=0.25)),
        ("2025-265T12:01:02.", timedelta(seconds=62)),
        ("2025-09-22T12:01Z", timedelta(minutes=1)),
        ("2025-265T13Z", timedelta(hours=1)),
        ("2025-09-22Z", timedelta(-0.5)),
        ("2025-09", timedelta(-21.5)),
        ("2025Z", timedelta(-264.5)),
        ("2025-265T24:00Z", timedelta(0.5)),
        ("2025-265T23:59:60.5Z", timedelta(0.5)),
    ],
)
def test_each_restricted_form_of_a_time_is_read(text, after_noon):
    assert parse_hapi_time(text) == NOON_S + after_noon.total_seconds()


@pytest.mark.parametrize(
    "text",
    [
        *("", "6h", "20250922", "2025-366", "2025-000", "2025-02-30", "2025-13", "0000"),
        *("2025-09T12", "2025-265T", "2025-265T24:01", "2025-265T12:00:60", "2025-265T12+01:00"),
    ],
)
def test_other_times_are_refused(text):
    with pytest.raises(ValueError):  # noqa: PT011
        parse_hapi_time(text)


async def test_each_bad_request_has_its_code_and_is_not_echoed(served, drop, put_day):
    put_day(22)
    client, good = await served(drop), "data?dataset=arcs&start=2025Z&stop=2026Z"
    expected = {
        "evil": (400, 1400),
        "info": (400, 1400),
        f"{good}&id=evil": (400, 1400),
        f"{good}&evil=1": (400, 1401),
        "about?evil": (400, 1401),
        "data?dataset=arcs&start=evil&stop=2026Z": (400, 1402),
        "data?dataset=arcs&start=2025Z": (400, 1403),
        "data?dataset=arcs&start=2025Z&stop=2025-001Z": (400, 1404),
        "info?dataset=evil": (404, 1406),
        f"{good}&parameters=evil": (404, 1407),
        f"{good}&format=evil": (400, 1409),
        f"{good}&include=evil": (400, 1410),
        f"{good}&parameters=site,arc": (400, 1411),
        "info?id=arcs&parameters=arc,arc": (400, 1411),
        "info?id=arcs&resolve_references=evil": (400, 1412),
        "catalog?depth=evil": (400, 1413),
    }
    for path, codes in expected.items():
        reply = await client.get(f"/hapi/{path}")
        assert (reply.status, reply.json["status"]["code"]) == codes, path
        assert f"HAPI {codes[1]}" in reply.reason
        assert b"evil" not in reply.body
        assert reply.headers["Access-Control-Allow-Origin"] == "*"
    assert (await client.get(f"/hapi/{good}", "POST")).status == 405


async def test_a_header_a_subset_old_names_gzip_and_head(served, drop, put_day):
    put_day(22)
    client, subset = await served(drop), {"parameters": "prn,dstec_tecu"}
    plain = await client.data(**subset, headers={"Accept-Encoding": "gzip;q=0"})
    old_names = {"id": "records", "time.min": "2025-265", "time.max": "2025-266"}
    packed = await client.get("/hapi/data", **old_names, **subset)
    assert (packed.body, packed.headers["Content-Encoding"]) == (plain.body, "gzip")
    assert {"Content-Encoding", "X-Missing-Data"}.isdisjoint(packed.headers.keys() & plain.headers)
    assert [len(row) for row in csv.reader(plain.lines)] == [3] * 37
    lines = (await client.get("/hapi/data", **old_names, **subset, include="header")).lines
    header = json.loads("".join(line[1:] for line in lines[:-37]))
    assert (header, lines[-37:]) == (await client.info(**subset) | {"format": "csv"}, plain.lines)
    head = await client.data(method="HEAD")
    assert (head.status, head.body, head.headers["Content-Type"][:8]) == (200, b"", "text/csv")
    empty = await client.data("records", "2025-265T20Z", "2025-265T21Z", format="json")
    assert (empty.status, empty.json["status"]["code"], empty.json["data"]) == (200, 1201, [])
    for path in ("/", "/hapi", "/hapi/"):
        assert b"records_H2C" in (await client.get(path)).body
    for path in ("about", "capabilities/", "catalog/?depth=all"):
        assert (await client.get(f"/hapi/{path}")).json["status"]["code"] == 1200


@pytest.mark.parametrize(
    ("name", "sent"), [('Mahé, "Île"', 'Mahé, "Île"'), ("Ж" * 60, "Ж" * 30 + "...")]
)
async def test_a_sites_name_stays_text_and_fits(served, drop, put_day, tmp_path, name, sent):
    put_day(22)
    place = dstec.dataframe(drop, "arc").iloc[0]
    with (tmp_path / "sites.csv").open("w", encoding="utf-8") as file:
        rows = [("name", "lat", "lon"), (name, place.site_lat_deg, place.site_lon_deg)]
        csv.writer(file).writerows(rows)
    client = await served(drop, arcs_sites=tmp_path / "sites.csv")
    for form in ("csv", "binary"):
        span = "2025-09-22T00:00:00Z", "2025-09-23T00:00:00Z"
        rows, _ = await with_hapiclient(client, tmp_path, "records", *span, form, "site")
        assert set(rows["site"]) == {sent}


async def test_simulated_and_derived_data_say_so(served, tmp_path):
    day, derived = simulated(), FileName(date(2025, 9, 22), "NRT", "H2C", DERIVED)
    files = {
        "SIMULATED": put(tmp_path / "a", day.name.spelt(), day.gzipped(day.rows(1800))),
        "not CAS's": put(tmp_path / "b", derived.spelt(), EXAMPLE),
    }
    for word, path in files.items():
        client = await served(path)
        for entry in (await client.get("/hapi/catalog", depth="all")).json["catalog"]:
            assert [each for each in files if each in entry["title"]] == [word]
            assert word in entry["info"]["description"]
