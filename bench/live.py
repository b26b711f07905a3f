"""The running daemon: latency, stalls, memory and idle load."""

import asyncio
import contextlib
import gzip
import json
import math
import statistics
import sys
import time
from datetime import timedelta

import psutil

import dstec
from bench.results import Result
from dstec.simulator.day import DAY_S, SimulatedDay
from dstec.simulator.orbits import ORBITS
from tests.support.archive import ScriptedArchive
from tests.support.command import DSTEC, Daemon, environment
from tests.support.files import ROOT, name_of, packed, put, today
from tests.support.servers import Broker
from tests.support.waiting import until

NEW_ROWS = 300
MEMORY_DAYS = 30


@contextlib.asynccontextmanager
async def running(work, *arguments, command=DSTEC, **settings):
    (work / "drop").mkdir()
    with Broker(work / "store") as broker:
        flags = ("--drop", work / "drop", "--nats", broker.url, *arguments)
        daemon = Daemon(work, *flags, command=command, nats_simulated=True, **settings).start()
        try:
            yield await daemon.ready(), broker
        finally:
            daemon.stop()


async def taken(daemon, count):
    await until(lambda: len(daemon.events("file_taken")) >= count, 300, 0.1)


async def latency(work):
    times, gunzips, files = [], [], 0
    async with running(work) as (daemon, broker):
        for satellite in ("JA3", "S6A", "H2C", "H2D"):
            # One satellite's day ends at about 45,000 rows, so two make the file that passes it.
            day = SimulatedDay(satellite, today(-1))
            rows = sorted(day.rows() + SimulatedDay("CS2", today(-1)).rows())
            counts = range(45_000 - 13 * NEW_ROWS, 45_000 + 13 * NEW_ROWS, NEW_ROWS)
            first, *versions = (day.gzipped(rows[:count]) for count in counts)
            put(work / "drop", day.name.spelt(), first)
            await taken(daemon, files + 1)
            async with dstec.subscribe(broker.url, types="record") as records:
                for data in versions:
                    began = time.perf_counter()
                    gzip.decompress(data)
                    gunzips.append(time.perf_counter() - began)
                    (work / "drop/.next").write_bytes(data)
                    await asyncio.sleep(0.3)
                    began = time.perf_counter()
                    (work / "drop/.next").replace(work / "drop" / day.name.spelt())
                    for _ in range(NEW_ROWS):
                        await anext(records)
                    times.append(time.perf_counter() - began)
            await taken(daemon, files := files + 1 + len(versions))
    p99 = sorted(times)[math.ceil(0.99 * len(times)) - 1]
    gunzip = statistics.median(gunzips)
    share = p99 / (3 * gunzip + 0.05)
    detail = (
        f"p99 {p99 * 1e3:.0f} ms, median {statistics.median(times) * 1e3:.0f} ms, "
        f"gunzip {gunzip * 1e3:.0f} ms, {len(times)} renames"
    )
    yield Result(
        "Rename to subscriber, p99 over 3 gunzips + 50 ms",
        "<= 1",
        f"{share:.2f}",
        share <= 1,
        detail,
    )


async def backlog(work):
    old = [SimulatedDay(satellite, today(-age)) for age in (20, 21) for satellite in ORBITS]
    for day in old:
        put(work / "backlog", day.name.spelt(), day.gzipped())
    live = SimulatedDay("H2C", today(-1))
    data = live.gzipped(live.rows(7200))
    async with running(work, command=[sys.executable, ROOT / "bench/stalls.py"]) as (daemon, _):
        (work / "backlog").replace(work / "drop/backlog")
        await taken(daemon, 2)
        before = len(daemon.events("file_taken"))
        put(work / "drop", live.name.spelt(), data)
        await taken(daemon, len(old) + 1)
    events = daemon.events("file_taken")
    place = [event["file"] for event in events].index(live.name.spelt())
    stall = json.loads((work / "stall.json").read_text())
    yield Result(
        "Longest event-loop stall in a backlog",
        "< 100 ms",
        f"{stall * 1e3:.0f} ms",
        stall < 0.1,
        f"{len(old)} files",
    )
    detail = f"{len(old) - before} were waiting; it took {events[place]['commit_s']:.2f} s"
    yield Result(
        "Backlog files that finish before a live one",
        "<= 3",
        str(place - before),
        place - before <= 3,
        detail,
    )


