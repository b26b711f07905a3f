"""The running daemon: stalls in a backlog, and idle load."""

import asyncio
import json
import sys
import time

import psutil

from bench.inputs import put_days
from bench.processes import running
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import ORBITS, SimulatedDay
from tests.support.archive import ScriptedArchive
from tests.support.files import ROOT, put, today
from tests.support.waiting import until

TIMED = (sys.executable, ROOT / "bench/stalls.py")


async def taken(daemon, count):
    await until(lambda: daemon.log.read_text().count('"file_taken"') >= count, 120, 0.1)


def longest_stall(work, when, detail):
    """Of a daemon that was run with TIMED, and has stopped."""
    stall = json.loads((work / "stall.json").read_text())
    found = f"{stall * 1e3:.0f} ms"
    return Result(f"Longest event-loop stall {when}", "< 100 ms", found, stall < 0.1, detail)


async def backlog(work):
    for age in (20, 21):
        put_days(work / "backlog", ORBITS, today(-age))
    old = list((work / "backlog").iterdir())
    live = SimulatedDay("H2C", today(-1))
    data = live.gzipped(live.rows(7200))
    async with running(work, command=TIMED) as (daemon, _):
        (work / "backlog").replace(work / "drop/backlog")
        await taken(daemon, 2)
        before = len(daemon.events("file_taken"))
        put(work / "drop", live.name.spelt(), data)
        await taken(daemon, len(old) + 1)
    events = daemon.events("file_taken")
    place = [event["file"] for event in events].index(live.name.spelt())
    yield longest_stall(work, "in a backlog", f"{len(old)} files")
    detail = f"{len(old) - before} were waiting; it took {events[place]['commit_s']:.2f} s"
    yield Result(
        "Backlog files that finish before a live one",
        "<= 3",
        str(place - before),
        place - before <= 3,
        detail,
    )


async def idle(work):
    async with ScriptedArchive() as archive:
        days = [SimulatedDay(satellite, today(-age)) for age in range(4) for satellite in ORBITS]
        for day in days:
            archive.put(day.name.spelt(), day.gzipped(day.rows(1800)), time.time() - 60)
        async with running(work, "--remote", archive.url) as (daemon, _):
            await taken(daemon, len(days))
            await asyncio.sleep(5)
            process = psutil.Process(daemon.process.pid)
            before, began = sum(process.cpu_times()[:2]), time.monotonic()
            await asyncio.sleep(seconds := sized(60, 3))
            share = (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - began)
    detail = f"{len(days)} remote files and a drop folder, for {seconds} s"
    yield Result("Idle, share of a core", "< 1%", f"{share:.2%}", share < 0.01, detail)
