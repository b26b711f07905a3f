"""The rules on a simulated clock."""

from datetime import timedelta

import msgspec
import pytest
from msgspec.structs import replace

from dstec.config import AlertSettings
from dstec.daemon.alerts.engine import AlertEngine
from dstec.daemon.sources.source import SourceTracker
from dstec.errors import DstecError
from dstec.formats.arcs.site_stats import site_label
from dstec.formats.checkpoint import Disturbance, SiteStats
from dstec.formats.state import load_state
from dstec.stream.state.alerts import AlertState
from tests.daemon.alerts.world import DAY, HOUR, SOURCE, START, World, once_each


@pytest.mark.slow
def test_thirty_days_of_nine_satellites_raise_no_alert():
    world = World()
    assert world.run(30) == []
    assert (len(world.index.sites), len(world.files)) == (53, 270)


@pytest.mark.slow
@pytest.mark.parametrize("satellite", ["CS2", "SWO", "H2C"])
def test_one_satellite_alone_raises_none_either(satellite):
    assert World([satellite]).run(30) == []


@pytest.mark.slow
def test_each_outage_in_thirty_days_fires_once_and_resolves_once():
    world = World()
    world.is_down = lambda day: 2 < day < 3.24
    world.delivers = lambda satellite, day: (
        not (satellite == "JA3" and 5 < day < 5.45) and not 8 < day < 8.45
    )
    world.lag_h = lambda satellite, day: (
        min(16, 1.5 + 12 * (day - 10)) if satellite == "S3A" and 10 < day < 13 else 1.5
    )
    world.is_lost = lambda satellite, beacon, when, day: (
        (satellite == "H2C" and 15.3 < when < 15.4 and day < 16)
        or (satellite == "SRL" and 18.96 < when < 19.04 and day < 20 and (when < 19 or day < 19.9))
        or (beacon == 1 and 23 < when < 26)
    )
    kinds = (
        "source_down",
        "feed_silent",
        "feed_silent",
        "feed_late",
        "data_gap",
        "data_gap",
        "beacon_silent",
    )
    assert world.run(30) == once_each(*kinds)
    keys = [alert.key[:7] for alert in world.alerts[::2]]
    assert keys == ["archive", "JA3", "all-sat", "S3A", "NRT_H2C", "NRT_SRL", "Terre_A"]
    assert not any(alert.archival or alert.expired for alert in world.alerts)
    assert all(alert.end > alert.start for alert in world.alerts[1::2])


def test_a_retired_satellite_and_a_hole_never_filled_expire_and_stay_quiet():
    world = World(["H2C", "JA3"])
    world.delivers = lambda satellite, day: satellite == "H2C" or day < 2
    world.is_lost = lambda satellite, beacon, when, day: satellite == "H2C" and 11.3 < when < 11.4
    assert world.run(25) == once_each("feed_silent", "data_gap")
    assert [alert.expired for alert in world.alerts] == [False, True] * 2


def test_an_expected_satellite_is_missed_though_it_never_came_and_never_retires():
    assert World(["H2C"], expected=("SWO",)).run(9) == [("feed_silent", "firing")]


def test_a_hole_that_shrinks_and_splits_is_one_alert():
    world = World()
    seen = []
    for coverage in (
        [(0, 2), (9, 24)],
        [(0, 3), (9, 24)],
        [(0, 3), (5, 6), (9, 24)],
        [(0, 6), (9, 24)],
        [(0, 24)],
    ):
        world.put(0, coverage)
        seen.append(world.look(600))
    assert seen == [[("data_gap", "firing")], [], [], [], [("data_gap", "resolved")]]


def test_a_missing_day_fires_only_when_confirmed_and_nothing_is_waiting_or_unfinished():
    world = World()
    world.put(0)
    world.put(2)
    assert world.look(60) == world.look(HOUR, catching_up=True) == []
    world.put(1, [], unfinished_since=world.now, problem="cut")
    assert world.look(60) == []
    world.put(1, [])
    assert world.look(60) == [("data_gap", "firing")]
    assert world.alerts[0].end - world.alerts[0].start == timedelta(1)


def test_old_files_are_archival_and_campaigns_far_apart_leave_no_gap():
    world = World()
    world.put(-400, live=False, arrived=world.now, newest=START - 399 * DAY)
    world.put(-100, [(0, 2), (9, 24)], live=False)
    assert world.look(DAY) == [("data_gap", "firing")]
    assert world.alerts[0].archival


def test_a_flaky_source_is_one_alert_and_a_healthy_replica_does_not_resolve_it():
    world = World()
    world.put(0)
    failing, other = world.health, AlertEngine(world.settings)
    both = [(world.healths, world.engine), ([SourceTracker(SOURCE, 0)], other)]
    for minute in range(120):
        if minute < 15 or (minute < 100 and minute % 3):
            failing.failed("/", "HTTP 503", world.now)
        else:
            failing.worked("/", world.now)
        for world.healths, world.engine in both:
            world.look(30)
    assert [alert.state for alert in world.alerts] == ["firing", "resolved"]
    assert world.alerts[1].time_utc.timestamp() > START + 100 * 60


def test_an_unfinished_file_is_bad_only_in_time_and_a_refused_one_at_once():
    world = World()
    world.put(0, unfinished_since=world.now, problem="it is cut")
    assert (world.look(29 * 60), world.look(120)) == ([], [("bad_file", "firing")])
    world.put(0, refused_since=world.now, problem="line 3: no")
    world.put(5, refused_since=world.now, problem="line 3: no")
    assert world.look() == [("bad_file", "firing")]
    world.put(0)
    assert world.look() == [("bad_file", "resolved")]


