"""Following an archive. Each day and each file has its own task, so none waits for another."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from datetime import date

import structlog
from yarl import URL

from dstec.backoff import Backoff, jittered
from dstec.config.sources import RemoteSettings
from dstec.product.gpstime import utc
from dstec.product.names import FileName
from dstec.sources.archive import Archive, Listed, Seen, label_of, open_archive
from dstec.sources.source import Health, Lanes, NotTakenError, Take
from dstec.sources.sweep import Sweep
from dstec.sources.window import days_between, missed_days, window
from dstec.state.status import FileStatus

log = structlog.get_logger()

_LONGEST_BACKOFF_POLLS = 5
_SETTLE_S = 1.0
_EMPTY_LOOKS = 3


class RemoteDirectory:
    def __init__(
        self,
        url: str,
        settings: RemoteSettings,
        take: Take,
        statuses: Callable[[], Awaitable[list[FileStatus]]],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._url = url
        self._settings = settings
        self._take = take
        self._statuses = statuses
        self._clock = clock
        self.health = Health(label_of(url), clock())
        # The backlog's lane is narrow, so that it can never hold every connection.
        self._lanes = Lanes(urgent=4, backlog=2)
        self._old_listings = asyncio.Semaphore(1)
        self._days: set[date] = set()
        self._unread: set[str] = set()

    @property
    def busy(self) -> bool:
        return not self.health.polls or bool(self._unread)

    async def run_once(self) -> None:
        wanted = await self._missed()
        for product, days in wanted.items():
            days.update(window(self._settings, product, self._clock()))
        async with open_archive(self._url, self._settings, self._take, self._clock) as archive:
            sweep = Sweep(archive, self.health, self._clock)
            await sweep.run(
                sorted(set().union(*wanted.values())),
                lambda name: name.day in wanted[name.product],
            )
        self.health.polls += 1

    async def run(self) -> None:
        settings = self._settings
        # A day stays owed, however old it gets, until it has been read after leaving the window.
        owed = await self._missed()
        async with (
            open_archive(self._url, settings, self._take, self._clock) as archive,
            asyncio.TaskGroup() as tasks,
        ):
            today = utc(self._clock()).date()
            while True:
                # After a suspend, the days slept through are owed as well.
                before, today = today, utc(self._clock()).date()
                slept = days_between(before, today)[
                    -settings.catch_up_days - settings.nrt_days - 1 :
                ]
                for product, days in owed.items():
                    days.update(slept, window(settings, product, self._clock()))
                for day in sorted(set().union(*owed.values()) - self._days, reverse=True):
                    self._days.add(day)
                    self._unread.add(str(archive.day_url(day)))
                    tasks.create_task(self._follow_day(archive, day, owed))
                self.health.polls += 1
                await asyncio.sleep(settings.poll)
                if not self.busy and not self.health.failure:
                    archive.warn_if_empty(today)

    async def _missed(self) -> dict[str, set[date]]:
        statuses, now = await self._statuses(), self._clock()
        missed = {
            product: set(missed_days(self._settings, product, statuses, now))
            for product in self._settings.products
        }
        if days := set().union(*missed.values()):
            log.info("catching_up", source=self.health.label, days=len(days), since=min(days))
        return missed

    async def _follow_day(self, archive: Archive, day: date, owed: dict[str, set[date]]) -> None:
        path = str(archive.day_url(day))
        following: dict[URL, asyncio.Task[None]] = {}
        backoff, empty_looks = self._backoff(), 0
        async with asyncio.TaskGroup() as tasks:
            while products := [product for product, days in owed.items() if day in days]:
                leaving = [each for each in products if not self._in_window(each, day)]
                try:
                    listed = await self._list(archive, day)
                except NotTakenError as error:
                    await self._back_off(path, error, backoff)
                    continue
                self.health.worked(path, self._clock())
                backoff.failures = 0
                for name, url in listed:
                    if name.product in products and url not in following:
                        self._unread.add(str(url))
                        following[url] = tasks.create_task(self._follow(archive, name, url))
                self._unread.discard(path)
                for url in following.keys() - {url for _, url in listed}:
                    if self.health.is_failing(str(url)):
                        following.pop(url).cancel()  # A broken file that has been taken away.
                # One empty answer may be the server's passing fault.
                empty_looks = empty_looks + 1 if leaving and not listed else 0
                if 0 < empty_looks < _EMPTY_LOOKS:
                    leaving = []
                for product in leaving:
                    owed[product].discard(day)
                if len(leaving) < len(products):
                    await asyncio.sleep(self._period_s("NRT" if "NRT" in products else "FIN"))
        self._days.discard(day)

    async def _list(self, archive: Archive, day: date) -> Listed:
        if self._in_window("NRT", day):
            return await archive.list_day(day)
        async with self._old_listings:
            return await archive.list_day(day)

    async def _follow(self, archive: Archive, name: FileName, url: URL) -> None:
        path, seen, backoff = str(url), Seen(), self._backoff()
        try:
            while True:
                last_look = not self._in_window(name.product, name.day)
                was_pending = seen.pending
                try:
                    async with self._lanes.of(name, self._clock()):
                        await archive.poll_file(name, url, seen)
                except NotTakenError as error:
                    await self._back_off(path, error, backoff)
                    continue
                self.health.worked(path, self._clock())
                self._unread.discard(path)
                backoff.failures = 0
                if seen.pending and not was_pending:
                    await asyncio.sleep(min(_SETTLE_S, self._settings.poll))
                elif last_look:
                    return
                else:
                    await asyncio.sleep(self._period_s(name.product))
        finally:
            self.health.worked(path, self._clock())
            self._unread.discard(path)

    async def _back_off(self, path: str, error: NotTakenError, backoff: Backoff) -> None:
        self._unread.discard(path)
        wait_s = backoff.next_s()
        news = self.health.failed(path, str(error), self._clock())
        (log.warning if news else log.debug)(
            "source_error",
            source=self.health.label,
            path=path,
            cause=str(error),
            retry_in_s=round(wait_s, 1),
        )
        await asyncio.sleep(wait_s)

    def _backoff(self) -> Backoff:
        poll_s = self._settings.poll
        return Backoff(poll_s, poll_s * _LONGEST_BACKOFF_POLLS)

    def _period_s(self, product: str) -> float:
        return jittered(self._settings.poll if product == "NRT" else self._settings.fin_poll)

    def _in_window(self, product: str, day: date) -> bool:
        return day >= window(self._settings, product, self._clock())[0]
