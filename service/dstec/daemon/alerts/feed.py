"""A feed, which is one product of one satellite: its files, their holes and their quality.

A `Watch` adds the thresholds at which the feed counts as silent or late.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from itertools import islice, pairwise
from math import sqrt
from typing import NamedTuple

from msgspec import Struct

from dstec.config import DAY, HOUR, AlertSettings
from dstec.daemon.alerts.rhythm import UNKNOWN_SILENCE_S, Rhythm, fin_rhythm, nrt_rhythm
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.content import merge_spans
from dstec.stream.state.alerts import Unwatched
from dstec.stream.state.runners import SourceState
from dstec.stream.state.tables import RECENT_DAYS

HISTORY_S = 30 * DAY  # Data as old as this is not a late feed's, whenever it came.

_FIN_HISTORY_S = 180 * DAY  # The same for FIN data, which is always weeks old.
_FILES_CONSIDERED = 60
HYSTERESIS = 0.75  # An alert on a measure lasts until that is this far under its threshold.
_USUAL_FILES = 60  # How many files before a day make up its usual.

_LEAST_OF_USUAL = 0.6  # Real Jason-3 days have over 0.85 of their usual rows an hour.
_HOURS_TO_JUDGE = 6
_HOURS_TO_BE_USUAL = 12


class Hole(Struct):
    """A stretch with no data. `files` runs from the one before it to the one after it."""

    start: float
    end: float
    files: list[FileStatus]

    @property
    def taken(self) -> float:
        """When a file at one of its ends last changed."""
        return max(self.files[0].taken, self.files[-1].taken)


class _Figures(NamedTuple):
    """A file's measures, of which more is better. None where an older release stored none."""

    hours: float  # Of data, without its gaps, so that a short day is not also a thin one.
    rows_per_hour: float
    sites: int | None
    changing_share: float | None


class Flaw(NamedTuple):
    """One thing that is wrong with a file's data."""

    code: str
    excess: float  # 1 at the threshold, and more beyond it.
    text: str


