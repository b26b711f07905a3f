import asyncio
import gzip
import json
import os
import signal
import subprocess
import sys
import threading
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dstec.base import blocking
from dstec.config import ScoreSettings, Settings
from dstec.extras.maps.ionex import read_ionex
from dstec.extras.maps.live.service import LiveMaps
from dstec.extras.simulator.day import smooth_vtec
from dstec.stream.state.tables import Statuses
from tests.support import watched_files
from tests.support.audit import stored
from tests.support.command import dstec, environment
from tests.support.files import OLD_DAY, hours, name_of, put
from tests.support.maps import day_text, displaced, ionex, midnight
from tests.support.release import released_python
from tests.support.waiting import until

GOOD, POOR = ionex(), ionex(partial(smooth_vtec, crests=0))


async def scores(folder, *arguments):
    return json.loads((await dstec(folder, "score", "--json", *arguments)).stdout)


async def test_live_scores_equal_the_commands_whichever_comes_first_and_count_once(
    tmp_path, broker, drop, start
):
    maps = tmp_path / "maps"
    put(maps, "early.INX", GOOD)
    put(maps, "notes.txt", "no map")
    replicas = [start("--drop", drop, "--nats", broker.url, score_maps=maps) for _ in range(2)]

    async def agree(name, file):
        (expected,) = [e for e in await scores(tmp_path, "--gim", maps, file) if e["map"] == name]
        expected["tied_with_next"] = None  # Only the command tests for ties.

        async def latest():
            found = [each for each in await stored(broker.url, "score") if each["map"] == name]
            return found and found[-1] == expected

        await until(latest, every=0.2)
        return expected

    await agree("early.INX", put(drop, name_of(OLD_DAY), hours(2.05)))
    revised = put(drop, name_of(OLD_DAY), hours(3, without=[(0.2, 0.6)]))
    await agree("early.INX", revised)
    put(maps, "late map.*", POOR)
    late = await agree("late map.*", revised)
    assert (
        await until(lambda: replicas[0].metric("dstec_score_rms_tecu", map="late map.*"))
        == late["rms"]
    )
    await agree("early.INX", put(drop, name_of(OLD_DAY, product="FIN"), hours(4)))
    published = [json.dumps(each) for each in await stored(broker.url, "score")]
    assert len(published) == len(set(published))
    assert [each["file"] for each in replicas[0].events("map_refused")] == ["notes.txt"]


async def test_a_short_fin_day_does_not_displace_nrt_in_live_scores(tmp_path, broker, drop, once):
    maps = put(tmp_path / "maps", "m", GOOD).parent
    nrt = put(drop, name_of(OLD_DAY), hours(5))
    for fin_hours, is_best in ((1, False), (3, True)):
        fin = put(drop, name_of(OLD_DAY, product="FIN"), hours(fin_hours))
        await once(score_maps=maps)
        (expected,) = await scores(tmp_path, "--gim", maps, fin if is_best else nrt)
        assert await scores(tmp_path, "--gim", maps, drop) == [expected]
        assert (await stored(broker.url, "score"))[-1] == expected | {"tied_with_next": None}


@pytest.mark.slow
async def test_a_score_stands_when_its_arcs_have_expired(tmp_path, broker, drop, once):
    put(tmp_path / "maps", "m", GOOD)
    put(drop, name_of(OLD_DAY), hours(2))
    await once(nats_retention="4s", score_maps="maps")

    async def has_expired():
        return not await stored(broker.url)

    await until(has_expired, every=0.3)
    put(drop, name_of(OLD_DAY, "JA3"), hours(1, "JA3"))
    await once(nats_retention="4s", score_maps="maps")
    assert (bool(await stored(broker.url, "arc")), await stored(broker.url, "score")) == (True, [])


@pytest.mark.slow
async def test_a_score_by_the_first_release_is_fitted_and_that_release_then_lets_it_stand(
    tmp_path, broker, drop, once
):
    put(tmp_path / "maps", "m", GOOD)
    put(drop, name_of(OLD_DAY), hours(2))
    python = released_python(tmp_path / "released")
    command = [*python, "-m", "dstec", "run", "--once", "--drop", drop, "--nats", broker.url]
    variables = environment(tmp_path, score_maps="maps")
    subprocess.run(command, cwd=tmp_path, env=variables, check=True, capture_output=True)
    await once(score_maps="maps")
    subprocess.run(command, cwd=tmp_path, env=variables, check=True, capture_output=True)
    old, new = await stored(broker.url, "score")
    assert ("fitted_rms" in old, new["skill"] > 0.5, new["rms"]) == (False, True, old["rms"])


def live_maps(bus, **score):
    return LiveMaps(bus, Settings(score=ScoreSettings(**score)), Statuses(bus), time.time)


