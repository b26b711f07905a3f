"""Storm and depletion alerts, on a simulated clock. Times are hours from the world's start."""

from collections import defaultdict

import pytest
from msgspec.structs import replace
from yarl import URL

from dstec.config import KINDS
from dstec.daemon.alerts.notify import Alertmanager
from dstec.extras.activity.engine import note_day
from dstec.extras.activity.episodes import RULES
from dstec.formats.parsing.gpstime import utc
from dstec.messages import ActiveSite, Activity
from dstec.stream.state.activity import ActivityState
from tests.daemon.alerts import world
from tests.daemon.alerts.world import HOUR, World, once_each

START = world.START + 18  # Midnight UTC. The world begins at that of GPS time.
FIRING = [("storm", "firing")]


class Sky(World):
    def __init__(self):
        super().__init__(("JA3",), off=tuple(kind for kind in KINDS if kind not in RULES))
        self.activity = ActivityState()

    def shows(self, until_h, *storms, now_h=None, unknown_from=1e9, live=True, hole=(0, 0), **how):
        """The data now reaches so far, and has these storms. Gives every alert so far.

        `peaks` are activities by hour. `north` and `south` are the hours of a depletion.
        """
        self.now = START + (now_h or until_h + 1) * HOUR
        days = defaultdict(list, {name.day: [] for name in self.files})
        for hour in (half / 2 for half in range(int(until_h * 2) + 1)):
            level = "storm" if any(a <= hour <= b for a, b in storms) else "quiet"
            level = "unknown" if hour >= unknown_from else level
            time, sites = utc(START + hour * HOUR), (ActiveSite("Crozet", -46, 52, 9, 2),)
            value = {"storm": 3.0, "quiet": 1.0}.get(level)
            value = how.get("peaks", {}).get(hour, value)
            reading = Activity("extratropical", time, value, level, 20, sites)
            for side in ("north", "south"):
                first, last = how.get(side, (-1, -1))
                ratio = 0.5 - (hour - first) / 100 if first <= hour <= last else 1.0
                reading = replace(reading, **{f"tec_ratio_{side}": round(ratio, 2)})
            if not hole[0] < hour < hole[1]:
                days[time.date()].append(reading)
        self.activity.pending = sorted(days)
        for number, day in enumerate(sorted(days)):
            self.put(number, satellite="JA3", live=live)
            note_day(self.activity, day, days[day], self.now)
        for _ in range(3):
            self.restart()
            self.look(activity=self.activity)
        return self.story()


def test_a_storm_with_lulls_fires_once_and_resolves_by_the_data():
    sky, storm = Sky(), ((19.5, 42), (49.5, 54))
    assert sky.shows(19) == []
    for hour in range(20, 66, 3):
        assert sky.shows(hour, *storm) == FIRING
    assert sky.shows(66, *storm) == sky.shows(200, *storm) == once_each("storm")
    firing, resolved = sky.alerts
    assert "detected at 2025-12-15 19:30 UTC" in firing.summary
    assert "newest data is from 2025-12-15 20:00 UTC" in firing.summary
    assert resolved.end == utc(START + 54.5 * HOUR)
    assert not resolved.expired


def test_a_storm_escalates_once_and_each_resolution_gives_the_peak():
    sky, peaks = Sky(), {22: 5.0, 23: 4.0, 26: 11.4}
    assert sky.shows(21, (20, 40), peaks=peaks) == FIRING
    for hour in range(22, 60, 2):
        sky.shows(hour, (20, 40), peaks=peaks)
    assert [(it.kind, it.state, it.severity, it.value) for it in sky.alerts] == [
        ("storm", "firing", "warning", 3.0),
        ("severe_storm", "firing", "critical", 5.0),
        ("severe_storm", "resolved", "critical", 11.4),
        ("storm", "resolved", "warning", 11.4),
    ]
    assert "over Crozet (9.0)" in sky.alerts[0].summary
    assert "11.4 times the usual at 2025-12-16 02:00 UTC" in sky.alerts[3].summary


def test_high_activity_that_is_no_storm_is_not_severe():
    assert Sky().shows(30, peaks={20: 9.0}) == []


def test_each_hemisphere_has_its_own_depletion():
    sky = Sky()
    for hour in range(8, 60, 2):
        sky.shows(hour, north=(10, 30), south=(14, 16))
    assert [(it.kind, it.key, it.state, it.value) for it in sky.alerts] == [
        ("depletion", "north_20251215T1000", "firing", 0.5),
        ("depletion", "south_20251215T1400", "firing", 0.5),
        ("depletion", "south_20251215T1400", "resolved", 0.48),
        ("depletion", "north_20251215T1000", "resolved", 0.3),
    ]


