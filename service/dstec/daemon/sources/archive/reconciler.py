"""The one loop that compares what an archive lists with what the stream holds.

Each round asks `schedule.py` which days are due, and has `looks.py` read them. The archive and the
stream are behind the protocols of `sides.py`, and all waiting is by the event loop's time, so the
loop runs as well on a virtual clock.
"""

import asyncio
from collections.abc import Callable
from datetime import date, timedelta

import structlog

from dstec.base.retry import jittered
from dstec.daemon.sources.archive.looks import Looks, loop_time
from dstec.daemon.sources.archive.schedule import Rates, Schedule, day_at, days_between
from dstec.daemon.sources.archive.sides import Holdings, ListedFile, Remote
from dstec.daemon.sources.source import NotTakenError, SourceTracker, Take
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress

log = structlog.get_logger()

_SEARCH_REQUESTS_A_ROUND = 2
_SAVE_EVERY_S = 600


class Reconciler:
    """Follows one archive. It is used once, by `run`, `run_once` or `take_days`."""

    def __init__(
        self,
        remote: Remote,
        holdings: Holdings,
        take: Take,
        rates: Rates,
        health: SourceTracker,
        clock: Callable[[], float],
    ) -> None:
        self._remote = remote
        self._holdings = holdings
        self._rates = rates
        self._health = health
        self._clock = clock
        self._schedule = Schedule(rates, health.label, holdings, health.newest_day)
        self._looks = Looks(remote, holdings, take, self._schedule, health, clock, self._look_ended)
        self._workers = self._looks.workers
        self._this_round: set[date] = set()  # The days that it has queued.
        self._saved_at = 0.0
        self._search_at = dict.fromkeys(rates.windows if rates.history else (), 0.0)
        self._searching = False
        self._located = False  # The archive has answered, and its newest days have been sought.

    @property
    def busy(self) -> bool:
        """Whether files may be there that have not been taken yet."""
        locating = self._searching and not self._located
        return not self._health.polls or bool(self._looks.unread()) or locating

    async def run(self) -> None:
        """Follow the archive for ever."""
        await self._resume()
        async with self._workers.running():
            while True:
                self._this_round.clear()
                if self._health.polls:
                    self._queue_search()
                await self._queue_due_days()
                self._health.polls += 1
                await self._save()
                await asyncio.sleep(jittered(self._rates.round_s))

    async def run_once(self) -> None:
        """Make each look that has come due since the last run, as a cron job must."""
        self._looks.mode = "once"
        await self._resume()
        async with self._workers.running():
            await self._queue_due_days()
            await self._workers.idle.wait()
            await self._search()
            while await self._queue_due_days():  # Each day that is taken may make the next due.
                await self._workers.idle.wait()
        await self._save()
        self._health.polls += 1

    async def take_days(
        self, days: list[date], on_file: Callable[[ListedFile], None], compare: bool
    ) -> list[date]:
        """Offer each file of these days, and give the days that could not be fully fetched.

        `on_file` is told of each file that is there. To `compare`, only those that the stream has
        and that may have changed are offered, and nothing is stored.
        """
        self._looks.mode, self._looks.on_file = "compare" if compare else "backfill", on_file
        await self._holdings.refresh()
        self._schedule.choose(days)
        async with self._workers.running():
            for day in days:
                self._looks.begin(day, self._clock())
            await self._workers.idle.wait()
        if self._report_doubt(days[-1]):
            return days
        fetched = self._looks.read - self._looks.failing()
        return [day for day in days if day not in fetched]

    async def _resume(self) -> None:
        """Set the schedule going from what the stream holds."""
        statuses = await self._holdings.refresh()
        self._looks.progress = await self._holdings.progress()
        schedule, now = self._schedule, self._clock()
        self._looks.owed_before = set(self._looks.progress.owed)
        if self._looks.mode == "once" and self._looks.progress.checked:
            schedule.late_s = max(schedule.late_s, now - self._looks.progress.checked)
        schedule.resume(self._looks.progress, statuses, now)
        if days := [day for day in schedule.due(now) if not schedule.is_polled(day, now)]:
            log.info("catching_up", source=self._health.label, days=len(days), since=days[0])

    # A round

    async def _update_schedule(self) -> None:
        changed = await self._holdings.refresh()
        self._schedule.update(changed, self._clock())

    async def _queue_due_days(self) -> bool:
        """Queue each day that is due, at most once a round. False if there was none."""
        await self._update_schedule()
        schedule, now, queued = self._schedule, self._clock(), False
        for day in sorted({*schedule.due(now), *self._looks.failing()} - self._this_round):
            # The archive's newest day decides what is too old to catch up on.
            must_wait = not self._located and schedule.may_have_missed(day)
            if not must_wait and self._looks.can_begin(day, now):
                self._looks.begin(day, now)
                self._this_round.add(day)
                queued = True
        return queued

    # The archive as a whole

    def _look_ended(self) -> None:
        """A daemon's first search need not wait for the next round."""
        if self._looks.mode == "daemon" and not self._located and self._has_answered():
            self._queue_search()

    def _queue_search(self) -> None:
        """Queue `_search`, unless days are still being read for the first time."""
        if not (self._searching or self._looks.unread()):
            self._searching = True
            self._workers.add("window", self._search)

    async def _search(self) -> None:
        """Seek the newest day of each product that is late, and judge the archive as a whole."""
        health, was_located = self._health, self._located
        if self._has_answered():
            for product, search_at in self._search_at.items():
                if not self._schedule.is_late(product, self._clock()):
                    health.forget(_search_path(product), self._clock())
                elif loop_time() >= search_at:
                    await self._find_newest(product)
            self._located = True
        self._report_doubt(day_at(self._clock()), warn=not was_located and self._located)
        if self._looks.mode == "daemon" and self._located and not was_located:
            await self._queue_due_days()
        self._searching = False

    def _has_answered(self) -> bool:
        return bool(self._health.last_success or self._remote.doubt())

    async def _find_newest(self, product: str) -> None:
        health, window, now = self._health, self._rates.windows[product], self._clock()
        before, last = health.newest_day.get(product), day_at(now) - timedelta(window.days_back + 1)
        await self._update_schedule()
        found = await self._remote.find_newest(product, last, before)
        newest = found.newest or before
        # Another product's window may have shown it, before this product followed that day.
        if newest and (found.newest or newest < self._schedule.first[product]):
            health.saw(FileName(newest, product, ""))
            self._schedule.found_late(product, newest, now)
            self._this_round.difference_update(days_between(before or newest, newest))
            self._looks.read.discard(newest)
        if newest and not (before and self._search_at[product]):
            lag_days = (day_at(now) - newest).days
            log.info(
                "archive_late",
                source=health.label,
                product=product,
                newest=newest,
                lag_days=lag_days,
            )
        if found.error:
            self._looks.failed(_search_path(product), found.error)
        else:
            health.forget(_search_path(product), now)
        wait_s = found.requests / _SEARCH_REQUESTS_A_ROUND * self._rates.round_s
        self._search_at[product] = loop_time() + max(wait_s, 0 if found.error else window.period_s)

    def _report_doubt(self, tried: date, warn: bool = True) -> bool:
        """Fail the whole source if its address is in doubt, and say whether it is.

        One missing day is normal. With all missing, the address is probably wrong.
        """
        health, doubt = self._health, self._remote.doubt()
        if doubt:
            self._looks.failed(health.label, NotTakenError(doubt))
            return True
        health.forget(health.label, self._clock())
        if warn and self._rates.history and not (health.newest_day or health.failing):
            hint = "the address must be that of the folder which holds the years"
            folder = self._remote.folder(tried)
            log.warning("no_files_found", source=health.label, tried=folder, hint=hint)
        return False

    async def _save(self) -> None:
        """Store how far the comparison has come: now and then, and when a day begins to fail."""
        schedule, now, stored = self._schedule, self._clock(), self._looks.progress
        troubled = self._looks.troubled()
        is_news = stored.first != schedule.first or not troubled <= {*stored.owed}
        seen = self._health.newest_day.items()
        newer = {
            product: day for product, day in seen if day > stored.newest.get(product, date.min)
        }
        is_news |= self._located and bool(newer)
        recent = abs(now - self._saved_at) < min(_SAVE_EVERY_S, self._rates.fin_poll_s)
        if recent and not is_news and self._looks.mode == "daemon":
            return
        checked, owed = schedule.checked(now, troubled | self._looks.in_hand())
        unread = (day for day in (*owed, *schedule.due(now)) if day not in self._looks.read)
        caught_up = self._located and not any(map(schedule.may_have_missed, unread))

        def change(progress: Progress) -> None:
            progress.checked, progress.owed = checked, owed
            for product, first in schedule.first.items():
                progress.first[product] = min(first, progress.first.get(product, first))
            if caught_up:
                progress.newest |= newer

        self._looks.progress, self._saved_at = await self._holdings.change_progress(change), now


def _search_path(product: str) -> str:
    return f"the search for the newest {product} day"
