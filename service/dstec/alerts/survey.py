"""What the file statuses say about feeds, holes and sites. It is made anew when one changes."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

from msgspec import Struct

from dstec.arcs.sightings import same_site
from dstec.config.alerts import AlertSettings
from dstec.product.content import merge_spans
from dstec.state.sightings import Sighting
from dstec.state.status import FileStatus

_PASSES_TO_BE_KNOWN = 3


class Feed(Struct):
    """The files of one product of one satellite, by day."""

    product: str
    satellite: str
    files: list[FileStatus]
    newest: float | None
    latest: FileStatus | None  # The file that last brought records.
    was_live: bool


class Hole(Struct):
    """`files` runs from the one before the hole to the one after it."""

    feed: Feed
    start: float
    end: float
    files: list[FileStatus]


class SiteRecord(Struct):
    sighting: Sighting  # The latest.
    passes: Counter[str]  # By product, since NRT and FIN hold the same ones.
    satellites: set[str]
    unseen_s: float = 0.0  # How much data its satellites have brought since.

    @property
    def established(self) -> bool:
        return max(self.passes.values()) >= _PASSES_TO_BE_KNOWN


class Survey:
    def __init__(self, statuses: Iterable[FileStatus], settings: AlertSettings) -> None:
        self.files = sorted(statuses, key=lambda status: status.name.day)
        by_feed = defaultdict(list)
        for status in self.files:
            by_feed[status.name.satellite, status.name.product].append(status)
        self.feeds = [_feed(files) for _, files in sorted(by_feed.items())]
        self.holes = [hole for feed in self.feeds for hole in _holes(feed, settings)]
        self.with_sites = [status for status in self.files if status.sightings]
        self.sites = _sites(self.with_sites, settings)
        # Every rule about single files is content with these, however long the history.
        self.doubtful = [
            status
            for status in self.files
            if status.problem or status.rejections or status.flagged or status.disturbances
        ]


def _feed(files: list[FileStatus]) -> Feed:
    name = files[0].name
    live_day = max((each.name.day for each in files if each.arrived and each.live), default=None)
    # Filling in old days says nothing about whether the feed is alive.
    arrivals = [
        each
        for each in files
        if each.arrived and (each.live or live_day is None or each.name.day > live_day)
    ]
    return Feed(
        product=name.product,
        satellite=name.satellite,
        files=files,
        newest=max((each.newest for each in files if each.newest), default=None),
        latest=max(arrivals, key=lambda each: each.arrived or 0, default=None),
        was_live=live_day is not None,
    )


def _holes(feed: Feed, settings: AlertSettings) -> Iterator[Hole]:
    files = feed.files
    for status in files:
        for (_, start), (end, _) in pairwise(status.coverage):
            if end - start > settings.gap_after:
                yield Hole(feed, start, end, [status])
    present = [index for index, status in enumerate(files) if status.coverage]
    for before, after in pairwise(present):
        start, end = files[before].coverage[-1][1], files[after].coverage[0][0]
        if settings.gap_after < end - start <= settings.gap_limit:
            yield Hole(feed, start, end, files[before : after + 1])


def _sites(files: list[FileStatus], settings: AlertSettings) -> list[SiteRecord]:
    sites: list[SiteRecord] = []
    named: dict[str | None, SiteRecord] = {}
    spans: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for status in files:
        spans[status.name.satellite] += status.coverage
        for sighting in status.sightings:
            site = named.get(sighting.name) or next(
                (each for each in sites if same_site(each.sighting, sighting)), None
            )
            if site is None:
                sites.append(site := SiteRecord(sighting, Counter(), set()))
            if sighting.name:
                named[sighting.name] = site
            if sighting.last_seen > site.sighting.last_seen:
                site.sighting = sighting
            site.passes[status.name.product] += sighting.passes
            site.satellites.add(status.name.satellite)
    flowing = {
        satellite: merge_spans(each, settings.gap_after) for satellite, each in spans.items()
    }
    for site in sites:
        # Only a satellite that has seen a site can miss it: some never reach the poles.
        since = site.sighting.last_seen
        later = [
            (max(start, since), end)
            for satellite in site.satellites
            for start, end in flowing[satellite]
            if end > since
        ]
        site.unseen_s = sum(end - start for start, end in merge_spans(later, 0))
    return sites
