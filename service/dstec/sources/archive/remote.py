"""An archive of the product as a source: which of its days are followed."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from datetime import date
from functools import partial

import structlog

from dstec.config.sources import RemoteSettings
from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName
from dstec.sources.archive.late import LateDays
from dstec.sources.archive.poller import Poller
from dstec.sources.archive.reader import Archive, open_archive
from dstec.sources.archive.sweep import Sweep, report_doubt, warn_of_no_files
from dstec.sources.archive.window import Window, missed_days, window, window_days
from dstec.sources.http.tree import label_of
from dstec.sources.source import SourceTracker, Take
from dstec.state.runners import SourceKind
from dstec.state.status import FileStatus

log = structlog.get_logger()

_FIRST_LOOK_S = 0.1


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
        self.health = SourceTracker.start(SourceKind.ARCHIVE, label_of(url), clock())
        self._poller: Poller[FileName] | None = None
        self._searched = False
        self._windows = {
            product: Window(
                window_days(settings, product),
                settings.poll if product == "NRT" else settings.fin_poll,
                partial(self.health.newest_day.get, product),
            )
            for product in settings.products
        }

    @property
    def busy(self) -> bool:
        if self._poller:
            return self._poller.busy or not self._searched
        return not self.health.polls

    async def run_once(self) -> None:
        statuses = await self._statuses()
        wanted = self._missed(statuses)
        for product, days in wanted.items():
            days.update(window(self._settings, product, self._clock()))
        async with self._open() as archive:
            sweep = Sweep(archive, self.health, self._clock)
            await _sweep(sweep, wanted)
            if not sweep.failed or self.health.last_success:
                late = LateDays(archive, self._settings, self._windows, statuses, self._clock)
                found = await late.look()
                for product, days in found.items():
                    days.update(self._windows[product].days(self._clock()))
                await _sweep(sweep, {each: found[each] - wanted[each] for each in found})
            sweep.conclude(sorted(set().union(*wanted.values())))
        self.health.polls += 1

    async def run(self) -> None:
        settings, statuses = self._settings, await self._statuses()
        async with self._open() as archive, asyncio.TaskGroup() as tasks:
            self._poller = poller = Poller(
                archive,
                self._windows,
                self.health,
                self._clock,
                poll_s=settings.poll,
                longest_sleep_days=settings.catch_up_days + settings.nrt_days,
            )
            for product, days in self._missed(statuses).items():
                poller.owe(product, days)
            tasks.create_task(poller.run())
            late = LateDays(archive, settings, self._windows, statuses, self._clock)
            await self._oversee(archive, poller, late)

    async def _oversee(self, archive: Archive, poller: Poller[FileName], late: LateDays) -> None:
        """What can be said only of the archive as a whole, once its days have been looked at."""
        health, warned = self.health, False
        while poller.busy:
            await asyncio.sleep(min(_FIRST_LOOK_S, self._settings.poll))
        while True:
            if health.last_success or archive.doubt():
                for product, days in (await late.look()).items():
                    poller.owe(product, days)
            report_doubt(health, archive.doubt(), self._clock())
            if not (warned or health.newest_day or health.failing or poller.busy):
                warn_of_no_files(health, archive.day_url(utc(self._clock()).date()))
                warned = True
            self._searched = True
            await asyncio.sleep(self._settings.poll)

    def _open(self) -> AbstractAsyncContextManager[Archive]:
        return open_archive(self._url, self._settings, self._take, self._clock, self.health)

    def _missed(self, statuses: list[FileStatus]) -> dict[str, set[date]]:
        now = self._clock()
        missed = {
            product: set(missed_days(self._settings, product, statuses, now))
            for product in self._settings.products
        }
        if days := set().union(*missed.values()):
            log.info("catching_up", source=self.health.label, days=len(days), since=min(days))
        return missed


async def _sweep(sweep: Sweep[FileName], wanted: dict[str, set[date]]) -> None:
    days = sorted(set().union(*wanted.values()))
    await sweep.take(days, lambda name: name.day in wanted[name.product])