@pytest.mark.parametrize(("hour", "states"), [(35.5, ["firing"]), (36, ["firing", "resolved"])])
def test_a_depletion_ends_only_after_a_whole_day(hour, states):
    assert [state for _, state in Sky().shows(hour, north=(10, 12))] == states


@pytest.mark.parametrize("hole", [(24, 36), (22, 60)])
def test_a_hole_neither_ends_a_storm_nor_splits_it(hole):
    sky, back = Sky(), hole[1]
    storm = (20, 22), (back + 6, back + 8)
    for hour in (23, back + 1, back + 7, back + 19.5):
        assert sky.shows(hour, *storm, hole=hole) == FIRING
    assert sky.shows(back + 20, *storm, hole=hole) == once_each("storm")


def test_a_storm_after_days_of_no_data_is_a_new_one_and_the_old_one_expires():
    sky = Sky()
    sky.shows(22, (20, 22), now_h=60)
    sky.shows(101, (20, 22), (100, 101), hole=(22, 100))
    assert {(it.key, it.state, it.expired) for it in sky.alerts[1:]} == {
        ("20251215T2000", "resolved", True),
        ("20251219T0400", "firing", False),
    }


def test_alerts_stand_while_the_state_is_an_older_releases():
    sky, how = Sky(), {"north": (10, 40), "peaks": {12: 6.0}}
    before = sky.shows(30, (10, 40), **how)
    sky.activity = replace(sky.activity, runs=None, through=1)
    sky.look(activity=sky.activity)
    assert sky.story() == sky.shows(32, (10, 40), **how) == before


def test_a_storm_is_no_problem():
    sky = Sky()
    sky.shows(30, (20, 30))
    status = sky.status()
    assert ([each.kind for each in status.alerts], status.ionosphere.level) == (["storm"], "storm")
    assert "storm" not in {each.code for each in status.problems}


def test_storms_within_one_late_delivery_are_each_told():
    sky = Sky()
    sky.shows(47, (2, 5), (17.5, 20), now_h=72)
    assert sky.pages() == ["storm 20251215T0200", "storm 20251215T1730"]
    assert [each.state for each in sky.alerts] == ["firing", "firing", "resolved", "resolved"]


def test_alertmanager_is_given_time_to_tell_of_a_storm_that_is_over():
    sky = Sky()
    sky.shows(23, (2, 5))
    (posted,) = Alertmanager(URL("http://127.0.0.1"), 60, "a").body(sky.alerts[1], sky.now)
    assert posted["endsAt"] == utc(sky.now + 240)
    assert "2025-12-15 02:00 UTC to 2025-12-15 05:00 UTC" in posted["annotations"]["summary"]


def test_revisions_neither_repeat_a_storm_nor_make_it_flap():
    sky = Sky()
    assert sky.shows(20, (20, 20)) == sky.shows(21) == sky.shows(24, (22, 24)) == FIRING
    assert sky.shows(30, (15, 30)) == FIRING
    assert sky.shows(50, (15, 30)) == once_each("storm")
    for storm in ((18, 33), (10, 16), (29, 29)):
        assert sky.shows(50, storm, now_h=500) == once_each("storm")


@pytest.mark.parametrize("until_h", [10, 40])
def test_a_storm_that_is_revised_away_resolves(until_h):
    sky = Sky()
    sky.shows(20, (20, 20))
    assert sky.shows(until_h, now_h=41) == once_each("storm")
    assert sky.alerts[1].summary == "Revised data no longer shows this storm."


@pytest.mark.parametrize("more", [lambda hour: 22, lambda hour: hour])
def test_a_storm_expires_when_no_more_is_known(more):
    sky = Sky()
    for hour in (22, 90):
        assert sky.shows(more(hour), (20, 22), now_h=hour + 1, unknown_from=22.5) == FIRING
    for hour in (96, 300):
        sky.shows(more(hour), (20, 22), now_h=hour + 1, unknown_from=22.5)
    assert sky.story() == once_each("storm")
    assert sky.alerts[1].expired


def test_an_old_storm_pages_nobody():
    sky = Sky()
    assert sky.shows(47, (2, 5), now_h=24 * 30) == once_each("storm")
    assert sky.pages() == []


def test_a_backfilled_storm_pages_once_it_goes_on_live():
    sky = Sky()
    sky.shows(22, (20, 22), live=False)
    assert sky.pages() == []
    for hour in (25, 28):
        sky.shows(hour, (20, hour))
    assert sky.pages() == ["storm 20251215T2000_live"]
