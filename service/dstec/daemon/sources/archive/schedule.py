"""Which days of an archive are followed, and when each file is due for a look. No I/O or clock.

A file with a period P is due whenever the time passes a multiple of P, shifted by an offset of its
day. So the looks are spread evenly, and one stored time tells a new process which are overdue.
"""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, timedelta
from enum import Enum, auto
from typing import NamedTuple, Self

from dstec.config import DAY, HOUR, RemoteSettings
from dstec.daemon.sources.archive.sides import Holdings
from dstec.formats.checkpoint import FileStatus, may_grow
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress

RECENT_DAYS = 90

_RECENT_FIN_POLLS = 6  # A change to a recent day is taken within this many fin_polls.
_OLD_FIN_POLLS = 7 * 24  # And to an older one within this many, or a week if that is less.
_SHARE_OF_BOUND = 11 / 12  # A period leaves this much room for the look itself to be late.
_NEXT_FILE_POLLS = 10
_NEXT_FILE_LONGEST_S = 2 * HOUR  # With slow polls, a longer wait would seem the feed's silence.

_RELIST_POLLS = 5
_SHORT = 0.8  # Of the records of the day before or after.
_AHEAD_DAYS = 3  # How far past a late archive's newest day the window reaches.
_UNIX_DAY = date(1970, 1, 1).toordinal()


class Window(NamedTuple):
    """The days of one product that are polled at the full rate: today, and some before it."""

    days_back: int
    period_s: float


class Rates(NamedTuple):
    """The settings of a schedule. Without `history`, only the windows are followed."""

    windows: Mapping[str, Window]
    fin_poll_s: float
    catch_up_days: int = 0
    history: bool = True

    @classmethod
    def of(cls, settings: RemoteSettings) -> Self:
        windows = {
            "NRT": Window(settings.nrt_days, settings.poll),
            "FIN": Window(settings.fin_days, settings.fin_poll),
        }
        followed = {product: windows[product] for product in settings.products}
        return cls(followed, settings.fin_poll, settings.catch_up_days)

    @property
    def round_s(self) -> float:
        """How often a daemon asks what is due."""
        periods = (window.period_s for window in self.windows.values())
        return min(*periods, self.fin_poll_s, 12 * HOUR)


class Need(Enum):
    """What the stream's copy of a file says about how soon to look at the archive's."""

    USUAL = auto()  # It is whole, or none is expected.
    NEXT = auto()  # It will bring its satellite's next data: the newest file, or the one after.
    MISSING = auto()  # Its satellite has files before and after it, or the broker has lost it.
    SHORT = auto()
    BROKEN = auto()  # It was refused, unfinished or passed over.
    CHANGED = auto()  # It was revised within the last day.


def period_s(
    rates: Rates, product: str, age_days: int, in_window: bool, need: Need, late_s: float = 0
) -> float:
    """How often to look at one file. A look may come `late_s` after it is due, as a cron job's."""
    bound_s = min(_OLD_FIN_POLLS * rates.fin_poll_s, 7 * DAY)
    if age_days <= RECENT_DAYS:
        bound_s = min(_RECENT_FIN_POLLS * rates.fin_poll_s, bound_s)
    period = bound_s * _SHARE_OF_BOUND
    # Halving keeps each time that was due, so cron jobs at uneven intervals miss none.
    while period + late_s > bound_s and period > late_s:
        period /= 2
    full_s = rates.windows[product].period_s
    if in_window:
        return min(full_s, period)
    if need is Need.NEXT and age_days <= RECENT_DAYS:
        return min(_NEXT_FILE_POLLS * full_s, max(full_s, _NEXT_FILE_LONGEST_S), period / 4)
    return period if need is Need.USUAL else period / 4


def days_between(first: date, last: date) -> list[date]:
    return [first + timedelta(offset) for offset in range((last - first).days + 1)]


