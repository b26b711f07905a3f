import asyncio
import threading
import time

import pytest

from dstec.blocking import HungError, off_loop, report_progress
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
