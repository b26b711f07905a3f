"""What open pages cost the daemon, once the stream has a long history."""

import asyncio
import time
from datetime import timedelta

import aiohttp
import psutil

from bench.live import taken
from bench.results import Result
from dstec.config import NatsSettings
from dstec.extras.simulator.day import ORBITS, SimulatedDay
from dstec.formats.checkpoint import Checkpoint, FileStatus, Lifetime
from dstec.formats.parsing.names import PRODUCTS, FileName
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.subjects import ACTIVITY_STATE, checkpoint_subject, status_subject
from dstec.stream.state.tables import Commit, write_state
from tests.support.command import Daemon
from tests.support.files import put, today
from tests.support.servers import Broker

HISTORY_DAYS = 730
BROWSERS = 50
POLL_S = 2  # As the page's own.
MEASURED_S = 16
GROWS_EVERY_S = 4


async def page(work):
    """Each browser loads a day of nine satellites and then polls, while one file keeps growing."""
    days = [SimulatedDay(satellite, today(-1), sparse=True) for satellite in ORBITS]
    for day in days:
        put(work / "drop", day.name.spelt(), day.gzipped(day.rows(80_000), level=1))
    steps = range(1, MEASURED_S // GROWS_EVERY_S + 1)
    versions = [days[0].gzipped(days[0].rows(80_000 + 600 * step), level=1) for step in steps]
    with Broker(work / "store") as broker:
        statuses = await store_history(broker.url, today(-2))
        flags = ("--drop", work / "drop", "--nats", broker.url)
        daemon = Daemon(work, *flags, nats_simulated=True).start()
        try:
            await taken(await daemon.ready(), len(days))
            await asyncio.sleep(POLL_S)  # The next alert round brings the files to the page.
            process, counts = psutil.Process(daemon.process.pid), []
            before, began = sum(process.cpu_times()[:2]), time.monotonic()
            async with asyncio.TaskGroup() as tasks:
                for number in range(BROWSERS):
                    delay_s = number * POLL_S / BROWSERS
                    counts.append(tasks.create_task(browse(daemon.page, delay_s)))
                for data in versions:
                    put(work / "drop", days[0].name.spelt(), data)
                    await asyncio.sleep(GROWS_EVERY_S)
            share = (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - began)
        finally:
            daemon.stop()
    assert not daemon.events("data_lost"), "the history must be that of a sound stream"
    tracks = min(count.result() for count in counts)
    detail = (
        f"{statuses:,} files of history; each browser loaded {tracks:,} tracks or more, and "
        f"{len(versions)} versions were taken, in {MEASURED_S} s"
    )
    yield Result(
        f"{BROWSERS} browsers and two years of history, share of a core",
        "< 20%",
        f"{share:.0%}",
        share < 0.2 and tracks > 1000,
        detail,
    )


async def store_history(url, last):
    """The states that outlast their messages, for both products of every satellite."""
    bus = Bus(NatsSettings(url=url, simulated=True))
    await prepare_to_write(bus, patient=False)
    names = [
        FileName(last - timedelta(back), product, satellite)
        for back in reversed(range(HISTORY_DAYS))
        for product in PRODUCTS
        for satellite in ORBITS
    ]
    for first in range(0, len(names), 450):
        commit, states = Commit(bus), {}
        for status in map(expired_day, names[first : first + 450]):
            states[status_subject(status.name)] = status
            states[checkpoint_subject(status.name)] = Checkpoint(status, digest="", reported=True)
        *most, final = states.items()
        for subject, state in most:
            commit.add_state(subject, state)
        commit.close_with(*final)
        sequence = await commit.send(0)
    # Or the daemon would spend the measured time working out two years of activity.
    await write_state(bus, ACTIVITY_STATE, ActivityState(through=sequence, runs={}), 0)
    await bus.close()
    return len(names)


def expired_day(name):
    start, end = name.start_unix_s, name.end_unix_s
    times = dict.fromkeys(("taken", "first_whole", "arrived", "newest"), end)
    counts = {"records": 30_000, "arcs": 260}
    return FileStatus(
        name, 1, coverage=[(start, end)], lifetime=Lifetime(1, end), **counts, **times
    )


async def browse(address, delay_s):
    """Poll as the page does, and give the number of tracks received."""
    await asyncio.sleep(delay_s)
    position = tracks = 0
    async with aiohttp.ClientSession(raise_for_status=True) as session:
        for _ in range(MEASURED_S // POLL_S - 1):
            async with session.get(f"{address}/page/view", params={"after": position}) as answer:
                changes = (await answer.json())["changes"]
            position, tracks = changes["position"], tracks + len(changes["tracks"])
            await asyncio.sleep(POLL_S)
    return tracks
