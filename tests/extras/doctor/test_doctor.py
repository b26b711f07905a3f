import json
import time
from datetime import timedelta
from email.utils import formatdate

import pytest
from aiohttp import web

from dstec.config import DAY, HOUR, RemoteSettings
from dstec.config.loading import load_settings
from dstec.extras.doctor.examine import MAX_REQUESTS, examine
from dstec.extras.doctor.findings import Sample, cadence_of, seems_rolling
from dstec.formats.parsing.names import FileName, day_folder
from tests.support.archive import ScriptedArchive, remote_source, serving
from tests.support.command import dstec
from tests.support.files import OLD_DAY, ROWS, example_on, name_of, put, today
from tests.support.web_servers import web_server

SETTINGS = RemoteSettings()


def daily(ages, satellites=("H2C", "JA3"), product="NRT"):
    """By name, each file's bytes, and its time: half an hour after its day."""
    names = [FileName(today(-age), product, each) for age in ages for each in satellites]
    return {name.spelt(): (example_on(name.day), name.end_unix_s + 1800) for name in names}


def fill(archive, files):
    for name, (data, modified) in files.items():
        archive.put(name, data, modified)


def recommended(tmp_path, findings):
    return load_settings(put(tmp_path, "dstec.toml", findings.settings), environment={})


@pytest.mark.parametrize(
    ("server", "kind"),
    [("nginx HTML", "nginx HTML"), ("nginx JSON", "nginx JSON"), ("apache table", "Apache")],
)
async def test_a_daily_archive_on_a_real_server(server, kind):
    files = daily(range(2, 30)) | daily(range(20, 30), ["S6A"], "FIN")
    tree = {f"{name[11:15]}/{name[15:18]}/{name}": each for name, each in files.items()}
    with web_server(server, tree) as url:
        found = await examine(url, SETTINGS)
    assert (found.usable, found.listing, found.year_index) == (True, kind, True)
    assert (found.newest_day, found.products["FIN"].lag_days) == (today(-2), 20)
    assert (found.satellites, found.cadence) == (["H2C", "JA3", "S6A"], "daily")
    assert (found.validators.honoured, found.sample.records, found.warnings) == (True, 37, [])


@pytest.mark.slow
async def test_the_command_reports_a_growing_archive_in_words_and_in_json(tmp_path, archive):
    archive.put(name_of(today()), example_on(today(), [*ROWS, "nonsense"]))
    words = await dstec(tmp_path, "doctor", "--remote", archive.url)
    for text in ("Files grow", "HY-2C", "37 records", "line 44", "can be used", "[remote]"):
        assert text in " ".join(words.stdout.split())
    result = await dstec(tmp_path, "doctor", "--remote", archive.url, "--json")
    expected = {"newest_day": str(today()), "satellites": ["H2C"], "cadence": "growing"}
    assert json.loads(result.stdout).items() >= expected.items()
    assert (words.returncode, result.returncode) == (0, 0)
    archive.files.clear()
    absent = await dstec(tmp_path, "doctor", "--remote", archive.url)
    assert (absent.returncode, "cannot be used" in absent.stdout) == (1, True)


@pytest.mark.parametrize("ages", [[5], [11], range(150, 400)])
async def test_a_late_archive_with_no_index(archive, ages):
    archive.year_index = False
    fill(archive, daily(ages, ["H2C"]))
    found = await examine(archive.url, SETTINGS)
    assert (found.usable, found.newest_day) == (True, today(-min(ages)))
    assert len(archive.requests) == found.requests <= MAX_REQUESTS


async def test_the_recommended_settings_follow_a_late_bucket_with_no_validators(tmp_path):
    async with ScriptedArchive(validators=()) as archive:
        archive.listing, archive.absent = "forbidden", 403
        fill(archive, daily(range(4, 9)))
        settings = recommended(tmp_path, await examine(archive.url, SETTINGS))
        remote = settings.remote
        assert (remote.listings, remote.nrt_days, remote.poll) == (False, 6, 600)
        assert settings.alerts.live_window == 6 * DAY
        source, offered = remote_source(
            remote.url[0], listings=False, satellites=remote.satellites, nrt_days=remote.nrt_days
        )
        await source.run_once()
    assert (len(offered), source.health.failing) == (6, [])


