"""An index of the file statuses, by feed and by site, kept up one status at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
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
_OLD_PROBLEMS_KEPT = 200
_SITE_ALERTS = ("beacon_silent", "disturbance")


class SiteRecord(Struct, dict=True):
    """One site over the recent days. Passes are by product, since NRT and FIN repeat them."""

    latest: SiteStats  # Of the file that saw it last.
    label: str
    passes: dict[str, int] = {}
    irregularities: dict[str, tuple[float, ...]] = {}
    satellites: set[str] = set()
    unseen_s: float = 0.0  # How much data its satellites have brought since.
    former_key: str | None = None  # Of an alert that began before the site had its name.

    @property
    def key(self) -> str:
        """The key of its alerts: its label, or its position if that leaves nothing in a subject."""
        place, named = self.latest, token(self.label).strip("_")
        return self.former_key or named or token(position_label(place.lat, place.lon))

    def relabel(self, state: AlertState) -> None:
        """Set its label, and keep the key of an alert in `state` that knows it by its position."""
        self.label = site_label(self.latest, state.unnamed_sites)
        keys = {each.alert.key for each in state.entries if each.alert.kind in _SITE_ALERTS}
        former = keys and keys.intersection(map(token, position_labels(self.latest)))
        self.former_key = min(former, default=None)

    @property
    def established(self) -> bool:
        """Whether it has been seen often enough to be missed."""
        return max(self.passes.values(), default=0) >= _PASSES_TO_BE_KNOWN

    @cached_property
    def usual_irregularity(self) -> float | None:
        """The median of its recent passes, in TECU/min."""
        levels = max(self.irregularities.values(), key=len, default=())
        return median(levels) if len(levels) >= _PASSES_FOR_A_MEDIAN else None


class Sites:
    """The sites of the recent days. A new status has only its own day summed again."""

    def __init__(self, gap_after_s: float) -> None:
        self._gap_after_s = gap_after_s
        self._files: dict[date, dict[FileName, FileStatus]] = {}
        self._by_day: dict[date, list[SiteRecord]] = {}
        self._newest = date.min

    def put(self, status: FileStatus) -> None:
        """Add or replace a file's status, and drop the days that are no longer recent."""
        day = status.name.day
        if not (self._files.get(day, {}).pop(status.name, None) or status.sightings):
            return
        if status.sightings:
            self._files.setdefault(day, {})[status.name] = status
            self._newest = max(self._newest, min(day, utc(status.taken).date()))
        horizon = self._newest - timedelta(RECENT_DAYS)
        self._files = {at: files for at, files in self._files.items() if files and at >= horizon}
        self._by_day = {at: it for at, it in self._by_day.items() if at != day and at >= horizon}
        for name in ("records", "_named"):
            vars(self).pop(name, None)

    @property
    def newest_file(self) -> FileStatus:
        return max(self._files[max(self._files)].values(), key=lambda status: status.taken)

    def at(self, place: Place) -> SiteRecord | None:
        """The site of this name, or else at this position."""
        near = (site for site in self.records if same_site(site.latest, place))
        return self._named.get(place.name or "") or next(near, None)

    @cached_property
    def _named(self) -> dict[str, SiteRecord]:
        return {site.latest.name: site for site in self.records if site.latest.name}

    @cached_property
    def records(self) -> list[SiteRecord]:
        """Every site, with how much data has come since it was last seen."""
        spans: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
        for day, files in self._files.items():
            if day not in self._by_day:
                self._by_day[day] = _summed(_of_files(files.values()))
            for name, status in files.items():
                spans[name.satellite] += status.coverage
        sites = _summed(site for day in sorted(self._files) for site in self._by_day[day])
        flowing = {name: merge_spans(each, self._gap_after_s) for name, each in spans.items()}
        for site in sites:
            # Only a satellite that has seen a site can miss it: some never reach the poles.
            since = site.latest.last_seen
            later = [
                (max(start, since), end)
                for satellite in site.satellites
                for start, end in flowing[satellite]
                if end > since
            ]
            site.unseen_s = sum(end - start for start, end in merge_spans(later, 0))
        return sites


