"""Which days of an archive are followed, and when each is due to be polled. No I/O or clock.

A day's age alone sets its rate. There are three bands:

    the window          today and a few days before it, at the product's own period
    the last 90 days    a change is taken within six fin_polls
    older days          within a week

Outside the window, a day with the period P is due whenever the time passes a multiple of P, shifted
by an offset of its own. So the requests are spread evenly, and one stored time tells a new process
which days are overdue.
"""

import math
import zlib
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import NamedTuple, Self

from dstec.config import DAY, HOUR, RemoteSettings
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress

_RECENT_DAYS = 90
_RECENT_FIN_POLLS = 6
_OLD_FIN_POLLS = 7 * 24  # A week at the default rate. No bound is ever longer than a week.
_AHEAD_DAYS = 3  # How far past a late archive's newest day the window reaches.
_UNIX_DAY = date(1970, 1, 1).toordinal()

ProductDay = tuple[date, str]  # The files of one product on one day, which are polled together.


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

    def history_period_s(self, age_days: int = 0) -> float:
        """How often a day outside the window is polled.

        It is half of the band's bound. The other half lets a poll be late, as a cron job's is.
        """
        fin_polls = _RECENT_FIN_POLLS if age_days <= _RECENT_DAYS else _OLD_FIN_POLLS
        return min(fin_polls * self.fin_poll_s, 7 * DAY) / 2


def days_between(first: date, last: date) -> list[date]:
    return [first + timedelta(offset) for offset in range((last - first).days + 1)]


