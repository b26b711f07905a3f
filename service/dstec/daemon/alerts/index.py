"""An index of the file statuses, by feed and by site, kept up one status at a time."""

from datetime import date, timedelta
from functools import cached_property

from dstec.config import AlertSettings
from dstec.daemon.alerts.feed import Feed
from dstec.daemon.alerts.sites import Site, sites_of
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.stream.state.tables import RECENT_DAYS

_OLD_PROBLEMS_KEPT = 200
_RECENT = timedelta(RECENT_DAYS)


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
