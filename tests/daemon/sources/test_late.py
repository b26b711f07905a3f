import time
from datetime import UTC, date, datetime, timedelta

import pytest

from dstec.daemon.sources.archive.web import newest_of
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName, day_folder
from tests.support.archive import following, remote_source
from tests.support.files import name_of
from tests.support.waiting import until

TODAY = date(2025, 1, 5)


def clock(began=time.monotonic()):  # noqa: B008
    return datetime(2025, 1, 5, 12, tzinfo=UTC).timestamp() + time.monotonic() - began


def fill(archive, ages, product="NRT"):
    for age in ages:
        archive.put(name_of(TODAY - timedelta(age), product=product), b"\x1f\x8b", 1e9)


def ages_of(offered):
    return sorted((TODAY - version.name.day).days for version in offered)


async def test_the_end_of_any_unbroken_run_is_found_in_few_tries():
    for newest in range(800):
        tries = []

        async def has_files(age, newest=newest, tries=tries):
            tries.append(age)
            return age >= newest

        assert await newest_of(range(800), has_files, 60) == newest
        assert len(tries) <= 27


@pytest.mark.parametrize(
    ("ages", "year_index", "most_requests"),
    [
        (range(200, 400), True, 15),
        (range(200, 400), False, 35),
        ([900], True, 15),
        ([12], False, 35),
    ],
)
async def test_one_pass_starts_from_the_newest_day_across_new_year(
    archive, ages, year_index, most_requests
):
    archive.year_index = year_index
    fill(archive, ages)
    source, offered = remote_source(archive.url, clock)
    await source.run_once()
    assert (ages_of(offered), source.health.errors) == ([min(ages)], 0)
    assert len(archive.requests) <= most_requests


async def test_each_product_has_its_own_newest_day(archive):
    fill(archive, range(8, 100))
    fill(archive, range(45, 100), "FIN")
    async with following(archive.url, clock, products=("NRT", "FIN")) as (source, offered):
        await until(lambda: not source.busy)
    assert (ages_of(offered), source.health.files) == ([8, 45], 2)


@pytest.mark.parametrize("year_index", [True, False])
async def test_the_window_moves_with_the_archive_and_misses_no_day_of_a_leap(archive, year_index):
    archive.year_index = year_index
    fill(archive, [30])
    async with following(archive.url, clock) as (_, offered):
        for ages in ([30], [29], range(20, 29), range(20)):
            fill(archive, ages)
            await until(lambda ages=ages: set(ages_of(offered)) == set(range(min(ages), 31)))

        def polls_only_the_usual_days():
            days = {path[7:15] for _, path, *_ in archive.requests[-40:]}
            return days == {day_folder(TODAY - timedelta(age)) for age in range(4)}

        await until(polls_only_the_usual_days)


async def test_a_restart_goes_on_from_the_last_day_that_this_archive_gave(archive):
    archive.year_index = False
    fill(archive, range(100, 120))
    last = FileStatus(FileName(TODAY - timedelta(104), "NRT", "H2C"), 1, source=archive.url)
    source, offered = remote_source(archive.url, clock, statuses=[last])
    await source.run_once()
    assert ages_of(offered) == [100, 101, 102, 103, 104]


async def test_a_search_that_fails_is_a_failure_of_the_source(archive):
    archive.files["/dstec/2024/300/DORIS_dSTEC_2024300.gz"] = (b"", 1e9)
    source, _ = remote_source(archive.url, clock)
    await source.run_once()
    assert "DORIS_dSTEC_2024300.gz" in source.health.failing[0]
