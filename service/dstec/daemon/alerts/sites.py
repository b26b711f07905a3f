"""Sums up what the recent files have seen of each beacon site."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import median

from msgspec import Struct

from dstec.formats.arcs.site_stats import same_site, site_label
from dstec.formats.checkpoint import FileStatus, SiteStats
from dstec.formats.ionosphere.sites import Place, position_label, position_labels
from dstec.formats.parsing.content import merge_spans
from dstec.stream.bus.subjects import token
from dstec.stream.state.alerts import AlertState

_PASSES_TO_BE_KNOWN = 3
_PASSES_FOR_A_MEDIAN = 5
_SITE_ALERTS = ("beacon_silent", "disturbance")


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
