"""An index of the file statuses, by feed and by site, kept up one status at a time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from functools import cached_property
from statistics import median

from msgspec import Struct

from dstec.config import AlertSettings
from dstec.daemon.alerts.feed import Feed
from dstec.formats.arcs.site_stats import same_site, site_label
from dstec.formats.checkpoint import FileStatus, SiteStats
from dstec.formats.ionosphere.sites import Place, position_label, position_labels
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.stream.bus.subjects import token
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.tables import RECENT_DAYS

_PASSES_TO_BE_KNOWN = 3
_PASSES_FOR_A_MEDIAN = 5
_SITE_ALERTS = ("beacon_silent", "disturbance")
_OLD_PROBLEMS_KEPT = 200
_RECENT = timedelta(RECENT_DAYS)


class Site(Struct):
    """One site over the recent days."""

    latest: SiteStats  # Of the file that saw it last.
    label: str = ""
    key: str = ""  # Of its alerts.
    sightings: dict[str, list[SiteStats]] = {}  # By product, since NRT and FIN repeat the passes.
    satellites: set[str] = set()
    unseen_s: float = 0.0  # How much data its satellites have brought since.

    def relabel(self, state: AlertState) -> None:
        """Set its label and key. `state.unnamed_sites` gains it if it is new and has no name.

        An alert that began before the site had its name keeps the position as its key.
        """
        place = self.latest
        self.label = site_label(place, state.unnamed_sites)
        keys = {each.alert.key for each in state.entries if each.alert.kind in _SITE_ALERTS}
        former = keys and keys.intersection(map(token, position_labels(place)))
        named = token(self.label).strip("_") or token(position_label(place.lat, place.lon))
        self.key = min(former, default=named)

    @property
    def established(self) -> bool:
        """Whether it has been seen often enough to be missed."""
        counts = (sum(each.passes for each in seen) for seen in self.sightings.values())
        return max(counts, default=0) >= _PASSES_TO_BE_KNOWN

    @property
    def usual_irregularity(self) -> float | None:
        """The median of its recent passes, in TECU/min."""
        by_product = (
            [level for each in seen for level in each.irregularities]
            for seen in self.sightings.values()
        )
        levels = max(by_product, key=len, default=[])
        return median(levels) if len(levels) >= _PASSES_FOR_A_MEDIAN else None


def site_at(place: Place, sites: Iterable[Site]) -> Site | None:
    """The site of this name, or else at this position."""
    return next((site for site in sites if same_site(site.latest, place)), None)


def sites_of(files: Sequence[FileStatus], gap_after_s: float) -> list[Site]:
    """Every site that some files have seen, with how much data has come since it was last seen."""
    sites: list[Site] = []
    named: dict[str | None, Site] = {}
    coverage: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for status in files:
        coverage[status.name.satellite] += status.coverage
        for seen in status.sightings:
            if not (site := named.get(seen.name) or site_at(seen, sites)):
                sites.append(site := Site(seen))
            if seen.name:
                named[seen.name] = site
            if seen.last_seen > site.latest.last_seen:
                site.latest = seen
            site.sightings.setdefault(status.name.product, []).append(seen)
            site.satellites.add(status.name.satellite)
    flowing = {name: merge_spans(spans, gap_after_s) for name, spans in coverage.items()}
    for site in sites:
        # Only a satellite that has seen a site can miss it: some never reach the poles.
        since = site.latest.last_seen
        spans = (span for satellite in site.satellites for span in flowing[satellite])
        later = [(max(start, since), end) for start, end in spans if end > since]
        site.unseen_s = sum(end - start for start, end in merge_spans(later, 0))
    return sites


class StatusIndex:
    """The feeds, sites and doubtful files of a stream, so that no rule reads all its history."""

    def __init__(self, settings: AlertSettings) -> None:
        self._settings = settings
        self._feeds: dict[tuple[str, str], Feed] = {}
        self._newest_sighting = date.min
        # The files that are broken, shrunk or disputed, or hold a disturbance.
        self.doubtful: dict[FileName, FileStatus] = {}
        self.givers: set[str] = set()  # The sources that have ever given a file.

    def put(self, status: FileStatus) -> None:
        """Add or replace a file's status."""
        name = status.name
        feed = self._feeds.get(key := (name.satellite, name.product))
        self._feeds[key] = feed.with_file(status) if feed else Feed([status], self._settings)
        self.givers.update([status.source], (offer.source for offer in status.offers))
        self.doubtful.pop(name, None)
        passed_over = any(offer.passed_over for offer in status.offers)
        if status.problem or status.shrinkage or status.disturbances or passed_over:
            self.doubtful[name] = status
        if status.sightings:  # A file that is misdated into the future must not age the others.
            day = min(name.day, utc(status.taken).date())
            self._newest_sighting = max(self._newest_sighting, day)
        vars(self).pop("sites", None)

    @property
    def feeds(self) -> list[Feed]:
        return [feed for _, feed in sorted(self._feeds.items())]

    def feed_of(self, name: FileName) -> Feed:
        return self._feeds[name.satellite, name.product]

    @property
    def files_with_sites(self) -> list[FileStatus]:
        """The files of the recent days that have seen a site, the newest last."""
        first = max(self._newest_sighting, date.min + _RECENT) - _RECENT
        files = (it for feed in self.feeds for it in feed.between(first, date.max) if it.sightings)
        return sorted(files, key=lambda status: (status.name.day, status.taken))

    @cached_property
    def sites(self) -> list[Site]:
        return sites_of(self.files_with_sites, self._settings.gap_after)

    def forget(self, now: float) -> None:
        """Drop the doubtful files whose alerts have expired, except the last that are missing."""
        before = now - max(self._settings.expire_after, self._settings.disturbance_hold)
        old = [status for status in self.doubtful.values() if _last_change(status) < before]
        missing = (each for each in old if each.problem or each.withheld)
        gravest = sorted(missing, key=lambda each: (each.withheld, each.taken))[
            -_OLD_PROBLEMS_KEPT:
        ]
        for name in {each.name for each in old} - {each.name for each in gravest}:
            del self.doubtful[name]


def _last_change(status: FileStatus) -> float:
    """When a version of a file was last taken, refused or passed over."""
    passed_over = (offer.since for offer in status.offers if offer.passed_over)
    return max((status.taken, *passed_over, *(each.taken for each in status.disturbances)))
