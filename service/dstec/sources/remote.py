"""An archive of the product as a source: which of its days are followed."""

import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from datetime import date
from functools import partial

import structlog

from dstec.config.sources import RemoteSettings
from dstec.product.names import FileName
from dstec.sources.archive import Archive, open_archive
from dstec.sources.poller import Poller
from dstec.sources.source import Health, Take
from dstec.sources.sweep import Sweep
from dstec.sources.tree import label_of
from dstec.sources.window import Window, missed_days, window_days
from dstec.state.status import FileStatus

log = structlog.get_logger()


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
        self._poller: Poller[FileName] | None = None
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
        return self._poller.busy if self._poller else not self.health.polls

    async def run_once(self) -> None:
        wanted = await self._missed()
        for product, days in wanted.items():
            days.update(self._windows[product].days(self._clock()))
        async with self._open() as archive:
            sweep = Sweep(archive, self.health, self._clock)
            await sweep.run(
                sorted(set().union(*wanted.values())),
                lambda name: name.day in wanted[name.product],
            )
        self.health.polls += 1

    async def run(self) -> None:
        settings, missed = self._settings, await self._missed()
        async with self._open() as archive:
            self._poller = Poller(
                archive,
                self._windows,
                self.health,
                self._clock,
                poll_s=settings.poll,
                longest_sleep_days=settings.catch_up_days + settings.nrt_days,
            )
            for product, days in missed.items():
                self._poller.owe(product, days)
            await self._poller.run()

    def _open(self) -> AbstractAsyncContextManager[Archive]:
        return open_archive(self._url, self._settings, self._take, self._clock, self.health)

    async def _missed(self) -> dict[str, set[date]]:
        statuses, now = await self._statuses(), self._clock()
        missed = {
            product: set(missed_days(self._settings, product, statuses, now))
            for product in self._settings.products
        }
        if days := set().union(*missed.values()):
            log.info("catching_up", source=self.health.label, days=len(days), since=min(days))
        return missed
