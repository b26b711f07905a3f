"""One cause gives one page, what is held back is still published, and nothing stays hidden."""

import msgspec
import pytest

from dstec.daemon.status.problems import is_well
from dstec.extras.simulator.day import ORBITS
from dstec.formats.state import load_state
from dstec.stream.state.alerts import AlertState
from tests.daemon.alerts.world import DAY, HOUR, MINUTE, START, World, daily, daily_world

NINE, THREE = tuple(ORBITS), ("H2C", "JA3", "S3A")
HOLED = [(0, 5), (8, 24)]
RIDDLED = [(start / 60, start / 60 + 0.01) for start in range(5, 1440, 50)]
SPARSE = [(start, start + 0.01) for start in range(0, 24, 5)]


def kinds(world):
    return [page.split()[0] for page in world.pages()]


def published(world, kind):
    return [alert for alert in world.alerts if (alert.kind, alert.state) == (kind, "firing")]


# Each gives a version of a day, or none, and the kind of its one page.
FAULTS = {
    "corrupt": (lambda world, day, name: world.refuse(day, name), "bad_file"),
    "skipped": (lambda world, day, name: None, "feed_silent"),
    "holed": (lambda world, day, name: world.take(day, HOLED, name), "data_gap"),
    "short": (lambda world, day, name: world.take(day, [(0, 14)], name), "data_gap"),
    "thin": (lambda world, day, name: world.take(day, satellite=name, records=8000), "low_quality"),
    "swapped_columns": (
        lambda world, day, name: world.take(day, SPARSE, name, rejections={"range": 30_000}),
        "low_quality",
    ),
}


def with_fault(world, fault, days, satellites):
    def version(day, satellite):
        if day in days and satellite in satellites:
            FAULTS[fault][0](world, day, satellite)
        else:
            world.take(day, satellite=satellite)

    return version


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("satellites", "length"), [(THREE[:1], 1), (THREE[:2], 2), (THREE, 1), (THREE, 7)]
)
def test_a_fault_pages_once_however_many_satellites_and_days_it_has(fault, satellites, length):
    world = daily_world(THREE)
    daily(world, range(length + 7), with_fault(world, fault, range(1, 1 + length), satellites))
    assert kinds(world) == [FAULTS[fault][1]]
    assert world.context.state.firing() == []


def test_a_subscriber_learns_of_each_gap_and_of_the_page_that_explains_it():
    world = daily_world(NINE)
    daily(world, range(3), with_fault(world, "skipped", [1], NINE))
    gaps = published(world, "data_gap")
    assert world.pages() == ["feed_silent all-satellites"]
    assert sorted(gap.satellite for gap in gaps) == sorted(NINE)
    assert {(it.archival, it.explained_by) for it in gaps} == {(True, "feed_silent.all-satellites")}
    assert not is_well(world.status().problems, live_only=True)


def test_an_outage_explains_the_holes_that_it_leaves_but_no_others():
    world = daily_world(THREE)
    world.is_down = lambda day: 1.1 < day < 2.9
    daily(world, range(8), with_fault(world, "skipped", [1], THREE))
    assert (kinds(world), len(published(world, "data_gap"))) == (["source_down"], 3)
    world.is_down = lambda day: 8.1 < day < 8.2
    daily(world, [8], lambda day, name: world.take(day, [(0, 2), (20, 24)], name))
    assert kinds(world) == ["source_down", "source_down", "data_gap"]


def test_a_gap_pages_when_its_file_is_mended_and_the_gap_is_not():
    world = daily_world()
    daily(world, range(3), with_fault(world, "corrupt", [1], ["H2C"]))
    assert (kinds(world), len(published(world, "data_gap"))) == (["bad_file"], 1)
    world.take(1, HOLED)
    assert world.look() == [("bad_file", "resolved")]
    assert world.look(16 * MINUTE) == [("data_gap", "resolved"), ("data_gap", "firing")]
    assert (kinds(world), world.alerts[-2].expired) == (["bad_file", "data_gap"], True)


def test_the_rest_of_a_group_pages_once_when_only_its_first_is_mended():
    world = daily_world(THREE)
    daily(world, [0], with_fault(world, "holed", [0], THREE))
    assert "It stands for 2 more alerts" in world.alerts[0].summary
    world.take(0)
    world.wait(1.5)
    assert [page[:16] for page in world.pages()] == ["data_gap NRT_H2C", "data_gap NRT_JA3"]


