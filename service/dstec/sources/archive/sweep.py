"""One pass over some days of an archive, for `run --once` and for a backfill."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from datetime import date
from functools import partial
from typing import Generic, TypeVar

import structlog
from yarl import URL

from dstec.backoff import Backoff
from dstec.sources.http.tree import N, Reader, Seen
from dstec.sources.source import NotTakenError, SourceTracker

log = structlog.get_logger()

_TRIES = 4
_FILES_AT_ONCE = 3
_GIVE_UP_AFTER = 4  # Days in a row whose listing fails. The server is down, not unlucky.

T = TypeVar("T")


def report_doubt(health: SourceTracker, doubt: str | None, now: float) -> bool:
    """A reader's doubt is a failure of the source as a whole. True if there is one."""
    if doubt is None:
        health.forget(health.label, now)
    elif health.failed(health.label, doubt, now):
        log.warning("source_error", source=health.label, path=health.label, cause=doubt)
    return doubt is not None


def warn_of_no_files(health: SourceTracker, tried: URL) -> None:
    """One missing day is normal. With all missing, the address is probably wrong."""
    hint = "the address must be that of the folder which holds the years"
    log.warning("no_files_found", source=health.label, tried=str(tried), hint=hint)


class Sweep(Generic[N]):
    def __init__(
        self, archive: Reader[N], health: SourceTracker, clock: Callable[[], float]
    ) -> None:
        self._archive = archive
        self._health = health
        self._clock = clock
        self._found = False
        self.failed: set[date] = set()

    async def run(
        self,
        days: Sequence[date],
        wanted: Callable[[N], bool],
        on_day: Callable[[date], None] = lambda day: None,
    ) -> None:
        await self.take(days, wanted, on_day)
        self.conclude(days)

    async def take(
        self,
        days: Sequence[date],
        wanted: Callable[[N], bool],
        on_day: Callable[[date], None] = lambda day: None,
    ) -> None:
        """Days are begun in order, and files are fetched no faster than they are committed."""
        room = asyncio.Semaphore(_FILES_AT_ONCE)
        failures = 0
        async with asyncio.TaskGroup() as tasks:
            for index, day in enumerate(days):
                if failures == _GIVE_UP_AFTER:
                    self.failed.update(days[index:])
                    break
                listing = partial(self._archive.list_day, day)
                listed = await self._with_retries(day, self._archive.day_url(day), listing)
                failures = failures + 1 if listed is None else 0
                for name, url in listed or ():
                    if wanted(name):
                        await room.acquire()
                        task = tasks.create_task(self._take(day, name, url))
                        task.add_done_callback(lambda _: room.release())
                on_day(day)

    def conclude(self, days: Sequence[date]) -> None:
        """Say so if the days that seemed empty cannot be believed, or if all were empty."""
        if report_doubt(self._health, self._archive.doubt(), self._clock()):
            self.failed.update(days)
        elif days and not self._health.failing and not self._found:
            warn_of_no_files(self._health, self._archive.day_url(days[-1]))

    async def _take(self, day: date, name: N, url: URL) -> None:
        poll = partial(self._archive.poll_file, name, url, Seen())
        for _ in range(_TRIES):
            outcome = await self._with_retries(day, url, poll)
            self._found |= outcome is not None
            if outcome != "pending":
                return

    async def _with_retries(
        self, day: date, url: URL, request: Callable[[], Awaitable[T]]
    ) -> T | None:
        backoff = Backoff(0.3, 5)
        while True:
            try:
                result = await request()
            except NotTakenError as error:
                if self._health.failed(str(url), str(error), self._clock(), error.code):
                    label = self._health.label
                    log.warning("source_error", source=label, path=str(url), cause=str(error))
                if backoff.failures + 1 == _TRIES:
                    self.failed.add(day)
                    return None
                await asyncio.sleep(backoff.next_s())
            else:
                # A list of names may be mere guesses, and an absence may be in doubt.
                unproven = (isinstance(result, list) and result) or self._archive.doubt()
                (self._health.forget if unproven else self._health.worked)(str(url), self._clock())
                return result
