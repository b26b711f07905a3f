"""Which days to look at. No I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date, timedelta

from dstec.config.sources import RemoteSettings
from dstec.parsing import gpstime
from dstec.state.status import FileStatus

_AHEAD = timedelta(3)  # How far past a late archive's newest day its next one is polled for.


def days_between(first: date, last: date) -> list[date]:
    return [first + timedelta(offset) for offset in range((last - first).days + 1)]


class Window:
    """The days of one product that are polled: today and `days_back` before it.

    While the archive's newest day is older than that, the days around it are polled as well.
    They move on as the archive does, and never back.
    """

    def __init__(
        self, days_back: int, period_s: float, newest: Callable[[], date | None] = lambda: None
    ) -> None:
        self.period_s = period_s
        self._back = timedelta(days_back)
        self._newest = newest
        self._first: date | None = None

    def is_late(self, now: float) -> bool:
        """Whether nothing is known to be in the usual days."""
        return (self._newest() or date.min) < gpstime.utc(now).date() - self._back

    def days(self, now: float) -> list[date]:
        today, newest = gpstime.utc(now).date(), self._newest()
        usual = days_between(today - self._back, today)
        if newest is None:
            return usual
        if not self.is_late(now):
            self._first = usual[0]
            return usual
        self._first = min(newest, max(self._first or newest, newest - self._back))
        return days_between(self._first, min(newest + _AHEAD, usual[0] - timedelta(1))) + usual


def window_days(settings: RemoteSettings, product: str) -> int:
    return settings.nrt_days if product == "NRT" else settings.fin_days


def window(settings: RemoteSettings, product: str, now: float) -> list[date]:
    today = gpstime.utc(now).date()
    return days_between(today - timedelta(window_days(settings, product)), today)


def missed_days(
    settings: RemoteSettings, product: str, statuses: Iterable[FileStatus], now: float
) -> list[date]:
    """The days before the window that may have changed while no daemon was looking.

    It follows from the checkpoints alone, so a catch-up that is cut short is taken up again.
    """
    before_window = window(settings, product, now)[0] - timedelta(1)
    horizon = before_window - timedelta(settings.catch_up_days - 1)
    whole: defaultdict[date, set[str]] = defaultdict(set)
    first = None
    for status in statuses:
        name = status.name
        # A backfill of long ago is no sign that anyone has been following the archive.
        if name.product == product and (status.live or name.day >= horizon):
            first = min(first or name.day, name.day)
            if status.taken >= name.end_unix_s and status.problem is None:
                whole[name.day].add(name.satellite)
    if first is None:
        return []
    missed: set[date] = set()
    expected: set[str] = set()
    for day in days_between(first, before_window + timedelta(1)):
        expected |= whole[day]
        if not whole[day] or whole[day] != expected:
            # When the looking stopped, the days before this one were still being followed.
            missed.update(days_between(day - timedelta(settings.nrt_days + 1), day))
        if day < horizon and whole[day]:
            expected = set(whole[day])
    return sorted(day for day in missed if max(horizon, first) <= day <= before_window)
