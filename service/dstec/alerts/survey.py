"""What the file statuses say about feeds, holes and sites, kept up one status at a time."""

from collections.abc import Iterable, Iterator

from dstec.alerts.feed import Feed, Hole
from dstec.alerts.sites import SiteRecord, Sites
from dstec.arcs.sightings import site_label
from dstec.config.alerts import AlertSettings
from dstec.parsing.names import FileName
from dstec.state.status import FileStatus

__all__ = ["HYSTERESIS", "Feed", "Survey", "bad_shares"]

HYSTERESIS = 0.75  # An alert on a measure lasts until that is this far under its threshold.
_OLD_PROBLEMS_KEPT = 200


def bad_shares(status: FileStatus) -> tuple[float, float]:
    """The shares of a file's rows that are rejected, and flagged."""
    rejected = sum(status.rejections.values())
    rows = max(1, status.records + rejected)
    return rejected / rows, status.flagged / rows


class Survey:
    def __init__(self, statuses: Iterable[FileStatus], settings: AlertSettings) -> None:
        self._settings = settings
        self._feeds: dict[tuple[str, str], Feed] = {}
        self.site_index = Sites(settings.gap_after)
        self.feeds: list[Feed] = []
        # Every rule about single files is content with these, however long the history.
        self.doubtful: dict[FileName, FileStatus] = {}
        self.givers: set[str] = set()  # The sources that have ever given a file.
        self.version = 0  # It changes whenever a status does.
        for status in statuses:
            self.put(status)

    def put(self, status: FileStatus) -> None:
        name = status.name
        if (name.satellite, name.product) not in self._feeds:
            feed = Feed(name.product, name.satellite, self._settings)
            self._feeds[name.satellite, name.product] = feed
            self.feeds = [feed for _, feed in sorted(self._feeds.items())]
        self._feeds[name.satellite, name.product].put(status)
        self.givers.update([status.source], (offer.source for offer in status.offers))
        self.doubtful.pop(name, None)
        if self._is_doubtful(status):
            self.doubtful[name] = status
        self.site_index.put(status)
        self.version += 1

    def forget(self, now: float) -> None:
        """Drop the troubles whose alerts have expired, but for files that are still missing."""
        before = now - max(self._settings.expire_after, self._settings.disturbance_hold)
        for feed in self.feeds:
            feed.forget_holes(before)
        old = [status for status in self.doubtful.values() if _last_change(status) < before]
        lasting = sorted((each for each in old if each.problem or each.withheld), key=_gravity)
        kept = {status.name for status in lasting[-_OLD_PROBLEMS_KEPT:]}
        for status in old:
            if status.name not in kept:
                del self.doubtful[status.name]

    def holes(self) -> Iterator[tuple[Feed, Hole]]:
        for feed in self.feeds:
            for _, holes in sorted(feed.holes.items()):
                yield from ((feed, hole) for hole in holes)

    def disputed_places(self, source: str) -> list[str]:
        """Where a source has offered the files of which some version has been passed over."""
        return sorted(
            offer.place
            for status in self.doubtful.values()
            if any(each.passed_over for each in status.offers)
            for offer in status.offers
            if offer.source == source
        )

    def label_sites(self, unnamed: list[tuple[float, float]]) -> None:
        """`unnamed` gains the sites that are new."""
        for site in self.sites:
            site.label = site_label(site.sighting, unnamed)

    @property
    def sites(self) -> list[SiteRecord]:
        return self.site_index.records

    def _is_doubtful(self, status: FileStatus) -> bool:
        limits = (self._settings.rejected_share, self._settings.flagged_share)
        return bool(
            status.problem
            or status.shrinkage
            or status.disturbances
            or any(offer.passed_over for offer in status.offers)
            or any(
                share > HYSTERESIS * most
                for share, most in zip(bad_shares(status), limits, strict=True)
            )
        )


def _last_change(status: FileStatus) -> float:
    return max(
        status.taken,
        *(offer.since for offer in status.offers if offer.passed_over),
        *(each.taken for each in status.disturbances),
        0,
    )


def _gravity(status: FileStatus) -> tuple[bool, float]:
    return status.withheld, status.taken
