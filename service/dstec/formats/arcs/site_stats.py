"""Which sites a file has seen, for the alerts about beacons."""

from typing import NamedTuple

from dstec.formats.checkpoint import Disturbance, FileStatus, SiteStats
from dstec.formats.ionosphere.sites import (
    SAME_SITE_KM,
    Place,
    distance_km,
    position_label,
    site_name,
)
from dstec.messages import Arc

_LONGEST_PASS_S = 1800
_LEVELS_KEPT = 8
_CANDIDATES_KEPT = 3
_MAX_SITES = 200  # The network has about 60. This bounds the checkpoint of a nonsense file.


class DisturbanceLimits(NamedTuple):
    """Over which an arc is a disturbance. 0 is off."""

    roti: float = 0.0
    irregularity: float = 0.0
    ratio: float = 0.0  # Of the irregularity to the site's median, which only the rules know.


def same_site(one: Place, other: Place) -> bool:
    """Compare by name if both have one, and else by distance."""
    if one.name and other.name:
        return one.name == other.name
    return _is_near(one, other.lat, other.lon)


def _is_near(place: Place, lat: float, lon: float) -> bool:
    return abs(lat - place.lat) < 1 and distance_km(lat, lon, place.lat, place.lon) <= SAME_SITE_KM


def site_label(place: Place, unnamed: list[tuple[float, float]] | None = None) -> str:
    """The site's name, or else its position in whole degrees, as "12S 77W".

    Fitted positions scatter, and may round either way. `unnamed` holds the position at which
    each site was first seen, and gains new ones, so that a site keeps the label that it was given.
    """
    if name := site_name(place):
        return name
    return position_label(*_first_position(place, [] if unnamed is None else unnamed))


def _first_position(place: Place, unnamed: list[tuple[float, float]]) -> tuple[float, float]:
    """The position at which an unnamed site was first seen. A new site joins `unnamed`."""
    for lat, lon in unnamed:
        if _is_near(place, lat, lon):
            return lat, lon
    if len(unnamed) < _MAX_SITES:
        unnamed.append((place.lat, place.lon))
    return place.lat, place.lon


def _add_site_stats(sites: list[SiteStats], new: SiteStats) -> None:
    """Add one arc to its site's entry. If completed again, or revised, it is no further pass."""
    for index, old in enumerate(sites):
        if same_site(old, new):
            further = new.last_seen > old.last_seen + _LONGEST_PASS_S
            levels = old.irregularities
            if new.irregularities and new.last_seen >= old.last_seen:
                levels = ((levels if further else levels[:-1]) + new.irregularities)[-_LEVELS_KEPT:]
            name, last_seen = old.name or new.name, max(old.last_seen, new.last_seen)
            passes = old.passes + further
            sites[index] = SiteStats(name, old.lat, old.lon, passes, last_seen, levels)
            return
    if len(sites) < _MAX_SITES:
        sites.append(new)


def _add_disturbance(status: FileStatus, new: Disturbance) -> None:
    """Keep a disturbed arc in place of its site's earlier ones, but for a few more irregular."""
    kept, greater = [], []
    for old in status.disturbances:
        if not same_site(old, new) or (old.irregularity is None) != (new.irregularity is None):
            kept.append(old)
        elif old.start != new.start and (old.irregularity or 0) > (new.irregularity or 0):
            greater.append(old)
    status.disturbances = [*kept[-_MAX_SITES:], *greater[1 - _CANDIDATES_KEPT :], new]


def note_arc(status: FileStatus, arc: Arc, thresholds: DisturbanceLimits, now: float) -> None:
    """Add a completed arc to its file's site statistics and disturbances."""
    site, level = arc.site, arc.irregularity
    if site is None:
        return
    place, levels = (site.name, site.lat, site.lon), () if level is None else (level,)
    _add_site_stats(status.sightings, SiteStats(*place, 1, arc.end.timestamp(), levels))
    start, roti = arc.start.timestamp(), arc.roti or 0.0
    if 0 < thresholds.roti < roti:
        _add_disturbance(status, Disturbance(*place, start, roti, now))
    if level is not None and (thresholds.ratio or 0 < thresholds.irregularity < level):
        _add_disturbance(status, Disturbance(*place, start, roti, now, level))
