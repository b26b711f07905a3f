import json
from datetime import timedelta

import pytest

from tests.extras.tables.test_dataset import update
from tests.support.command import dstec as run
from tests.support.files import name_of, put, today
from tests.support.passes import passes

WHOLE_DAY = range(10, 1440, 30)


async def reported(tmp_path, *arguments, code=0):
    result = await run(tmp_path, "report", *arguments, "--json")
    assert result.returncode == code, result.stderr
    report = json.loads(result.stdout)
    return report, {feed["satellite"]: feed for feed in report["feeds"]}


@pytest.fixture
def put_day(drop):
    def put_passes(back, satellite, minutes=WHOLE_DAY, more="", **options):
        day = today(-back)
        put(drop, name_of(day, satellite), passes(*minutes, day=day, **options) + more)

    return put_passes


async def test_it_tells_each_feeds_days_from_the_stream_and_from_a_dataset(
    tmp_path, broker, put_day, once
):
    for back in (4, 2):
        put_day(back, "H2C")
    put_day(4, "CS2")
    put_day(2, "JA3", [10, 200], "bad\nrows\n")
    await once()
    put_day(2, "JA3", [10, 40, 70, 400], "bad\n", offset=2)
    await once()
    put_day(2, "JA3", [], "<html>")
    await once()

    days = ("--from", today(-3), "--to", today(-2))
    report, feeds = await reported(tmp_path, "--nats", broker.url, *days)
    figures = ("records", "rejected", "refused", "revisions")
    assert [feeds["JA3"][each] for each in figures] == [20, 1, 1, 1]
    assert [(it["start"][11:13], it["end"][11:13]) for it in feeds["JA3"]["gaps"]] == [("01", "06")]
    (absent_day,) = feeds["H2C"]["gaps"]
    assert (absent_day["start"][:10], absent_day["end"][:10]) == (str(today(-3)), str(today(-2)))
    assert feeds["H2C"]["covered_share"] == pytest.approx(0.5, abs=0.01)
    assert 86_400 < feeds["H2C"]["median_age_s"] <= feeds["H2C"]["p95_age_s"] < 2.1 * 86_400
    assert (feeds["CS2"]["records"], feeds["CS2"]["covered_share"]) == (0, 0)
    assert "data_gap" in {each["kind"] for each in report["alerts"]}

    await run(tmp_path, "export", "--nats", broker.url, "--dataset", "set")
    assert (await reported(tmp_path, "set", *days))[0] == report
    printed = await run(tmp_path, "report", "set")
    line = next(each for each in printed.stdout.splitlines() if " JA3 " in each)
    assert (printed.returncode, line.split()[2], line.split()[4:6]) == (0, "20", ["1", "4.8%"])
    assert "bad_file" in printed.stdout
    assert f"so the report is from {today(-4)}" in printed.stderr
    assert f"after the last stored day, {today(-2)}" in printed.stderr


async def test_days_with_no_history_are_no_gap_and_a_range_with_no_file_fails(
    tmp_path, broker, drop, put_day, once
):
    put_day(22, "H2C"), put_day(20, "H2C")
    await once()
    await run(tmp_path, "export", "--nats", broker.url, "--dataset", "set")
    put_day(21, "H2C")
    await update(drop, tmp_path / "set")
    first = today(-22)
    report, feeds = await reported(
        tmp_path, "set", "--from", first, "--to", first + timedelta(2), code=1
    )
    assert (feeds["H2C"]["gaps"], feeds["H2C"]["covered_share"]) == ([], 1)
    assert f"no rows of its versions, for NRT H2C {today(-21)}" in report["missing"][0]
    report, feeds = await reported(tmp_path, "--nats", broker.url)
    assert (feeds["H2C"]["files"], report["missing"][0][-10:]) == (2, str(today(-20)))
    report, feeds = await reported(tmp_path, "set", "--from", "7d", code=1)
    assert (feeds, report["missing"][0][:31]) == ({}, "nothing is stored for the range")
