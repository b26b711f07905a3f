"""What may pass for an absent file, and what may not."""

import asyncio
import base64
import itertools
import time
from email.utils import formatdate

import pytest
from aiohttp import web

from dstec.config import DAY, Period
from dstec.formats.parsing.names import day_folder
from tests.support.archive import following, remote_source, serving
from tests.support.files import example_on, name_of, today
from tests.support.servers import unused_port
from tests.support.waiting import until

NAME, DATA = name_of(today()), example_on(today())
RENAMED = f"CAS0OPSNRT_{today():%Y%j}0000_01D_H2C_DSTEC.txt.gz"
BY_NAME = {"satellites": ("JA3", "H2C"), "catch_up_days": 0}


async def test_a_403_for_a_guessed_name_is_an_outage_only_while_no_name_works(archive):
    archive.listing, archive.absent = "forbidden", 403
    async with following(archive.url, **BY_NAME) as (source, offered):
        assert "forbids every name" in (await until(lambda: source.health.failing))[0]
        assert source.health.last_success is None
        archive.put(NAME, DATA)
        await until(lambda: offered and not source.health.failing)
        archive.outage = "403"
        await until(lambda: source.health.failing)


async def test_a_server_so_slow_that_looks_always_overlap_is_still_judged():
    waits_s = itertools.cycle([0.012, 0.03, 0.016, 0.025, 0.02])  # Each is longer than the poll.

    async def forbid(request):
        await asyncio.sleep(next(waits_s))
        return web.Response(status=403)

    settings = BY_NAME | {"listings": False, "poll": Period(0.005)}
    async with serving(forbid) as url, following(url, **settings) as (source, _):
        assert "forbids every name" in (await until(lambda: source.health.failing))[0]


async def test_guessing_names_is_no_success_while_the_server_is_away():
    url = f"http://127.0.0.1:{unused_port()}"
    async with following(url, listings=False, **BY_NAME) as (source, _):
        assert (
            "cannot be reached: Connection refused"
            in (await until(lambda: source.health.failing))[0]
        )
    assert source.health.last_success is None


async def test_a_late_bucket_is_followed_by_name(archive):
    archive.listing, archive.absent = "forbidden", 403
    archive.put(name_of(today(-7)), DATA)
    async with following(archive.url, **BY_NAME) as (source, offered):
        await until(lambda: offered and not source.health.failing)


async def test_one_pass_believes_403s_that_came_before_the_name_that_works(archive):
    archive.listing, archive.absent = "forbidden", 403
    source, _ = remote_source(archive.url, **BY_NAME)
    await source.run_once()
    assert source.health.failing
    archive.put(name_of(today(-6)).replace("CAS0", "CAS1"), DATA)
    source, offered = remote_source(archive.url, **BY_NAME)
    await source.run_once()
    assert (len(offered), source.health.errors) == (1, 0)


async def test_a_listing_that_cannot_be_read_is_an_error_until_a_name_works(archive):
    archive.page = "<script src=app.js></script>"
    async with following(archive.url) as (source, _):
        assert "remote.satellites" in (await until(lambda: source.health.failing))[0]
    assert source.health.last_success is None
    async with following(archive.url, **BY_NAME) as (source, offered):
        assert "JavaScript" in (await until(lambda: source.health.failing))[0]
        archive.put(NAME, DATA)
        await until(lambda: offered and not source.health.failing)
    assert "JavaScript" in source.health.last_error[1]
    assert source.health.files == 1


@pytest.mark.parametrize("page", ["", "请登录", "\n<meta charset=utf-8><p>2025-01-01"])
async def test_a_page_that_answers_every_name_is_never_offered_as_a_file(page):
    async def answer(request):
        return web.Response(text=page)

    async with serving(answer) as url, following(url, **BY_NAME) as (source, offered):
        await until(lambda: source.health.errors > 30)
    assert not offered


async def test_names_that_have_changed_form_are_never_an_empty_day(archive):
    archive.files[f"/dstec/{day_folder(today())}/{RENAMED}"] = (DATA, 1e9)
    async with following(archive.url) as (source, offered):
        assert RENAMED in (await until(lambda: source.health.failing))[0]
        archive.put(NAME, DATA)
        archive.put(NAME + ".md5", DATA)
        await until(lambda: offered and not source.health.failing)
        assert source.health.ignored == [RENAMED]


