"""A feed, which is one product of one satellite: its files, holes, quality and rhythm."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from datetime import date
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from dstec.config import DAY, AlertSettings
from dstec.daemon.alerts.quality import Flaw, figures_of, flaw_of
from dstec.daemon.alerts.rhythm import Rhythm, fin_rhythm, nrt_rhythm
from dstec.formats.checkpoint import FileStatus
from dstec.stream.state.runners import Polling, SourceState
from dstec.stream.state.tables import RECENT_DAYS

HISTORY_S = 30 * DAY  # Data as old as this is not a late feed's, whenever it came.

_FIN_HISTORY_S = 180 * DAY  # The same for FIN data, which is always weeks old.
_USUAL_FILES = 60  # How many files make up what is usual.


class Hole(Struct):
    """A stretch with no data. `files` runs from the one before it to the one after it."""

    start: float
    end: float
    files: list[FileStatus]

    @property
    def taken(self) -> float:
        """When a file at one of its ends last changed."""
        return max(self.files[0].taken, self.files[-1].taken)

    @property
    def was_followed(self) -> bool:
        """Whether the feed was being followed while the hole grew.

        It was not if the files at both ends came at about one time, as two old campaigns do.
        """
        waited_s = (self.files[-1].first_whole or 0) - (self.files[0].first_whole or 0)
        return waited_s >= (self.end - self.start) / 2


def _day(status: FileStatus) -> date:
    return status.name.day


class Feed:
    """The statuses of a feed's files, by day, and what follows from them. It never changes."""

    def __init__(self, files: list[FileStatus], settings: AlertSettings) -> None:
        self.product, self.satellite = files[0].name.product, files[0].name.satellite
        self.files = files
        self._settings = settings

    def with_file(self, status: FileStatus) -> "Feed":
        """The feed with a file's status added or replaced."""
        files, day = self.files, _day(status)
        first, last = bisect_left(files, day, key=_day), bisect_right(files, day, key=_day)
        return Feed([*files[:first], status, *files[last:]], self._settings)

    def between(self, first: date, last: date) -> list[FileStatus]:
        """The files of these days, both included."""
        files = self.files
        return files[bisect_left(files, first, key=_day) : bisect_right(files, last, key=_day)]

    @cached_property
    def totals(self) -> dict[str, Any]:
        """The counts of all its files."""
        flags, rejections = Counter[str](), Counter[str]()
        for status in self.files:
            flags.update(status.flags)
            rejections.update(status.rejections)
        records, arcs = sum(it.records for it in self.files), sum(it.arcs for it in self.files)
        return {
            "records": records,
            "arcs": arcs,
            "flags": dict(+flags),
            "rejections": dict(+rejections),
        }

    @cached_property
    def was_live(self) -> bool:
        """Whether a daemon has ever taken records of it within the live window."""
        return any(each.arrived and each.live for each in self.files)

    @cached_property
    def newest(self) -> float | None:
        """The time of its newest record."""
        return max((it.newest for it in self._recent[-RECENT_DAYS:] if it.newest), default=None)

    @cached_property
    def latest(self) -> FileStatus | None:
        """The file that last brought records. Filling in old days is no sign of life."""
        live_day = max((_day(each) for each in self._recent if each.live), default=date.min)
        arrivals = (each for each in self._recent if each.live or each.name.day > live_day)
        return max(arrivals, key=lambda each: each.arrived or 0, default=None)

    @property
    def source(self) -> str:
        """The label of the source that last brought records."""
        return self.latest.source if self.latest else ""

    @property
    def last_file_at(self) -> float:
        """When a file last came, good or bad, that is no older than its newest records."""
        front = self.between(self._recent[-1].name.day, date.max) if self._recent else []
        return max((each.taken for each in front), default=0)

    @cached_property
    def rhythm(self) -> Rhythm | None:
        """How it delivers. None if it has brought no records."""
        if not (self.latest and self.latest.arrived and self.newest):
            return None
        if self.product == "FIN":
            return fin_rhythm(self._recent)
        return nrt_rhythm(self._recent[-RECENT_DAYS:], self.latest.arrived, self._settings)

    @cached_property
    def flaws(self) -> list[tuple[FileStatus, Flaw]]:
        """The files of low quality, among those whose alerts may not have expired."""
        since, found = self._expired_before(), []
        is_barren = not any(each.records or each.arrived for each in self.files)
        figures = cache(lambda index: figures_of(self.files[index], self._settings.gap_after))
        for index, status in enumerate(self.files):
            if status.taken > since:
                earlier = [figures(each) for each in range(max(0, index - _USUAL_FILES), index)]
                if flaw := flaw_of(status, figures(index), earlier, self._settings, is_barren):
                    found.append((status, flaw))
        return found

    @cached_property
    def holes(self) -> list[Hole]:
        """The holes over `gap_after`, in order, among those whose alerts may not have expired."""
        files, settings, since = self.files, self._settings, self._expired_before()
        spans = [(index, *span) for index, status in enumerate(files) for span in status.coverage]
        holes = (
            Hole(start, end, files[before : after + 1])
            for (before, _, start), (after, end, _) in pairwise(spans)
            if end - start > settings.gap_after
        )
        return [
            hole
            for hole in holes
            if hole.taken > since
            and (hole.end - hole.start <= settings.gap_limit or hole.was_followed)
        ]

    def _expired_before(self) -> float:
        """Alerts about a file that has not changed since this time have expired, by any clock."""
        return max(each.taken for each in self.files) - self._settings.expire_after

    @cached_property
    def _recent(self) -> list[FileStatus]:
        return [each for each in self.files if each.arrived][-_USUAL_FILES:]


