"""Ionospheric activity: how much more irregular than usual the arcs of a zone are.

Each arc's irregularity is divided by the usual level of its site, as its own satellite has seen
it before. The geometric mean of those ratios over three hours is a zone's activity. Times are
Unix seconds. docs/ionosphere.md has the calibration behind each number.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean, median
from typing import Literal, NamedTuple

from dstec.formats.ionosphere.geometry import magnetic_latitude_deg
from dstec.formats.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.messages import STORM_ZONE

Level = Literal["unknown", "quiet", "active", "storm"]

STEP_S = 1800
WINDOW_S = 3 * 3600
USUAL_OVER_S = 14 * 86_400
HISTORY_S = USUAL_OVER_S + WINDOW_S  # No reading depends on an arc that ended longer before it.
STORM = 2.0

# A site's usual level must have met every hour of the day, or a first noon looks like a storm.
_USUAL_MIN_ARCS = 4
_USUAL_MIN_SPAN_S = 86_400
_EQUATORIAL_DEG = 25
_HIGH_DEG = 50
# High latitudes are restless on quiet days too, and a polar orbit sees little else.
_MAX_HIGH_SHARE = 0.5
_SITES_NAMED = 5


class Zone(NamedTuple):
    min_arcs: int
    active: float  # The activity from which the level is "active".


ZONES = {
    STORM_ZONE: Zone(min_arcs=10, active=1.5),
    "high": Zone(min_arcs=5, active=2.0),
    "middle": Zone(min_arcs=5, active=1.6),
    "equatorial": Zone(min_arcs=5, active=2.0),
}


class ArcLevel(NamedTuple):
    """As much of a completed arc as activity needs. Tuples sort in the order that is required."""

    end: float
    start: float
    satellite: str
    lat: float  # Of the site.
    lon: float
    irregularity: float
    site: str  # Its label, which is only shown. Sites are told apart by position.


class SiteRatio(NamedTuple):
    """A site's arcs in one window, as a multiple of its usual level."""

    site: str
    lat: float
    lon: float
    ratio: float
    arcs: int


class Reading(NamedTuple):
    """One zone's activity in the three hours up to `time`."""

    time: float
    zone: str
    activity: float | None  # None while the level is unknown.
    level: Level
    arcs: int
    sites: tuple[SiteRatio, ...]  # Those that raise the activity most.


class _Judged(NamedTuple):
    arc: ArcLevel
    site: int
    zone: str
    log_ratio: float


class UsualLevels:
    """The recent irregularities of each site, for each satellite. Give arcs in order of their end.

    Satellites are kept apart because they differ in height, speed and noise.
    """

    def __init__(self) -> None:
        self._positions: list[tuple[float, float]] = []
        self._numbers: dict[tuple[int, int], int] = {}
        self._history = defaultdict[tuple[str, int], deque[ArcLevel]](deque)

    def site_number(self, arc: ArcLevel) -> int:
        """The same number for all arcs of a site, though their fitted positions scatter."""
        cell = round(arc.lat * 20), round(arc.lon * 20)
        if cell not in self._numbers:
            distances = (distance_km(arc.lat, arc.lon, *each) for each in self._positions)
            near = (number for number, km in enumerate(distances) if km <= SAME_SITE_KM)
            self._numbers[cell] = next(near, len(self._positions))
            if self._numbers[cell] == len(self._positions):
                self._positions.append((arc.lat, arc.lon))
        return self._numbers[cell]

    def counts(self, arc: ArcLevel) -> bool:
        """Whether an arc counts towards activity.

        It does not if its values are frozen, or it repeats a pass, as where two days' files
        overlap.
        """
        history = self._history[arc.satellite, self.site_number(arc)]
        return arc.irregularity > 0 and not (history and arc.start < history[-1].end)

    def ratio(self, arc: ArcLevel) -> float | None:
        """The arc's irregularity over the median of those added before. None if they are few."""
        history = self._history[arc.satellite, self.site_number(arc)]
        earlier = [each for each in history if each.end >= arc.end - USUAL_OVER_S]
        if len(earlier) < _USUAL_MIN_ARCS or arc.end - earlier[0].end < _USUAL_MIN_SPAN_S:
            return None
        return arc.irregularity / median(each.irregularity for each in earlier)

    def add(self, arc: ArcLevel) -> None:
        history = self._history[arc.satellite, self.site_number(arc)]
        history.append(arc)
        while history[0].end < arc.end - USUAL_OVER_S:
            history.popleft()