async def test_one_product_is_recommended_only_after_a_long_record(tmp_path, archive):
    for ages, products in ((range(1, 9), ("NRT", "FIN")), (range(1, 200), ("NRT",))):
        fill(archive, daily(ages, ["H2C"]))
        found = await examine(archive.url, SETTINGS)
        assert recommended(tmp_path, found).remote.products == products


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        ({"text": "<title>用户登录</title><input type=password>"}, "login page"),
        ({"text": ""}, "blank page"),
        ({"status": 404}, "folder which holds the years"),
        ({"status": 403}, "--satellite"),
        ({"status": 401}, "USER:PASSWORD"),
        ({"status": 500}, "HTTP 500"),
        ({"status": 503, "headers": {"Retry-After": "3000"}}, "pause"),
        ({"status": 302, "headers": {"Location": "/again"}}, "redirects"),
        ({"status": 302, "headers": {"Location": "http://localhost/sso"}}, "login page"),
        ({"text": '<a href="DORIS_dSTEC_2025001.gz">'}, "DORIS_dSTEC_2025001.gz"),
    ],
)
async def test_an_unusable_archive_is_explained_within_the_budget(answer, told):
    asked = []

    async def serve(request):
        asked.append(request.path)
        return web.Response(**answer)

    async with serving(serve) as url:
        found = await examine(url, SETTINGS)
    assert (found.usable, found.settings, found.cadence) == (False, "", "unknown")
    assert told in " ".join(found.problems)
    assert len(asked) <= MAX_REQUESTS


async def test_files_that_cannot_be_parsed_make_it_unusable(archive):
    archive.put(name_of(today()), b"PK\x03\x04 and so on")
    found = await examine(archive.url, SETTINGS)
    assert (found.usable, name_of(today()) in found.problems[0]) == (False, True)


async def test_a_host_that_serves_the_files_is_recommended_and_not_visited(tmp_path, archive):
    fill(archive, daily([1], ["H2C"]))
    archive.faults = ["elsewhere"]
    found = await examine(archive.url, SETTINGS)
    assert recommended(tmp_path, found).remote.redirect_hosts == ("localhost",)
    assert (found.usable, archive.answers(404, "/x")) == (False, 0)


async def test_a_wrong_clock_is_told():
    async def serve(request):
        date = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(time.time() + 8 * HOUR))
        listing = f'<a href="{name_of(today(-1))}">'.encode()
        body = listing if request.path.endswith("/") else example_on(today(-1))
        there = day_folder(today(-1)) in request.path
        return web.Response(body=body, status=200 if there else 404, headers={"Date": date})

    async with serving(serve) as url:
        assert "clocks differ by 8.0 h" in (await examine(url, SETTINGS)).warnings[0]


START = FileName(OLD_DAY, "NRT", "H2C").start_unix_s


def sample(first_h, last_h, written_h, days_before=0):
    start = START - days_before * DAY
    written = None if written_h is None else start + written_h * HOUR
    rows = {"first_row": start + first_h * HOUR, "last_row": start + last_h * HOUR}
    return Sample("", OLD_DAY - timedelta(days_before), "NRT", 1, written, **rows)


@pytest.mark.parametrize(
    ("last_h", "written_h", "now_h", "cadence"),
    [
        (9, 9.1, 9.2, "growing"),
        (22, 25, 25.5, "growing"),  # In pieces, 3 h late.
        (9, 9.1, 200, "growing"),  # It stopped in the middle of a day.
        (24, 24.1, 24.2, "unknown"),
        (24, 24.5, 40, "daily"),
        (24, 72.5, 73, "daily"),
        (24, None, 26, "unknown"),
        (24, None, 40, "daily"),
    ],
)
def test_cadence(last_h, written_h, now_h, cadence):
    before = sample(0, 24, written_h, days_before=1)
    assert cadence_of(sample(0, last_h, written_h), before, START + now_h * HOUR)[0] == cadence


def test_a_rolling_file_is_told_from_one_with_a_gap():
    assert seems_rolling(sample(0, 1, 1), sample(22, 24, 24, 1))
    assert seems_rolling(sample(10, 12, 12), None)
    assert not seems_rolling(sample(10, 12, 12), sample(0, 24, 24, 1))
    assert not seems_rolling(sample(0, 12, 12), sample(22, 24, 24, 1))


@pytest.mark.parametrize("date_lag_s", [600, 0], ids=["the origin's Date", "its own Date"])
async def test_a_cache_is_named_and_its_age_is_no_clock_skew(date_lag_s):
    async def answer(request):
        headers = {"Age": "600", "Date": formatdate(time.time() - date_lag_s, usegmt=True)}
        if request.path.endswith(".gz"):
            return web.Response(body=example_on(today()), headers=headers)
        return web.Response(text=f'<a href="{name_of(today())}">', headers=headers)

    async with serving(answer) as url:
        found = await examine(url, SETTINGS)
    assert (found.usable, found.cache_age_s, abs(found.clock_skew_s) < 30) == (True, 600, True)
    assert ["cache" in warning for warning in found.warnings] == [True]
