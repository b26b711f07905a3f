"""One cause gives few pages, what is held back is still published, and nothing stays hidden."""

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


# Each gives a version of a day, or none, and the kind of its first page.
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
def test_a_fault_pages_at_most_twice_however_many_satellites_and_days_it_has(
    fault, satellites, length
):
    world = daily_world(THREE)
    daily(world, range(length + 7), with_fault(world, fault, range(1, 1 + length), satellites))
    assert kinds(world)[0] == FAULTS[fault][1]
    has_two = fault == "skipped" or (fault, satellites) == ("corrupt", THREE)
    assert len(world.pages()) == 1 + has_two
    assert world.context.state.firing() == []


def test_a_subscriber_learns_of_each_gap_and_of_the_page_that_explains_it():
    world = daily_world(NINE)
    daily(world, range(3), with_fault(world, "corrupt", [1], NINE))
    gaps = published(world, "data_gap")
    assert world.pages() == ["bad_file NRT_CS2_2025350", "feed_silent all-satellites"]
    assert sorted(gap.satellite for gap in gaps) == sorted(NINE)
    assert {(it.archival, it.explained_by) for it in gaps} == {(True, "bad_file.NRT_CS2_2025350")}
    assert not is_well(world.status().problems, live_only=True)


def test_an_outage_holds_back_the_silence_and_the_holes_that_it_leaves_page_once_more():
    world = daily_world(THREE)
    world.is_down = lambda day: 1.1 < day < 2.9
    daily(world, range(8), with_fault(world, "skipped", [1], THREE))
    assert (kinds(world), len(published(world, "data_gap"))) == (["source_down", "data_gap"], 3)


@pytest.mark.parametrize("days", [8, 20, 45])
def test_satellites_that_do_not_return_after_an_outage_page_and_only_then_retire(days):
    world = daily_world(THREE)
    world.is_down = lambda day: day < days
    world.wait(days, 12 * HOUR)
    world.satellites = ["JA3"]
    world.health.worked("/", world.now)
    for day in range(days):
        world.take(day, satellite="JA3", written=START + (day + 1) * DAY - 1)
    world.wait(days + 0.03, 10 * MINUTE)
    assert world.pages() == ["source_down archive_example", "feed_silent H2C"]
    assert {each.subject for each in world.status().problems} == {"H2C", "S3A"}
    daily(world, range(days, days + 9))
    assert (len(world.pages()), world.status().headline) == (2, "Live")


@pytest.mark.parametrize("days", [12, 40, 400])
def test_days_that_rolled_out_of_the_archive_during_a_stop_page(days):
    world = daily_world()
    world.now += days * DAY
    world.restart()
    for day in range(days - 7, days):
        world.take(day, written=START + (day + 1) * DAY + HOUR)
    world.look()
    assert (kinds(world), world.alerts[0].value) == (["data_gap"], (days - 7) * DAY)


def test_a_firing_alert_gives_the_present_figures():
    world = daily_world()
    for rejected in (19, 333):
        world.take(0, [(0, 5)], records=1000 - rejected, rejections={"range": rejected})
        world.look(MINUTE)
    status = world.status()
    (fired,), (stored,), (shown,) = world.alerts, world.context.state.firing(), status.alerts
    assert (fired.value, stored.value, shown) == (0.019, 0.333, stored)
    assert "33.3% are rejected" in shown.summary
    assert "33.3% are rejected" in status.problems[0].cause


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


def test_a_flood_of_gaps_leaves_room_for_any_other_trouble():
    world = daily_world(NINE)
    daily(world, range(3), lambda day, name: world.take(day, RIDDLED, name))
    world.look()
    assert len({gap.key for gap in published(world, "data_gap")}) >= 600
    assert (kinds(world), len(world.stored) < 2**19) == (["data_gap"], True)
    world.refuse(3, "JA3")
    world.look()
    world.is_down = lambda day: True
    world.wait(3.2)
    assert kinds(world) == ["data_gap", "bad_file", "source_down"]


def test_an_older_release_that_resolves_what_it_has_no_rule_for_causes_no_storm_of_pages():
    world = daily_world()
    daily(world, [0], with_fault(world, "thin", [0], ["H2C"]))
    world.look(MINUTE)
    (alert,) = world.alerts
    ended = msgspec.structs.replace(alert, state="resolved", time_utc=world.status().time_utc)
    world.stored = msgspec.json.encode(AlertState(resolved=[ended]))
    assert (world.look(2), world.look(HOUR)) == ([], [("low_quality", "firing")])


def test_the_state_of_release_1_2_0_opens_and_what_it_held_back_does_not_page():
    world = daily_world()
    daily(world, range(3), with_fault(world, "skipped", [1], ["H2C"]))
    stored = msgspec.json.decode(world.stored)
    (entry,) = stored["entries"]
    entry |= {"held_until": world.now, "due": world.now}
    entry["alert"] |= {"archival": True, "explained_by": "feed_silent.H2C"}
    stored |= {"ended": [["a.b", "a.b", 1, 2]], "unwatched": [[0, None]], "fills": {}, "holes": {}}
    world.stored = msgspec.json.encode(stored)
    world.restart()
    assert world.look(HOUR) == []
    world.take(1)
    assert world.look() == [("data_gap", "resolved")]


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


def test_gap_confirm_waits_for_a_late_dump_and_pages_if_none_comes():
    world = daily_world(gap_confirm=3 * HOUR, off=("feed_silent",))
    for day in range(3):
        dumps_out_of_order(world, day)
    assert kinds(world) == []
    dumps_out_of_order(world, 3, filled=False)
    assert kinds(world) == ["data_gap"]


def test_a_hole_is_confirmed_though_its_file_has_forgotten_the_delivery_that_showed_it():
    world = daily_world(gap_confirm=3 * HOUR)
    for step in range(20):
        world.take(0, [(0, 5), (8, 9 + step / 6)])
        world.look(10 * MINUTE)
    assert kinds(world) == ["data_gap"]


@pytest.mark.parametrize(("confirm_s", "at_once"), [(10 * MINUTE, True), (3 * HOUR, False)])
def test_a_single_run_waits_for_a_hole_only_if_it_is_asked_to_wait_longer(confirm_s, at_once):
    world = World(gap_confirm=confirm_s, off=("feed_silent",))
    world.now += DAY
    world.take(0, HOLED)
    for later, fires in ((0, at_once), (2 * HOUR, False), (2 * HOUR, not at_once)):
        world.restart()
        assert world.look(later, "once") == [("data_gap", "firing")] * fires
    assert load_state(world.stored, AlertState).firing()
