import asyncio
import contextlib
import gzip
import re
import socket
import time
from datetime import date, timedelta

import ncompress
import pytest
from aiohttp import web
from msgspec.structs import replace

from dstec.config import Period, RemoteSettings, Settings
from dstec.daemon.sources.source import NotTakenError
from dstec.extras.derive import follow
from dstec.extras.derive.archive import Wanted, address_of, open_mirror
from dstec.extras.derive.days import Folder
from dstec.extras.derive.network import SATELLITES
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.stec import Recipe
from dstec.extras.simulator.raw import sp3_text
from dstec.formats.parsing.arc import values_of
from tests.extras.derive.ftp import FtpServer
from tests.extras.derive.made import (
    DAY,
    arcs_in,
    assert_same_arcs,
    elements_text,
    files,
    raw,
    true_arcs,
    truth,
    write,
)
from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import Daemon, dstec
from tests.support.servers import unused_port
from tests.support.waiting import until

QUICK = RemoteSettings(poll=Period(0.05), timeout=Period(10))


class Deriver(Daemon):
    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self._arguments[:1] = ["derive", "--follow"]


def upload(root, start_s, end_s, change=lambda text: text):
    name = raw().nrt_name(start_s, end_s)
    return write(root / "h2c/NRT" / name, change(raw().text(start_s, end_s)))


def rows_in(folder):
    return sum(arc.count for arc in arcs_in(folder))


@contextlib.asynccontextmanager
async def following(remote, out, *orbits, codes=("H2C",), first=date.min):
    settings = Settings(remote=QUICK, http=replace(Settings().http, listen="off"))
    wanted = Wanted([SATELLITES[code] for code in codes], False, first, date.max)
    async with open_mirror(str(remote), QUICK) as mirror:
        folder, sources = Folder(out, "NRT", "keep"), [str(each) for each in orbits]
        follower = follow.RinexFollower(mirror, wanted, folder, Recipe(Orbits()), sources, settings)
        task = asyncio.create_task(follower.run())
        try:
            yield follower
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


async def ready(follower):
    await until(lambda: follower.why_not_ready() is None)


async def unready(follower, cause):
    await until(lambda: re.search(cause, follower.why_not_ready() or ""))


@contextlib.asynccontextmanager
async def web_server(root):
    """Serves a folder, and notes each request's path and status."""
    answers = []

    async def note(request, response):
        answers.append((request.path_qs, response.status))

    app, port = web.Application(), unused_port()
    app.router.add_static("/", root, show_index=True)
    app.on_response_prepare.append(note)
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield f"http://127.0.0.1:{port}", answers
    finally:
        await runner.cleanup()


@pytest.fixture
def root(tmp_path):
    (tmp_path / "archive/h2c/NRT").mkdir(parents=True)
    return tmp_path / "archive"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def orbit(tmp_path):
    return write(tmp_path / "h2c.tle", elements_text("H2C", DAY))


