"""Ionospheric activity: how much more irregular than usual the arcs of a zone are.

Each arc's irregularity is divided by the usual level of its site, as its own satellite has seen
it before. The geometric mean of those ratios over three hours is a zone's activity. Vertical TEC is
compared with the usual in the same way, for each hemisphere. Times are Unix seconds.
docs/ionosphere.md has the calibration behind each number.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean, median
from typing import Literal, NamedTuple

from msgspec.structs import replace

from dstec.formats.ionosphere.geometry import magnetic_latitude_deg
from dstec.formats.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.formats.parsing.gpstime import utc
from dstec.messages import STORM_ZONE, ActiveSite, Activity

Level = Literal["unknown", "quiet", "active", "storm"]

DAY_S = 86_400
STEP_S = 1800
WINDOW_S = 3 * 3600
USUAL_OVER_S = 14 * DAY_S
HISTORY_S = USUAL_OVER_S + WINDOW_S  # No reading depends on an arc that ended longer before it.
STORM = 2.0
SEVERE_STORM = 5.0
DEPLETION = 0.6  # A hemisphere's TEC ratio is far below usual if it is this or less.

# A site's usual level must have met every hour of the day, or a first noon looks like a storm.
_USUAL_MIN_ARCS = 4
_USUAL_MIN_SPAN_S = DAY_S
_LIKE_HOUR_S = 3 * 3600  # Passes are at a like local time if their times of day are this close.
_LIKE_HOUR_MIN_DAYS = 4  # One day's passes share its weather, so days are counted and not passes.
_EQUATORIAL_DEG = 25
_HIGH_DEG = 50
# High latitudes are restless on quiet days too, and a polar orbit sees little else.
_MAX_HIGH_SHARE = 0.5
_NIGHT_FROM_H, _NIGHT_UNTIL_H = 19, 5  # The local times at which the tropics can be disturbed.
_SITES_NAMED = 5

_TEC_WINDOW_S = 12 * 3600
_TEC_WINDOW_MIN_ARCS = 5
_TEC_MAX_DEG = 65  # Of magnetic latitude. The polar caps have patches, and no steady usual value.
_USUAL_TEC_OVER_S = 10 * DAY_S
_USUAL_TEC_MIN_ARCS = 2
_USUAL_TEC_FLOOR_TECU = 6  # Below it, the fit's error alone would look like a depletion.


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
    id: str = ""
    vertical_tec: float = 0.0  # In TECU, or 0 if the pass does not give it.


class _Judged(NamedTuple):
    arc: ArcLevel
    site: int
    zone: str
    log_ratio: float


class _TecRatio(NamedTuple):
    end: float
    is_north: bool
    ratio: float


class UsualLevels:
    """The recent arcs of each site, for each satellite. Give arcs in order of their end.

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

    def irregularity(self, arc: ArcLevel) -> float | None:
        """The usual level for an arc: the median of those added before. None if they are few.

        Those at a like local time are taken if enough days have one, and else all.
        """
        history = self._history[arc.satellite, self.site_number(arc)]
        earlier = [each for each in history if each.end >= arc.end - USUAL_OVER_S]
        if len(earlier) < _USUAL_MIN_ARCS or arc.end - earlier[0].end < _USUAL_MIN_SPAN_S:
            return None
        alike = _at_like_hour(earlier, arc)
        days = {round((arc.end - each.end) / DAY_S) for each in alike}
        chosen = alike if len(days) >= _LIKE_HOUR_MIN_DAYS else earlier
        return median(each.irregularity for each in chosen)

    def vertical_tec(self, arc: ArcLevel) -> float | None:
        """The usual vertical TEC at an arc's site and local time. None if unknown, or small."""
        history = self._history[arc.satellite, self.site_number(arc)]
        earlier = [
            it for it in history if it.vertical_tec and arc.end - it.end <= _USUAL_TEC_OVER_S
        ]
        values = [each.vertical_tec for each in _at_like_hour(earlier, arc)]
        usual = median(values) if len(values) >= _USUAL_TEC_MIN_ARCS else 0
        return usual if usual > _USUAL_TEC_FLOOR_TECU else None

    def add(self, arc: ArcLevel) -> None:
        history = self._history[arc.satellite, self.site_number(arc)]
        history.append(arc)
        while history[0].end < arc.end - USUAL_OVER_S:
            history.popleft()


