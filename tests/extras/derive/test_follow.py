import asyncio
import contextlib
import gzip
import os
import random
import re
import shutil
import subprocess
from datetime import date, timedelta
from functools import cache

import ncompress
import numpy as np
import pytest
from msgspec.structs import replace

from dstec.base.locks import open_lock, take_lock
from dstec.config import Period, RemoteSettings, Settings
from dstec.daemon.sources.folder import Signature
from dstec.extras.derive import follow, pieces
from dstec.extras.derive.archive import Wanted, address_of, open_mirror
from dstec.extras.derive.days import Folder
from dstec.extras.derive.network import SATELLITES
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.stec import Recipe
from dstec.extras.simulator.raw import SimulatedRinex, sp3_text
from dstec.formats.ionosphere.sites import BEACONS
from tests.extras.derive.ftp import FtpServer
from tests.extras.derive.made import (
    DAY,
    arcs_in,
    assert_same_arcs,
    contents,
    derive,
    elements_text,
    files,
    raw,
    renamed,
    track_of,
    true_arcs,
    truth,
    write,
)
from tests.extras.derive.servers import odd_ftp_server, web_server
from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import Daemon, dstec, environment
from tests.support.release import released_python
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
        folder, sources = Folder(out, "NRT"), [str(each) for each in orbits]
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
            # After a kill, the change that was waited for may be that of the piece before.
            await until(lambda: len(arcs_in(out)) == len(true_arcs(truth())), every=0.5)
            await deriver.ready()
            assert await deriver.metric("dstec_derive_incomplete_files") == 0
            assert await deriver.metric("dstec_derive_source_up", satellite="H2C") == 1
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


async def equals_one_run(out, rinex, orbit):
    """Wait until the followed folder has the very bytes that one run over these files gives."""
    once = out.with_name("once")
    shutil.rmtree(once, ignore_errors=True)
    assert derive(rinex, "--orbit", orbit, "-o", once).exit_code == 0
    wanted = files(once)

    def is_equal():
        with contextlib.suppress(FileNotFoundError):
            return files(out) == wanted

    await until(is_equal)