def test_a_feed_that_stops_after_a_corrupt_file_pages_for_that_too():
    world = daily_world()
    daily(world, [0], with_fault(world, "corrupt", [0], ["H2C"]))
    world.wait(2.5)
    assert kinds(world) == ["bad_file"]
    world.wait(2.7)
    assert kinds(world) == ["bad_file", "feed_silent"]


def test_unrelated_faults_each_page():
    world = daily_world(THREE)
    daily(world, [0], with_fault(world, "corrupt", [0], ["H2C"]))
    daily(world, [1], with_fault(world, "corrupt", [1], ["JA3"]))
    daily(world, [2], with_fault(world, "holed", [2], ["S3A"]))
    assert kinds(world) == ["bad_file", "bad_file", "data_gap"]


def test_beacons_that_go_unseen_together_are_one_page():
    world = World(["JA3"])
    world.is_lost = lambda satellite, beacon, when, day: beacon < 6 and 3 < when < 6
    world.run(8)
    assert len(published(world, "beacon_silent")) > 3
    assert (kinds(world), world.context.state.firing()) == (["beacon_silent"], [])


def test_a_flood_of_gaps_is_published_whole_and_leaves_room_for_any_other_trouble():
    world = daily_world(NINE)
    daily(world, range(3), lambda day, name: world.take(day, RIDDLED, name))
    world.look()
    assert len({gap.key for gap in published(world, "data_gap")}) == 9 * 3 * 28
    assert (kinds(world), len(world.stored) < 2**19) == (["data_gap"], True)
    world.refuse(3, "JA3")
    world.look()
    world.is_down = lambda day: True
    world.wait(3.2)
    assert kinds(world) == ["data_gap", "bad_file", "source_down"]


def test_warnings_of_a_kind_are_limited_and_those_beyond_page_when_there_is_room():
    world = World(live_window=999 * DAY)
    for day in range(0, 100, 2):
        world.refuse(-day)
    world.look()
    assert (len(world.pages()), len(published(world, "bad_file"))) == (40, 50)
    for day in range(20, 100, 2):
        world.put(-day, [])
    world.look(MINUTE)
    world.look(HOUR)
    assert len(world.pages()) == 50


def test_an_older_release_that_resolves_what_it_has_no_rule_for_causes_no_storm_of_pages():
    world = daily_world()
    daily(world, [0], with_fault(world, "thin", [0], ["H2C"]))
    world.look(MINUTE)
    (alert,) = world.alerts
    ended = msgspec.structs.replace(alert, state="resolved", time_utc=world.status().time_utc)
    world.stored = msgspec.json.encode(AlertState(resolved=[ended]))
    assert (world.look(2), world.look(HOUR)) == ([], [("low_quality", "firing")])


def dumps_out_of_order(world, day, filled=True):
    """The dump of 09:00 to 11:00 comes two hours after the next."""
    for hour, coverage_h in (
        (10.5, [(0, 9)]),
        (15, [(0, 9), (11, 14)]),
        (17, [(0, 14)]),
        (21, [(0, 20)]),
        (25, [(0, 24)]),
    ):
        world.wait(day + hour / 24, 30 * MINUTE)
        end_h = coverage_h[-1][1]
        world.take(day, coverage_h if filled or end_h < 11 else [(0, 9), (11, end_h)])
        world.look()


@pytest.mark.parametrize(("confirm_s", "pages"), [(10 * MINUTE, 2), (3 * HOUR, 0)])
def test_a_hole_that_is_usually_filled_waits_and_pages_if_it_is_not(confirm_s, pages):
    world = daily_world(gap_confirm=confirm_s, off=("feed_silent",))
    for day in range(5):
        dumps_out_of_order(world, day)
    assert kinds(world) == ["data_gap"] * pages
    dumps_out_of_order(world, 5, filled=False)
    assert kinds(world) == ["data_gap"] * (pages + 1)
    assert world.alerts[-1].time_utc.timestamp() <= START + 5 * DAY + 18 * HOUR


@pytest.mark.parametrize(("confirm_s", "at_once"), [(10 * MINUTE, True), (3 * HOUR, False)])
def test_a_single_run_waits_for_a_hole_only_if_it_is_asked_to_wait_longer(confirm_s, at_once):
    world = World(gap_confirm=confirm_s, off=("feed_silent",))
    world.now += DAY
    world.take(0, HOLED)
    for later, fires in ((0, at_once), (2 * HOUR, False), (2 * HOUR, not at_once)):
        world.restart()
        assert world.look(later, "once") == [("data_gap", "firing")] * fires
    assert load_state(world.stored, AlertState).firing()