def _at_like_hour(earlier: Iterable[ArcLevel], arc: ArcLevel) -> list[ArcLevel]:
    """Those of a site's arcs that are at about the same time of day as `arc`, on earlier days."""
    first, last = arc.end - _LIKE_HOUR_S, arc.end + _LIKE_HOUR_S
    return [it for it in earlier if it.end < first and (last - it.end) % DAY_S <= last - first]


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
        self._tec_window = deque[_TecRatio]()
        self._due = math.inf

    def add(self, arc: ArcLevel) -> list[Activity]:
        """Take an arc. Gives the readings of a half hour once the data has passed its end."""
        usual = self._usual
        finished = self._readings() if arc.end > self._due >= self._since else []
        self._due = math.ceil(arc.end / STEP_S) * STEP_S
        if not usual.counts(arc):
            return finished
        if arc.end > self._since - WINDOW_S and (level := usual.irregularity(arc)):
            zone, log_ratio = zone_at(arc.lat, arc.lon), math.log(arc.irregularity / level)
            self._window.append(_Judged(arc, usual.site_number(arc), zone, log_ratio))
        if arc.vertical_tec and arc.end > self._since - _TEC_WINDOW_S:
            magnetic = float(magnetic_latitude_deg(arc.lat, arc.lon))
            if _EQUATORIAL_DEG < abs(magnetic) <= _TEC_MAX_DEG and (tec := usual.vertical_tec(arc)):
                self._tec_window.append(_TecRatio(arc.end, magnetic > 0, arc.vertical_tec / tec))
        usual.add(arc)
        return finished

    def _readings(self) -> list[Activity]:
        """The readings of the half hour that is due."""
        window, tec_window = self._window, self._tec_window
        while window and window[0].arc.end <= self._due - WINDOW_S:
            window.popleft()
        while tec_window and tec_window[0].end <= self._due - _TEC_WINDOW_S:
            tec_window.popleft()
        north, south = (_tec_ratio(tec_window, is_north) for is_north in (True, False))
        return [
            replace(it, tec_ratio_north=north, tec_ratio_south=south)
            if it.zone == STORM_ZONE
            else it
            for it in _readings_of(window, self._due)
        ]


def readings(arcs: Iterable[ArcLevel], since: float = -math.inf) -> list[Activity]:
    """All that an ActivityMeter makes of some sorted arcs."""
    meter = ActivityMeter(since)
    return [reading for arc in arcs for reading in meter.add(arc)]


def _tec_ratio(window: Iterable[_TecRatio], is_north: bool) -> float | None:
    ratios = [each.ratio for each in window if each.is_north == is_north]
    return round(median(ratios), 2) if len(ratios) >= _TEC_WINDOW_MIN_ARCS else None


def _readings_of(window: Sequence[_Judged], time: float) -> Iterator[Activity]:
    outside_tropics = [each for each in window if each.zone != "equatorial"]
    is_storm = _is_storm(outside_tropics)
    for name, zone in ZONES.items():
        arcs = outside_tropics if name == STORM_ZONE else [x for x in window if x.zone == name]
        if not _is_enough(arcs, name):
            yield Activity(name, utc(time), None, "unknown", len(arcs), ())
            continue
        activity = _activity(arcs)
        level: Level = "active" if activity >= zone.active else "quiet"
        if is_storm and name != "equatorial" and activity >= STORM:
            level = "storm"
        sites = sorted(map(_site_ratio, _by_contribution(arcs)), key=lambda site: -site.ratio)
        raised = tuple(each for each in sites[:_SITES_NAMED] if each.ratio > 1)
        yield Activity(name, utc(time), activity, level, len(arcs), raised)


def _is_enough(arcs: Sequence[_Judged], zone: str) -> bool:
    """Whether a zone's arcs could have shown a disturbance, so that its level is known."""
    if len(arcs) < ZONES[zone].min_arcs:
        return False
    if zone == STORM_ZONE:
        return sum(each.zone == "middle" for each in arcs) >= ZONES["middle"].min_arcs
    return zone != "equatorial" or any(_is_at_night(each.arc) for each in arcs)


def _is_at_night(arc: ArcLevel) -> bool:
    local_time_h = ((arc.start + arc.end) / 2 / 3600 + arc.lon / 15) % 24
    return not _NIGHT_UNTIL_H < local_time_h < _NIGHT_FROM_H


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


def _site_ratio(arcs: Sequence[_Judged]) -> ActiveSite:
    last, ratio = arcs[-1].arc, math.exp(fmean(each.log_ratio for each in arcs))
    return ActiveSite(last.site, last.lat, last.lon, round(ratio, 2), len(arcs))
