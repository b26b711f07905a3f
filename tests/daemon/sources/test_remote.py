import gzip
import json
import ssl
import time
from datetime import UTC, datetime

import pytest
import trustme
from aiohttp import web

from dstec.config import Period
from tests.support.archive import FAULTS, ScriptedArchive, following, serving
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec
from tests.support.files import ROWS, example_on, hours, name_of, packed, put, shared, today
from tests.support.servers import unused_port
from tests.support.waiting import until

NAME, DATA = name_of(today()), example_on(today())


def moved_to_today(path):
    return packed(
        gzip.decompress(path.read_bytes()).replace(b"2024/12/14", f"{today():%Y/%m/%d}".encode())
    )


@pytest.mark.parametrize("origin", ["simulator", "samples"])
async def test_three_deliveries_with_every_fault_between_fold_to_the_last(
    origin, archive, broker, start
):
    deliveries = [hours(count, day=today()) for count in (2, 4, 6)]
    if origin == "samples":
        deliveries = [moved_to_today(path) for path in shared("simulated/deliveries/*/*")]
    daemon = start("--remote", archive.url, "--nats", broker.url, "--poll", 0.1, remote_timeout=1)
    for number, data in enumerate(deliveries):
        archive.faults += [*FAULTS[number::3], *["loop"] * 5 * (number == 0)]
        archive.put(NAME, data)
        count = len(rows_of(data))
        await until(
            lambda count=count: any(e["records"] == count for e in daemon.events("file_taken"))
        )
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(deliveries[-1]), {})
    assert [file["outcome"] for file in of_type(messages, "file")] == ["accepted"] * 3
    assert not archive.faults
    causes = " ".join(event["cause"] for event in daemon.events("source_error"))
    for cause in ("HTML page", "cut short", "stalled", "429", "503", "500", "redirects"):
        assert cause in causes


@pytest.mark.parametrize("validator", ["ETag", "Last-Modified"])
async def test_an_idle_poll_downloads_no_body(validator):
    async with ScriptedArchive([validator]) as archive:
        archive.put(NAME, DATA, time.time() - 60)
        async with following(archive.url) as (source, offered):
            await until(lambda: archive.answers(304) >= 5)
    assert (archive.answers(200), len(offered), source.health.errors) == (1, 1, 0)
    assert archive.requests[0][3]["User-Agent"].startswith("doris-dstec/1.")


@pytest.mark.parametrize("validators", [(), ("Last-Modified",)])
async def test_a_change_that_no_validator_shows_is_found_by_content(validators):
    async with ScriptedArchive(validators) as archive:
        unfinished_second = time.time() + 60
        archive.put(NAME, DATA, unfinished_second)
        async with following(archive.url) as (_, offered):
            await until(lambda: archive.answers(200) >= 3)
            archive.put(NAME, example_on(today(), ROWS[1:]), unfinished_second)
            await until(lambda: len(offered) == 2)
    assert offered[1].data == example_on(today(), ROWS[1:])


@pytest.mark.parametrize("body", [DATA, packed(DATA)], ids=["mislabelled", "compressed again"])
async def test_content_encoding_on_a_gz_file(tmp_path, archive, broker, body):
    archive.encoding = "gzip"
    archive.put(NAME, body)
    await dstec(tmp_path, "run", "--once", "--remote", archive.url, "--nats", broker.url)
    assert folded(await stored(broker.url)) == rows_of(DATA)


async def test_retry_after_silences_every_request(archive):
    archive.put(NAME, DATA)
    archive.faults = ["429"]
    async with following(archive.url, nrt_days=0) as (_, offered):
        await until(lambda: offered)
    refused, accepted, *_ = (at for at, path, *_ in archive.requests[:20] if path.endswith(NAME))
    assert accepted - refused >= 1


async def test_a_stalled_file_holds_up_no_other_and_connections_stay_few(archive):
    satellites = [f"S{number:02d}" for number in range(12)]
    for satellite in satellites:
        archive.put(name_of(today(), satellite), DATA)
    archive.faults_by_name[name_of(today(), "S00")] = ["stall"]
    async with following(archive.url, timeout=Period(600)) as (_, offered):
        await until(lambda: len(offered) == 11)
    assert {version.name.satellite for version in offered} == set(satellites[1:])
    assert archive.most_at_once <= 4


