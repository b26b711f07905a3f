"""The reconciler over weeks of virtual time, with an archive and a stream in memory."""

import asyncio
import contextlib
import inspect
import random
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from itertools import product

import pytest

from dstec.config import DAY, HOUR, MINUTE
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Need, Rates, Schedule, Window, day_at, period_s
from dstec.daemon.sources.archive.sides import Download, ListedFile, Search
from dstec.daemon.sources.source import NotTakenError, SourceTracker
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import unfetched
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
        return Reconciler(self, stream.holdings(), stream.take, self.rates, self.health, now)

    @contextlib.asynccontextmanager
    async def running(self, cron_s=None):
        """A daemon, or a job that starts afresh at this interval."""

        async def cron():
            while True:
                await self.reconciler().run_once()
                await asyncio.sleep(cron_s * random.uniform(0.98, 1.02))

        async with asyncio.TaskGroup() as group:
            task = group.create_task(cron() if cron_s else self.reconciler().run())
            await asyncio.sleep(MINUTE)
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

    async def find_newest(self, product, last, after):
        days = [day for day, files in self.files.items() if files and day <= last]
        return Search(max((day for day in days if not after or day > after), default=None), 2)


def virtual(test):
    """Run an async test on the virtual clock."""

    def run(**arguments):
        run_virtually(test(**arguments))

    run.__signature__ = inspect.signature(test)
    return run


@pytest.mark.parametrize("poll", [0.3, MINUTE, 2 * HOUR, 30 * DAY])
@pytest.mark.parametrize("fin_poll", [1, HOUR, 2 * DAY, 30 * DAY])
def test_a_period_keeps_its_bound_grows_with_age_and_shrinks_with_need(poll, fin_poll):
    given = rates(poll, fin_poll)
    late_s = given.round_s * 1.1
    for in_window, need in product((True, False), Need):
        periods = [period_s(given, "NRT", age, in_window, need, late_s) for age in (4, 90, 91, 999)]
        assert periods == sorted(periods)
        assert periods[1] + late_s <= 6 * fin_poll
        assert periods[3] + late_s <= 7 * DAY
        if in_window:
            assert periods[3] <= poll
        elif need is not Need.USUAL:
            assert periods[0] < period_s(given, "NRT", 4, False, Need.USUAL, late_s)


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


@virtual
async def test_a_satellite_that_slips_out_of_the_window_is_taken_promptly():
    world = World(10, poll=5 * MINUTE, fin_poll=DAY)
    for age in range(1, 7):
        del world.files[aged(age).day][aged(age)]
    async with world.running():
        for _ in range(3):
            world.put(aged(6), aged(0, "JA3"))
            await asyncio.sleep(HOUR)
            assert not world.lacks()
            await asyncio.sleep(DAY - HOUR)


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
    await world.reconciler().take_days([fetched.day], lambda entry: None, compare=False)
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
        assert world.requests.total() < 200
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


@virtual
async def test_the_days_that_a_satellites_new_file_passes_over_are_taken_at_once():
    world = World(12, poll=5 * MINUTE, fin_poll=DAY)
    for age in range(1, 11):
        del world.files[aged(age).day][aged(age)]
    async with world.running():
        await asyncio.sleep(HOUR)
        world.put(*(aged(age) for age in range(1, 11)))
        await asyncio.sleep(20 * MINUTE)
        assert not world.lacks()


@virtual
async def test_a_day_that_the_archive_has_leapt_over_is_listed_afresh():
    stream, newest, day = MemoryStream(now), {"NRT": aged(30).day}, aged(28).day
    schedule = Schedule(rates(), LABEL, stream.holdings(), newest)
    stream.progress.first["NRT"] = newest["NRT"]
    schedule.resume(stream.progress, [], now())
    schedule.update([], now())
    schedule.looked(day, now())
    newest["NRT"] = aged(20).day
    schedule.update([], now())
    assert schedule.must_list(day, [], 1, now())
