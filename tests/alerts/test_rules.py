"""The rules on a simulated clock."""

from datetime import date, timedelta
from functools import cache

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from dstec.alerts.condition import Situation
from dstec.alerts.lifecycle import step
from dstec.alerts.survey import Survey
from dstec.config.alerts import AlertSettings
from dstec.ionosphere.sites import bundled_sites
from dstec.product.content import merge_spans
from dstec.product.names import FileName
from dstec.simulator.orbits import ORBITS, in_view, position_km
from dstec.sources.source import Health
from dstec.state.alerts import AlertState
from dstec.state.format import load_state
from dstec.state.sightings import Disturbance, Sighting
from dstec.state.status import FileStatus
from tests.support.audit import breaches

FIRST_DAY = date(2025, 12, 15)
START = FileName(FIRST_DAY, "NRT", "H2C").start_unix_s
HOUR, DAY = 3600, 86_400
SOURCE = "https://archive.example"
SITES = bundled_sites()


@cache
def passes(satellite, day):
    """Beacon, start and end of each pass of the simulated orbit."""
    times = START + day * DAY + np.arange(0, DAY, 30.0)
    beacon, index = in_view(position_km(ORBITS[satellite], times))
    firsts = np.flatnonzero((np.diff(beacon, prepend=-1) != 0) | (np.diff(index, prepend=-9) != 1))
    lasts = np.append(firsts[1:], len(index)) - 1
    columns = (beacon[firsts], times[index[firsts]], times[index[lasts]])
    return sorted(zip(*(each.tolist() for each in columns), strict=True), key=lambda each: each[2])