def test_low_quality_does_not_flap_about_its_threshold():
    world = World()
    for flagged in (54, 101, 99, 102, 98, 20):
        world.put(0, flagged=flagged)
        world.look(60)
    assert [(alert.kind, alert.state) for alert in world.alerts] == once_each("low_quality")


def test_a_disturbance_is_off_by_default_and_lasts_its_hold():
    for threshold, expected in ((0, []), (5, once_each("disturbance"))):
        world = World(disturbance_roti=threshold)
        world.put(0, disturbances=[Disturbance("Male", 4.2, 73.5, START, 9.0, world.now)])
        assert world.look() + world.look(HOUR) + world.look(2 * HOUR) == expected


def test_a_bad_year_of_backfill_leaves_room_for_live_alerts_in_one_message():
    world = World()
    for day in range(-1500, 0):
        world.put(day, live=False, refused_since=world.now, problem="é" * 900)
    while world.look():
        pass
    world.put(0, [(0, 2), (9, 24)])
    assert world.look(600) == [("data_gap", "firing")]
    full = load_state(world.stored, AlertState)
    assert (
        len(msgspec.json.encode(replace(full, entries=full.entries + full.entries[:350]))) < 2**20
    )


def test_one_old_file_that_always_fails_does_not_hide_a_silent_satellite():
    world = World(["H2C", "JA3"])
    world.health.failed("/old", "HTTP 403", START)
    world.delivers = lambda satellite, day: satellite == "H2C" or day < 1
    assert world.run(2) == [("source_down", "firing"), ("feed_silent", "firing")]


def test_short_outages_again_and_again_do_not_hide_one_either():
    world = World(["H2C"])
    world.is_down = lambda day: day > 1 and day * 24 % 5 < 0.9
    world.delivers = lambda satellite, day: day < 1
    assert world.run(2).count(("feed_silent", "firing")) == 1


def test_a_disturbance_can_be_a_level_of_irregularity_or_a_multiple_of_the_sites_median():
    def disturbed(**settings):
        world = World(**settings)
        calm, rough = ("Male", 4.2, 73.5), ("Kourou", 5.1, -52.6)
        world.put(
            0,
            [],
            sightings=[
                SiteStats(*calm, 6, START, (0.2, 0.3, 0.2, 0.1, 0.2, 1.5)),
                SiteStats(*rough, 6, START, (2.0, 1.8, 2.2, 2.0, 1.9, 2.5)),
            ],
            disturbances=[
                Disturbance(*calm, START, 9.0, world.now, 1.5),
                Disturbance(*rough, START, 9.0, world.now, 2.5),
            ],
        )
        world.look()
        return {alert.key: alert.summary for alert in world.alerts}

    assert disturbed() == disturbed(disturbance_roti=20) == {}
    assert list(disturbed(disturbance_irregularity=2)) == ["Kourou"]
    ((key, summary),) = disturbed(disturbance_ratio=4).items()
    assert (key, "1.50 TECU/min, 7.5 times" in summary) == ("Male", True)


def test_a_site_with_no_name_keeps_its_label_though_its_position_rounds_either_way():
    world, labels = World(), set()
    for day, lat in enumerate((-12.49, -12.52, -12.48, -12.51)):
        stats = SiteStats(None, lat, -77.0, 1, START + day * DAY)
        world.put(day, sightings=[stats])
        world.restart()
        world.look(DAY)
        (site,) = world.index.sites
        labels |= {site.label, site_label(stats, world.context.state.unnamed_sites)}
    assert (labels, site.key) == ({"12S 77W"}, "12S_77W")


def test_switching_an_alert_off_ends_it_and_leaves_what_it_explained_to_fire():
    world = World(["H2C"])
    world.is_down = lambda day: day > 1
    assert world.run(2) == [("source_down", "firing")]
    world.settings = replace(world.settings, off=("source_down",))
    world.restart()
    assert world.run(3)[1:] == [("source_down", "resolved"), ("feed_silent", "firing")]
    assert world.alerts[1].expired
    with pytest.raises(DstecError, match=r"no alert 'gap'; the kinds are .*data_gap"):
        AlertSettings(off=("gap",))


def test_an_archive_that_stops_altogether_is_never_taken_to_have_retired():
    world = World(["H2C"])
    world.delivers = lambda satellite, day: day < 1
    assert (world.run(12), world.status().state) == ([("feed_silent", "firing")], "late")


def test_all_satellites_falling_behind_is_one_alert():
    world = World(["H2C", "JA3", "S3A", "CS2"])
    world.lag_h = lambda satellite, day: min(9, 1.5 + 8 * (day - 4)) if 4 < day < 6 else 1.5
    assert world.run(8) == once_each("feed_late")
    assert world.alerts[0].key == "all-satellites"


def test_the_backlog_after_a_silence_is_not_late_as_well():
    world = World(["H2C"])
    world.delivers = lambda satellite, day: not 4 < day < 4.5
    world.lag_h = lambda satellite, day: 12 if day == 4.5 else 1.5
    assert world.run(6) == once_each("feed_silent")


def test_thresholds_that_are_set_are_kept_to_whatever_the_rhythm():
    world = World(["H2C"], silent_after=20 * HOUR, late_after=HOUR)
    world.delivers = lambda satellite, day: not 2 < day < 2.6
    assert world.run(4) == [("feed_late", "firing")]
