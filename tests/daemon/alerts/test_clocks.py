"""A clock runs ahead or behind, and is put right."""

import pytest
from msgspec.structs import replace

from dstec.daemon.alerts.clocks import mend_silences
from dstec.formats.checkpoint import Disturbance, Offer
from dstec.stream.state.alerts import Silence, Silences
from tests.daemon.alerts.world import DAY, HOUR, MINUTE, SOURCE, START, World, once_each


def put_right(world, ahead_s):
    world.now -= ahead_s
    world.restart()
    return world.look() + world.look(5 * MINUTE)


def test_an_arrival_in_the_future_hides_no_silence_however_often_it_is_run():
    world = World(["H2C"], silent_after=6 * HOUR, late_after=9 * DAY)
    world.run(1)
    world.now += 2 * DAY
    world.deliver("H2C", START + DAY)
    seen = [put_right(world, 2 * DAY)]
    for _ in range(3):
        world.runners.runners.clear()
        world.restart()
        seen.append(world.look(2.1 * HOUR, "once"))
    assert seen == [[], [], [], [("feed_silent", "firing")]]


def test_a_silence_that_a_fast_clock_saw_ends_with_it():
    world = World(["H2C", "JA3", "S3A"])
    world.run(1)
    assert world.look(DAY) + put_right(world, DAY) == once_each("feed_silent")
    world.delivers = lambda satellite, day: False
    assert world.run(1.3)[2:] == [("feed_silent", "firing")]  # The grace ended with it too.


def test_an_alert_that_a_fast_clock_has_expired_fires_again():
    world = World()
    world.put(0, refused_since=START, problem="no")
    assert world.look() + world.look(30 * DAY) == once_each("bad_file")
    assert put_right(world, 30 * DAY) == [("bad_file", "firing")]


def test_a_source_that_failed_under_a_fast_clock_recovers_in_the_usual_time():
    world = World()
    world.put(0)
    world.now += DAY
    world.health.failed("/", "HTTP 503", world.now)
    assert world.look(11 * MINUTE) == [("source_down", "firing")]
    world.health.worked("/", world.now)
    assert (put_right(world, DAY), world.look(6 * MINUTE)) == ([], [("source_down", "resolved")])


@pytest.mark.parametrize("behind_s", [HOUR, 3 * DAY, 400 * DAY])
@pytest.mark.parametrize("process", ["daemon", "once"])
def test_a_boot_with_the_clock_behind_changes_no_alert(behind_s, process):
    """One satellite is silent, one is expected soon, a bad file has expired, and DNS is not up."""
    world = World(["H2C", "JA3"])
    world.put(-1, satellite="S3A", records=0, coverage=[], refused_since=START, problem="no")
    world.delivers = lambda satellite, day: satellite == "H2C" or day < 3.5
    world.run(4.05)
    world.settings = replace(world.settings, expected=("SWO",))
    world.restart()
    world.look()
    world.engine.heartbeat.sign_out(world.runners, world.now)
    before, world.now = world.context.state.firing(), world.now - behind_s
    world.restart()
    world.health.failed("/", "no such host", world.now)
    assert [*world.look(0, process), *world.look(3, process)] == []
    assert world.look(behind_s, process) + world.look(MINUTE, process) == []
    assert world.context.state.firing() == before != []


AHEAD = START + DAY
HELD = Offer(SOURCE, "", "", "", None, AHEAD, passed_over="it is older", withheld=True)


@pytest.mark.parametrize(
    ("fields", "story"),
    [
        ({"unfinished_since": AHEAD, "problem": "cut"}, [("bad_file", "firing")]),
        ({"offers": [HELD]}, [("file_withheld", "firing")]),
        ({"disturbances": [Disturbance("Male", 4, 73, START, 9, AHEAD)]}, once_each("disturbance")),
    ],
)
def test_waits_and_holds_count_from_when_the_time_was_seen_to_be_wrong(fields, story):
    world = World(disturbance_roti=5)
    world.put(0, **fields)
    assert world.look() + world.look(5 * MINUTE) + world.look(3 * HOUR) == story


def test_a_future_row_that_release_1_0_0_counted_makes_no_gap_and_is_not_the_newest():
    world = World()
    world.now += 3 * HOUR
    world.put(0, [(0, 2), (23, 23.1)], arrived=world.now, newest=START + 23.1 * HOUR)
    assert (world.look(), world.status().satellites[0].age_s) == ([], HOUR)


def test_a_silence_set_by_a_fast_clock_lasts_as_long_as_was_meant():
    state = Silences([Silence("data_gap", None, AHEAD, AHEAD + HOUR, "why")])
    mend_silences(state, START)
    assert (len(state.in_force(START + HOUR - 1)), state.in_force(START + HOUR)) == (1, [])