class World:
    """Nine satellites deliver every three hours, 90 minutes behind. Times are days from START."""

    def __init__(self, satellites=tuple(ORBITS), **settings):
        self.settings = AlertSettings(**settings)
        self.satellites, self.now = satellites, START
        self.files, self.alerts, self.until = {}, [], dict.fromkeys(satellites, START)
        self.health = Health(SOURCE, START)
        self.stored, self.survey = msgspec.json.encode(AlertState()), None
        self.is_down = lambda day: False
        self.delivers = lambda satellite, day: True
        self.lag_h = lambda satellite, day: 1.5
        self.is_lost = lambda satellite, beacon, when, day: False

    def run(self, days):
        while self.now < START + days * DAY:
            self.now += HOUR / 2
            day = (self.now - START) / DAY
            if self.is_down(day):
                self.health.failed("/", "HTTP 503", self.now)
            else:
                self.health.worked("/", self.now)
                if self.now % (3 * HOUR) < HOUR / 2:
                    for satellite in self.satellites:
                        if self.delivers(satellite, day):
                            self._deliver(satellite, day)
            self.look()
        assert breaches(msgspec.to_builtins(self.alerts)) == {}
        return [(alert.kind, alert.state) for alert in self.alerts]

    def look(self, later=0, **options):
        """Each look starts from the stored state, as another replica or a restart would."""
        self.now += later
        self.survey = self.survey or Survey(self.files.values(), self.settings)
        state = load_state(self.stored, AlertState)
        alerts = step(
            Situation(self.now, self.settings, self.survey, state, [self.health], **options)
        )
        self.stored = msgspec.json.encode(state)
        self.alerts += alerts
        return [(alert.kind, alert.state) for alert in alerts]

    def put(self, day, coverage_h=((0, 24),), satellite="H2C", **fields):
        name = FileName(FIRST_DAY + timedelta(day), "NRT", satellite)
        coverage = [
            (name.start_unix_s + a * HOUR, name.start_unix_s + b * HOUR) for a, b in coverage_h
        ]
        usual = {"live": True, "taken": self.now, "first_whole": self.now, "coverage": coverage}
        self.files[name], self.survey = (
            FileStatus(name, 1, SOURCE, **{"records": 1000} | usual | fields),
            None,
        )

    def _deliver(self, satellite, today):
        until = self.now - self.lag_h(satellite, today) * HOUR
        if until <= self.until[satellite]:
            return
        first = max(0, int((self.until[satellite] - START) // DAY) - (today % 1 < 0.15))
        self.until[satellite] = until
        for day in range(first, int((until - START) // DAY) + 1):
            seen = [
                (beacon, start, end)
                for beacon, start, end in passes(satellite, day)
                if end <= until
                and not self.is_lost(satellite, beacon, (start - START) / DAY, today)
            ]
            if seen:
                old = self.files.get(FileName(FIRST_DAY + timedelta(day), "NRT", satellite))
                last_seen = {beacon: end for beacon, _, end in seen}
                self.put(
                    day,
                    satellite=satellite,
                    arrived=self.now,
                    newest=seen[-1][2],
                    first_whole=old.first_whole if old else self.now,
                    coverage=merge_spans([each[1:] for each in seen], 600),
                    sightings=[
                        Sighting(SITES[b].name, SITES[b].lat, SITES[b].lon, 2, end)
                        for b, end in last_seen.items()
                    ],
                )
        for name, status in self.files.items():  # As the daemon's table does.
            if name.day < FIRST_DAY + timedelta(today - 14):
                status.sightings = []


def once_each(*kinds):
    return [(kind, state) for kind in kinds for state in ("firing", "resolved")]


def test_thirty_days_of_nine_satellites_raise_no_alert():
    world = World()
    assert world.run(30) == []
    assert (len(world.survey.sites), len(world.files)) == (53, 270)


@pytest.mark.parametrize("satellite", ["CS2", "SWO", "H2C"])
def test_one_satellite_alone_raises_none_either(satellite):
    assert World([satellite]).run(30) == []


def test_each_outage_in_thirty_days_fires_once_and_resolves_once():
    world = World()
    world.is_down = lambda day: 2 < day < 3.2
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
        seen.append(world.look(60))
    assert seen == [[("data_gap", "firing")], [], [], [], [("data_gap", "resolved")]]


def test_a_missing_day_fires_only_when_confirmed_and_nothing_is_waiting_or_unfinished():
    world = World()
    world.put(0)
    world.put(2)
    assert world.look(60) == world.look(HOUR, catching_up=True) == []
    world.put(1, [], unfinished_since=world.now, problem="cut")
    assert world.look(60) == []
    world.files.pop(FileName(FIRST_DAY + timedelta(1), "NRT", "H2C"))
    world.survey = None
    assert world.look(60) == [("data_gap", "firing")]
    assert world.alerts[0].end - world.alerts[0].start == timedelta(1)


def test_old_files_are_archival_and_campaigns_far_apart_leave_no_gap():
    world = World()
    world.put(-400, live=False, arrived=world.now, newest=START - 399 * DAY)
    world.put(-100, [(0, 2), (9, 24)], live=False)
    assert world.look(DAY) == [("data_gap", "firing")]
    assert world.alerts[0].archival


def test_a_flaky_source_is_one_alert_and_a_healthy_replica_does_not_resolve_it():
    world, healthy = World(), Health(SOURCE, 0)
    failing = world.health
    for minute in range(120):
        if minute < 15 or (minute < 100 and minute % 3):
            failing.failed("/", "HTTP 503", world.now)
        else:
            failing.worked("/", world.now)
        for world.health in (failing, healthy):
            world.look(30)
    assert [alert.state for alert in world.alerts] == ["firing", "resolved"]
    assert world.alerts[1].time_utc.timestamp() > START + 100 * 60


def test_an_unfinished_file_is_bad_only_in_time_and_a_refused_one_at_once():
    world = World()
    world.put(0, unfinished_since=world.now, problem="it is cut")
    assert (world.look(29 * 60), world.look(120)) == ([], [("bad_file", "firing")])
    world.put(0, refused_since=world.now, problem="line 3: no")
    world.put(1, refused_since=world.now, problem="line 3: no")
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
    assert world.look() == [("data_gap", "firing")]
    full = load_state(world.stored, AlertState)
    assert len(msgspec.json.encode(replace(full, entries=full.entries * 2))) < 2**20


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
