import asyncio
import time
from datetime import timedelta

import aiohttp
import ncompress
import pytest

from dstec.config import DAY, Period, ScoreSettings, Settings
from dstec.errors import DstecError
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.maps.live.sources import MapArchive, MapCache, archives_of
from dstec.formats.parsing.names import day_folder
from tests.support.audit import stored
from tests.support.files import OLD_DAY, name_of, packed, put, today
from tests.support.maps import day_text, displaced, ionex, midnight
from tests.support.waiting import until


def serve(archive, day, name, data):
    archive.files[f"/dstec/{day_folder(day)}/{name}"] = (data, 1e9)


def cached(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def follower(archive, folder, clock=time.time, **score):
    settings = Settings(score=ScoreSettings(**score))
    return MapArchive(archive.url, settings, MapCache(folder, 10**7), clock)


def test_fetching_is_off_by_default_and_cas_stands_for_two_trees():
    assert archives_of(ScoreSettings().remote) == []
    paths = [url.split("/", 3)[3] for url in archives_of(["cas", "http://127.0.0.1/own", "cas"])]
    assert paths == ["pub/product/iono/ionex", "pub/product/rts/iono", "own"]


async def test_the_cache_drops_its_oldest_days_and_nothing_that_is_not_its_own(tmp_path):
    cache = MapCache(tmp_path, 350)
    put(tmp_path, "2001/001/mine", bytes(1000))
    for offset in (0, 1, 2, 2, 3):
        await cache.store("ab"[offset % 2], OLD_DAY + timedelta(offset), f"m{offset}", bytes(100))
    assert cached(tmp_path) == ["m1", "m2", "m3", "mine"]
    for day, size in ((OLD_DAY, 100), (OLD_DAY + timedelta(9), 351)):
        with pytest.raises(DstecError, match="cache_size is too small"):
            await cache.store("a", day, "more", bytes(size))
    assert cached(tmp_path) == ["m1", "m2", "m3", "mine"]


async def test_only_wanted_and_readable_maps_are_kept_and_a_bad_one_is_a_failure(tmp_path, archive):
    day = today(-1)
    good = ionex(hours=[0, 2], day=day).encode()
    serve(archive, day, "aaag0010.24i.Z", ncompress.compress(good))
    serve(archive, day, "BBB0OPSRAP_20240010000_01D_02H_GIM.INX.gz", packed(good))
    serve(archive, day, "aaag0010.24i.Z.md5", b"0")
    serve(archive, today(-9), "old.inx", good)
    maps = follower(archive, tmp_path / "all")
    await maps.run_once()
    assert [name[:4] for name in cached(tmp_path / "all")] == ["BBB0", "aaag"]
    await follower(archive, tmp_path / "some", remote_filter=("bbb0*",)).run_once()
    assert [name[:4] for name in cached(tmp_path / "some")] == ["BBB0"]

    serve(archive, day, "aaag0010.24i.Z", good[:9000])
    await maps.run_once()
    (kept,) = (tmp_path / "all").rglob("aaag*")
    assert ncompress.decompress(kept.read_bytes()) == good
    assert maps.health.failing[0].startswith("aaag0010.24i.Z: line")
    serve(archive, day, "aaag0010.24i.Z", packed(good))
    await maps.run_once()
    assert maps.health.failing == []


async def test_a_broken_map_stops_failing_when_its_day_leaves_the_window(tmp_path, archive):
    now = [time.time()]
    serve(archive, today(-1), "bad.inx", ionex(hours=[0, 2], day=today(-1)).encode()[:9000])
    serve(archive, today(), "good.inx", ionex(hours=[0, 2], day=today()).encode())
    maps = follower(archive, tmp_path, lambda: now[0], remote_days=1, remote_poll=Period(0.05))
    running = asyncio.create_task(maps.run())
    await until(lambda: "bad.inx" in str(maps.health.failing))
    now[0] += DAY
    await until(lambda: not maps.health.failing)
    running.cancel()
    await asyncio.wait([running])
    assert cached(tmp_path) == ["good.inx"]


async def test_an_empty_archive_is_failing_and_epochs_under_one_name_are_all_kept(
    tmp_path, archive
):
    maps, day = follower(archive, tmp_path), today(-1)
    await maps.run_once()
    assert "it has no map since" in maps.health.failing[0]
    for hour in (1, 2):
        serve(archive, day, "latest.inx", ionex(hours=[hour], day=day).encode())
        await maps.run_once()
    assert (maps.health.failing, cached(tmp_path)) == ([], ["latest.inx"] * 2)


async def test_a_daemon_fetches_a_growing_map_scores_it_and_combines(broker, drop, archive, start):
    day = today(-1)

    def publish(hours):
        for series, north in (("AAA0OPSRTS", 3), ("BBB0OPSRTS", -4)):
            text = ionex(displaced(north), range(hours + 1), day)
            serve(archive, day, f"{series}_{day:%Y%j}0000_01D_01H_GIM.INX.gz", packed(text))

    def scored_until(hour):
        async def all_three():
            latest = {each["series"]: each for each in await stored(broker.url, "score")}
            ends = [each["end"][11:13] for each in latest.values() if each["fitted_rms"]]
            return ends == [f"{hour:02d}"] * 3 and latest

        return until(all_three, every=0.2)

    publish(2)
    put(drop, name_of(day, product="FIN"), day_text(day=day, hours=4))
    settings = {"score_remote": archive.url, "score_remote_poll": "0.3s", "score_combine": "true"}
    daemon = start("--drop", drop, "--nats", broker.url, **settings)
    await scored_until(2)
    publish(4)
    latest = await scored_until(4)
    assert latest["combined"]["fitted_rms"] < latest["AAA0OPSRTS"]["fitted_rms"]
    async with aiohttp.ClientSession() as web, web.get(daemon.page + "/maps/combined") as reply:
        served = read_ionex("served", await reply.read())
    assert served.span == (midnight(day), midnight(day) + 4 * 3600)
    await until(lambda: archive.answers(304, ".INX"))
    archive.outage = "500"
    await until(lambda: daemon.events("source_error"))
