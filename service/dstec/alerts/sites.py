"""What the recent files say about each site."""

from collections import Counter, defaultdict
from functools import cached_property
from statistics import median

from msgspec import Struct, field

from dstec.arcs.sightings import position_label, same_site, site_label
from dstec.bus.subjects import token
from dstec.product.content import merge_spans
from dstec.state.sightings import Sighting
from dstec.state.status import FileStatus

_PASSES_TO_BE_KNOWN = 3
_PASSES_FOR_A_MEDIAN = 5


class SiteRecord(Struct, dict=True):
    """Passes are kept by product, since NRT and FIN hold the same ones."""

    sighting: Sighting  # The latest.
    label: str
    passes: Counter[str] = field(default_factory=Counter)
    irregularities: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    satellites: set[str] = set()
    unseen_s: float = 0.0  # How much data its satellites have brought since.

    @property
    def key(self) -> str:
        """A name in another script leaves nothing in a subject, so the place stands in."""
        place = self.sighting
        return token(self.label).strip("_") or token(position_label(place.lat, place.lon))

    @property
    def established(self) -> bool:
        return max(self.passes.values(), default=0) >= _PASSES_TO_BE_KNOWN

    @cached_property
    def usual_irregularity(self) -> float | None:
        """The median of its recent passes, in TECU/min."""
        levels = max(self.irregularities.values(), key=len, default=[])
        return median(levels) if len(levels) >= _PASSES_FOR_A_MEDIAN else None


def sites_of(files: list[FileStatus], gap_after_s: float) -> list[SiteRecord]:
    """`files` are by day."""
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
                sites.append(site := SiteRecord(sighting, site_label(sighting)))
            if sighting.name:
                named[sighting.name] = site
            if sighting.last_seen > site.sighting.last_seen:
                site.sighting = sighting
            site.passes[status.name.product] += sighting.passes
            site.irregularities[status.name.product] += sighting.irregularities
            site.satellites.add(status.name.satellite)
    flowing = {satellite: merge_spans(each, gap_after_s) for satellite, each in spans.items()}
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