def _of_files(files: Iterable[FileStatus]) -> Iterator[SiteRecord]:
    """One record for each site of each file."""
    for status in files:
        product, satellites = status.name.product, {status.name.satellite}
        for each in status.sightings:
            levels = {product: each.irregularities}
            yield SiteRecord(each, "", {product: each.passes}, levels, satellites)


def _summed(parts: Iterable[SiteRecord]) -> list[SiteRecord]:
    """Merge the records that are of the same site."""
    sites: list[SiteRecord] = []
    named: dict[str | None, SiteRecord] = {}
    for part in parts:
        stats = part.latest
        site = named.get(stats.name) or next(
            (each for each in sites if same_site(each.latest, stats)), None
        )
        if site is None:
            sites.append(site := SiteRecord(stats, site_label(stats)))
        if stats.name:
            named[stats.name] = site
        if stats.last_seen > site.latest.last_seen:
            site.latest = stats
        for product, passes in part.passes.items():
            site.passes[product] = site.passes.get(product, 0) + passes
            levels = site.irregularities
            levels[product] = levels.get(product, ()) + part.irregularities[product]
        site.satellites |= part.satellites
    return sites


class StatusIndex:
    """The feeds, sites and doubtful files of a stream, so that no rule reads all its history."""

    def __init__(self, statuses: Iterable[FileStatus], settings: AlertSettings) -> None:
        self._settings = settings
        self._feeds: dict[tuple[str, str], Feed] = {}
        self.site_index = Sites(settings.gap_after)
        self.feeds: list[Feed] = []
        # The files that are broken, shrunk or disputed, or hold a disturbance.
        self.doubtful: dict[FileName, FileStatus] = {}
        self.givers: set[str] = set()  # The sources that have ever given a file.
        for status in statuses:
            self.put(status)

    def put(self, status: FileStatus) -> None:
        """Add or replace a file's status."""
        name = status.name
        if (name.satellite, name.product) not in self._feeds:
            feed = Feed(name.product, name.satellite, self._settings)
            self._feeds[name.satellite, name.product] = feed
            self.feeds = [feed for _, feed in sorted(self._feeds.items())]
        self._feeds[name.satellite, name.product].put(status)
        self.givers.update([status.source], (offer.source for offer in status.offers))
        self.doubtful.pop(name, None)
        if _is_doubtful(status):
            self.doubtful[name] = status
        self.site_index.put(status)

    def feed_of(self, name: FileName) -> Feed:
        return self._feeds[name.satellite, name.product]

    def forget(self, now: float) -> None:
        """Drop the holes and files whose alerts have expired, except files that are missing."""
        before = now - max(self._settings.expire_after, self._settings.disturbance_hold)
        for feed in self.feeds:
            feed.forget_holes(before)
        old = [status for status in self.doubtful.values() if _last_change(status) < before]
        lasting = sorted((each for each in old if each.problem or each.withheld), key=_gravity)
        kept = {status.name for status in lasting[-_OLD_PROBLEMS_KEPT:]}
        for status in old:
            if status.name not in kept:
                del self.doubtful[status.name]

    def disputed_places(self, source: str) -> list[str]:
        """Where a source has offered the files of which some version has been passed over."""
        return sorted(
            offer.place
            for status in self.doubtful.values()
            if any(each.passed_over for each in status.offers)
            for offer in status.offers
            if offer.source == source
        )

    def label_sites(self, state: AlertState) -> None:
        """Label every site. `state.unnamed_sites` gains those that are new."""
        for site in self.sites:
            site.relabel(state)

    @property
    def sites(self) -> list[SiteRecord]:
        return self.site_index.records


def _is_doubtful(status: FileStatus) -> bool:
    """Whether a file is broken, shrunk or disputed, or holds a disturbance."""
    passed_over = any(offer.passed_over for offer in status.offers)
    return bool(status.problem or status.shrinkage or status.disturbances or passed_over)


def _last_change(status: FileStatus) -> float:
    """When a version of a file was last taken, refused or passed over."""
    return max(
        status.taken,
        *(offer.since for offer in status.offers if offer.passed_over),
        *(each.taken for each in status.disturbances),
        0,
    )


def _gravity(status: FileStatus) -> tuple[bool, float]:
    return status.withheld, status.taken