@pytest.mark.parametrize("hangs_from", ["the scan", "the scoring"])
async def test_a_folder_that_hangs_is_failing_and_is_scored_once_it_answers(
    tmp_path, broker, bus, drop, once, monkeypatch, hangs_from
):
    path, answering, stat = put(tmp_path / "maps", "m", GOOD), threading.Event(), os.stat

    def hanging_stat(target, *arguments, **options):
        if str(target) == str(path):
            answering.wait()
        return stat(target, *arguments, **options)

    maps = live_maps(bus, maps=str(path.parent))
    if hangs_from == "the scoring":
        await maps.run_once()
    put(drop, name_of(OLD_DAY), hours(1))
    await once()
    monkeypatch.setattr(blocking, "PATIENCE_S", 0.5)
    if hangs_from == "the scoring":  # The listing is cached, as NFS does, but the file hangs.
        opened = Path.open
        monkeypatch.setattr(Path, "open", lambda *a, **k: hanging_stat(a[0]) and opened(*a, **k))
    else:
        monkeypatch.setattr(os, "stat", hanging_stat)
    try:
        await maps.run_once()
        await maps.run_once()
        assert "has not answered" in maps.health[0].failing[0]
        assert await stored(broker.url, "score") == []
    finally:
        answering.set()

    async def recovered():
        await maps.run_once()
        return not maps.health[0].failing and await stored(broker.url, "score")

    await until(recovered)


async def test_the_daemon_reads_maps_off_its_loop_and_stops_while_their_folder_hangs(
    tmp_path, broker, drop
):
    folder = tmp_path / "drop-maps"  # It hangs with the drop folder.
    for series, north in (("aaag", 3), ("bbbg", -4)):
        put(folder, f"{series}{OLD_DAY:%j}0.24i", ionex(displaced(north), range(5)))
    put(drop, name_of(OLD_DAY), day_text(hours=3))
    log = tmp_path / "log"
    with log.open("w") as output:
        daemon = await asyncio.create_subprocess_exec(
            *(sys.executable, watched_files.__file__, tmp_path),
            *("run", "--drop", drop, "--nats", broker.url),
            cwd=tmp_path,
            env=environment(tmp_path, score_maps=str(folder), score_combine="true"),
            stdout=output,
            stderr=output,
        )
    try:
        await until(lambda: "maps_combined" in log.read_text())
        (tmp_path / "hang").touch()
        await until(lambda: "maps_folder_missing" in log.read_text())
        daemon.send_signal(signal.SIGTERM)
        assert await asyncio.wait_for(daemon.wait(), 30) == 0
    finally:
        if daemon.returncode is None:
            daemon.kill()
    assert "/dstec/maps/" not in (tmp_path / "on-loop").read_text()


async def test_the_daemon_combines_publishes_its_weights_and_draws(
    tmp_path, broker, bus, drop, once
):
    folder, tomorrow = tmp_path / "maps", OLD_DAY + timedelta(1)

    def add_maps(day):
        for series, north in (("aaag", 3), ("bbbg", -4)):
            put(folder, f"{series}{day:%j}0.24i", ionex(displaced(north), range(5), day))

    async def newest():
        await maps.run_once()
        await maps.refresh()
        return [each for each in await stored(broker.url, "score") if each["weights"]][-1]

    put(drop, name_of(OLD_DAY), day_text(hours=3))
    await once()
    add_maps(OLD_DAY)
    maps = live_maps(bus, maps=str(folder), combine=True)
    first = await newest()
    assert (first["in_sample"], sum(first["weights"].values())) == (True, pytest.approx(1))
    assert [each.series for each in maps.standings] == ["combined", "aaag", "bbbg"]

    add_maps(tomorrow)  # Its own arcs have not come yet.
    second = await newest()
    name, data = maps.combined()
    assert (second["map"], second["count"], second["in_sample"]) == (name, 0, False)
    assert second["weights"] == first["weights"]
    assert f"WEIGHT {second['weights']['aaag']:.6f} aaag" in gzip.decompress(data).decode()
    time = midnight(tomorrow) + 3600
    assert (maps.names_at(time), maps.names_at(time + 1e5)) == ({"combined", "aaag", "bbbg"}, set())
    drawn = (await maps.grid("combined", time))["vtec"]
    np.testing.assert_allclose(drawn, read_ionex(name, data).values[1], atol=1e-4)
    assert (await maps.grid("aaag", time + 60))["vtec"] != drawn
    assert await maps.grid("../aaag", time) is None

    published = await stored(broker.url, "score")
    maps = live_maps(bus, maps=str(folder), combine=True)  # A restart repeats nothing.
    await newest()
    assert (await stored(broker.url, "score"), maps.combined()[0]) == (published, name)


async def test_a_missing_folder_and_a_broken_map_are_failures_and_a_note_is_none(tmp_path, bus):
    maps = live_maps(bus, maps=str(tmp_path / "maps"))

    async def causes():
        await maps.run_once()
        return maps.health[0].failing

    assert (len(await causes()), maps.health[0].has_given_files) == (1, False)
    put(tmp_path / "maps", "notes.txt", "no map")
    put(tmp_path / "maps", "m.inx", GOOD[:9000])
    (cause,) = await causes()
    assert cause.startswith("m.inx: line")
    put(tmp_path / "maps", "m.inx", GOOD)
    assert await causes() == []
    assert maps.health[0].has_given_files
