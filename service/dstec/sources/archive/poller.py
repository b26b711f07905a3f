"""Following a tree of days. Each day and each file has its own task, so none waits for another."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import date
from typing import Generic

import structlog
from yarl import URL

from dstec.backoff import Backoff, jittered, sleep_or_wake
from dstec.parsing.gpstime import utc
from dstec.sources.archive.window import Window, days_between
from dstec.sources.http.tree import N, Reader, Seen
from dstec.sources.source import Lanes, NotTakenError, SourceTracker

log = structlog.get_logger()

_LONGEST_BACKOFF_POLLS = 5
_SETTLE_S = 1.0
_EMPTY_LOOKS = 3


class Poller(Generic[N]):
    """`windows` says which days of each product to follow. `longest_sleep_days` bounds how many
    days are made up for after the machine has been suspended."""

    def __init__(
        self,
        reader: Reader[N],
        windows: Mapping[str, Window],
        health: SourceTracker,
        clock: Callable[[], float],
        *,
        poll_s: float,
        longest_sleep_days: int,
    ) -> None:
        self._reader = reader
        self._windows = windows
        self._health = health
        self._clock = clock
        self._poll_s = poll_s
        self._longest_sleep_days = longest_sleep_days
        # The backlog's lane is narrow, so that it can never hold every connection.
        self._lanes = Lanes(urgent=4, backlog=2)
        self._old_listings = asyncio.Semaphore(1)
        # A day stays owed, however old it gets, until it has been read after leaving the window.
        self._owed: dict[str, set[date]] = {product: set() for product in windows}
        self._days: dict[date, asyncio.Event] = {}  # Each wakes the task that follows its day.
        self._wake = asyncio.Event()
        self._unread: set[str] = set()

    @property
    def busy(self) -> bool:
        return not self._health.polls or bool(self._unread)

    def owe(self, product: str, days: set[date]) -> None:
        """Have these days read at least once."""
        for day in days - self._owed[product]:
            self._owed[product].add(day)
            self._unread.add(str(self._reader.day_url(day)))
            self._days.get(day, self._wake).set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            today = utc(self._clock()).date()
            while True:
                before, today = today, utc(self._clock()).date()
                slept = days_between(before, today)[-self._longest_sleep_days - 1 :]
                for product, window in self._windows.items():
                    self.owe(product, {*slept, *window.days(self._clock())})
                self._wake.clear()
                owed = set().union(*self._owed.values())
                for day in sorted(owed - self._days.keys(), reverse=True):
                    self._days[day] = asyncio.Event()
                    tasks.create_task(self._follow_day(day))
                self._health.polls += 1
                await sleep_or_wake(self._poll_s, self._wake)

    async def _follow_day(self, day: date) -> None:
        path = str(self._reader.day_url(day))
        # A signed link's query may change with each listing, so a file is known without it.
        following: dict[str, asyncio.Task[None]] = {}
        links: dict[str, URL] = {}
        backoff, empty_looks = self._backoff(), 0
        async with asyncio.TaskGroup() as tasks:
            while products := [product for product, days in self._owed.items() if day in days]:
                leaving = [each for each in products if not self._in_window(each, day)]
                try:
                    listed = await self._list(day)
                except NotTakenError as error:
                    await self._back_off(path, error, backoff)
                    continue
                # Names may be mere guesses. Fetching them shows whether the source works.
                (self._health.forget if listed else self._health.worked)(path, self._clock())
                backoff.failures = 0
                places = {str(url.with_query(None)): (name, url) for name, url in listed}
                for place, (name, url) in places.items():
                    links[place] = url
                    # A late archive's window can come to cover a file that has had its last look.
                    resumed = place in following and following[place].done()
                    resumed = resumed and self._in_window(name.product, name.day)
                    if name.product in products and (place not in following or resumed):
                        self._unread.add(place)
                        following[place] = tasks.create_task(self._follow(name, place, links))
                self._unread.discard(path)
                for place in following.keys() - places.keys():
                    if self._health.is_failing(place):
                        following.pop(place).cancel()  # A broken file that has been taken away.
                # One empty answer may be the server's passing fault.
                empty_looks = empty_looks + 1 if leaving and not listed else 0
                if 0 < empty_looks < _EMPTY_LOOKS:
                    leaving = []
                for product in leaving:
                    self._owed[product].discard(day)
                if len(leaving) < len(products):
                    await sleep_or_wake(min(map(self._period_s, products)), self._days[day])
            del self._days[day]

    async def _list(self, day: date) -> list[tuple[N, URL]]:
        if self._in_window("NRT", day):
            return await self._reader.list_day(day)
        async with self._old_listings:
            return await self._reader.list_day(day)

    async def _follow(self, name: N, path: str, links: Mapping[str, URL]) -> None:
        seen, backoff = Seen(), self._backoff()
        try:
            while True:
                last_look = not self._in_window(name.product, name.day)
                was_pending = seen.pending
                try:
                    async with self._lanes.of(name, self._clock()):
                        await self._reader.poll_file(name, links[path], seen)
                except NotTakenError as error:
                    await self._back_off(path, error, backoff)
                    continue
                doubted = self._reader.doubt()
                (self._health.forget if doubted else self._health.worked)(path, self._clock())
                self._unread.discard(path)
                backoff.failures = 0
                if seen.pending and not was_pending:
                    await asyncio.sleep(min(_SETTLE_S, self._poll_s))
                elif last_look:
                    return
                else:
                    await asyncio.sleep(self._period_s(name.product))
        finally:
            self._health.forget(path, self._clock())
            self._unread.discard(path)

    async def _back_off(self, path: str, error: NotTakenError, backoff: Backoff) -> None:
        self._unread.discard(path)
        wait_s = backoff.next_s()
        news = self._health.failed(path, str(error), self._clock(), error.code)
        (log.warning if news else log.debug)(
            "source_error",
            source=self._health.label,
            path=path,
            cause=str(error),
            retry_in_s=round(wait_s, 1),
        )
        await asyncio.sleep(wait_s)

    def _backoff(self) -> Backoff:
        return Backoff(self._poll_s, self._poll_s * _LONGEST_BACKOFF_POLLS)

    def _period_s(self, product: str) -> float:
        return jittered(self._windows[product].period_s)

    def _in_window(self, product: str, day: date) -> bool:
        return product in self._windows and day in self._windows[product].days(self._clock())
