"""A feed, which is one product of one satellite: its files, holes, quality and rhythm."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from datetime import date
from functools import cached_property
from itertools import islice, pairwise

from msgspec import Struct

from dstec.config import DAY, AlertSettings
from dstec.daemon.alerts.quality import Figures, Flaw, figures_of, flaw_of
from dstec.daemon.alerts.rhythm import Rhythm, fin_rhythm, nrt_rhythm
from dstec.formats.checkpoint import FileStatus
from dstec.stream.state.runners import SourceState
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
    """The statuses of a feed's files. A new one costs the same however many there are."""

    def __init__(self, product: str, satellite: str, settings: AlertSettings) -> None:
        self.product = product
        self.satellite = satellite
        self.key = f"{product}.{satellite}"
        self._settings = settings
        self.files: list[FileStatus] = []  # By day.
        self.holes: dict[date, list[Hole]] = {}  # By the day of the file in which each ends.
        self.records = self.arcs = 0
        self.flags: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self._live_day: date | None = None
        self._figures: dict[date, Figures] = {}
        self._flaws: dict[date, tuple[FileStatus, Flaw]] = {}
        self._unjudged: dict[date, FileStatus] = {}

    def between(self, first: date, last: date) -> list[FileStatus]:
        """The files of these days, both included."""
        files = self.files
        return files[bisect_left(files, first, key=_day) : bisect_right(files, last, key=_day)]

    @property
    def was_live(self) -> bool:
        """Whether a daemon has ever taken records of it within the live window."""
        return self._live_day is not None

    @cached_property
    def newest(self) -> float | None:
        """The time of its newest record."""
        return max((it.newest for it in self._recent[-RECENT_DAYS:] if it.newest), default=None)

    @cached_property
    def latest(self) -> FileStatus | None:
        """The file that last brought records. Filling in old days is no sign of life."""
        live_day = self._live_day or date.min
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

    def flaws(self, since: float) -> list[tuple[FileStatus, Flaw]]:
        """The files of low quality, among those that have changed since a time."""
        while self._unjudged:
            day, status = self._unjudged.popitem()
            self._flaws.pop(day, None)
            if status.taken > since and (flaw := self._judge(status)):
                self._flaws[day] = status, flaw
        self._flaws = {day: it for day, it in self._flaws.items() if it[0].taken > since}
        return list(self._flaws.values())

    def put(self, status: FileStatus) -> None:
        """Add or replace a file's status."""
        files, day = self.files, status.name.day
        index = bisect_left(files, day, key=_day)
        if index < len(files) and files[index].name.day == day:
            self._count(files.pop(index), -1)
        files.insert(index, status)
        self._count(status, 1)
        if status.arrived and status.live:
            self._live_day = max(self._live_day or day, day)
        following = next((at for at in range(index + 1, len(files)) if files[at].coverage), index)
        for at in {index, following}:
            if holes := list(self._holes_ending_in(at)):
                self.holes[files[at].name.day] = holes
            else:
                self.holes.pop(files[at].name.day, None)
        self._figures.pop(day, None)
        self._unjudged |= {each.name.day: each for each in files[index : index + _USUAL_FILES + 1]}
        for name in ("newest", "latest", "rhythm", "_recent"):
            vars(self).pop(name, None)

    def forget_holes(self, before: float) -> None:
        """Drop the holes whose files have not changed since a time."""
        for day in [
            day for day, its in self.holes.items() if all(it.taken <= before for it in its)
        ]:
            del self.holes[day]

    @cached_property
    def _recent(self) -> list[FileStatus]:
        with_data = (each for each in reversed(self.files) if each.arrived)
        return list(islice(with_data, _USUAL_FILES))[::-1]

    def _judge(self, status: FileStatus) -> Flaw | None:
        index = bisect_left(self.files, status.name.day, key=_day)
        *earlier, own = map(self._figures_of, self.files[max(0, index - _USUAL_FILES) : index + 1])
        return flaw_of(status, own, earlier, self._settings)

    def _figures_of(self, status: FileStatus) -> Figures:
        if (figures := self._figures.get(status.name.day)) is None:
            figures = self._figures[status.name.day] = figures_of(status, self._settings.gap_after)
        return figures

    def _count(self, status: FileStatus, sign: int) -> None:
        self.records += sign * status.records
        self.arcs += sign * status.arcs
        for total, counts in ((self.flags, status.flags), (self.rejections, status.rejections)):
            for name, count in counts.items():
                total[name] += sign * count

    def _holes_ending_in(self, index: int) -> Iterator[Hole]:
        files, settings, status = self.files, self._settings, self.files[index]
        if not status.coverage:
            return
        before = next((at for at in range(index - 1, -1, -1) if files[at].coverage), None)
        if before is not None:
            start, end = files[before].coverage[-1][1], status.coverage[0][0]
            hole = Hole(start, end, files[before : index + 1])
            is_one_campaign = end - start <= settings.gap_limit or hole.was_followed
            if end - start > settings.gap_after and is_one_campaign:
                yield hole
        for (_, start), (end, _) in pairwise(status.coverage):
            if end - start > settings.gap_after:
                yield Hole(start, end, [status])


def awaited_feeds(
    feeds: Sequence[Feed],
    sources: Sequence[SourceState],
    products: Container[str],
    settings: AlertSettings,
) -> dict[Feed, Rhythm]:
    """The feeds that should go on delivering, as opposed to an old campaign's files.

    `products` are those that are fetched from the archives among `sources`.
    """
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
        return "FIN" in products and (rhythm.is_proven or is_recent)

    return {
        feed: feed.rhythm
        for feed in feeds
        if feed.rhythm and (awaits_nrt if feed.product == "NRT" else awaits_fin)(feed, feed.rhythm)
    }
