"""The reconciler over weeks of virtual time, with an archive and a stream in memory."""

import asyncio
import contextlib
import inspect
import random
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from dstec.config import DAY, HOUR, MINUTE
from dstec.daemon.sources.archive.protocols import Download, ListedFile
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, Window, day_at
from dstec.daemon.sources.source import NotTakenError, SourceTracker
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress, unfetched
from dstec.stream.state.runners import SourceKind
from tests.support.holdings import MemoryStream
from tests.support.virtual_time import run_virtually

START = datetime(2028, 12, 28, 10, tzinfo=UTC).timestamp()
LABEL = "http://archive.test"
SATELLITES = ("H2C", "JA3")


def rates(poll=30 * MINUTE, fin_poll=HOUR, catch_up_days=60):
    return Rates({"NRT": Window(3, poll)}, fin_poll, catch_up_days)


def now():
    return START + asyncio.get_running_loop().time()


def aged(days, satellite="H2C"):
    return FileName(day_at(now()) - timedelta(days), "NRT", satellite)


class World:
    """An archive, as a `Remote`, and the stream that has followed it for `days`."""

    def __init__(self, days, **settings):
        random.seed(1)
        self.rates, self.stream = rates(**settings), MemoryStream(now)
        self.stream.progress.first["NRT"] = aged(days).day
        self.stream.progress.newest["NRT"] = aged(1).day
        self.files = defaultdict(dict)
        self.failing = set()  # Days that cannot be listed, and names that cannot be fetched.
        self.slow = set()  # Names whose download takes a day.
        self.requests = Counter()
        self.clock_error_s = 0
        self.put(*(aged(age, each) for age in range(1, days + 1) for each in SATELLITES))

    def put(self, *names, data=b"a whole day"):
        for name in names:
            self.files[name.day][name] = data

    def lacks(self):
        held = {version.name: version.data for version in self.stream.offered}
        listed = (each for files in self.files.values() for each in files.items())
        return {name for name, data in listed if held.get(name) != data}

    def told(self):
        found = unfetched([self.stream.progress], self.stream.statuses.get)
        return sum(each.files for own in found.values() for each in own)

    def reconciler(self):
        self.health = SourceTracker.start(SourceKind.ARCHIVE, LABEL, now())
        stream = self.stream
        self.last = Reconciler(
            self, stream.holdings(), stream.take, self.rates, self.health, self.clock
        )
        return self.last

    def clock(self):
        return now() + self.clock_error_s

    @contextlib.asynccontextmanager
    async def running(self, cron_s=None, after_s=MINUTE):
        """A daemon, or a job that starts afresh at this interval."""

        async def cron():
            while True:
                await self.reconciler().run_once()
                await asyncio.sleep(cron_s * random.uniform(0.98, 1.02))

        async with asyncio.TaskGroup() as group:
            task = group.create_task(cron() if cron_s else self.reconciler().run())
            await asyncio.sleep(after_s)
            yield
            task.cancel()

    def folder(self, day):
        return f"{LABEL}/{day}/"

    def doubt(self):
        return None

    def _ask(self, kind, about):
        self.requests[kind] += 1
        if about in self.failing or "all" in self.failing:
            raise NotTakenError("HTTP 500")

    async def list_day(self, day):
        self._ask("listing", day)
        return [ListedFile(name, name.key, self.folder(day) + name.key) for name in self.files[day]]

    async def fetch(self, entry, seen):
        self._ask("check", entry.name)
        if entry.name in self.slow:
            await asyncio.sleep(DAY)
        data = self.files[entry.name.day].get(entry.name)
        if data is None:
            return "absent"
        if seen and seen.validators == {"tag": data.decode()}:
            return "unchanged"
        self.requests["download"] += 1
        return Download(data, None, {"tag": data.decode()})

    async def find_newest(self, product, last):
        days = [day for day, files in self.files.items() if files and day <= last]
        return max(days, default=None)


def virtual(test):
    """Run an async test on the virtual clock."""

    def run(**arguments):
        run_virtually(test(**arguments))

    run.__signature__ = inspect.signature(test)
    return run


