"""Simulated feeds of different rhythms, with no threshold set."""

import random

import pytest
from msgspec import Struct

from dstec.config import RemoteSettings
from dstec.daemon.alerts.engine import AlertEngine
from tests.daemon.alerts.world import (
    DAY,
    HOUR,
    MINUTE,
    SOURCE,
    START,
    World,
    daily,
    daily_world,
    once_each,
)


class Schedule(Struct, frozen=True):
    """Each delivery holds the data up to a multiple of `every`, and is written `lag` after that."""

    every: float
    lag: float
    jitter: float
    cadence: str


GROWING = Schedule(10 * MINUTE, 2 * MINUTE, MINUTE, "growing")
PIECES = Schedule(2 * HOUR, 3 * HOUR, 20 * MINUTE, "growing")
DAILY = Schedule(DAY, 30 * MINUTE, 2 * HOUR, "daily")
DAILY_LATE = Schedule(DAY, 2 * DAY, 2 * HOUR, "daily")
FOUR = pytest.mark.parametrize(
    "schedule",
    [pytest.param(GROWING, marks=pytest.mark.slow), PIECES, DAILY, DAILY_LATE],
    ids=["growing", "pieces", "daily", "daily_late"],
)
THREE = ("H2C", "JA3", "S3A")


def follow(world, schedule, days, delay=None, times=True, sites=False, phases=(0, 0, 0)):
    """The daemon starts at the world's present, and finds the last three days' files."""
    chance, plan = random.Random(1), []
    first = START + ((world.now - START - schedule.lag) // DAY - 3) * DAY
    for satellite, phase in zip(world.satellites, phases, strict=False):
        world.until[satellite] = first
        for count in range(1, int((START + days * DAY - first) / schedule.every) + 2):
            until = first + count * schedule.every - 1
            at = until + schedule.lag + phase + chance.uniform(0, schedule.jitter)
            plan.append(
                (at + (delay(satellite, (at - START) / DAY) if delay else 0), satellite, until)
            )
    plan.sort(reverse=True)
    written = {}
    while world.now < START + days * DAY:
        ready = {}
        while plan and plan[-1][0] <= world.now:
            at, satellite, until = plan.pop()
            ready[satellite] = max(until, ready.get(satellite, 0))
            written[satellite, int((until - START) // DAY)] = at
        for satellite, until in ready.items():
            modified = {day: at for (name, day), at in written.items() if name == satellite}
            world.deliver(satellite, until, modified.get if times else {}.get, sites)
        world.look()
        world.now += min(max(10 * MINUTE, schedule.every / 24), HOUR)
    return world.story()


def missing_one(schedule, day, only=None):
    """What is due in one period never comes by itself. For a growing file, that is two hours."""
    length = max(schedule.every, 2 * HOUR) / DAY
    return lambda satellite, at: (
        99 * DAY if day <= at < day + length and only in (None, satellite) else 0
    )


@pytest.mark.slow
@FOUR
def test_thirty_days_give_no_false_alert_and_one_for_the_missed_delivery(schedule):
    world = World(["H2C"])
    world.now += 7 * HOUR
    story = follow(world, schedule, 30, missing_one(schedule, 20), sites=True)
    assert story == once_each("feed_silent")
    fired = world.alerts[0]
    assert not fired.archival
    assert (
        0 < fired.time_utc.timestamp() - (START + 20 * DAY) < max(schedule.every, 2 * HOUR) + HOUR
    )
    (row,) = world.status().satellites
    assert (row.state, row.expected.cadence) == ("live", schedule.cadence)
    assert row.expected.every_s == pytest.approx(schedule.every, rel=0.2)
    assert row.expected.lag_s == pytest.approx(schedule.lag, abs=schedule.jitter + HOUR)


@FOUR
@pytest.mark.parametrize("times", [True, False], ids=["times", "no_times"])
def test_the_first_days_are_quiet_at_whatever_hour_the_daemon_starts(schedule, times):
    for hour in (0.2, 2, 3.5, 13, 23.5):
        world = World(["JA3"])
        world.now += hour * HOUR
        assert follow(world, schedule, 3, times=times) == [], hour


@FOUR
@pytest.mark.parametrize(("only", "key"), [(None, "all-satellites"), ("JA3", "JA3")])
def test_one_cause_is_one_alert(schedule, only, key):
    world = World(THREE)
    assert follow(world, schedule, 5.6, missing_one(schedule, 3, only)) == once_each("feed_silent")
    assert world.alerts[0].key == key


def test_satellites_that_deliver_in_turn_and_all_stop_are_one_page():
    world = World(THREE)
    story = follow(
        world, DAILY, 9, lambda _, at: 99 * DAY * (at > 5), phases=(0, 8 * HOUR, 16 * HOUR)
    )
    assert story == [("feed_silent", "firing")] * 2
    assert (world.pages(), world.alerts[-1].key) == (["feed_silent H2C"], "all-satellites")


def test_fast_feeds_that_stop_beside_a_daily_one_page_in_their_own_time():
    world = daily_world(THREE)
    for hour in range(10, 22, 2):
        world.wait((hour + 0.3) / 24)
        for satellite in ("H2C", "JA3"):
            world.take(0, [(0, hour)], satellite)
    assert world.look(2.9 * HOUR) == []
    world.look(0.2 * HOUR)
    assert (world.pages(), len(world.context.state.firing())) == (["feed_silent H2C"], 2)


def test_a_daily_file_that_comes_nine_hours_late_is_no_alert():
    assert follow(World(THREE), DAILY, 8, lambda _, at: 9.5 * HOUR * (int(at) in (1, 5))) == []


def test_a_pause_that_comes_every_night_is_learnt_after_three_nights():
    world = World(["H2C"])
    follow(world, GROWING, 6, lambda _, at: 99 * DAY * (0.3 < at % 1 < 0.5))
    assert world.story() == once_each(*["feed_silent"] * 3)


@pytest.mark.parametrize(("schedule", "hours"), [(DAILY, 45), (PIECES, 13), (GROWING, 13)])
def test_a_feed_that_stopped_before_the_first_poll_is_silent_at_once(schedule, hours):
    world = World(["H2C"])
    world.now += 22 * HOUR
    stopped = (22 - hours) / 24
    story = follow(world, schedule, 22.01 / 24, lambda _, at: 99 * DAY * (at > stopped))
    assert story == [("feed_silent", "firing")]


@pytest.mark.parametrize("source", ["https://archive.example", "/mirror"])
def test_a_feed_that_is_older_than_the_live_window_is_watched_and_pages(source):
    world, schedule = World(["H2C"], source), Schedule(DAY, 6 * DAY, HOUR, "daily")
    world.is_lost = lambda satellite, beacon, when, day: 1.3 < when < 1.4
    story = follow(world, schedule, 10, missing_one(schedule, 3))
    assert story == [*once_each("feed_silent"), ("data_gap", "firing")]
    assert not any(alert.archival for alert in world.alerts)


@pytest.mark.parametrize("kept", [True, False], ids=["times_kept", "times_of_the_copy"])
def test_an_old_campaign_copied_into_a_folder_is_history_and_is_not_awaited(kept):
    world = World(["H2C"], "/drop")
    world.now += 400 * DAY
    world.deliver(
        "H2C", START + 5 * DAY, lambda day: START + (day + 1) * DAY if kept else world.now
    )
    assert world.look() + world.look(3 * DAY) == []
    assert world.status().state == "history"


@pytest.mark.parametrize(("end_h", "at_h"), [(21, 22), (23.9, 25), (12, 13), (21, 26)])
def test_one_short_day_does_not_unlearn_a_daily_rhythm(end_h, at_h):
    world = daily_world()
    daily(world, [0])
    world.wait(1 + at_h / 24)
    world.take(1, [(0, end_h)])
    world.wait(2.9)
    assert (world.pages(), world.status().satellites[0].expected.cadence) == ([], "daily")


@pytest.mark.parametrize("source", [SOURCE, "/drop"])
@pytest.mark.parametrize(("day", "end_h"), [(-1, 12), (-5, 24)])
def test_a_satellite_that_had_stopped_at_the_first_start_is_told(source, day, end_h):
    world = World(["H2C", "S3A"], source)
    world.now += 3 * HOUR
    world.take(0, [(0, 2.8)])
    for each in range(day - 3, day + 1):
        hours = end_h if each == day else 24
        world.take(each, [(0, hours)], "S3A", written=START + each * DAY + (hours + 1) * HOUR)
    world.look()
    assert world.pages() == ["feed_silent S3A"]


def test_a_satellite_whose_files_still_appear_has_not_retired():
    """They are refused for ten days, and then come twelve days late."""
    world = daily_world(["H2C", "JA3"])

    def version(day, satellite):
        if satellite == "JA3":
            world.take(day, satellite=satellite)
        elif day < 10:
            world.refuse(day)
        elif 12 <= day < 22:
            world.take(day - 12)

    for day in range(24):
        daily(world, [day], version)
        assert world.status().satellites[0].state != "history", day
    assert world.pages()[-1] == "feed_silent H2C"


@pytest.mark.parametrize("settings", [{}, {"late_after": 4 * HOUR}], ids=["learnt", "set"])
@pytest.mark.parametrize("process", ["once", "daemon"])
@pytest.mark.parametrize("written_h", [0.5, 9], ids=["on_time", "late"])
def test_a_late_cron_job_or_a_stopped_daemon_is_not_a_late_feed(settings, process, written_h):
    """Pieces of two hours are collected at once for a day, and then the last of them 10 h late."""
    world = World(["H2C"], **settings)
    for end_h in (*range(2, 23, 2), 24):
        written = START + (end_h + (written_h if end_h == 24 else 0.5)) * HOUR
        world.now = START + (end_h + (10 if end_h == 24 else 0.6)) * HOUR
        if process == "once" or end_h == 24:
            world.restart()
        world.take(0, [(0, end_h)], written=written)
        world.look(0, process)
    # A last piece that was written on time is followed by 9.5 h of real silence.
    assert world.pages() == ["feed_late H2C" if written_h == 9 else "feed_silent H2C"]


def fin_world(every, days, satellites=THREE):
    """FIN files come three weeks late, `every` days' worth at a time, until day `days`."""
    world = World(satellites)
    for first in range(-2 * every, days, every):
        world.wait(first, 12 * HOUR)
        for satellite in satellites:
            for day in range(first - every - 21, first - 21):
                world.take(day, satellite=satellite, product="FIN", written=START + first * DAY)
    return world


@pytest.mark.parametrize(("every", "silent_day"), [(1, 33), (7, 41), (14, 51.5)])
def test_a_fin_feed_that_stops_pages_by_its_own_rhythm(every, silent_day):
    world = fin_world(every, 30)
    world.wait(silent_day - 0.5, 12 * HOUR)
    assert world.pages() == []
    world.wait(silent_day, 12 * HOUR)
    assert world.pages() == ["feed_silent FIN_all-satellites"]
    for satellite in THREE:
        world.take(20, satellite=satellite, product="FIN")
    assert ("feed_silent", "resolved") in world.look()


def test_fin_files_that_were_only_backfilled_are_not_awaited():
    world = fin_world(1, 1, ["H2C"])
    world.engine = AlertEngine(world.settings, RemoteSettings(products=("NRT",)))
    world.runners.runners.clear()
    world.wait(20, DAY)
    assert world.pages() == []


def test_an_archive_that_stops_both_products_pages_for_each():
    world = fin_world(1, 3, ["H2C"])
    world.take(1)
    world.wait(12, 6 * HOUR)
    assert world.pages() == ["feed_silent H2C", "feed_silent FIN_H2C"]