def awaited_feeds(
    feeds: Sequence[Feed],
    sources: Sequence[SourceState],
    polling: Sequence[Polling],
    settings: AlertSettings,
) -> dict[Feed, Rhythm]:
    """The feeds that should go on delivering, as opposed to an old campaign's files."""
    is_archive = {source.label: source.kind.is_archive for source in sources}

    def awaits_nrt(feed: Feed, rhythm: Rhythm) -> bool:
        """One that was never live counts if it keeps pace, or has stopped beside current data."""
        if feed.was_live or feed.source not in is_archive:
            return feed.was_live
        beside = [it for it in feeds if it.product == "NRT" and it.source == feed.source]
        behind_s = max(it.newest or 0 for it in beside) - (feed.newest or 0)
        is_current = is_archive[feed.source] or any(it.was_live for it in beside)
        return rhythm.is_proven or (is_current and behind_s <= settings.retire_after)

    def awaits_fin(feed: Feed, rhythm: Rhythm) -> bool:
        """A followed source must have been adding to it when it was last taken."""
        if feed.source not in is_archive or feed.last_file_at - rhythm.delivered_at > HISTORY_S:
            return False
        if not is_archive[feed.source]:
            return rhythm.is_proven
        is_recent = feed.last_file_at - (feed.newest or 0) < _FIN_HISTORY_S
        return any("FIN" in it.products for it in polling) and (rhythm.is_proven or is_recent)

    def with_polling(feed: Feed, rhythm: Rhythm) -> Rhythm:
        """An archive's older days are polled less often, so a feed so late is given more time."""
        is_nrt, age_s = feed.product == "NRT", rhythm.lag_s + rhythm.silent_after_s
        if not is_archive.get(feed.source) or (is_nrt and settings.silent_after):
            return rhythm
        waits = (it.older_s for it in polling if not is_nrt or age_s > it.window_s)
        return replace(rhythm, silent_after_s=rhythm.silent_after_s + max(waits, default=0))

    return {
        feed: with_polling(feed, feed.rhythm)
        for feed in feeds
        if feed.rhythm and (awaits_nrt if feed.product == "NRT" else awaits_fin)(feed, feed.rhythm)
    }