@cache
def around_midnight():
    """Some passes, moved so that midnight falls in the middle of one. Gives RINEX and SP3."""
    passes = [each for each in truth().passes if 1000 < each.seconds[0] < 5000]
    shift_s = 86_400 - round(np.median(passes[len(passes) // 2].seconds))

    def track(seconds):
        return truth().track(seconds - shift_s)

    moved = [
        (list(BEACONS)[int(it.prn[1:]) - 101], np.array(it.seconds) + shift_s, it.values[:, 0])
        for it in passes
    ]
    return SimulatedRinex("H2C", DAY, moved, track), sp3_text(track, DAY)


def random_piece(chance, start_s):
    """A piece of any length, which may have a hole, or other phases than its neighbours have."""
    text = around_midnight()[0].text(start_s, start_s + chance.randrange(400, 1200))
    head, *epochs = re.split(r"(?m)^(?=> )", text)
    if chance.random() < 0.5:
        del epochs[chance.randrange(1, 20) : -chance.randrange(1, 20)]
    if chance.random() < 0.3:
        epochs = [re.sub(r"(?m)^(D.{27})\d", r"\g<1>0", each) for each in epochs]
    return head + "".join(epochs)


@pytest.mark.parametrize("seed", range(6))
async def test_whatever_happens_in_any_order_the_end_is_that_of_one_run(root, out, seed):
    orbit = write(root / "sp3", around_midnight()[1])
    chance, folder = random.Random(seed), root / "h2c/NRT"
    starts = range(85_400, 86_900, 300)
    for _ in range(3):
        async with following(root, out, orbit):
            for _ in range(4):
                start_s = chance.choice(starts)
                name = around_midnight()[0].nrt_name(start_s, start_s + 1200)
                write(root / "part", random_piece(chance, start_s)).rename(folder / name)
                if (days := sorted(out.glob("????/???/*"))) and chance.random() < 0.3:
                    chance.choice(days).unlink(missing_ok=True)
                if chance.random() < 0.6:
                    await equals_one_run(out, folder, orbit)
    async with following(root, out, orbit) as follower:
        await ready(follower)
        await equals_one_run(out, folder, orbit)


@pytest.mark.parametrize("kind", ["elements", "sp3"])
async def test_a_day_keeps_its_orbit_and_the_next_takes_the_new_one(tmp_path, root, out, kind):
    def orbit_ahead(degrees):
        text = elements_text("H2C", DAY, ahead_deg=degrees)
        text = sp3_text(track_of(text), DAY, days=2) if kind == "sp3" else text
        return write(tmp_path / f"orbit{degrees}", text)

    first, second, folder = orbit_ahead(0), orbit_ahead(0.2), root / "h2c/NRT"
    for orbit, span in ((first, (0, 1500)), (second, (1000, 2500))):
        upload(root, *span)
        async with following(root, out, orbit) as follower:
            await ready(follower)
    await equals_one_run(out, folder, first)
    before, next_day = files(out), raw(day=DAY + timedelta(1))
    piece = write(folder / next_day.nrt_name(9000, 9900), next_day.text(9000, 9900))
    async with following(root, out, second) as follower:
        await ready(follower)
    derive(piece, "--orbit", second, "-o", tmp_path / "next")
    assert files(out) == before | files(tmp_path / "next")


async def test_a_piece_beyond_the_days_orbit_takes_the_newer_one(tmp_path, root, out):
    orbit = write(tmp_path / "sp3", sp3_text(truth().track, DAY - timedelta(1)))
    upload(root, 2000, 3000), upload(root, 3000, 4500)
    async with following(root, out, orbit) as follower:
        await unready(follower, "no orbit covers")
        write(orbit, sp3_text(truth().track, DAY))
        await ready(follower)
        await equals_one_run(out, root, orbit)


async def test_pieces_that_have_left_shrink_nothing_and_are_forgotten_in_the_end(
    root, out, orbit, monkeypatch
):
    paths = [upload(root, start, start + 1000) for start in (0, 900)]
    async with following(root, out, orbit) as follower:
        await ready(follower)
        whole = files(out)
        paths[0].unlink()
        next(out.glob("????/???/*")).unlink()
        await until(lambda: files(out) == whole)
        paths[1].unlink()
        monkeypatch.setattr(pieces, "KEPT_S", 0)
        await until(lambda: not list(out.glob(".derive/H2C/*")))
        upload(root, 1800, 2500)
        await until(lambda: files(out) != whole)
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 2500))


async def test_a_restart_downloads_and_writes_nothing(root, out, orbit):
    os.utime(upload(root, 0, 600), (0, 1e9))
    async with web_server(root) as (url, answers):
        states = []
        for _ in range(2):
            async with following(url, out, orbit) as follower:
                await ready(follower)
            downloads = [path for path, status in answers if "rx" in path and status == 200]
            states.append((len(downloads), [Signature.at(it) for it in out.glob("????/???/*")]))
    assert states[0] == states[1] != (0, [])


async def test_a_damaged_day_or_piece_is_never_taken_for_whole(root, out, orbit):
    upload(root, 0, 1500)
    async with following(root, out, orbit) as follower:
        await ready(follower)
        (day,), (piece,) = out.glob("????/???/*"), out.glob(".derive/H2C/*")
        write(day, day.read_bytes()[:-200])
        await unready(follower, "remove it")
        write(piece, piece.read_bytes()[:-200])
        day.unlink()
        await equals_one_run(out, root, orbit)
        await ready(follower)


async def test_a_folder_of_release_1_2_0_carries_on_and_gets_what_it_lacks(tmp_path, root, out):
    everything = tmp_path / "everything"
    write(root / "elements", elements_text("H2C", DAY))
    gone = upload(root, 0, 1500)
    upload(
        root, 1400, 3000, lambda text: re.sub(r"(?m)^(D0.{25})\d", r"\g<1>0", text)
    )  # Corrected below.
    python = released_python(tmp_path / "release", "1.2.0")
    async with web_server(root) as (url, _):
        flags = ["--remote", root, "--orbit", f"{url}/elements", "--satellite", "H2C", "-o", out]
        command = [*python, "-m", "dstec", "derive", "--follow", "--http", "off", *flags]
        with subprocess.Popen(command, cwd=tmp_path, env=environment(tmp_path)) as old:
            try:
                notes = out / ".derive/H2C.json"
                await until(lambda: notes.exists() and notes.read_text().count("h2crx") == 2)
            finally:
                old.terminate()
    assert "1.2.0" in contents(out)[0].header["Program"]
    write(everything / gone.name, gone.read_bytes())
    gone.unlink()
    for folder in (root, everything):
        upload(folder, 1400, 3000), upload(folder, 2900, 4000)
    async with following(root, out) as follower:  # With the elements that 1.2.0 has fetched.
        await ready(follower)
    await equals_one_run(out, everything, root / "elements")


async def test_a_file_that_grows_unseen_by_the_listing_is_noticed(root, out, orbit):
    def deny(self, line):
        self.respond("550 No.")

    upload(root, 0, 1500, lambda text: text[: text.index(">", len(text) // 2)])
    with odd_ftp_server(root, ftp_LIST=deny, ftp_SIZE=deny, ftp_MDTM=deny) as url:
        async with following(url, out, orbit) as follower:
            await ready(follower)
            upload(root, 0, 1500)
            await equals_one_run(out, root, orbit)


async def test_liveness_fails_while_the_work_hangs(root, out, orbit, monkeypatch):
    out.joinpath(".derive").mkdir(parents=True)
    async with following(root, out, orbit) as follower:
        await ready(follower)
        assert follower.why_dead() is None
        monkeypatch.setattr(follow, "WORK_TIMEOUT_S", 0.3)
        with open_lock(out / ".derive/write.lock") as lock:
            take_lock(lock)
            upload(root, 0, 600)
            await until(lambda: "stuck" in (follower.why_dead() or ""))
            assert follower.why_not_ready()
        await until(lambda: follower.why_dead() is None)


async def test_a_beacon_with_no_position_is_a_warning_and_is_counted_once(root, out, orbit):
    def count(follower):
        labels = {"satellite": "H2C", "reason": "no_position"}
        return follower.registry.get_sample_value("dstec_derive_rows_left_out_total", labels)

    code = re.search(r"D01  (\w{4})", raw().text(0, 1500))[1]
    async with following(root, out, orbit) as follower:
        assert count(follower) == 0
        for end_s in (100, 1500):
            text = renamed(raw().text(0, end_s), code, "NEWC")
            write(root / "part", text).rename(root / "h2c/NRT/h2crx")
            await until(lambda text=text: count(follower) == text.count("\nD01 ") - 1)
        await ready(follower)
        assert re.match(
            f"H2C: {count(follower):.0f} rows left out: .*NEWC.*--sinex", follower.warnings()[0]
        )


async def test_a_bad_line_fails_readiness_until_the_file_is_mended(root, out, orbit):
    line = raw().text(0, 3000).splitlines()[400:403]
    line = next(each for each in line if each.startswith("D"))
    upload(root, 0, 3000, lambda text: text.replace(line, line.replace(".", "x")))
    async with following(root, out, orbit) as follower:
        await unready(follower, r"line 40\d: L1 or L2")
        rows = rows_in(out)
        upload(root, 0, 3000)
        await ready(follower)
        await until(lambda: rows_in(out) == rows + 1)


async def test_an_old_loss_is_a_warning_and_a_silent_feed_is_late(root, out, orbit, monkeypatch):
    upload(root, 0, 1500, lambda text: text + "junk\n")
    async with following(root, out, orbit, codes=("H2C", "JA3")) as follower:
        await unready(follower, "belongs to no epoch")
        monkeypatch.setattr(follow, "UNREADY_S", 0)
        await ready(follower)
        assert re.search("junk.*days old.*JA3: it has no NRT", " ".join(follower.warnings()))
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
        await until(lambda: files(out))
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