@pytest.mark.parametrize(
    "cron_s", [None, 1.3 * HOUR, 4 * HOUR], ids=["daemon", "cron", "rare cron"]
)
@virtual
async def test_each_new_or_changed_file_is_taken_within_its_bound(cron_s):
    world = World(130)
    async with world.running(cron_s):
        old = [aged(age) for age in range(92, 131)] + [aged(100, "S3A")]
        world.put(*old, data=b"reprocessed")
        for number in range(4):
            recent = [aged(age) for age in range(1, 91)] + [aged(50 + number, "S3A")]
            world.put(*recent, data=b"version %03d" % number)
            await asyncio.sleep(6 * HOUR)
            assert world.lacks() <= set(old)
        assert world.lacks()  # Old days are looked at less often.
        await asyncio.sleep(6 * DAY)
        assert not world.lacks()


@virtual
async def test_a_restart_asks_only_for_what_is_due_and_downloads_only_the_window():
    world = World(400)
    async with world.running():
        await asyncio.sleep(2 * HOUR)
    for stop_s, most_checks in ((MINUTE, 80), (8 * DAY, 800)):
        await asyncio.sleep(stop_s)
        world.requests.clear()
        async with world.running():
            assert world.requests["check"] <= most_checks
            assert world.requests["download"] <= 8


@pytest.mark.parametrize("cron_s", [None, HOUR], ids=["daemon", "cron"])
@virtual
async def test_days_beyond_the_catch_up_are_told_until_fetched_dismissed_or_withdrawn(cron_s):
    world = World(5, catch_up_days=10)
    async with world.running(cron_s):
        await asyncio.sleep(HOUR)
    await asyncio.sleep(30 * DAY)
    world.put(*(aged(age, each) for age in range(1, 31) for each in SATELLITES))
    left = {aged(age, each) for age in range(14, 31) for each in SATELLITES}
    for _ in range(2):
        async with world.running(cron_s):
            await asyncio.sleep(8 * HOUR)
            assert (world.lacks(), world.told()) == (left, 34)

    fetched, dismissed, withdrawn = sorted(left)[0:6:2]
    await world.reconciler().take_days([fetched.day])
    world.stream.progress.dismiss(dismissed)
    assert world.told() == 31
    async with world.running(cron_s):
        del world.files[withdrawn.day][withdrawn]
        world.put(FileName(dismissed.day, "NRT", "S3A"))  # A new file is taken, even there.
        await asyncio.sleep(8 * HOUR)
    assert (world.told(), len(world.lacks()), dismissed in world.lacks()) == (30, 31, True)


@pytest.mark.parametrize("cron_s", [None, HOUR], ids=["daemon", "cron"])
@virtual
async def test_an_old_day_that_fails_stays_a_failure_holds_up_no_other_and_clears(cron_s):
    world = World(120)
    world.failing = {aged(age).day for age in range(100, 106)} | {aged(110)}
    async with world.running(cron_s):
        await asyncio.sleep(3 * HOUR)
    async with world.running(cron_s):
        assert (world.health.failing, len(world.lacks())) == (["HTTP 500"], 13)
        world.failing = {aged(110)}
        del world.files[aged(110).day][aged(110)]
        await asyncio.sleep(3 * HOUR)
        assert (world.health.failing, world.lacks()) == ([], set())


@virtual
async def test_in_an_outage_only_the_window_is_tried_and_afterwards_all_is_taken():
    world = World(200, catch_up_days=0)
    async with world.running():
        world.failing = {"all"}
        await asyncio.sleep(9 * DAY)
        world.requests.clear()
        await asyncio.sleep(DAY)
        assert world.requests.total() < 11 * 55  # Today's window, and that of its newest day.
        world.put(*map(aged, range(211)), data=b"reprocessed")
        world.failing = set()
        await asyncio.sleep(4 * HOUR)
        assert (world.lacks(), world.health.failing) == (set(), [])


@virtual
async def test_a_file_that_the_broker_has_lost_is_fetched_again_at_once():
    world = World(200)
    async with world.running():
        world.stream.lost.add(name := aged(150))
        await asyncio.sleep(HOUR)
    assert [version.name for version in world.stream.offered if version.restore] == [name]


