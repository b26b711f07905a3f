"""Keeping up with an archive whose newest day is older than the days that are usually polled."""

import time
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta

import structlog

from dstec.config.sources import RemoteSettings
from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName
from dstec.sources.archive.newest import candidate_days, newest_of
from dstec.sources.archive.reader import Archive, UnknownNamesError
from dstec.sources.archive.window import Window, days_between, window
from dstec.sources.http.client import FetchError
from dstec.state.status import FileStatus

log = structlog.get_logger()

_REQUESTS_A_POLL = 2  # What searching may cost, on average.
_MOST_ERRORS = 3


class LateDays:
    def __init__(
        self,
        archive: Archive,
        settings: RemoteSettings,
        windows: Mapping[str, Window],
        statuses: Iterable[FileStatus],
        clock: Callable[[], float],
    ) -> None:
        self._archive = archive
        self._health = archive.health
        self._settings = settings
        self._windows = windows
        self._clock = clock
        self._search_at = dict.fromkeys(windows, 0.0)
        self._front: dict[str, date] = {}  # The newest day of each product, at the last look.
        taken = sorted(each.name for each in statuses if each.source == archive.label)
        self._taken = {name.product: name.day for name in taken}

    async def look(self) -> dict[str, set[date]]:
        """Search where that is due. Gives the days that have come to be wanted, by product."""
        wanted = {}
        for product, days in self._windows.items():
            if not days.is_late(self._clock()):
                self._health.forget(_path_of(product), self._clock())
            elif time.monotonic() >= self._search_at[product]:
                await self._search(product)
            wanted[product] = self._advance(product)
        return wanted

    def _advance(self, product: str) -> set[date]:
        """The days up to the newest, from where it was before: an archive may leap ahead."""
        newest, before = self._health.newest_day.get(product), self._front.get(product)
        if newest is None or newest == before:
            return set()
        self._front[product] = newest
        horizon, now = newest - timedelta(self._settings.catch_up_days), self._clock()
        if before:
            return set(days_between(max(before, horizon), newest))
        if not self._windows[product].is_late(now):
            return set()
        lag_days = (utc(now).date() - newest).days
        label = self._health.label
        log.info("archive_late", source=label, product=product, newest=newest, lag_days=lag_days)
        taken = self._taken.get(product, newest)
        return set(days_between(taken if horizon <= taken <= newest else newest, newest))

    async def _search(self, product: str) -> None:
        archive, settings, errors = self._archive, self._settings, list[FetchError]()

        async def has_files(day: date) -> bool:
            try:
                return await archive.holds(day, product)
            except FetchError as error:
                # Old days may have had other names. That matters only if no day is understood.
                if not (isinstance(error, UnknownNamesError) and self._health.newest_day):
                    errors.append(error)
                if len(errors) == _MOST_ERRORS:
                    raise
                return False

        requests, found = archive.tree.http.requests, None
        known = self._health.newest_day.get(product)
        last = window(settings, product, self._clock())[0] - timedelta(1)
        try:
            # The last day that was taken is a sure foothold, which strides could step over.
            if known is None and (taken := self._taken.get(product)) and await has_files(taken):
                known = taken
            days = await candidate_days(archive.tree, last, known)
            one_by_one = settings.catch_up_days // archive.guesses_a_day
            found = await newest_of(days, has_files, one_by_one)
        except FetchError:
            pass
        if newest := found or known:
            self._health.saw(FileName(newest, product, ""))
        self._report(product, errors[0] if errors and not found else None)
        polls = (archive.tree.http.requests - requests) / _REQUESTS_A_POLL
        wait_s = max(polls * settings.poll, 0 if errors else self._windows[product].period_s)
        self._search_at[product] = time.monotonic() + wait_s

    def _report(self, product: str, error: FetchError | None) -> None:
        path = _path_of(product)
        if error is None:
            self._health.forget(path, self._clock())
        elif self._health.failed(path, str(error), self._clock()):
            log.warning("source_error", source=self._health.label, path=path, cause=str(error))


def _path_of(product: str) -> str:
    return f"the search for the newest {product} day"