async def test_a_listed_file_that_is_not_there_is_an_error_until_it_leaves_the_listing(archive):
    archive.page = f'<a href="{NAME}">'
    async with following(archive.url, nrt_days=0) as (source, _):
        assert "HTTP 404" in (await until(lambda: source.health.failing))[0]
        archive.page = None
        await until(lambda: not source.health.failing)


async def test_a_file_that_is_taken_away_is_gone_and_no_failure(archive):
    archive.put(NAME, DATA)
    async with following(archive.url) as (source, offered):
        place = (await until(lambda: offered))[0].place
        assert not source.health.is_gone(place)
        archive.files.clear()
        await until(lambda: source.health.is_gone(place))
    assert source.health.errors == 0


@pytest.mark.parametrize("outcome", ["unfinished", "refused"])
async def test_a_broken_file_is_fetched_again_without_conditions(archive, outcome):
    archive.put(NAME, DATA[:100], time.time() - 60)
    async with following(archive.url, outcome=outcome) as (_, offered):
        await until(lambda: archive.answers(200) >= 4)
    assert (len(offered), archive.answers(304)) == (1, 0)


@pytest.mark.parametrize("target", ["/b%2Fc/%7Ex;y?t=a%2fb&s=%3D+%20&&e=", "/b//c?%41=[1]|2"])
async def test_a_redirect_is_followed_byte_for_byte_even_with_a_login(target):
    async def answer(request):
        if request.raw_path == target:
            return web.Response(body=DATA)
        if request.path.endswith(NAME):
            return web.Response(status=302, headers={"Location": target})
        return web.Response(text=f'<a href="{NAME}">')

    async with serving(answer) as url:
        source, offered = remote_source(url.replace("//", "//me:word@"), nrt_days=0)
        await source.run_once()
    assert [version.data for version in offered] == [DATA]


async def test_a_link_whose_signature_changes_is_still_one_file():
    signatures = []

    async def answer(request):
        if request.path.endswith(NAME):
            return web.Response(body=DATA)
        signatures.append(len(signatures))
        return web.Response(text=f'<a href="{NAME}?sig={signatures[-1]}">')

    async with serving(answer) as url, following(url, nrt_days=0) as (_, offered):
        await until(lambda: len(signatures) > 5)
    assert len(offered) == 1


async def test_a_proxy_is_given_its_password_and_its_refusal_does_not_show_it(monkeypatch):
    logins = set()

    async def refuse(request):
        logins.add(base64.b64decode(request.headers["Proxy-Authorization"].split()[1]))
        return web.Response(status=407)

    async with serving(refuse) as proxy:
        monkeypatch.setenv("no_proxy", "")
        for scheme in ("http", "https"):
            monkeypatch.setenv(f"{scheme}_proxy", proxy.replace("http://", "me:w@0/r:d@"))
            async with following(f"{scheme}://127.0.0.1:{unused_port()}") as (source, _):
                [cause] = await until(lambda: source.health.failing)
            assert ("407" in cause, "r:d" in cause) == (True, False)
    assert logins == {b"me:w@0/r:d"}


async def test_a_first_run_waits_for_a_clock_that_is_far_behind_the_servers():
    asked = []

    def clock_error_s():
        return -9 * DAY if len(asked) < 2 else 0

    async def answer(request):
        asked.append(request.path)
        served = formatdate(time.time() - clock_error_s(), usegmt=True)
        return web.Response(status=404, headers={"Date": served})

    async with serving(answer) as url:
        source, _ = remote_source(url, lambda: time.time() + clock_error_s(), nrt_days=0)
        await source.run_once()
    assert asked[2].endswith(f"/{day_folder(today())}/")


@pytest.mark.parametrize("slash", ["", "/"])
async def test_an_archive_at_the_top_of_its_server_is_listed_like_any_other(archive, slash):
    old = today(-20)
    path = f"/{day_folder(old)}/{name_of(old)}"
    archive.files[path] = (example_on(old), time.time())
    source, offered = remote_source(archive.origin + slash, catch_up_days=30)
    await source.run_once()
    assert ([each.file for each in offered], source.health.errors) == ([name_of(old)], 0)
    assert source.health.has_listed(archive.origin + path)
