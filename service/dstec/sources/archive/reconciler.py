"""The one loop that compares what an archive lists with what the stream holds.

Each round queues the days that the schedule says are due. A few workers list each day, and fetch
those of its files that are due and have changed. The archive and the stream are behind protocols,
and all waiting is by the event loop's time, so the loop runs as well on a virtual clock.
"""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import date, timedelta
from functools import partial
from typing import Literal, NamedTuple, Protocol

import structlog

from dstec.parsing.names import FileName
from dstec.retry import Retry, jittered
from dstec.sources.archive.schedule import (
    RECENT_DAYS,
    Held,
    Need,
    Rates,
    Schedule,
    day_at,
    days_between,
)
from dstec.sources.source import NotTakenError, SourceTracker, Take, Version, digest_of, is_urgent
from dstec.state.archives import Feed, Progress, Seen
from dstec.state.checkpoint import FileStatus

log = structlog.get_logger()

_TRIES = 4  # Of a request, in a command that ends.
_LONGEST_BACKOFF_ROUNDS = 4
_DOWN_AFTER = 4  # Days in a row that cannot be read. The server is down, not unlucky.
_SETTLE_S = 1.0
_SEARCH_REQUESTS_A_ROUND = 2
_SAVE_EVERY_S = 600
_LISTED_BUT_ABSENT = "a file is listed, but the server does not have it (HTTP 404)"


class Entry(NamedTuple):
    """A file that a day lists."""

    name: FileName
    file: str  # As it is spelt there.
    place: str  # Its address, in one spelling and with no secret.
    link: str = ""  # What the remote needs to fetch it, if that is more.
    guessed: bool = False  # The day cannot be listed, so it may well not be there.


class Download(NamedTuple):
    """The bytes of a file, and the validators by which the remote can tell that they still hold."""

    data: bytes
    modified: float | None
    validators: dict[str, str]
    refusal: str | None = None  # Why it was not read.


class Search(NamedTuple):
    """The result of a search for a product's newest day."""

    newest: date | None
    requests: int
    error: NotTakenError | None = None


