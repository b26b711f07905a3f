import asyncio
import sys
import threading
import time

import pytest
import trustme

from dstec.base.blocking import HungError, off_loop, report_progress
from dstec.formats.parsing.names import day_folder
from tests.support import watched_files
from tests.support.files import OLD_DAY, example_on, hours, name_of, put, today
from tests.support.maps import constant, ionex
from tests.support.waiting import until


async def test_a_result_and_an_error_come_back(tmp_path):
    assert await off_loop(tmp_path, tmp_path.is_dir)
    with pytest.raises(FileNotFoundError):
        await off_loop(tmp_path, (tmp_path / "absent").read_bytes)


async def test_a_hung_place_takes_one_thread_spares_the_others_and_recovers():
    mount, calls = threading.Event(), []

    def stat():
        calls.append(threading.current_thread())
        return mount.wait()

    for _ in range(50):
        with pytest.raises(HungError, match=r"not answered for 0\.2 s.*/mnt/dead"):
            await off_loop("/mnt/dead", stat, patience_s=0.2)
    assert [thread.daemon for thread in calls] == [True]
    assert await off_loop("/mnt/other", int, "1") == await asyncio.to_thread(int, "1")
    mount.set()
    await until(lambda: not calls[0].is_alive())
    assert await off_loop("/mnt/dead", stat)


async def test_slow_work_that_reports_progress_is_not_hung():
    def scan():
        for _ in range(60):
            time.sleep(0.02)
            report_progress()
        return "done"

    assert await off_loop("/mnt/slow", scan, patience_s=1) == "done"


async def test_the_daemon_makes_no_file_system_call_on_its_loop(tmp_path, archive, drop, start):
    """It has its own broker, every kind of source, and a page that is looked at."""
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    put(drop, name_of(OLD_DAY), hours(2))
    put(tmp_path, "maps/flat.inx", ionex(constant(20)))
    archive.put(name_of(today()), example_on(today()))
    archive.files[f"/dstec/{day_folder(today())}/a.INX"] = (ionex(constant(9)).encode(), 1e9)
    daemon = start(
        *("--drop", drop, "--remote", archive.url),
        command=[sys.executable, watched_files.__file__, tmp_path],
        remote_ca_file=tmp_path / "ca.pem",
        score_maps=tmp_path / "maps",
        score_remote=archive.url,
        score_remote_filter="*.INX",
        log_level="debug",
    )
    await daemon.ready()
    await until(lambda: len(daemon.events("file_taken")) == 2 and daemon.events("map_scored"))
    for route in ("/", "/api/status", "/metrics", "/healthz"):
        assert (await daemon.get(route))[0] == 200

    (tmp_path / "hang").touch()
    await until(lambda: daemon.events("source_error"))
    assert await daemon.metric("dstec_source_up", source=str(drop)) == 0
    assert daemon.stop() == 0
    assert sorted(set((tmp_path / "on-loop").read_text().splitlines())) == []
