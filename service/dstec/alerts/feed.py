"""The files of one product of one satellite. A new one costs the same however many there are."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from itertools import islice, pairwise

from msgspec import Struct

from dstec.alerts.rhythm import Rhythm, learn
from dstec.config.alerts import AlertSettings
from dstec.config.values import DAY, HOUR
from dstec.state.runners import SourceState
from dstec.state.status import FileStatus
from dstec.state.tables import RECENT_DAYS

_FILES_CONSIDERED = 60


class Hole(Struct):
    """`files` runs from the one before the hole to the one after it."""

    start: float
    end: float
    files: list[FileStatus]

    @property
    def taken(self) -> float:
        return max(self.files[0].taken, self.files[-1].taken)


def _day(status: FileStatus) -> date:
    return status.name.day


class Feed:
    def __init__(self, product: str, satellite: str, settings: AlertSettings) -> None:
        self.product = product
        self.satellite = satellite
        self._settings = settings
        self.files: list[FileStatus] = []  # By day.
        self.holes: dict[date, list[Hole]] = {}  # By the day of the file in which each ends.
        self.records = self.arcs = 0
        self.flags: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self._live_day: date | None = None

    def between(self, first: date, last: date) -> list[FileStatus]:
        files = self.files
        return files[bisect_left(files, first, key=_day) : bisect_right(files, last, key=_day)]

    @property
    def was_live(self) -> bool:
        return self._live_day is not None

    @property
    def newest(self) -> float | None:
        return max((each.newest for each in self._recent[-3:] if each.newest), default=None)

    @cached_property
    def latest(self) -> FileStatus | None:
        """The file that last brought records. Filling in old days is no sign of life."""
        live_day = self._live_day or date.min
        arrivals = (each for each in self._recent if each.live or each.name.day > live_day)
        return max(arrivals, key=lambda each: each.arrived or 0, default=None)

    @cached_property
    def rhythm(self) -> Rhythm | None:
        return learn(self._recent[-RECENT_DAYS:], self._settings.live_window)

    @cached_property
    def _recent(self) -> list[FileStatus]:
        with_data = (each for each in reversed(self.files) if each.arrived)
        return list(islice(with_data, _FILES_CONSIDERED))[::-1]

    def put(self, status: FileStatus) -> None:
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
        for name in ("latest", "rhythm", "_recent"):
            vars(self).pop(name, None)

    def forget_holes(self, before: float) -> None:
        self.holes = {
            day: holes
            for day, holes in self.holes.items()
            if any(hole.taken > before for hole in holes)
        }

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
            if settings.gap_after < end - start <= settings.gap_limit:
                yield Hole(start, end, files[before : index + 1])
        for (_, start), (end, _) in pairwise(status.coverage):
            if end - start > settings.gap_after:
                yield Hole(start, end, [status])


HISTORY_S = 30 * DAY  # Data as old as this is not a late feed's, whenever it came.


class Watch(Struct, frozen=True):
    feed: Feed
    rhythm: Rhythm
    source: str
    arrived: float  # When records last came, by our clock.
    heard: float  # What its silence is counted from.
    silent_after_s: float
    lag_s: float
    usual_lag_s: float  # What lateness is counted from. It is 0 if the user has set the threshold.
    late_after_s: float

    @property
    def lateness(self) -> float:
        """0 when the lag is as usual, and 1 at the threshold."""
        return (self.lag_s - self.usual_lag_s) / (self.late_after_s - self.usual_lag_s)


def watches_of(
    feeds: Sequence[Feed], sources: Sequence[SourceState], settings: AlertSettings
) -> dict[str, Watch]:
    """By satellite. Only NRT feeds are watched."""
    found = [watch for feed in feeds if (watch := _watch(feed, settings))]
    followed = {source.label: source for source in sources}

    def is_live(watch: Watch) -> bool:
        """A feed that runs days late is live too, unlike an old campaign from the same source."""
        if watch.feed.was_live:
            return True
        source = followed.get(watch.source)
        front = max(each.feed.newest or 0 for each in found if each.source == watch.source)
        return (
            source is not None
            and (source.kind.is_archive or watch.rhythm.proven)
            and front - (watch.feed.newest or 0) <= settings.live_window
        )

    return {watch.feed.satellite: watch for watch in found if is_live(watch)}


def _watch(feed: Feed, settings: AlertSettings) -> Watch | None:
    if feed.product != "NRT" or not (feed.latest and feed.latest.arrived):
        return None
    arrived = feed.latest.arrived
    rhythm = feed.rhythm or Rhythm.unknown(arrived)
    heard, silent_after_s = arrived, float(settings.silent_after)
    if not silent_after_s:
        # Over an ocean a satellite has nothing to deliver, for up to gap_after.
        heard, silent_after_s = rhythm.heard, max(rhythm.patience_s, 1.5 * settings.gap_after, HOUR)
    lag_s, usual_s, late_s = arrived - (feed.newest or arrived), 0.0, float(settings.late_after)
    if not late_s:
        lag_s, usual_s = rhythm.lag_s, rhythm.usual_lag_s
        late_s = usual_s + rhythm.margin_s
    return Watch(
        feed, rhythm, feed.latest.source, arrived, heard, silent_after_s, lag_s, usual_s, late_s
    )