async def test_with_kills_and_an_outage_the_stream_folds_to_the_truth(
    tmp_path, root, out, orbit, broker, start
):
    out.mkdir()
    with FtpServer(root) as server:
        flags = ("--remote", server.url, "--orbit", orbit, "-o", out, "--satellite", "H2C")
        deriver = Deriver(tmp_path, *flags, remote_poll="0.2s")
        daemon = start("--drop", out, "--nats", broker.url, nats_simulated=True)
        deriver.start()
        try:
            for hour in (0, 2, 6, 4, 8, 10, 12, 14, 16, 18, 20, 22):
                span, before = (hour * 3600, min(86_400, (hour + 2) * 3600 + 400)), files(out)
                if hour == 8:
                    upload(root, *span, lambda text: text[: len(text) // 2])
                    await until(lambda: deriver.events("rows_left_out"))
                    assert "cut short" in (await deriver.get("/readyz"))[1]
                    before = files(out)
                if hour == 16:
                    server.kill()
                    await until(lambda: deriver.events("source_error"))
                    assert (await deriver.get("/readyz"))[0] == 503
                    server.start()
                downloads = server.downloads()
                upload(root, *span)
                if hour in (4, 12):
                    await until(lambda downloads=downloads: server.downloads() > downloads)
                    deriver.kill()
                    deriver.start()
                await until(lambda before=before: files(out) != before)
                if hour in (6, 14):
                    daemon.kill()
                    daemon.start()
            await deriver.ready()
            assert await deriver.metric("dstec_derive_incomplete_files") == 0
            assert await deriver.metric("dstec_derive_source_up", satellite="H2C") == 1
            assert server.downloads() <= 18
        finally:
            assert deriver.stop() == 0
    assert_same_arcs(arcs_in(out), true_arcs(truth()))
    wanted = rows_of(*files(out).values())

    async def is_published():
        return any(each["records"] == len(wanted) for each in await stored(broker.url, "file"))

    await until(is_published, every=0.5)
    messages = await stored(broker.url)
    assert folded(messages) == wanted
    assert not breaches(messages)


async def test_a_restart_or_new_elements_never_change_a_written_pass(root, out, orbit):
    upload(root, 0, 7200)
    async with following(root, out, orbit) as follower:
        await ready(follower)
    before = {arc.key: values_of([arc]).tolist() for arc in arcs_in(out)[:-4]}
    write(orbit, elements_text("H2C", DAY, ahead_deg=0.2))
    (out / ".derive/H2C.json").unlink()
    upload(root, 3600, 10_000)
    async with following(root, out, orbit) as follower:
        await ready(follower)
    after = {arc.key: values_of([arc]).tolist() for arc in arcs_in(out)}
    assert len(after) > len(before) + 4
    assert before.items() <= after.items()


async def test_a_day_that_was_removed_is_derived_again_at_the_start(root, out, orbit):
    upload(root, 0, 1500)
    for _ in range(2):
        async with following(root, out, orbit) as follower:
            await ready(follower)
        (path,) = out.glob("????/???/*")
        path.unlink()


async def test_a_bad_line_fails_readiness_until_the_file_is_mended(root, out, orbit):
    line = raw().text(0, 3000).splitlines()[400:403]
    line = next(each for each in line if each.startswith("D"))
    upload(root, 0, 3000, lambda text: text.replace(line, line.replace(".", "x")))
    async with following(root, out, orbit) as follower:
        await unready(follower, r"line 40\d: L1 or L2")
        rows = rows_in(out)
        upload(root, 0, 3000)
        await ready(follower)
    assert rows_in(out) == rows + 1


async def test_an_old_loss_is_a_warning_and_a_silent_feed_is_late(root, out, orbit, monkeypatch):
    upload(root, 0, 1500, lambda text: re.sub(r"D01  [A-Z]{4}", "D01  TSTC", text))
    async with following(root, out, orbit, codes=("H2C", "JA3")) as follower:
        await unready(follower, "rows left out: the beacon TSTC")
        monkeypatch.setattr(follow, "NEWS_S", 0)
        await ready(follower)
        assert re.search("TSTC.*days old.*JA3: it has no NRT", " ".join(follower.warnings()))
        monkeypatch.setattr(follow, "LATE_S", 0)
        assert follower.why_not_ready().startswith("H2C: no new data has come")


async def test_an_address_with_no_nrt_folder_is_not_ready(root, out, orbit):
    async with following(root / "h2c", out, orbit) as follower:
        await unready(follower, "has no NRT folder; --remote must be")


async def test_files_wait_for_their_orbit_and_older_ones_can_be_passed_over(root, out, orbit):
    upload(root, 0, 1500)
    write(root / "h2c/NRT/h2crx20241201_000000_20241201_020000", "junk")
    write(root / "h2c/NRT/h2crx20241214_020000_20241214_040000.part", "junk")
    write(orbit, elements_text("JA3", DAY))
    async with following(root, out, orbit, first=DAY) as follower:
        await unready(follower, "no orbit of HY-2C")
        write(orbit, elements_text("H2C", DAY) * 2)
        await ready(follower)
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 1500))