class Remote(Protocol):
    """An archive. One that keeps many days in a folder may answer them all from one listing."""

    def folder(self, day: date) -> str:
        """Where a day's files lie, for people."""

    async def list_day(self, day: date) -> list[Entry]:
        """The wanted files of a day. One that is not there yet has none. Raises NotTakenError."""

    async def fetch(
        self, entry: Entry, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        """Download a file, unless the validators of `seen` still hold. Raises NotTakenError."""

    async def find_newest(self, product: str, last: date, after: date | None) -> Search:
        """Search for the newest day with a file, later than `after` and no later than `last`."""

    def doubt(self) -> str | None:
        """Why it cannot be believed that files are absent, once all days have been looked at."""


class Holdings(Held, Protocol):
    """The stream: what it holds, and what it remembers of this archive."""

    async def refresh(self) -> list[FileStatus]:
        """The statuses that have changed, or been lost, since the last call. At first, all."""

    async def recall(self, day: date, entries: list[Entry]) -> dict[str, Seen]:
        """What these files gave when they were last fetched, by place."""

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        """Add to what `recall` gives for a day."""

    async def progress(self) -> Progress:
        """How far earlier processes have come."""

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        """Apply `change` in place to the newest progress, store it, and give it."""


class _Day:
    """A day that is in the window, in hand or failing. No other takes any memory here."""

    def __init__(self, day: date) -> None:
        self.day = day
        self.entries: list[Entry] = []
        self.listed_at = -math.inf  # By the loop's time.
        self.seen: dict[str, Seen] = {}
        self.recalled: dict[str, Seen] | None = None
        self.was_listed = False
        self.left: set[Feed] | None = None  # What this look leaves, until that is stored.
        self.in_hand: set[str] = set()  # The folder and the places whose jobs are not done.
        self.retries: dict[str, tuple[Retry, float]] = {}  # By path, with the loop's time for it.


_Lane = deque[Callable[[], Awaitable[None]]]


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
        self._take = take
        self._rates = rates
        self._health = health
        self._clock = clock
        self._schedule = Schedule(rates, health.label, holdings, health.newest_day)
        self._mode: Literal["daemon", "once", "backfill", "compare"] = "daemon"
        self._on_file: Callable[[Entry], None] = lambda entry: None
        self._progress = Progress()
        self._days: dict[date, _Day] = {}
        self._read: set[date] = set()  # Days that this process has been through.
        self._urgent, self._window, self._recent, self._old = (_Lane() for _ in range(4))
        self._queued = asyncio.Event()
        self._idle = asyncio.Event()
        self._unfinished = 0
        self._this_round: set[date] = set()  # The days that it has queued.
        self._failed_in_a_row = 0
        self._owed_before: set[date] = set()
        self._saved_at = 0.0
        self._search_at = dict.fromkeys(rates.windows if rates.history else (), 0.0)
        self._searching = False
        self._located = False  # The archive has answered, and its newest days have been sought.

    @property
    def busy(self) -> bool:
        """Whether files may be there that have not been taken yet."""
        return not self._health.polls or bool(self._unread()) or self._searching > self._located

    async def run(self) -> None:
        """Follow the archive for ever."""
        await self._resume()
        async with self._workers():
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
        self._mode = "once"
        await self._resume()
        async with self._workers():
            await self._queue_due_days()
            await self._idle.wait()
            await self._search()
            while await self._queue_due_days():  # Each day that is taken may make the next due.
                await self._idle.wait()
        await self._save()
        self._health.polls += 1

    async def take_days(
        self, days: list[date], on_file: Callable[[Entry], None], compare: bool
    ) -> list[date]:
        """Offer each file of these days, and give the days that could not be fully fetched.

        `on_file` is told of each file that is there. To `compare`, only those that the stream has
        and that may have changed are offered, and nothing is stored.
        """
        self._mode, self._on_file = "compare" if compare else "backfill", on_file
        await self._holdings.refresh()
        self._schedule.choose(days)
        async with self._workers():
            for day in days:
                self._add(self._recent, partial(self._list, self._open(day)))
            await self._idle.wait()
        if self._report_doubt(days[-1]):
            return days
        failing = {day for day, state in self._days.items() if state.retries}
        return [day for day in days if day in failing or day not in self._read]

    async def _resume(self) -> None:
        """Set the schedule going from what the stream holds."""
        statuses = await self._holdings.refresh()
        self._progress = await self._holdings.progress()
        schedule, now = self._schedule, self._clock()
        self._owed_before = set(self._progress.owed)
        if self._mode == "once" and self._progress.checked:
            schedule.late_s = max(schedule.late_s, now - self._progress.checked)
        schedule.resume(self._progress, statuses, now)
        if days := [day for day in schedule.due(now) if not schedule.is_polled(day, now)]:
            log.info("catching_up", source=self._health.label, days=len(days), since=days[0])

    # The queue

    @contextlib.asynccontextmanager
    async def _workers(self) -> AsyncIterator[None]:
        """Run the workers. Three keep to urgent files, and each other lane is first for one."""
        window, recent, old = self._window, self._recent, self._old
        orders = [*[[self._urgent]] * 3, [window, recent, old], [recent, window, old]]
        orders.append([old, window, recent])
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._work(lanes)) for lanes in orders]
            yield
            for task in tasks:
                task.cancel()

    async def _work(self, lanes: list[_Lane]) -> None:
        while True:
            while lane := next(filter(None, lanes), None):
                await lane.popleft()()
                self._unfinished -= 1
            if not self._unfinished:
                self._idle.set()
            self._queued.clear()
            await self._queued.wait()

    def _add(self, lane: _Lane, job: Callable[[], Awaitable[None]], first: bool = False) -> None:
        (lane.appendleft if first else lane.append)(job)
        self._unfinished += 1
        self._idle.clear()
        self._queued.set()

    def _lane(self, day: date, now: float) -> _Lane:
        """A command that ends has one lane, so that it takes days in their order."""
        if self._mode != "daemon":
            return self._recent
        if not self._schedule.is_polled(day, now):
            return self._recent if (day_at(now) - day).days <= RECENT_DAYS else self._old
        urgent = any(is_urgent(FileName(day, each, ""), now) for each in self._rates.windows)
        return self._urgent if urgent else self._window

    async def _update_schedule(self) -> None:
        changed = await self._holdings.refresh()
        self._schedule.update(changed, self._clock())

    async def _queue_due_days(self) -> bool:
        """Queue each day that is due, at most once a round. False if there was none."""
        await self._update_schedule()
        schedule, now, queued = self._schedule, self._clock(), False
        failing = [day for day, state in self._days.items() if state.retries]
        for day in sorted({*schedule.due(now), *failing}):
            lane = self._lane(day, now)
            if not self._located and schedule.may_have_missed(day):
                continue  # The archive's newest day decides what is too old to catch up on.
            if self._is_given_up(day, now):
                continue
            state, folder = self._days.get(day), self._remote.folder(day)
            if day in self._this_round or (state and not self._is_free(state, folder)):
                continue
            if state and state.in_hand and lane in (self._recent, self._old):
                continue
            self._add(lane, partial(self._list, self._open(day)), first=lane is self._urgent)
            queued = True
        return queued

    def _open(self, day: date) -> _Day:
        """Begin a look at a day."""
        state = self._days.get(day) or self._days.setdefault(day, _Day(day))
        self._this_round.add(day)
        state.in_hand.add(self._remote.folder(day))
        return state

    def _is_free(self, state: _Day, path: str) -> bool:
        """Whether a folder or a file is neither in hand nor waiting after a failure."""
        waits = path in state.retries and state.retries[path][1] > _loop_time()
        return not waits and path not in state.in_hand

    def _unread(self) -> list[date]:
        """The days that are being read for the first time, and have not failed."""
        in_hand = (day for day, state in self._days.items() if state.in_hand and not state.retries)
        return [day for day in in_hand if day not in self._read]

    # One day

    async def _list(self, state: _Day) -> None:
        """List a day, and queue its due files ahead of other days."""
        day, folder, now = state.day, self._remote.folder(state.day), self._clock()
        if not self._is_given_up(day, now) and await self._renew_listing(state, now):
            entries = self._leave_missed(state, self._due_entries(state, now))
            if state.recalled is None and self._past(state, entries, now):
                past = self._past(state, state.entries, now)
                state.recalled = await self._holdings.recall(day, past)
                state.seen = state.recalled | state.seen
            self._schedule.looked(day, now)
            for entry in reversed(entries):
                state.in_hand.add(entry.place)
                self._add(self._lane(day, now), partial(self._check, state, entry), first=True)
            state.was_listed = True
        await self._finish(state, folder)

    def _is_given_up(self, day: date, now: float) -> bool:
        """While the server is down, a daemon tries only its window, and a command nothing."""
        is_down = self._failed_in_a_row >= _DOWN_AFTER
        return is_down and not self._is_polled(day, now)

    async def _renew_listing(self, state: _Day, now: float) -> bool:
        """Bring a day's entries up to date, and end the failures of those that have gone."""
        day, health, folder = state.day, self._health, self._remote.folder(state.day)
        names, age_s = (entry.name for entry in state.entries), _loop_time() - state.listed_at
        if not (state.retries or self._schedule.must_list(day, names, age_s, now)):
            return True

        async def request() -> None:
            state.entries, state.listed_at = await self._remote.list_day(day), _loop_time()

        if not await self._attempt(state, folder, request, tests_server=True):
            return False
        # Guessed names show nothing of the server until they are fetched.
        self._succeeded(folder, is_proof=not any(entry.guessed for entry in state.entries))
        for place in state.retries.keys() - {entry.place for entry in state.entries}:
            del state.retries[place]
            health.forget(place, now)
        for entry in state.entries:
            if entry.name.day == day and not entry.guessed:
                health.saw(entry.name)
        return True

    def _due_entries(self, state: _Day, now: float) -> list[Entry]:
        return [
            entry
            for entry in state.entries
            if self._is_free(state, entry.place)
            and (entry.place in state.retries or self._schedule.is_due(entry.name, state.day, now))
        ]

    def _leave_missed(self, state: _Day, entries: list[Entry]) -> list[Entry]:
        """Note the listed files that will not be fetched, and give the rest of `entries`."""
        first_look = state.day not in self._read and self._schedule.may_have_missed(state.day)
        if not (first_look or state.day in self._progress.left):
            return entries
        state.left = {
            _feed_of(entry)
            for entry in state.entries
            if self._is_to_be_left(state, entry.name)
            and (not entry.guessed or self._progress.is_left(entry.name))
        }
        return [entry for entry in entries if _feed_of(entry) not in state.left]

    def _is_to_be_left(self, state: _Day, name: FileName) -> bool:
        """Whether the stream lacks a file, and it is only to be told of."""
        if state.day != name.day or self._holdings.status(name):
            return False
        if self._progress.is_left(name):
            return True
        return state.day not in self._read and self._schedule.was_missed(name)

    def _past(self, state: _Day, entries: list[Entry], now: float) -> list[Entry]:
        """Those that are outside the window. The stream remembers their validators.

        A file in the window is offered afresh by each process, as it may have arcs to complete.
        """
        if self._mode in ("backfill", "compare"):
            return entries
        in_window = self._schedule.in_window
        return [each for each in entries if not in_window(each.name.product, state.day, now)]

    async def _finish(self, state: _Day, path: str) -> None:
        """End one job of a day. The last one stores what the look has learnt."""
        day, now = state.day, self._clock()
        if state.in_hand == {path} and state.was_listed:
            await self._store(state, now)
            self._read.add(day)
        state.in_hand.discard(path)
        if state.in_hand:
            return
        folder = self._remote.folder(day)
        if not (state.retries or self._health.ignores(folder) or self._is_polled(day, now)):
            del self._days[day]
            names = (entry.name for entry in state.entries)
            if all(self._schedule.need(name, now) is not Need.BROKEN for name in names):
                self._health.drop_listing(folder)
        if self._mode == "daemon" and not self._located and self._has_answered():
            self._queue_search()

    def _is_polled(self, day: date, now: float) -> bool:
        return self._mode == "daemon" and self._schedule.is_polled(day, now)

    async def _store(self, state: _Day, now: float) -> None:
        """Store a day's new validators, and the files that it leaves."""
        day, left, state.left = state.day, state.left, None
        if self._mode == "compare":
            return
        if state.recalled is not None:
            places = [entry.place for entry in self._past(state, state.entries, now)]
            seen = {place: state.seen[place] for place in places if place in state.seen}
            if any(state.recalled.get(place) != each for place, each in seen.items()):
                await self._holdings.remember(day, seen)
            state.recalled = None
        if left is not None and left != self._progress.left_on(day):
            if left - self._progress.left_on(day):
                log.warning(
                    "files_not_fetched", source=self._health.label, day=day, files=len(left)
                )
            self._progress = await self._holdings.change_progress(lambda it: it.set_left(day, left))

    # One file

    async def _check(self, state: _Day, entry: Entry) -> None:
        """Offer a file if it has changed.

        A download can catch a file half written or half replaced. So what cannot be taken as
        whole is "pending", and is judged only when a second download gives the same bytes.
        """
        pending = False

        async def request() -> None:
            nonlocal pending
            pending = await self._offer(state, entry)

        for _ in range(2 if self._mode == "daemon" else _TRIES):
            if pending and self._mode == "daemon":
                await asyncio.sleep(min(_SETTLE_S, self._rates.round_s))
            if not await self._attempt(state, entry.place, request, tests_server=entry.guessed):
                break
            self._succeeded(entry.place, is_proof=not self._remote.doubt())
            if not pending:
                break
        await self._finish(state, entry.place)

    async def _offer(self, state: _Day, entry: Entry) -> bool:
        """Fetch a file, and hand it over if the stream may lack it. True if it is pending."""
        name, before = entry.name, state.seen.get(entry.place)
        lacking = not self._holdings.status(name) or self._holdings.is_lost(name)
        afresh = self._mode == "backfill" or (lacking and self._rates.history)
        seen = None if afresh and before and before.whole else before
        if self._mode == "compare" and lacking and not entry.guessed:
            self._on_file(entry)
            return False
        latest: Version | None = None
        validators: dict[str, str] = {}

        async def fetch() -> Version | None:
            nonlocal latest, validators
            detected = latest.detected if latest else self._clock()
            known = Seen(latest.digest, validators) if latest else seen
            found = await self._remote.fetch(entry, known)
            if found != "absent":
                self._on_file(entry)
            if isinstance(found, Download):
                latest, validators = self._version(entry, found, detected, seen), found.validators
            elif found == "absent" and not latest:
                if not (before or entry.guessed):
                    raise NotTakenError(_LISTED_BUT_ABSENT)
                state.seen.pop(entry.place, None)
                state.listed_at = -math.inf
            return latest

        if not (version := await fetch()):
            return False
        self._health.files += before is None
        if entry.guessed:
            self._health.saw(name)
            if state.left is not None and self._is_to_be_left(state, name):
                state.left.add(_feed_of(entry))
                return False
        whole, pending = not seen or seen.whole, False
        if not seen or seen.pending or seen.digest != version.digest or self._mode == "backfill":
            outcome = await self._take(version, fetch)
            pending = outcome == "pending"
            whole = outcome not in ("pending", "unfinished", "refused") or bool(version.refusal)
        digest = (latest or version).digest
        is_repeat = before and before.whole and whole and before.digest == digest
        if not (is_repeat and self._mode == "backfill"):  # A repeated backfill stores nothing.
            # A mirror gives the whole file its source's time, which is earlier than the half's.
            state.seen[entry.place] = Seen(digest, validators if whole else {}, whole, pending)
        return pending

    def _version(
        self, entry: Entry, found: Download, detected: float, seen: Seen | None
    ) -> Version:
        digest = digest_of(found.data)
        return Version(
            name=entry.name,
            file=entry.file,
            source=self._health.label,
            data=found.data,
            digest=digest,
            modified=found.modified,
            detected=detected,
            settled=bool(found.refusal) or (seen is not None and digest == seen.digest),
            place=entry.place,
            refusal=found.refusal,
            restore=self._holdings.is_lost(entry.name),
        )

    async def _attempt(
        self, state: _Day, path: str, request: Callable[[], Awaitable[None]], tests_server: bool
    ) -> bool:
        """Make a request. A command tries again at once, and a daemon in a later round."""
        is_daemon, round_s = self._mode == "daemon", self._rates.round_s
        retry = state.retries[path][0] if path in state.retries else None
        while True:
            try:
                await request()
            except NotTakenError as error:
                waits = (round_s, round_s * _LONGEST_BACKOFF_ROUNDS) if is_daemon else (0.3, 5)
                retry = retry or Retry(*waits)
                wait_s = retry.next_s()
                self._failed(path, error, retry_in_s=round(wait_s, 1))
                if not is_daemon and retry.failures < _TRIES:
                    await asyncio.sleep(wait_s)
                    continue
                # A day that is known to fail says nothing new about the server.
                is_known = state.retries or state.day in self._owed_before
                is_probe = self._is_polled(state.day, self._clock())
                self._failed_in_a_row += tests_server and (is_probe or not is_known)
                state.retries[path] = retry, _loop_time() + wait_s
                return False
            state.retries.pop(path, None)
            return True

    def _succeeded(self, path: str, is_proof: bool) -> None:
        """End a path's failure. `is_proof` says that this shows the server to work."""
        (self._health.worked if is_proof else self._health.forget)(path, self._clock())
        if is_proof:
            self._failed_in_a_row = 0

    def _failed(self, path: str, error: NotTakenError, **fields: float) -> None:
        news = self._health.failed(path, str(error), self._clock(), error.code)
        (log.warning if news else log.debug)(
            "source_error", source=self._health.label, path=path, cause=str(error), **fields
        )

    # The archive as a whole

    def _queue_search(self) -> None:
        """Queue `_search`, unless days are still being read for the first time."""
        if not (self._searching or self._unread()):
            self._searching = True
            self._add(self._window, self._search)

    async def _search(self) -> None:
        """Seek the newest day of each product that is late, and judge the archive as a whole."""
        health, was_located = self._health, self._located
        if self._has_answered():
            for product, search_at in self._search_at.items():
                if not self._schedule.is_late(product, self._clock()):
                    health.forget(_search_path(product), self._clock())
                elif _loop_time() >= search_at:
                    await self._find_newest(product)
            self._located = True
        self._report_doubt(day_at(self._clock()), warn=not was_located and self._located)
        if self._mode == "daemon" and self._located and not was_located:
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
            self._read.discard(newest)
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
            self._failed(_search_path(product), found.error)
        else:
            health.forget(_search_path(product), now)
        wait_s = found.requests / _SEARCH_REQUESTS_A_ROUND * self._rates.round_s
        self._search_at[product] = _loop_time() + max(wait_s, 0 if found.error else window.period_s)

    def _report_doubt(self, tried: date, warn: bool = True) -> bool:
        """A doubt is a failure of the whole source. True if there is one.

        One missing day is normal. With all missing, the address is probably wrong.
        """
        health, doubt = self._health, self._remote.doubt()
        if doubt:
            self._failed(health.label, NotTakenError(doubt))
            return True
        health.forget(health.label, self._clock())
        if warn and self._rates.history and not (health.newest_day or health.failing):
            hint = "the address must be that of the folder which holds the years"
            folder = self._remote.folder(tried)
            log.warning("no_files_found", source=health.label, tried=folder, hint=hint)
        return False

    async def _save(self) -> None:
        """Store how far the comparison has come: now and then, and when a day begins to fail."""
        schedule, now, stored = self._schedule, self._clock(), self._progress
        troubled = {
            day
            for day, state in self._days.items()
            if state.retries or self._health.ignores(self._remote.folder(day))
        }
        is_news = stored.first != schedule.first or not troubled <= {*stored.owed}
        seen = self._health.newest_day.items()
        newer = {
            product: day for product, day in seen if day > stored.newest.get(product, date.min)
        }
        is_news |= self._located and bool(newer)
        recent = abs(now - self._saved_at) < min(_SAVE_EVERY_S, self._rates.fin_poll_s)
        if recent and not is_news and self._mode == "daemon":
            return
        in_hand = {day for day, state in self._days.items() if state.in_hand}
        checked, owed = schedule.checked(now, troubled | in_hand)
        unread = (day for day in (*owed, *schedule.due(now)) if day not in self._read)
        caught_up = self._located and not any(map(schedule.may_have_missed, unread))

        def change(progress: Progress) -> None:
            progress.checked, progress.owed = checked, owed
            for product, first in schedule.first.items():
                progress.first[product] = min(first, progress.first.get(product, first))
            if caught_up:
                progress.newest |= newer

        self._progress, self._saved_at = await self._holdings.change_progress(change), now


def _feed_of(entry: Entry) -> Feed:
    return entry.name.product, entry.name.satellite


def _search_path(product: str) -> str:
    return f"the search for the newest {product} day"


def _loop_time() -> float:
    return asyncio.get_running_loop().time()
