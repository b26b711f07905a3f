"""The one loop that compares what an archive lists with what the stream holds.

Each round asks `schedule.py` which days are due, and has `poller.py` read them. The archive and the
stream are behind `protocols.py`, and all waiting is by the event loop's time, so the loop runs as
well on a virtual clock.
"""

import asyncio
import math
from collections.abc import Callable, Iterable
from datetime import date, timedelta

import structlog
from msgspec.structs import replace

from dstec.base.retry import jittered
from dstec.config import DAY, MINUTE
from dstec.daemon.sources.archive.poller import DayPoller
from dstec.daemon.sources.archive.protocols import Holdings, Remote
from dstec.daemon.sources.archive.schedule import ProductDay, Rates, Schedule, day_at
from dstec.daemon.sources.source import NotTakenError, SourceTracker, Take
from dstec.formats.checkpoint import FileStatus, may_grow
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress

log = structlog.get_logger()

_RETRY_ROUNDS = 4  # A failing day that is not polled in each round is retried in one of this many.
_SAVE_EVERY_S = 10 * MINUTE
# A clock that steps so far, so soon after the start, was wrong and has just been set.
_CLOCK_STEP_S = 30 * DAY
_CLOCK_SETTLES_S = MINUTE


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
        self._schedule = Schedule(rates, health.label)
        self._poller = DayPoller(remote, holdings, take, self._schedule, health, clock)
        self._polls: dict[asyncio.Task[bool], date] = {}  # Those that have not ended.
        self._catching_up: set[asyncio.Task[bool]] = set()  # Those of them that are overdue.
        self._postponed = False  # Overdue days wait for the server to come back.
        self._flawed: set[FileName] = set()  # Files that are broken, or that lost to another copy.
        self._reviewed = False  # The window has been polled once, and the archive judged by it.
        self._located = False  # The archive has answered, and its newest days have been sought.
        self._search_at: dict[str, float] = {}  # By product, in the loop's time.
        self._saved_at = -math.inf

    @property
    def busy(self) -> bool:
        """Whether files may be there that have not been taken yet."""
        is_waiting = (self._postponed or self._schedule.missed) and not self._health.failing
        return not self._reviewed or bool(self._catching_up or is_waiting)

    async def run(self) -> None:
        """Follow the archive for ever."""
        progress, statuses = await self._resume()
        settles_at, last_round_at = _loop_time() + _CLOCK_SETTLES_S, self._clock()
        is_settled = False
        review: asyncio.Task[None] | None = None
        async with asyncio.TaskGroup() as tasks:
            while True:
                now = self._clock()
                if review and not is_settled and abs(now - last_round_at) > _CLOCK_STEP_S:
                    review.cancel()
                    await self._start_again(progress, statuses)
                is_settled, last_round_at = _loop_time() >= settles_at, now
                await self._start_round(tasks)
                if not review or review.done() or review.cancelling():
                    review = tasks.create_task(self._review_round(tasks))
                self._health.polls += 1
                await self._save(is_settled)
                await asyncio.sleep(jittered(self._rates.round_s))

    async def run_once(self) -> None:
        """Make each poll that has come due since the last run, as a cron job must."""
        self._poller.mode = "once"
        await self._resume()
        done = set[ProductDay]()

        async def poll_due_days() -> None:
            """Each day that is polled may move the window, and so make others due."""
            while due := [key for key in await self._due() if key not in done]:
                done.update(due)
                await self._poll_all({day for day, _ in due})

        await poll_due_days()
        await self._review()
        await poll_due_days()
        await self._save(is_clock_settled=False)
        self._reviewed = True
        self._health.polls += 1

    async def take_days(self, days: list[date]) -> list[date]:
        """Offer each file of these days, and return the days that could not be fully fetched."""
        self._poller.mode = "backfill"
        await self._holdings.refresh()
        self._schedule.choose(days)
        listed = await self._poll_all(days)
        if self._report_doubt():
            return days
        self._warn_if_empty(days[-1])
        return [day for day in days if day not in listed or day in self._poller.failing]

    async def _resume(self) -> tuple[Progress, list[FileStatus]]:
        """Set the schedule going from what the stream holds, and return that."""
        statuses = await self._holdings.refresh()
        progress = self._poller.progress = await self._holdings.progress()
        self._poller.owed_before = set(progress.owed)
        schedule, now = self._schedule, self._clock()
        schedule.resume(progress, statuses, now)
        self._note_statuses(statuses)
        if days := {day for day, _ in schedule.due(now) if not schedule.in_window(day)}:
            log.info("catching_up", source=self._health.label, days=len(days), since=min(days))
        return progress, statuses

    async def _start_again(self, progress: Progress, statuses: list[FileStatus]) -> None:
        """Go back to the state from before this run, since its clock has been wrong."""

        def undo(stored: Progress) -> None:
            stored.first, stored.newest = dict(progress.first), dict(progress.newest)

        self._schedule.resume(progress, statuses, self._clock())
        self._reviewed = self._located = False
        self._search_at.clear()
        self._poller.progress = await self._holdings.change_progress(undo)

    # Polling the days that are due

    async def _due(self) -> list[ProductDay]:
        """Bring the schedule up to date, and return what is due."""
        changed = await self._holdings.refresh()
        self._schedule.update(changed, self._clock())
        self._note_statuses(changed)
        for status in changed:  # Or the unfetched end of the day before would seem to be a gap.
            before = self._holdings.status(replace(status.name, day=status.name.day - timedelta(1)))
            if before and before.newest and may_grow(before.name, before.newest):
                self._schedule.poll_again(before.name)
        self._forget_finished_days()
        # The archive's newest day decides what is too old to catch up on, so those days wait.
        waiting = set() if self._located else {day for day, _ in self._schedule.missed}
        return [key for key in self._schedule.due(self._clock()) if key[0] not in waiting]

    def _note_statuses(self, statuses: list[FileStatus]) -> None:
        """Fetch again what the broker has lost, and note which files are flawed."""
        for status in statuses:
            if self._holdings.is_lost(status.name):
                self._schedule.poll_again(status.name)
            is_flawed = status.problem or any(offer.passed_over for offer in status.offers)
            (self._flawed.add if is_flawed else self._flawed.discard)(status.name)

    def _forget_finished_days(self) -> None:
        """Free the memory of days outside the window.

        The listing of a day with a flawed file is kept, to show when that file is taken away.
        """
        kept = {*self._polls.values(), *(name.day for name in self._flawed)}
        for day in self._poller.seen.keys() - kept:
            if not (self._schedule.in_window(day) or self._is_troubled(day)):
                del self._poller.seen[day]
                self._health.drop_listing(self._remote.folder(day))

    def _is_troubled(self, day: date) -> bool:
        """Whether a day fails, or lists names that are not understood."""
        return day in self._poller.failing or self._health.ignores(self._remote.folder(day))

    async def _start_round(self, tasks: asyncio.TaskGroup, only_overdue: bool = False) -> None:
        """Start a poll of each day that is due, or whose failure is to be retried."""
        due, schedule, failing = await self._due(), self._schedule, self._poller.failing
        now, polling = self._clock(), set(self._polls.values())
        overdue = {key[0] for key in due if not self._health.polls or schedule.is_overdue(key, now)}
        retries = self._health.polls % _RETRY_ROUNDS == 0
        days = (
            overdue if only_overdue else {*(day for day, _ in due), *(failing if retries else ())}
        )
        self._postponed = any(map(self._poller.is_given_up, overdue))
        for day in sorted(days):
            must_wait = day in polling or (day in failing and not retries)
            in_each_round = schedule.shortest_period_s(day, now) <= self._rates.round_s
            if self._poller.is_given_up(day) or (must_wait and not in_each_round):
                continue
            task = tasks.create_task(self._poller.poll(day))
            self._polls[task] = day
            task.add_done_callback(self._polls.pop)
            if day in overdue and day not in failing:
                self._catching_up.add(task)
                task.add_done_callback(self._catching_up.discard)

    async def _poll_all(self, days: Iterable[date]) -> set[date]:
        """Poll these days, oldest first, and return those that could be listed."""
        async with asyncio.TaskGroup() as tasks:
            polls = {day: tasks.create_task(self._poller.poll(day)) for day in sorted(days)}
        return {day for day, poll in polls.items() if poll.result()}

    # The archive as a whole

    async def _review_round(self, tasks: asyncio.TaskGroup) -> None:
        """Review the archive once the window has been polled, and start what that makes due."""
        if window := [task for task, day in self._polls.items() if self._schedule.in_window(day)]:
            await asyncio.wait(window)
        was_located = self._located
        await self._review()
        if self._located and not was_located:
            await self._start_round(tasks, only_overdue=True)
            await self._save(is_clock_settled=False)
        self._reviewed = True

    async def _review(self) -> None:
        """Seek the newest day of each product that is late, and judge the archive's address."""
        health, is_first = self._health, not self._located
        if health.last_success or self._remote.doubt():
            for product in self._rates.windows:
                await self._find_newest(product)
            if is_first:
                self._schedule.limit_catch_up()
            self._located = True
        self._report_doubt()
        if is_first:
            self._warn_if_empty(day_at(self._clock()))

    def _warn_if_empty(self, tried: date) -> None:
        """One missing day is normal. With all missing, the address is probably wrong."""
        health = self._health
        if self._rates.history and not (health.newest_day or health.failing):
            hint = "the address must be that of the folder which holds the years"
            folder = self._remote.folder(tried)
            log.warning("no_files_found", source=health.label, tried=folder, hint=hint)

    async def _find_newest(self, product: str) -> None:
        """Search for a late product's newest day, as often as a recent day is polled."""
        health, schedule = self._health, self._schedule
        path = f"the search for the newest {product} day"
        if not schedule.is_late(product):
            health.forget(path, self._clock())
            return
        if _loop_time() < self._search_at.get(product, -math.inf):
            return
        last = day_at(self._clock()) - timedelta(self._rates.windows[product].days_back + 1)
        try:
            newest = await self._remote.find_newest(product, last)
        except NotTakenError as error:
            self._poller.report_failure(path, error)
            self._search_at[product] = _loop_time() + _RETRY_ROUNDS * self._rates.round_s
            return
        health.forget(path, self._clock())
        self._search_at[product] = _loop_time() + self._rates.history_period_s()
        # A clock that is behind, or a file that was withdrawn, must not move the first day back.
        if newest and newest >= schedule.newest[product]:
            health.saw(name := FileName(newest, product, ""))
            schedule.follow_from(name, self._clock())
            lag = {"newest": newest, "lag_days": (day_at(self._clock()) - newest).days}
            log.info("archive_late", source=health.label, product=product, **lag)

    def _report_doubt(self) -> bool:
        """Fail the whole source if its answers cannot be believed, and return True if so."""
        if doubt := self._remote.doubt():
            self._poller.report_failure(self._health.label, NotTakenError(doubt))
        else:
            self._health.forget(self._health.label, self._clock())
        return bool(doubt)

    async def _save(self, is_clock_settled: bool) -> None:
        """Store how far the comparison has come: now and then, and whenever there is news.

        The first days come from the clock, so they wait until the archive has shown a file or the
        clock has settled. The newest days wait until each missed day before them is accounted for.
        """
        schedule, stored, now = self._schedule, self._poller.progress, self._clock()
        troubled = set(filter(self._is_troubled, {*self._poller.seen, *self._poller.failing}))
        has_files = max(schedule.newest.values()) > date.min
        first = schedule.first if has_files or is_clock_settled else {}
        newest = {
            product: day
            for product, day in schedule.newest.items()
            if self._located and not schedule.missed and day > stored.newest.get(product, date.min)
        }
        is_news = newest or troubled - {*stored.owed} or first.items() - stored.first.items()
        if not is_news and abs(now - self._saved_at) < min(_SAVE_EVERY_S, self._rates.fin_poll_s):
            return
        checked, owed = schedule.checked(now, troubled | set(self._polls.values()))

        def change(progress: Progress) -> None:
            progress.checked, progress.owed = checked, owed
            progress.newest |= newest
            for product, day in first.items():
                progress.first[product] = min(day, progress.first.get(product, day))

        self._poller.progress, self._saved_at = await self._holdings.change_progress(change), now


def _loop_time() -> float:
    return asyncio.get_running_loop().time()