@virtual
async def test_a_slow_download_holds_up_no_other_file_of_its_day():
    world = World(5)
    async with world.running():
        world.slow.add(aged(1))
        await asyncio.sleep(HOUR)
        world.put(aged(1, "JA3"), data=b"a longer day")
        await asyncio.sleep(HOUR)
        assert not world.lacks()


@pytest.mark.parametrize("cron_s", [None, HOUR], ids=["daemon", "cron"])
@pytest.mark.parametrize("days_behind", [-400, -2, 2, 9, 120, 20_000])
@virtual
async def test_a_wrong_clock_at_a_restart_changes_no_followed_day(days_behind, cron_s):
    world = World(200)
    world.stream.progress = Progress()
    async with world.running(cron_s, after_s=3):
        pass
    unwanted, world.clock_error_s = world.lacks(), -days_behind * DAY
    assert unwanted == {aged(age, each) for age in range(4, 201) for each in SATELLITES}
    async with world.running(cron_s, after_s=3):
        world.clock_error_s = 0
        world.put(aged(0), aged(3), data=b"new")
        await asyncio.sleep(2 * HOUR)
    async with world.running(cron_s):
        await asyncio.sleep(DAY)
    assert (world.lacks(), world.told(), world.health.failing) == (unwanted, 0, [])


@pytest.mark.parametrize("days_behind", [120, 20_000])
@virtual
async def test_a_first_start_with_a_clock_far_behind_takes_no_months(days_behind):
    world = World(200)
    world.stream.progress, world.clock_error_s = Progress(), -days_behind * DAY
    async with world.running(after_s=3):
        world.clock_error_s = 0
        await asyncio.sleep(HOUR)
    async with world.running():
        await asyncio.sleep(8 * HOUR)
    assert not world.lacks() & {aged(age) for age in range(4)}
    assert (len(world.stream.statuses) <= 14, world.told()) == (True, 0)


@virtual
async def test_a_first_cron_job_in_1970_stores_no_first_day():
    world = World(200)
    world.stream.progress, world.clock_error_s = Progress(), -20_000 * DAY
    await world.reconciler().run_once()
    world.clock_error_s = 0
    await world.reconciler().run_once()
    assert len(world.stream.statuses) == 6


@virtual
async def test_a_wrong_clock_does_not_lengthen_the_catch_up_after_a_long_stop():
    world = World(5, catch_up_days=10)
    async with world.running():
        await asyncio.sleep(HOUR)
    await asyncio.sleep(100 * DAY)
    world.put(*map(aged, range(1, 101)))
    world.clock_error_s = -100 * DAY
    async with world.running(after_s=3):
        world.clock_error_s = 0
        await asyncio.sleep(8 * HOUR)
    assert world.told() == len(world.lacks()) == 86


@virtual
async def test_stored_progress_carries_on_with_its_owed_and_left_days():
    world = World(120)
    owed, left = aged(100), aged(110)
    stored = {
        "first": {"NRT": aged(120).day},
        "newest": {"NRT": aged(1).day},
        "checked": now(),
        "owed": [owed.day],
        "left": {left.day: {"NRT": {"H2C": False}}},
    }
    world.stream.progress = msgspec.json.decode(msgspec.json.encode(stored), type=Progress)
    async with world.running():
        assert (owed in world.lacks(), world.requests["listing"]) == (False, 5)
        await asyncio.sleep(4 * DAY)
    assert (world.lacks(), world.told()) == ({left}, 1)


@virtual
async def test_after_an_outage_it_is_failing_or_busy_until_it_has_caught_up():
    world = World(60)
    async with world.running():
        world.failing = {"all"}
        await asyncio.sleep(2 * DAY)
        world.put(*map(aged, range(60)), data=b"reprocessed")
        world.failing = set()
        for _ in range(4 * 60):
            assert world.health.failing or world.last.busy or not world.lacks()
            await asyncio.sleep(MINUTE)
        assert (world.health.failing, world.last.busy) == ([], False)