def zone_at(lat: float, lon: float) -> str:
    magnetic = abs(float(magnetic_latitude_deg(lat, lon)))
    if magnetic <= _EQUATORIAL_DEG:
        return "equatorial"
    return "middle" if magnetic <= _HIGH_DEG else "high"


class ActivityMeter:
    """Makes a reading of each zone, at the end of each half hour in which an arc ended.

    Add arcs in sorted order. Those from before `since` serve as history, and those within
    HISTORY_S of it are enough.
    """

    def __init__(self, since: float = -math.inf) -> None:
        self._since = since
        self._usual = UsualLevels()
        self._window = deque[_Judged]()
        self._due = math.inf

    def add(self, arc: ArcLevel) -> list[Reading]:
        """Take an arc. Gives the readings of a half hour once the data has passed its end."""
        usual, window, finished = self._usual, self._window, []
        if arc.end > self._due >= self._since:
            while window and window[0].arc.end <= self._due - WINDOW_S:
                window.popleft()
            finished = list(_readings_of(window, self._due))
        self._due = math.ceil(arc.end / STEP_S) * STEP_S
        if not usual.counts(arc):
            return finished
        if arc.end > self._since - WINDOW_S and (ratio := usual.ratio(arc)):
            zone = zone_at(arc.lat, arc.lon)
            window.append(_Judged(arc, usual.site_number(arc), zone, math.log(ratio)))
        usual.add(arc)
        return finished


def readings(arcs: Iterable[ArcLevel], since: float = -math.inf) -> list[Reading]:
    """All that an ActivityMeter makes of some sorted arcs."""
    meter = ActivityMeter(since)
    return [reading for arc in arcs for reading in meter.add(arc)]


def _readings_of(window: Sequence[_Judged], time: float) -> Iterator[Reading]:
    outside_tropics = [each for each in window if each.zone != "equatorial"]
    is_storm = _is_storm(outside_tropics)
    for name, zone in ZONES.items():
        arcs = outside_tropics if name == STORM_ZONE else [x for x in window if x.zone == name]
        if not _is_enough(arcs, name):
            yield Reading(time, name, None, "unknown", len(arcs), ())
            continue
        activity = _activity(arcs)
        level: Level = "active" if activity >= zone.active else "quiet"
        if is_storm and name != "equatorial" and activity >= STORM:
            level = "storm"
        sites = [_site_ratio(each) for each in _by_contribution(arcs)[:_SITES_NAMED]]
        raised = tuple(each for each in sites if each.ratio > 1)
        yield Reading(time, name, activity, level, len(arcs), raised)


def _is_enough(arcs: Sequence[_Judged], zone: str) -> bool:
    middle = sum(each.zone == "middle" for each in arcs)
    has_middle = zone != STORM_ZONE or middle >= ZONES["middle"].min_arcs
    return has_middle and len(arcs) >= ZONES[zone].min_arcs


def _is_storm(arcs: Sequence[_Judged]) -> bool:
    """Whether these arcs show a storm.

    Without its worst site the zone must still be active, so that one bad beacon is no storm.
    """
    if not _is_enough(arcs, STORM_ZONE) or _activity(arcs) < STORM:
        return False
    others = [each for site in _by_contribution(arcs)[1:] for each in site]
    return bool(others) and _activity(others) >= ZONES[STORM_ZONE].active


def _activity(arcs: Sequence[_Judged]) -> float:
    """The geometric mean of the ratios. Beside other arcs, high ones weigh at most half."""
    high = [each.log_ratio for each in arcs if each.zone == "high"]
    rest = [each.log_ratio for each in arcs if each.zone != "high"]
    if not (high and rest):
        return round(math.exp(fmean(high or rest)), 2)
    share = min(len(high) / len(arcs), _MAX_HIGH_SHARE)
    return round(math.exp(share * fmean(high) + (1 - share) * fmean(rest)), 2)


def _by_contribution(arcs: Sequence[_Judged]) -> list[list[_Judged]]:
    """The arcs of each site, with the site that raises the activity most first."""
    sites = defaultdict(list)
    for each in arcs:
        sites[each.site].append(each)
    return sorted(sites.values(), key=lambda site: -sum(each.log_ratio for each in site))


def _site_ratio(arcs: Sequence[_Judged]) -> SiteRatio:
    last, ratio = arcs[-1].arc, math.exp(fmean(each.log_ratio for each in arcs))
    return SiteRatio(last.site, last.lat, last.lon, round(ratio, 2), len(arcs))