async def test_a_web_mirror_is_followed_and_elements_are_asked_for_once(root, out):
    write(root / "46469.tle", elements_text("H2C", DAY))
    upload(root, 0, 3000, lambda text: text[: text.index(">", len(text) // 2)])
    async with web_server(root) as (url, answers):
        addresses = (url + "/{catalogue}.tle?FORMAT=TLE", url + "/absent.tle")
        async with following(url, out, *addresses) as follower:
            await ready(follower)
            assert "absent.tle: HTTP 404" in follower.warnings()[0]
            rows = rows_in(out)
            upload(root, 0, 3000)
            await until(lambda: rows_in(out) > rows)
        upload(root, 3000, 4000)
        async with following(url, out, *addresses) as follower:
            await ready(follower)
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 4000))
    assert [path for path, _ in answers if ".tle" in path] == [
        "/46469.tle?FORMAT=TLE",
        "/absent.tle",
    ]


async def test_elements_are_refreshed_after_two_hours_and_older_ones_are_kept(
    root, tmp_path, monkeypatch
):
    async with web_server(root) as (url, answers):
        supply = follow.OrbitSupply([f"{url}/e"], [SATELLITES["H2C"]], tmp_path, QUICK)
        began = time.time()
        for days, hours, asked in ((0, 0, 1), (1, 1.9, 1), (1, 2.1, 2)):
            write(root / "e", elements_text("H2C", DAY + timedelta(days)))
            monkeypatch.setattr(time, "time", lambda hours=hours: began + hours * 3600)
            await supply.refresh()
            assert len(answers) == asked
    assert supply.orbits.elements[46469].newest(9).count("\n1 ") == 2


async def test_elements_are_asked_for_again_soon_only_if_no_connection_was_made(
    tmp_path, monkeypatch
):
    port, began, requests = unused_port(), time.time(), []

    async def hang_up(reader, writer):
        requests.append(await reader.readline())
        writer.close()

    async def refresh_after(seconds):
        monkeypatch.setattr(time, "time", lambda: began + seconds)
        await supply.refresh()
        return len(requests)

    address = f"http://127.0.0.1:{port}/e"
    supply = follow.OrbitSupply([address], [SATELLITES["H2C"]], tmp_path, QUICK)
    await refresh_after(0)
    assert "cannot be reached" in supply.failures[address]
    async with await asyncio.start_server(hang_up, "127.0.0.1", port):
        asked = await refresh_after(1)
        assert 0 < asked == await refresh_after(7000) < await refresh_after(7300)


async def test_an_old_ftp_server_is_read_and_the_address_in_pasv_is_ignored(root):
    path, port = upload(root, 0, 600), unused_port()
    with contextlib.ExitStack() as stack:
        try:
            decoy = stack.enter_context(socket.create_server(("127.0.0.2", port)))
        except OSError:
            pytest.skip("this system has only one loopback address")
        server = stack.enter_context(FtpServer(root, claims="127.0.0.2", data_port=port))
        async with open_mirror(server.url, QUICK) as mirror:
            assert list(await mirror.names("h2c/NRT")) == [path.name]
            assert await mirror.names("ja3/NRT") is None
            assert (await mirror.download(f"h2c/NRT/{path.name}", {})).data == path.read_bytes()
            with pytest.raises(NotTakenError, match="550"):
                await mirror.download("h2c/NRT/absent", {})
        decoy.setblocking(False)
        with pytest.raises(BlockingIOError):
            decoy.accept()


def test_ign_stands_for_its_address():
    assert address_of("ign") == "ftp://doris.ign.fr/pub/doris/data"
    assert address_of("./ign") == "./ign"


async def test_daily_files_are_fetched_in_their_last_version_and_a_missing_day_fails(
    tmp_path, root, out
):
    write(root / "h2c/2024/h2crx24349.001.Z", gzip.compress(b"withdrawn"))
    write(root / "h2c/2024/h2crx24349.002.Z", ncompress.compress(raw().text(0, 3000).encode()))
    orbit = write(tmp_path / "h2c.sp3", sp3_text(truth().track, DAY))
    with FtpServer(root) as server:
        command = ("derive", "--remote", server.url, "--orbit", orbit, "-o", out, "--from", DAY)
        done = await dstec(tmp_path, *command, "--to", DAY)
        assert done.returncode == 0, done.stderr
        done = await dstec(tmp_path, *command, "--to", DAY + timedelta(1))
        assert (done.returncode, "no file for 2024-12-15" in done.stderr) == (1, True)
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 3000))


async def test_a_request_over_ftp_ends_at_whatever_step_it_is_cancelled(root):
    async def ask_for_ever(mirror):
        while True:
            await mirror.names("h2c")

    with FtpServer(root) as server:
        for steps in range(40):
            async with open_mirror(server.url, QUICK) as mirror:
                await mirror.names("h2c")
                task = asyncio.create_task(ask_for_ever(mirror))
                for _ in range(steps):
                    await asyncio.sleep(0)
                task.cancel()
                await until(task.cancelled, 10, 0.001)