async def test_mirrors_and_a_drop_folder_run_together(archive, broker, drop, start):
    async with ScriptedArchive() as mirror, ScriptedArchive() as dead:
        dead.outage = "stall"
        mirror.put(NAME, hours(2, day=today()))
        archive.put(NAME, hours(3, day=today()))
        put(drop, NAME, hours(1, day=today()))
        remotes = [part for each in (dead, mirror, archive) for part in ("--remote", each.url)]
        daemon = start(*remotes, "--drop", drop, "--nats", broker.url)

        def sources_heard():  # A stale version may be logged as both.
            events = daemon.events("file_taken") + daemon.events("file_stale")
            return {each["source"] for each in events}

        await until(lambda: len(sources_heard()) == 3)
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(3, day=today())), {})


async def test_forbidden_listings_need_satellites_and_then_names_are_tried(archive):
    archive.listing = "forbidden"
    archive.put(NAME.replace("CAS0", "CAS1"), DATA)
    async with following(archive.url) as (source, _):
        assert "remote.satellites" in (await until(lambda: source.health.failing))[0]
    async with following(archive.url, satellites=("H2C", "JA3")) as (source, offered):
        await until(lambda: offered)
    assert source.health.errors == 0


async def test_redirects_are_followed_on_the_host_and_nowhere_else(archive):
    archive.put(NAME, DATA)
    archive.faults = ["elsewhere"]
    async with following(archive.origin + "/moved") as (source, offered):
        assert (
            "redirect to localhost" in (await until(lambda: source.health.failing, every=0.005))[0]
        )
        await until(lambda: offered)
    assert "/x" not in {path for _, path, *_ in archive.requests}


