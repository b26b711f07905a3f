"""The measure of activity, on simulated arcs whose irregularities scatter as real ones do."""

import random

import pytest

from dstec.extras.activity.meter import HISTORY_S, STORM_ZONE, ArcLevel, readings, zone_at
from dstec.formats.ionosphere.sites import bundled_sites

HOUR, DAY = 3600, 86_400
SITES = [(site, zone_at(site.lat, site.lon)) for site in bundled_sites()]


def at(reading):
    return reading.time_utc.timestamp()


def passes(days, satellite="JA3", factor=lambda time, site, zone: 1, noise=1, a_day=6):
    """Each site has a level of its own. `factor` multiplies it."""
    chance, arcs = random.Random(satellite), []
    for number, (site, zone) in enumerate(SITES):
        level, end = 0.1 * (1 + number % 9) * noise, chance.uniform(0, DAY / a_day)
        while end < days * DAY:
            value = level * chance.lognormvariate(0, 0.4) * factor(end, site, zone)
            lat, lon = site.lat + chance.gauss(0, 0.02), site.lon + chance.gauss(0, 0.02)
            arcs.append(ArcLevel(end, end - 600, satellite, lat, lon, value, site.name))
            end += DAY / a_day
    return sorted(arcs)


def during(start, end, times, where=lambda site, zone: True):
    return lambda time, site, zone: times if start < time < end and where(site, zone) else 1


def levels(arcs, zone=STORM_ZONE, after=0):
    return {each.level for each in readings(arcs) if each.zone == zone and at(each) > after}


@pytest.mark.parametrize("a_day", [4, 6])
def test_the_level_is_unknown_on_the_first_day_and_known_after_two(a_day):
    arcs = passes(3, a_day=a_day)
    assert {(x.level, x.activity) for x in readings(arcs) if at(x) <= DAY} == {("unknown", None)}
    assert "unknown" not in levels(arcs, after=2 * DAY)


def test_a_storm_is_found_within_its_window_and_ends():
    arcs = passes(5, factor=during(3 * DAY, 3.5 * DAY, 5))
    storm = [at(x) for x in readings(arcs) if (x.zone, x.level) == (STORM_ZONE, "storm")]
    assert 3 * DAY < storm[0] <= 3 * DAY + 3 * HOUR
    assert 3.5 * DAY <= storm[-1] <= 3.5 * DAY + 3 * HOUR
    assert "storm" not in levels(arcs, "equatorial")


@pytest.mark.parametrize(("zone", "times"), [("equatorial", 10), ("high", 2.5)])
def test_a_restless_zone_alone_is_shown_and_is_no_storm(zone, times):
    arcs = passes(4, factor=during(3 * DAY, 3.3 * DAY, times, lambda site, its: its == zone))
    assert "active" in levels(arcs, zone)
    assert "storm" not in {each.level for each in readings(arcs)}


def test_one_faulty_beacon_is_named_and_is_no_storm():
    faulty = during(3 * DAY, 4 * DAY, 1e12, lambda site, zone: site.name == "Toulouse")
    found = [each for each in readings(passes(4, factor=faulty)) if each.zone == STORM_ZONE]
    worst = max(found, key=lambda each: each.activity or 0)
    assert (worst.activity > 2, worst.level, worst.sites[0].name) == (True, "active", "Toulouse")


def test_the_sites_named_are_those_with_the_highest_ratios():
    arcs = passes(4, factor=during(3 * DAY, 4 * DAY, 5))
    tight = [x._replace(end=x.end + 700, start=x.start + 700) for x in arcs if x.site != "Crozet"]
    worse = [
        x._replace(irregularity=x.irregularity * 4) if x.site == "Crozet" and x.end > 3 * DAY else x
        for x in arcs
    ]
    found = [x for x in readings(sorted(worse + tight)) if x.zone == STORM_ZONE and x.sites]
    assert all(list(x.sites) == sorted(x.sites, key=lambda site: -site.ratio) for x in found)
    assert any(x.sites[0].name == "Crozet" and x.sites[0].arcs < x.sites[1].arcs for x in found)


def test_a_daily_cycle_is_usual_once_four_days_have_shown_it():
    arcs = passes(6, factor=lambda time, site, zone: 3 if time % DAY < 8 * HOUR else 1)
    assert "storm" in levels([arc for arc in arcs if arc.end < 4 * DAY], after=2 * DAY)
    assert levels(arcs, after=4 * DAY + 3 * HOUR) == {"quiet"}


def test_the_tropics_are_unknown_with_no_pass_at_night():
    arcs = passes(4)
    by_day = [x for x in arcs if x.end < 3 * DAY or 6 < (x.end / HOUR + x.lon / 15) % 24 < 18]
    late = [x for x in readings(by_day) if x.zone == "equatorial" and at(x) > 3 * DAY + 3 * HOUR]
    assert max(each.arcs for each in late) >= 5
    assert {each.level for each in late} == {"unknown"}
    assert "quiet" in levels(arcs, "equatorial", after=3 * DAY)


@pytest.mark.parametrize(("usual_tecu", "expected"), [(20, (0.4, 1.0)), (3, (None, None))])
def test_tec_is_compared_with_its_local_time_unless_there_is_little(usual_tecu, expected):
    def tec(arc):
        loss = 0.4 if arc.end > 3 * DAY and arc.lat > 0 else 1
        return usual_tecu * loss * (1.5 if arc.end % DAY < 8 * HOUR else 1)

    found = readings(arc._replace(vertical_tec=tec(arc)) for arc in passes(4))
    *_, last = (each for each in found if each.zone == STORM_ZONE)
    assert (last.tec_ratio_north, last.tec_ratio_south) == expected
    assert {x.tec_ratio_north for x in found if at(x) < DAY or x.zone != STORM_ZONE} == {None}


def test_a_noisier_satellite_that_joins_is_no_storm():
    joined = [arc for arc in passes(6, "CS2", noise=8) if arc.end > 3 * DAY]
    assert levels(sorted(passes(6) + joined), after=2 * DAY) == {"quiet"}


def test_too_few_arcs_are_unknown_and_never_quiet():
    few = [arc for index, arc in enumerate(passes(4)) if arc.end < 3 * DAY or index % 20 == 0]
    assert levels(few, after=3 * DAY + 3 * HOUR) == {"unknown"}
    frozen = passes(4, factor=during(3 * DAY, 4 * DAY, 0))
    assert levels(frozen, after=3 * DAY + 3 * HOUR) == {"unknown"}


def test_later_data_changes_no_reading_and_none_is_ahead_of_its_data():
    arcs = passes(4, factor=during(3 * DAY, 4 * DAY, 5))
    early = [arc for arc in arcs if arc.end < 3.1 * DAY]
    so_far = list(readings(early))
    assert so_far == list(readings(arcs))[: len(so_far)]
    assert early[-1].end - HOUR < at(so_far[-1]) <= early[-1].end


def test_a_pass_that_is_given_twice_counts_once():
    arcs = passes(3)
    assert list(readings(sorted(arcs + arcs))) == list(readings(arcs))


def test_recent_history_gives_the_same_readings_as_all_of_it():
    arcs, since = passes(17, a_day=4), 16 * DAY
    recent = [arc for arc in arcs if arc.end > since - HISTORY_S]
    assert list(readings(recent, since)) == [x for x in readings(arcs) if at(x) >= since]