def day_at(unix_s: float) -> date:
    return date.fromordinal(_UNIX_DAY + int(unix_s // DAY))


class _Wait(NamedTuple):
    """A day rests between these two times. Before them, the clock has been put back."""

    polled_at: float
    due_at: float


_OWED = _Wait(-math.inf, -math.inf)  # It is due whatever the time.


class Schedule:
    """When each followed day of one archive is next due. It is told of each poll."""

    def __init__(self, rates: Rates, label: str) -> None:
        self.rates = rates
        self._label = label
        self.first: dict[str, date] = {}  # The first day that is followed, by product.
        self.newest = dict.fromkeys(rates.windows, date.min)  # That the archive is known to have.
        # Days of a long stop that are too old to catch up on, until their files have been noted.
        self.missed: set[ProductDay] = set()
        self._waits: dict[ProductDay, _Wait] = {}
        self._window: set[ProductDay] = set()
        self._today = date.min

    # Which days are followed

    def resume(self, progress: Progress, statuses: list[FileStatus], now: float) -> None:
        """Start afresh from the stored progress, or else from the files that the stream holds."""
        self._today, self._waits, self._window, self.missed = day_at(now), {}, set(), set()
        checked = progress.checked or math.inf
        # A file that was named for the future when it was taken says nothing of the date.
        statuses = [it for it in statuses if it.name.start_unix_s < (it.taken or now) + DAY]
        # A clock that is behind this archive's files is wrong, so their newest day stands in.
        own_days = (each.name.day for each in statuses if each.source == self._label)
        today = max([self._today, *own_days])
        for product, window in self.rates.windows.items():
            start = today - timedelta(window.days_back)
            horizon = start - timedelta(self.rates.catch_up_days)
            held = [each for each in statuses if each.name.product == product]
            own = [each.name.day for each in held if each.source == self._label]
            followed = self._days_followed(held, horizon, today)
            self.first[product] = progress.first.get(product) or min([start, *followed])
            self.newest[product] = progress.newest.get(product) or max(own, default=date.min)
            days = {*days_between(self.first[product], self._today), *own}
            # Replicas' clocks differ a little. A later time than that proves nothing.
            is_checked = product in progress.first and checked < now + HOUR
            for day in days:
                wait = self._wait_after((day, product), min(checked, now)) if is_checked else _OWED
                self._waits[day, product] = wait
            # The newest day from before the stop may have been incomplete.
            stopped_on = progress.newest.get(product) or max(followed, default=start)
            self._owe(product, days & {*progress.owed, stopped_on})
            passed = days_between(max(stopped_on, self.first[product]), horizon)[1:-1]
            self.missed.update((day, product) for day in passed)
        self.update([], now)

    def _days_followed(self, held: list[FileStatus], horizon: date, today: date) -> list[date]:
        """The days of those files that show which days were followed, if no progress is stored.

        A backfill of long ago does not count. Nor is a new mirror asked for years of files that
        came from elsewhere: of those before the horizon, only the newest counts.
        """
        held = [each for each in held if each.name.day <= today]
        reach_s = (today - horizon).days * DAY
        own = [
            each.name.day
            for each in held
            if each.source == self._label
            and (each.live or each.taken - each.name.end_unix_s < reach_s)
        ]
        others = [each.name.day for each in held if each.live or each.name.day >= horizon]
        return [*own, *(day for day in others if day >= horizon), *sorted(others)[-1:]]

    def choose(self, days: list[date]) -> None:
        """Make these days due, and no others. A backfill calls this in place of `resume`."""
        self.first, self._today = dict.fromkeys(self.rates.windows, days[0]), days[-1]
        self._waits = {(day, product): _OWED for day in days for product in self.rates.windows}

    def update(self, changed: list[FileStatus], now: float) -> None:
        """Move the window to the present, and follow the files that a backfill has taken."""
        next_day, self._today = self._today + timedelta(1), day_at(now)
        # A clock that is behind the archive's own files must not make more days followed.
        is_behind = self._today < max(self.newest.values())
        for product, window in self.rates.windows.items():
            self._owe(product, days_between(max(next_day, self.first[product]), self._today))
            if not is_behind:
                start = self._today - timedelta(window.days_back)
                self.first[product] = min(self.first[product], start)
        before = self._window
        self._window = {(day, it) for it in self.rates.windows for day in self._window_of(it)}
        self._waits.update(dict.fromkeys(self._window - before, _OWED))
        for status in changed:
            key = status.name.day, status.name.product
            if status.source == self._label and key[1] in self.first and key not in self._waits:
                self._waits[key] = self._wait_after(key, now)

    def _window_of(self, product: str) -> list[date]:
        """The days of a product's window, with those around the newest day of a late archive."""
        back, newest = timedelta(self.rates.windows[product].days_back), self.newest[product]
        days = days_between(self._today - back, self._today)
        if self.is_late(product) and newest >= self.first[product]:
            days += days_between(newest - back, newest + timedelta(_AHEAD_DAYS))
        return [day for day in days if self.first[product] <= day <= self._today]

    def in_window(self, day: date, product: str | None = None) -> bool:
        """Whether a day is in the window of this product, or else of any."""
        products = [product] if product else self.rates.windows
        return any((day, each) in self._window for each in products)

    def is_late(self, product: str) -> bool:
        """Whether the archive has no known file in the product's usual window."""
        lag_days = (self._today - self.newest[product]).days
        return self.rates.history and lag_days > self.rates.windows[product].days_back

    def is_followed(self, name: FileName, day: date, status: FileStatus | None) -> bool:
        """Whether a file listed under `day` is followed. Before the first day, backfills are."""
        is_backfilled = status is not None and status.source == self._label
        return day >= self.first[name.product] or is_backfilled

    def saw(self, name: FileName) -> None:
        """Note that the archive has a file. If its newest day has leapt, those between are due."""
        product, known = name.product, self.newest[name.product]
        if name.day > known >= self.first[product]:
            self._owe(product, days_between(known, name.day)[1:-1])
        if name.day >= self.first[product]:
            self.newest[product] = max(name.day, known)

    def follow_from(self, name: FileName, now: float) -> None:
        """Follow a late archive from its newest file, which a search has found."""
        product = name.product
        for day in days_between(name.day, self.first[product]):
            self._waits.setdefault((day, product), self._wait_after((day, product), now))
        self.first[product] = min(self.first[product], name.day)
        self.saw(name)

    def limit_catch_up(self) -> None:
        """Settle which days were missed, once the archive's newest days are known.

        A late archive is caught up from its own newest day.
        """
        limit = self.rates.catch_up_days
        self.missed = {(day, it) for day, it in self.missed if (self.newest[it] - day).days > limit}
        self._waits.update(dict.fromkeys(self.missed, _OWED))

    # When each is due

    def due(self, now: float) -> list[ProductDay]:
        """The days that are due, oldest first."""
        due = (key for key, (since, until) in self._waits.items() if not since <= now < until)
        return sorted(key for key in due if key[0] <= self._today)

    def due_products(self, day: date, now: float) -> set[str]:
        """The products that are due on one day."""
        waits = {it: self._waits.get((day, it)) for it in self.rates.windows if day <= self._today}
        return {it for it, wait in waits.items() if wait and not wait[0] <= now < wait[1]}

    def is_overdue(self, key: ProductDay, now: float) -> bool:
        """Whether a day is owed a poll or has missed some, so that it may well have new files."""
        return now - self._waits[key].due_at > 2 * self.period_s(key, now)

    def period_s(self, key: ProductDay, now: float) -> float:
        """How often a day is polled, by its band."""
        day, product = key
        window, age_days = self.rates.windows[product], (day_at(now) - day).days
        period_s = self.rates.history_period_s(age_days)
        in_window = age_days <= window.days_back or key in self._window
        return min(window.period_s, period_s) if in_window else period_s

    def shortest_period_s(self, day: date, now: float) -> float:
        return min(self.period_s((day, product), now) for product in self.rates.windows)

    def polled(self, key: ProductDay, now: float) -> None:
        """Note that a day has been listed, and that its files are being fetched."""
        if self.rates.history or key in self._window:
            self._waits[key] = self._wait_after(key, now)
        else:
            self._waits.pop(key, None)

    def poll_again(self, name: FileName) -> None:
        """Make a file's day due at once, if it is followed."""
        if (name.day, name.product) in self._waits:
            self._owe(name.product, [name.day])

    def checked(self, now: float, unfinished: set[date]) -> tuple[float, list[date]]:
        """A time by which each poll that was due has been made, and the days excepted from that."""
        due = {key: self._waits[key] for key in self.due(now)}
        owed = unfinished | {day for (day, _), wait in due.items() if wait is _OWED}
        waiting = (wait.due_at - 0.001 for (day, _), wait in due.items() if day not in owed)
        return min([now, *waiting]), sorted(owed)

    def _owe(self, product: str, days: Iterable[date]) -> None:
        self._waits.update(((day, product), _OWED) for day in days)

    def _wait_after(self, key: ProductDay, polled_at: float) -> _Wait:
        """Plan the next poll by the band of the last, so that no change of band delays it.

        The days of a window are due together, so that a batch of them is taken in order.
        """
        period_s = self.period_s(key, polled_at)
        if period_s <= self.rates.round_s:
            return _Wait(polled_at, polled_at)
        offset_s = 0 if key in self._window else zlib.crc32(key[0].isoformat().encode()) / 1000
        return _Wait(polled_at, ((polled_at + offset_s) // period_s + 1) * period_s - offset_s)