class Watch(Struct, frozen=True):
    """A feed's last delivery, with its thresholds: the user's, or else those of its rhythm."""

    feed: "Feed"
    rhythm: Rhythm
    source: str
    arrived: float  # When records last came, by our clock.
    heard: float  # What its silence is counted from.
    silent_after_s: float
    lag_s: float
    usual_lag_s: float  # What lateness is counted from. It is 0 if the user has set the threshold.
    late_after_s: float
    retires_at: float  # Unless another file comes, good or bad.

    @property
    def lateness(self) -> float:
        """0 when the lag is as usual, and 1 at the threshold."""
        return (self.lag_s - self.usual_lag_s) / (self.late_after_s - self.usual_lag_s)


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
        self._unwatched: Unwatched = []
        self._figures: dict[date, _Figures] = {}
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
        return max((each.newest for each in self._recent[-3:] if each.newest), default=None)

    @cached_property
    def latest(self) -> FileStatus | None:
        """The file that last brought records. Filling in old days is no sign of life."""
        live_day = self._live_day or date.min
        arrivals = (each for each in self._recent if each.live or each.name.day > live_day)
        return max(arrivals, key=lambda each: each.arrived or 0, default=None)

    @property
    def front(self) -> list[FileStatus]:
        """The newest file that has brought records, and any later ones, which have not."""
        return self.between(self._recent[-1].name.day, date.max) if self._recent else []

    @cached_property
    def watch(self) -> Watch | None:
        """What it would be held to if it were live. None if it has brought no records."""
        if not (self.latest and self.latest.arrived):
            return None
        settings, arrived, is_nrt = self._settings, self.latest.arrived, self.product == "NRT"
        rhythm = self._rhythm() or Rhythm("unknown", None, UNKNOWN_SILENCE_S, arrived)
        # Over an ocean a satellite has nothing to deliver, for up to gap_after.
        heard, silent_s = rhythm.heard, max(rhythm.patience_s, 1.5 * settings.gap_after, HOUR)
        if settings.silent_after and is_nrt:
            heard, silent_s = arrived, settings.silent_after
        lag_s, usual_s = rhythm.lag_s, rhythm.usual_lag_s
        late_s = usual_s + rhythm.margin_s
        if settings.late_after and is_nrt:
            lag_s = arrived - rhythm.uncollected_s - (self.newest or arrived)
            usual_s, late_s = 0, settings.late_after
        last_file = max(arrived, *(each.taken for each in self.front))
        # A slow feed must be found silent before it can retire.
        retire_s = settings.retire_after + (silent_s if silent_s >= settings.retire_after else 0)
        return Watch(
            feed=self,
            rhythm=rhythm,
            source=self.latest.source,
            arrived=arrived,
            heard=heard,
            silent_after_s=silent_s,
            lag_s=lag_s,
            usual_lag_s=usual_s,
            late_after_s=late_s,
            retires_at=last_file + retire_s,
        )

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
        for name in ("newest", "latest", "watch", "_recent"):
            vars(self).pop(name, None)

    def set_unwatched(self, periods: Unwatched) -> None:
        """Say when no daemon was keeping up with the sources, since that is not the feed's lag."""
        if periods != self._unwatched:
            self._unwatched = periods
            vars(self).pop("watch", None)

    def forget_holes(self, before: float) -> None:
        """Drop the holes whose files have not changed since a time."""
        for day in [
            day for day, its in self.holes.items() if all(it.taken <= before for it in its)
        ]:
            del self.holes[day]

    @cached_property
    def _recent(self) -> list[FileStatus]:
        with_data = (each for each in reversed(self.files) if each.arrived)
        return list(islice(with_data, _FILES_CONSIDERED))[::-1]

    def _rhythm(self) -> Rhythm | None:
        if self.product == "FIN":
            return fin_rhythm(self._recent, self._unwatched)
        return nrt_rhythm(self._recent[-RECENT_DAYS:], self._settings.live_window, self._unwatched)

    def _judge(self, status: FileStatus) -> Flaw | None:
        index = bisect_left(self.files, status.name.day, key=_day)
        *earlier, own = map(self._figures_of, self.files[max(0, index - _USUAL_FILES) : index + 1])
        return _flaw_of(status, own, earlier, self._settings)

    def _figures_of(self, status: FileStatus) -> _Figures:
        if (figures := self._figures.get(status.name.day)) is None:
            figures = self._figures[status.name.day] = _figures_of(status, self._settings.gap_after)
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
            if settings.gap_after < end - start <= settings.gap_limit:
                yield Hole(start, end, files[before : index + 1])
        for (_, start), (end, _) in pairwise(status.coverage):
            if end - start > settings.gap_after:
                yield Hole(start, end, [status])


def nrt_watches(
    feeds: Sequence[Feed], sources: Sequence[SourceState], settings: AlertSettings
) -> dict[str, Watch]:
    """The NRT feeds that are live, by satellite, as opposed to an old campaign's files.

    One that has never been within the live window counts if its source is followed, and it either
    keeps pace or is within `retire_after` of that source's newest data.
    """
    found = [feed.watch for feed in feeds if feed.product == "NRT" and feed.watch]

    def is_live(watch: Watch) -> bool:
        source = next((each for each in sources if each.label == watch.source), None)
        if source is None or watch.rhythm.proven:
            return source is not None
        beside = [each.feed for each in found if each.source == watch.source]
        behind_s = max(feed.newest or 0 for feed in beside) - (watch.feed.newest or 0)
        is_current = source.kind.is_archive or any(feed.was_live for feed in beside)
        return is_current and behind_s <= settings.retire_after

    return {each.feed.satellite: each for each in found if each.feed.was_live or is_live(each)}