async def memory(work):
    """Each file comes in three growing versions, with the page open and every day counted live."""
    sizes, files = [], 0
    settings = {"alerts_live_window": "60d", "nats_retention": "60s"}
    async with running(work, **settings) as (daemon, _):
        process = psutil.Process(daemon.process.pid)
        for age in range(MEMORY_DAYS, 0, -1):
            days = [SimulatedDay(satellite, today(-age)) for satellite in ORBITS]
            samples = []
            for until_s in (DAY_S / 2, DAY_S - 3600, DAY_S):
                for day in days:
                    put(work / "drop", day.name.spelt(), day.gzipped(day.rows(until_s), level=1))
                await taken(daemon, files := files + len(days))
                await daemon.get("/page/view")
                samples.append(process.memory_info().rss / 1e6)
            sizes.append(max(samples))
    early, late = statistics.mean(sizes[5:10]), statistics.mean(sizes[-5:])
    yield Result(
        "Memory, nine satellites",
        "< 150 MB",
        f"{max(sizes):.0f} MB",
        max(sizes) < 150,
        "highest RSS sampled",
    )
    detail = f"days 6-10: {early:.0f} MB, days 26-30: {late:.0f} MB"
    yield Result(
        "Memory growth over 30 days",
        "<= 5%",
        f"{late / early - 1:+.1%}",
        late <= 1.05 * early,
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
            await asyncio.sleep(120)
            share = (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - began)
    detail = f"{len(days)} remote files and a drop folder, for 120 s"
    yield Result("Idle, share of a core", "< 1%", f"{share:.2%}", share < 0.01, detail)


async def backfill(work):
    """The files are small, as it is their number that is in question."""
    peaks, first = [], today(-400)
    async with ScriptedArchive() as archive:
        for satellite in ORBITS:
            day = SimulatedDay(satellite, first)
            text = day.text(day.rows()[:300])
            for later in (first + timedelta(offset) for offset in range(365)):
                moved = text.replace(f"{first:%Y/%m/%d}", f"{later:%Y/%m/%d}")
                archive.put(name_of(later, satellite), packed(moved))
        for days in (30, 365):
            with Broker(work / str(days)) as broker:
                flags = ["--remote", archive.url, "--nats", broker.url, "--from", str(first)]
                process = await asyncio.create_subprocess_exec(
                    *DSTEC,
                    "backfill",
                    *flags,
                    "--to",
                    str(first + timedelta(days - 1)),
                    env=environment(work, nats_simulated=True, log_level="error"),
                    stdout=asyncio.subprocess.DEVNULL,
                )
                peaks.append(await peak_megabytes(process.pid, process))
    month, year = peaks
    detail = f"270 files: {month:.0f} MB, 3,285 files: {year:.0f} MB"
    yield Result(
        "Backfill memory, a year over a month",
        "<= 1.2x",
        f"{year / month:.2f}x",
        year <= 1.2 * month,
        detail,
    )


async def sizing(work):
    """No target: these are the figures behind the manifests' resources."""
    days = [today(-age) for age in range(20, 34)]
    for day in (SimulatedDay(satellite, day) for day in days for satellite in ORBITS):
        put(work / "files", day.name.spelt(), day.gzipped(level=1))
    with Broker(work / "store") as broker:
        flags = ["--drop", work / "files", "--nats", broker.url]
        process = await asyncio.create_subprocess_exec(
            *DSTEC,
            "run",
            "--once",
            *flags,
            env=environment(work, nats_simulated=True, log_level="error"),
        )
        peak = await peak_megabytes(broker.process.pid, process)
        stored = sum(path.stat().st_size for path in (work / "store").rglob("*.blk"))
    detail = f"the broker's RSS peaked at {peak:,.0f} MB"
    yield Result(
        "Storage for 14 days of one product", "none", f"{stored / 1e9:.1f} GB", None, detail
    )


async def peak_megabytes(pid, process):
    """The highest RSS of `pid` until `process` has ended well."""
    watched, peak = psutil.Process(pid), 0
    with contextlib.suppress(psutil.NoSuchProcess):
        while process.returncode is None:
            peak = max(peak, watched.memory_info().rss / 1e6)
            await asyncio.sleep(0.05)
    assert await process.wait() == 0
    return peak
