"""Which sites a file has seen, for the alerts about beacons."""

from typing import NamedTuple, Protocol

from dstec.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.messages import Arc
from dstec.state.sightings import Disturbance, Sighting
from dstec.state.status import FileStatus

_LONGEST_PASS_S = 1800
_MAX_SITES = 200  # The network has about 60. This bounds the checkpoint of a nonsense file.


class Thresholds(NamedTuple):
    """Over which an arc is a disturbance. 0 is off."""

    roti: float = 0.0


class Place(Protocol):
    @property
    def name(self) -> str | None: ...
    @property
    def lat(self) -> float: ...
    @property
    def lon(self) -> float: ...


def same_site(one: Place, other: Place) -> bool:
    if one.name and other.name:
        return one.name == other.name
    return (
        abs(one.lat - other.lat) < 1
        and distance_km(one.lat, one.lon, other.lat, other.lon) <= SAME_SITE_KM
    )


def site_label(place: Place) -> str:
    north, east = "NS"[place.lat < 0], "EW"[place.lon < 0]
    return place.name or f"{abs(place.lat):.1f}{north} {abs(place.lon):.1f}{east}"


def _add_sighting(sightings: list[Sighting], new: Sighting) -> None:
    """An arc that is completed again, or revised, is no further pass."""
    for index, old in enumerate(sightings):
        if same_site(old, new):
            last_seen = max(old.last_seen, new.last_seen)
            name = old.name or new.name
            passes = old.passes + (new.last_seen > old.last_seen + _LONGEST_PASS_S)
            sightings[index] = Sighting(name, old.lat, old.lon, passes, last_seen)
            return
    if len(sightings) < _MAX_SITES:
        sightings.append(new)


def note_arc(status: FileStatus, arc: Arc, thresholds: Thresholds, now: float) -> None:
    site = arc.site
    if site is None:
        return
    _add_sighting(status.sightings, Sighting(site.name, site.lat, site.lon, 1, arc.end.timestamp()))
    if thresholds.roti and arc.roti is not None and arc.roti > thresholds.roti:
        others = [each for each in status.disturbances if not same_site(each, site)]
        latest = Disturbance(site.name, site.lat, site.lon, arc.start.timestamp(), arc.roti, now)
        status.disturbances = [*others[-_MAX_SITES:], latest]