async def test_tls_is_verified_and_a_ca_file_is_trusted(tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    async with ScriptedArchive(tls=context) as archive:
        archive.put(NAME, DATA)
        async with following(archive.url) as (source, offered):
            assert "TLS failed" in (await until(lambda: source.health.failing))[0]
        assert not offered
        async with following(archive.url, ca_file=str(tmp_path / "ca.pem")) as (_, offered):
            await until(lambda: offered)


async def test_proxy_variables_and_a_password_in_the_address(archive, monkeypatch):
    monkeypatch.setenv("http_proxy", archive.origin)
    monkeypatch.setenv("no_proxy", "")
    archive.put(NAME, DATA)
    async with following(f"http://me:se,cret@127.0.0.1:{unused_port()}/dstec") as (_, offered):
        await until(lambda: offered)
    assert offered[0].source.startswith("http://127.0.0.1:")
    assert {headers["Authorization"] for *_, headers in archive.requests} == {
        "Basic bWU6c2UsY3JldA=="
    }


async def test_filters_and_the_longer_rarer_window_of_fin(archive):
    wanted = {name_of(today(-3)), name_of(today(-20), product="FIN")}
    others = {name_of(today(-4)), name_of(today(), "JA3"), name_of(today(-31), product="FIN")}
    for name in wanted | others:
        archive.put(name, DATA, time.time() - 60)
    async with following(archive.url, products=("NRT", "FIN"), satellites=("H2C",)) as (_, offered):
        await until(lambda: archive.answers(304) > 10 and len(offered) == 2)
    assert {version.file for version in offered} == wanted
    assert sum("FIN" in path for _, path, *_ in archive.requests) == 1


async def test_days_that_leave_the_window_in_an_outage_are_still_fetched(archive):
    now = [datetime(2024, 12, 30, 23, 59, tzinfo=UTC).timestamp()]
    archive.outage = "500"
    days = [datetime(*day).date() for day in ((2024, 12, 31), (2025, 1, 1), (2025, 1, 9))]
    for day in days:
        archive.put(name_of(day), DATA)
    async with following(archive.url, lambda: now[0]) as (source, offered):
        for _ in range(10):
            polls = source.health.polls
            await until(lambda polls=polls: source.health.polls > polls + 1)
            now[0] += 86_400
        archive.outage = None
        await until(lambda: {each.name.day for each in offered} == set(days))
        await until(lambda: not source.health.failing)
        archive.requests.clear()
        await until(lambda: len(archive.requests) > 120)
    assert not [path for _, path, *_ in archive.requests[-20:] if "/2024/" in path]


async def test_after_long_downtime_the_days_since_the_checkpoints_are_fetched(
    tmp_path, archive, broker, drop, once
):
    put(drop, name_of(today(-10)), example_on(today(-10)))
    await once()
    for age in range(13):
        archive.put(name_of(today(-age)), example_on(today(-age)))
    await dstec(tmp_path, "run", "--once", "--remote", archive.url, "--nats", broker.url)
    days = sorted(file["day"] for file in await stored(broker.url, "file"))
    assert days == [str(today(-age)) for age in range(10, -1, -1)]


async def test_an_error_page_or_an_endless_listing_is_a_failure_of_the_source():
    pages = ["<html><h1>502 Bad Gateway</h1></html>", " " * (8 * 2**20 + 1)]

    async def serve(request):
        return web.Response(text=pages[0], content_type="text/html")

    async with serving(serve) as url, following(url, nrt_days=0) as (source, _):
        await until(lambda: "error page" in str(source.health.failing))
        pages.pop(0)
        await until(lambda: "8 MiB" in str(source.health.failing))


async def test_the_days_of_a_long_suspend_are_fetched(archive):
    now = [time.time() - 8 * 86_400]
    archive.put(name_of(today(-6)), DATA)
    async with following(archive.url, lambda: now[0]) as (source, offered):
        await until(lambda: source.health.polls)
        now[0] = time.time()
        await until(lambda: offered)


async def test_a_dry_run_tells_a_refused_or_unfinished_file_whoever_has_tried_it(
    tmp_path, archive, broker
):
    async def run(*arguments):
        done = await dstec(tmp_path, *arguments, "--remote", archive.url, "--nats", broker.url)
        return done.returncode, [line.split()[0] for line in done.stdout.splitlines()[:-2]]

    days = "--from", today(-3), "--to", today(-1)
    whole, cut, bad = (example_on(today(-age)) for age in (3, 2, 1))
    for age, data in ((3, whole), (2, cut[:-12]), (1, bad[:20] + bytes(len(bad)))):
        archive.put(name_of(today(-age)), data, time.time() - 60)
    for command in (("run", "--once"), ("backfill", *days)):
        await run(*command)
        assert await run("backfill", *days, "--dry-run") == (1, ["unfinished", "refused"])


async def test_files_beyond_the_catch_up_stay_in_status_until_fetched_or_dismissed(
    tmp_path, archive, broker, drop, once
):
    async def run(*arguments, expect):
        done = await dstec(tmp_path, *arguments, "--nats", broker.url, remote_catch_up_days=1)
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout

    async def not_fetched():
        status = await dstec(tmp_path, "status", "--json", "--nats", broker.url)
        return [it for it in json.loads(status.stdout)["problems"] if it["code"] == "not_fetched"]

    def backfill(first, last):
        return "backfill", "--remote", archive.url, "--from", today(first), "--to", today(last)

    put(drop, name_of(today(-8)), example_on(today(-8)))
    await once(alerts_live_window="30d")
    for age in range(9):
        archive.put(name_of(today(-age)), example_on(today(-age)), time.time() - 60)
    await run("run", "--once", "--remote", archive.url, expect=1)
    [problem] = await not_fetched()
    assert "3 NRT files" in problem["cause"]
    assert problem["cure"].endswith(f"--from {today(-7)} --to {today(-5)}")

    archive.put(name_of(today(-4)), example_on(today(-4), ROWS[1:]))
    before = await stored(broker.url)
    listed = (await run(*backfill(-8, -3), "--dry-run", expect=1)).splitlines()
    expected = [["missing", name_of(today(-age))] for age in (7, 6, 5)]
    assert [line.split() for line in listed[:-2]] == [*expected, ["changed", name_of(today(-4))]]
    assert await stored(broker.url) == before

    await run(*backfill(-6, -4), expect=0)
    await run(*backfill(-6, -3), "--dry-run", expect=0)
    assert "Dismissed: 1 file" in await run(*backfill(-8, 0), "--dismiss", expect=0)
    assert await not_fetched() == []
