import asyncio
import os
import pty
import signal
import subprocess
from datetime import date, timedelta

import pytest

from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import DSTEC, dstec, environment
from tests.support.files import OLD_DAY, example_on, hours, name_of, put, today
from tests.support.waiting import until


def flags(origin, broker, first, last):
    return [
        "backfill",
        "--remote",
        str(origin),
        "--nats",
        broker.url,
        "--from",
        str(first),
        "--to",
        str(last),
    ]


@pytest.mark.parametrize("origin", ["url", "folder"])
async def test_a_range_with_missing_days_is_summed_up_and_safe_to_repeat(
    origin, tmp_path, archive, broker, drop
):
    days = [date(2024, 12, 29), date(2024, 12, 30), date(2025, 1, 2), date(2025, 1, 3)]
    for day in days:
        archive.put(name_of(day), example_on(day))
        put(drop, name_of(day), example_on(day))
    archive.faults = ["cut", "mixed", "500"]
    command = flags(archive.url if origin == "url" else drop, broker, days[1], days[2])
    first, second = await dstec(tmp_path, *command), await dstec(tmp_path, *command)
    assert (first.returncode, second.returncode) == (0, 0)
    assert "Missing days: 2024-12-31, 2025-01-01" in first.stdout
    assert ("74 records" in first.stdout, "Published: 0 records" in second.stdout) == (True, True)
    assert [file["archival"] for file in await stored(broker.url, "file")] == [True, True]


async def test_a_failing_day_is_not_called_missing(tmp_path, archive, broker):
    archive.outage = "500"
    result = await dstec(tmp_path, *flags(archive.url, broker, OLD_DAY, OLD_DAY))
    assert result.returncode == 1
    assert (
        "Missing days: none\nDays not fully fetched: 2024-12-14\nErrors: HTTP 500" in result.stdout
    )


async def test_an_interrupted_backfill_shows_progress_and_goes_on_beside_a_daemon(
    tmp_path, archive, broker, start
):
    days = [today(-4) + timedelta(offset) for offset in range(4)]
    for day in days:
        archive.put(name_of(day), hours(2, day=day))
    archive.faults_by_name[name_of(days[1])] = ["stall"]
    command = flags(archive.url, broker, days[0], days[-1])
    screen, terminal = pty.openpty()
    variables = environment(tmp_path) | {"TERM": "xterm"}
    process = subprocess.Popen([*DSTEC, *command], stderr=terminal, env=variables, cwd=tmp_path)
    shown = bytearray()
    asyncio.get_running_loop().add_reader(screen, lambda: shown.extend(os.read(screen, 2**16)))
    await until(lambda: stored(broker.url, "file"))
    await until(lambda: b"3/4" in shown)
    process.send_signal(signal.SIGINT)
    assert await asyncio.to_thread(process.wait, 10) == 130
    asyncio.get_running_loop().remove_reader(screen)
    os.close(screen)
    os.close(terminal)

    start("--remote", archive.url, "--nats", broker.url)
    assert (await dstec(tmp_path, *command)).returncode == 0
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (
        rows_of(*(hours(2, day=day) for day in days)),
        {},
    )


async def test_a_wrong_address_is_pointed_out(tmp_path, archive, broker):
    result = await dstec(tmp_path, *flags(archive.url + "/wrong", broker, OLD_DAY, OLD_DAY))
    assert ("no_files_found" in result.stderr, "/wrong/2024/349/" in result.stderr) == (True, True)