def day_at(unix_s: float) -> date:
    return date.fromordinal(_UNIX_DAY + int(unix_s // DAY))


class Schedule:
    """The looks that one archive is owed. It is told the time, and of each look that is made.

    `newest` is the newest day of each product that the archive has been seen with.
    """

    def __init__(
        self, rates: Rates, label: str, held: Holdings, newest: Mapping[str, date]
    ) -> None:
        self.rates = rates
        self._label = label
        self._held = held
        self._seen = newest
        self._seen_before: dict[str, date] = {}  # The same, by earlier processes.
        self.first: dict[str, date] = {}  # The first day that is followed, by product.
        self._round_s = rates.round_s
        self.late_s = rates.round_s * 1.1  # A round's jitter is up to a tenth.
        self._resumed_at = 0.0  # Each look that was due by then was made by an earlier process.
        self._missed: dict[str, tuple[date, date]] = {}  # The days between these are not caught up.
        # The first and last day that the stream holds, by product and satellite.
        self._spans: dict[str, dict[str, tuple[date, date]]] = {each: {} for each in rates.windows}
        self._looked: dict[date, float | None] = {}  # By this process. None: all of it is due.
        self._due: dict[date, float] = {}  # Of each day that is followed.
        self._fronts: dict[str, date] = {}  # `newest` as of the last update.
        self._today = date.min

    # Which days are followed

    def resume(self, progress: Progress, statuses: list[FileStatus], now: float) -> None:
        """Begin where earlier processes have stopped, or else from what the stream holds."""
        today = self._today = day_at(now)
        if progress.checked is not None and progress.checked < now + HOUR:  # Clocks differ.
            self._resumed_at = min(progress.checked, now)
        owed = set(progress.owed)
        for product, window in self.rates.windows.items():
            start = today - timedelta(window.days_back)
            horizon = start - timedelta(self.rates.catch_up_days)
            held = [it for it in statuses if it.name.product == product and it.name.day <= today]
            days = self._followed_before(held, horizon, (today - horizon).days * DAY)
            # Days that are followed now, and were not before, are owed a look.
            stored = progress.first.get(product, today + timedelta(1))
            first = self.first[product] = min(start, stored, *days)
            owed.update(days_between(first, stored - timedelta(1)))
            # So is the newest day of before the stop, which may have been incomplete.
            if front := progress.newest.get(product) or max(days, default=None):
                owed.add(min(front, today))
            own = (each.name.day for each in held if each.source == self._label)
            self._seen_before[product] = progress.newest.get(product) or max(own, default=date.min)
            self._missed[product] = (front or first - timedelta(1), horizon)
        self._looked = dict.fromkeys(owed)
        followed = days_between(min(self.first.values()), today)
        self._plan({*self._take_in(statuses), *owed, *followed}, now)

    def _followed_before(self, held: list[FileStatus], horizon: date, reach_s: float) -> list[date]:
        """Days that show since when, and until when, this archive has been followed.

        A backfill of long ago is no such sign. Nor is a new mirror asked for years of files
        that came from elsewhere.
        """
        own = [
            each.name.day
            for each in held
            if each.source == self._label
            and (each.live or each.taken - each.name.end_unix_s < reach_s)
        ]
        others = [each.name.day for each in held if each.live or each.name.day >= horizon]
        return [*own, *(day for day in others if day >= horizon), *sorted(others)[-1:]]

    def choose(self, days: list[date]) -> None:
        """Have all of these days looked at, and no others, in place of `resume`."""
        self.first = dict.fromkeys(self.rates.windows, days[0])
        self._looked = dict.fromkeys(days)
        self._due = dict.fromkeys(days, -math.inf)

    def update(self, changed: list[FileStatus], now: float) -> None:
        """Take in the statuses that have changed, and the days that have begun."""
        owed = {day for each in changed for day in self._overtaken(each.name, now)}
        today, days = day_at(now), self._take_in(changed)
        for product, window in self.rates.windows.items():
            self.first[product] = min(self.first[product], today - timedelta(window.days_back))
            days.update(day for day in self.window(product, now) if self._due.get(day, now) >= now)
            owed.update(self._leap(product, now))
        days.update(days_between(self._today, today)[1:])
        # A look in the future means that the clock has been put back.
        owed.update(day for day, at in self._looked.items() if at and at > now)
        self._looked.update(dict.fromkeys(owed))
        self._today = today
        self._plan(days | owed, now)

    def _overtaken(self, name: FileName, now: float) -> list[date]:
        """The days outside the window from a satellite's newest file up to this later one.

        They may have come with it, and at their usual rate they would show as a gap meanwhile.
        """
        spans = self._spans.get(name.product, {})
        if name.satellite not in spans or name.day > self._today:
            return []
        newest = max(spans[name.satellite][1], self.first[name.product])
        days = days_between(newest, name.day - timedelta(1))
        return [day for day in days if not self.in_window(name.product, day, now)]

    def _take_in(self, statuses: Iterable[FileStatus]) -> set[date]:
        """Note each satellite's first and last day. Gives the days whose needs may have changed."""
        days = set[date]()
        for status in statuses:
            name = status.name
            if name.product in self._spans and name.day <= self._today:
                spans = self._spans[name.product]
                first, last = spans.get(name.satellite, (name.day, name.day))
                spans[name.satellite] = min(first, name.day), max(last, name.day)
                days.update((name.day, name.day + timedelta(1)))
                if self._held.is_lost(name):
                    self._looked[name.day] = None
        return days

    def found_late(self, product: str, newest: date, now: float) -> None:
        """Follow a late archive from the newest day, which a search has found."""
        known, self.first[product] = self.first[product], min(self.first[product], newest)
        empty = days_between(newest + timedelta(1 + _AHEAD_DAYS), known - timedelta(1))
        self._looked.update((day, now) for day in empty if day not in self._due)
        self._looked[newest] = None
        self._plan([*empty, newest], now)

    def _leap(self, product: str, now: float) -> list[date]:
        """The days outside the window that the archive's newest day has just passed over."""
        before, newest = self._fronts.get(product), self._newest(product)
        if newest == self._seen.get(product):
            self._fronts[product] = newest
        if not (before and self.rates.history):
            return []
        passed = days_between(before + timedelta(1), newest - timedelta(1))
        return [day for day in passed if not self.in_window(product, day, now)]

    # The window

    def _newest(self, product: str) -> date:
        """The archive's newest day, or the earliest date if it has never been seen with one."""
        return max(self._seen.get(product, date.min), self._seen_before.get(product, date.min))

    def is_late(self, product: str, now: float) -> bool:
        """Whether no file is known in the usual window."""
        return (day_at(now) - self._newest(product)).days > self.rates.windows[product].days_back

    def window(self, product: str, now: float) -> list[date]:
        """The days that are polled at the full rate, with those around a late archive's newest."""
        today, back = day_at(now), timedelta(self.rates.windows[product].days_back)
        days, newest = days_between(today - back, today), self._newest(product)
        if newest > date.min and self.is_late(product, now):
            days += days_between(newest - back, newest + timedelta(_AHEAD_DAYS))
        return [day for day in days if self.in_window(product, day, now)]

    def in_window(self, product: str, day: date, now: float) -> bool:
        """Whether a day is in the product's `window`."""
        back, today = self.rates.windows[product].days_back, day_at(now)
        if (today - day).days <= back:
            return True
        newest = self._newest(product)
        if not (self.rates.history and (today - newest).days > back):
            return False
        return day >= self.first[product] and -_AHEAD_DAYS <= (newest - day).days <= back

    def is_polled(self, day: date, now: float) -> bool:
        """Whether a day is in any product's window."""
        return any(self.in_window(product, day, now) for product in self.rates.windows)

    # What is due

    def due(self, now: float) -> list[date]:
        """The days that have a file due, oldest first."""
        return sorted([day for day, due in self._due.items() if due <= now])

    def is_due(self, name: FileName, day: date, now: float) -> bool:
        """Whether a look at `day` takes in this file, which it lists."""
        return self._is_followed(name, day) and self._due_at(name, day, now) <= now

    def is_owed(self, day: date) -> bool:
        """Whether there is news that makes all of a day due, such as a leap over it."""
        return day in self._looked and self._looked[day] is None

    def must_list(self, day: date, names: Iterable[FileName], age_s: float, now: float) -> bool:
        """Whether a look needs a new listing, given the last one and its age.

        A day before yesterday that has a file of each current satellite is listed at every fifth
        poll. That saves most of the requests that the days outside the window cost.
        """
        listed, today = {(name.product, name.satellite) for name in names}, day_at(now)
        wait_s = min(_RELIST_POLLS * self._round_s, self.rates.fin_poll_s)
        if (today - day).days <= 1 or age_s >= wait_s or self.is_owed(day):
            return True
        polled = [
            product
            for product, window in self.rates.windows.items()
            if window.period_s < wait_s and self.in_window(product, day, now)
        ]
        for product in polled:
            spans = self._spans[product]
            current = [each for each in spans if (day - spans[each][1]).days <= RECENT_DAYS]
            if not current or any((product, each) not in listed for each in current):
                return True
        return not polled

    def looked(self, day: date, now: float) -> None:
        """Note that a day has been listed, and that its due files are in hand."""
        self._looked[day] = now
        self._plan([day], now)

    def was_missed(self, name: FileName) -> bool:
        """Whether a file is of a day that passed while nobody looked, and too old to catch up."""
        front, horizon = self._missed.get(name.product, (date.max, date.min))
        behind_days = (self._newest(name.product) - name.day).days
        return front < name.day < horizon and behind_days > self.rates.catch_up_days

    def may_have_missed(self, day: date) -> bool:
        """Whether `was_missed` may hold for a file of this day."""
        return any(front < day < horizon for front, horizon in self._missed.values())

    def checked(self, now: float, unfinished: set[date]) -> tuple[float, list[date]]:
        """A time by which each look that was due has been made, and the days excepted from that."""
        owed = unfinished | {day for day, due in self._due.items() if due == -math.inf}
        waiting = (due - 0.001 for day, due in self._due.items() if due <= now and day not in owed)
        return min(waiting, default=now), sorted(owed)

    def need(self, name: FileName, now: float) -> Need:
        """Judge the stream's copy of a file."""
        status = self._held.status(name)
        first, last = self._spans[name.product].get(name.satellite, (date.max, date.min))
        if status is None:
            if (name.day - last).days == 1:
                return Need.NEXT
            return Need.MISSING if first < name.day < last else Need.USUAL
        if name.day == last and may_grow(name, status.newest):
            return Need.NEXT
        if status.problem or any(offer.passed_over for offer in status.offers):
            return Need.BROKEN
        if self._held.is_lost(name):
            return Need.MISSING
        was_revised = status.taken > (status.first_whole or math.inf)
        if was_revised and now - status.taken < DAY:
            return Need.CHANGED
        for step in (-1, 1):
            beside = FileName(name.day + timedelta(step), name.product, name.satellite)
            if (other := self._held.status(beside)) and status.records < _SHORT * other.records:
                return Need.SHORT
        return Need.USUAL

    # When each day is next due

    def _plan(self, days: Iterable[date], now: float) -> None:
        """Work out when each of these days is next due, and drop it if it is not followed."""
        for day in days:
            names = self._files(day, now)
            due = min((self._due_at(name, day, now) for name in names), default=math.inf)
            if due < math.inf and day <= self._today:
                self._due[day] = due
            else:
                self._due.pop(day, None)
                self._looked.pop(day, None)

    def _files(self, day: date, now: float) -> Iterator[FileName]:
        """The followed files that a day may have.

        That of satellite "" stands for any new one, and in the window for all, as they are alike.
        """
        for product, spans in self._spans.items():
            alike = day >= self.first[product] and self.in_window(product, day, now)
            for satellite in ("",) if alike else ("", *spans):
                if self._is_followed(name := FileName(day, product, satellite), day):
                    yield name

    def _is_followed(self, name: FileName, day: date) -> bool:
        """Whether a file is followed.

        Before the first day, only the files that a backfill took from this archive are.
        """
        if day >= self.first[name.product]:
            return True
        status = self._held.status(name)
        return status is not None and status.source == self._label

    def _due_at(self, name: FileName, day: date, now: float) -> float:
        """When a file that is listed under `day` is next due.

        Its age counts as of the last look, so a day that leaves the window is read once more.
        """
        since = self._looked.get(day, self._resumed_at)
        if not since:
            return -math.inf
        product, age_days = name.product, (day_at(since) - day).days
        in_window = self.in_window(product, day, since) or self.in_window(product, day, now)
        if not (in_window or self.rates.history):
            return math.inf
        need = Need.USUAL if in_window else self.need(name, now)
        period = period_s(self.rates, product, age_days, in_window, need, self.late_s)
        is_wanting = need is not Need.USUAL and age_days <= RECENT_DAYS
        is_first_look = day not in self._looked
        if period <= self._round_s or (is_first_look and (in_window or is_wanting)):
            return since
        offset_s = zlib.crc32(day.isoformat().encode()) / 1000
        return ((since + offset_s) // period + 1) * period - offset_s