def fin_watches(feeds: Sequence[Feed], sources: Sequence[SourceState]) -> dict[str, Watch]:
    """The FIN feeds that a followed source has lately been adding to, by satellite."""
    archives = {source.label: source.kind.is_archive for source in sources}

    def is_live(watch: Watch) -> bool:
        if watch.source not in archives or watch.arrived - watch.heard > HISTORY_S:
            return False
        is_recent = watch.arrived - (watch.feed.newest or 0) < _FIN_HISTORY_S
        return watch.rhythm.proven or (archives[watch.source] and is_recent)

    found = (feed.watch for feed in feeds if feed.product == "FIN")
    return {watch.feed.satellite: watch for watch in found if watch and is_live(watch)}


# The quality of a file's data, against fixed shares and against its feed's usual.


def _figures_of(status: FileStatus, gap_after_s: float) -> _Figures:
    """Measure a file by its status."""
    hours = sum(end - start for start, end in merge_spans(status.coverage, gap_after_s)) / HOUR
    return _Figures(
        hours=hours,
        rows_per_hour=status.records / hours if hours else 0,
        sites=len(status.sightings) or status.sites,
        changing_share=None if status.frozen_share is None else 1 - status.frozen_share,
    )


def _flaw_of(
    status: FileStatus, own: _Figures, earlier: Sequence[_Figures], settings: AlertSettings
) -> Flaw | None:
    """A file's first flaw that is over its threshold, or else the first that is near it."""
    if status.unfinished_since:
        return Flaw("unfinished", 1, "")  # It cannot be judged, so an alert stays as it is.
    flaws = [*_bad_rows(status, settings), *_shortfalls(status.file, own, earlier)]
    return min(flaws, key=lambda flaw: flaw.excess <= 1, default=None)


def _bad_rows(status: FileStatus, settings: AlertSettings) -> Iterator[Flaw]:
    """The flaws of a file in which too many rows are rejected or flagged."""
    rows = status.records + sum(status.rejections.values())
    rejected, flagged = (rows - status.records) / max(1, rows), status.flagged / max(1, rows)
    for code, share, most in (
        ("rejected", rejected, settings.rejected_share),
        ("flagged", flagged, settings.flagged_share),
    ):
        if share > HYSTERESIS * most:
            text = (
                f"Of {rows:,} rows in {status.file}, "
                f"{rejected:.1%} are rejected and {flagged:.1%} are flagged."
            )
            yield Flaw(code, share / most if most else 2, text)


def _shortfalls(file: str, own: _Figures, earlier: Sequence[_Figures]) -> Iterator[Flaw]:
    """The flaws of a file beside its feed's usual.

    Less is asked of part of a day, which has seen fewer sites and may lie over oceans.
    """
    if own.hours < _HOURS_TO_JUDGE:
        return
    least = _LEAST_OF_USUAL * sqrt(min(1, own.hours * HOUR / DAY))
    days = [each for each in earlier if each.hours >= _HOURS_TO_BE_USUAL]
    rows = _usual([each.rows_per_hour for each in days])
    sites = _usual([each.sites for each in days])
    changing = _usual([each.changing_share for each in days]) or 1
    for code, value, usual, text in (
        ("thin", own.rows_per_hour, rows, "{:,.0f} rows an hour, where {:,.0f} are usual"),
        ("few_sites", own.sites, sites, "{} sites that can be located, where {} are usual"),
        (
            "frozen",
            own.changing_share,
            changing,
            "values that are zero or frozen: {:.0%} of them change, where {:.0%} usually do",
        ),
    ):
        if usual and value is not None and value * HYSTERESIS < least * usual:
            excess = least * usual / value if value else 2
            yield Flaw(code, excess, f"{file} has {text.format(value, usual)}.")


def _usual(values: Sequence[float | None]) -> float | None:
    """The third best of at least two values.

    A median would learn a lasting loss within half the window, and miss a slow one altogether.
    """
    ranked = sorted((each for each in values if each is not None), reverse=True)
    return ranked[min(2, len(ranked) // 2)] if len(ranked) >= 2 else None
