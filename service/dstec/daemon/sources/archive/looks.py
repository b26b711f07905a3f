"""One look at a day of an archive: list it, fetch its due files, and offer those that changed.

A listing and each file are jobs of their own, which `Workers` run. The last job of a look stores
what the look has learnt.
"""

import asyncio
import contextlib
import math
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import date
from functools import partial
from typing import Literal

import structlog

from dstec.base.retry import Retry
from dstec.daemon.sources.archive.schedule import RECENT_DAYS, Need, Schedule, day_at
from dstec.daemon.sources.archive.sides import Download, Holdings, ListedFile, Remote
from dstec.daemon.sources.source import (
    NotTakenError,
    SourceTracker,
    Take,
    Version,
    digest_of,
    is_urgent,
)
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import FeedId, Progress, Seen

log = structlog.get_logger()

_TRIES = 4  # Of a request, in a command that ends.
_LONGEST_BACKOFF_ROUNDS = 4
_DOWN_AFTER = 4  # Days in a row that cannot be read. The server is down, not unlucky.
_SETTLE_S = 1.0
_LISTED_BUT_ABSENT = "a file is listed, but the server does not have it (HTTP 404)"

# "once" is `run --once`, and "compare" is `backfill --dry-run`.
Mode = Literal["daemon", "once", "backfill", "compare"]
Lane = Literal["urgent", "window", "recent", "old"]
LookJob = Callable[[], Awaitable[None]]

# The lanes of each worker, in order. Three keep to urgent files, and each other is first for one.
_WORKERS: list[list[Lane]] = [
    ["urgent"],
    ["urgent"],
    ["urgent"],
    ["window", "recent", "old"],
    ["recent", "window", "old"],
    ["old", "window", "recent"],
]


class Workers:
    """A few tasks that run queued jobs. The lanes keep a backlog from holding up live data."""

    def __init__(self) -> None:
        self._lanes = defaultdict[Lane, deque[LookJob]](deque)
        self._queued = asyncio.Event()
        self._unfinished = 0
        self.idle = asyncio.Event()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._work(lanes)) for lanes in _WORKERS]
            yield
            for task in tasks:
                task.cancel()

    def add(self, lane: Lane, job: LookJob, first: bool = False) -> None:
        (self._lanes[lane].appendleft if first else self._lanes[lane].append)(job)
        self._unfinished += 1
        self.idle.clear()
        self._queued.set()

    async def _work(self, lanes: list[Lane]) -> None:
        while True:
            while jobs := next(filter(None, map(self._lanes.get, lanes)), None):
                await jobs.popleft()()
                self._unfinished -= 1
            if not self._unfinished:
                self.idle.set()
            self._queued.clear()
            await self._queued.wait()


class _DayInHand:
    """A day that is in the window, in hand or failing. No other takes any memory here."""

    def __init__(self, day: date) -> None:
        self.day = day
        self.entries: list[ListedFile] = []
        self.listed_at = -math.inf  # By the loop's time.
        self.seen: dict[str, Seen] = {}
        self.recalled: dict[str, Seen] | None = None
        self.was_listed = False
        self.left: set[FeedId] | None = None  # What this look leaves, until that is stored.
        self.in_hand: set[str] = set()  # The folder and the places whose jobs are not done.
        self.first_look: set[str] = set()  # Those of them that must end for the day to be read.
        self.retries: dict[str, tuple[Retry, float]] = {}  # By path, with the loop's time for it.


class Looks:
    """The looks at one archive that are in hand. `on_end` is called as each one ends."""

    def __init__(
        self,
        remote: Remote,
        holdings: Holdings,
        take: Take,
        schedule: Schedule,
        health: SourceTracker,
        clock: Callable[[], float],
        on_end: Callable[[], None],
    ) -> None:
        self._remote = remote
        self._holdings = holdings
        self._take = take
        self._schedule = schedule
        self._rates = schedule.rates
        self._health = health
        self._clock = clock
        self._on_end = on_end
        self._days: dict[date, _DayInHand] = {}
        self._failed_in_a_row = 0
        self.workers = Workers()
        self.mode: Mode = "daemon"
        self.on_file: Callable[[ListedFile], None] = lambda entry: (
            None
        )  # Told of each that is there.
        self.progress = Progress()  # As it was last read or stored.
        self.owed_before: set[date] = set()  # Days that an earlier process could not finish.
        self.read: set[date] = set()  # Days that this process has been through.

    def in_hand(self) -> set[date]:
        return {day for day, state in self._days.items() if state.in_hand}

    def failing(self) -> set[date]:
        """The days whose listing or one of whose files could not be fetched."""
        return {day for day, state in self._days.items() if state.retries}

    def troubled(self) -> set[date]:
        """The days that fail, or that list names which are not understood."""
        ignoring = (day for day in self._days if self._health.ignores(self._remote.folder(day)))
        return self.failing().union(ignoring)

    def unread(self) -> set[date]:
        """The days that are being read for the first time, and have not failed."""
        return self.in_hand() - self.failing() - self.read

    def can_begin(self, day: date, now: float) -> bool:
        """Whether a look at a day may begin now.

        Only in the window may a look overlap the last, so that no slow file holds up others.
        """
        if self._is_given_up(day, now):
            return False
        if not (state := self._days.get(day)):
            return True
        overlaps = state.in_hand and not self._is_polled(day, now)
        return self._is_free(state, self._remote.folder(day)) and not overlaps

    def begin(self, day: date, now: float) -> None:
        """Queue a look at a day."""
        state, lane = self._days.setdefault(day, _DayInHand(day)), self._lane(day, now)
        state.in_hand.add(self._remote.folder(day))
        first = lane == "urgent" and not state.was_listed
        self.workers.add(lane, partial(self._list, state), first)

    def _lane(self, day: date, now: float) -> Lane:
        """The lane that a day's work waits in. A one-off command has one, to keep days in order."""
        if self.mode != "daemon":
            return "recent"
        if not self._schedule.is_polled(day, now):
            return "recent" if (day_at(now) - day).days <= RECENT_DAYS else "old"
        urgent = any(is_urgent(FileName(day, each, ""), now) for each in self._rates.windows)
        return "urgent" if urgent else "window"

    def _is_free(self, state: _DayInHand, path: str) -> bool:
        """Whether a folder or a file is neither in hand nor waiting after a failure."""
        waits = path in state.retries and state.retries[path][1] > loop_time()
        return not waits and path not in state.in_hand

    # One day

    async def _list(self, state: _DayInHand) -> None:
        """List a day, and queue its due files.

        The first time, they go ahead of other days. Later they wait their turn, or on a slow server
        one day could keep the others from ever being read.
        """
        day, folder, now = state.day, self._remote.folder(state.day), self._clock()
        was_owed = self._schedule.is_owed(day)
        if not self._is_given_up(day, now) and await self._renew_listing(state, now):
            entries = self._leave_missed(state, self._due_entries(state, now))
            if state.recalled is None and self._past(state, entries, now):
                past = self._past(state, state.entries, now)
                state.recalled = await self._holdings.recall(day, past)
                state.seen = state.recalled | state.seen
            if was_owed or not self._schedule.is_owed(day):  # Else the listing predates the news.
                self._schedule.looked(day, now)
            for entry in entries if state.was_listed else reversed(entries):
                state.in_hand.add(entry.place)
                job = partial(self._check, state, entry)
                self.workers.add(self._lane(day, now), job, first=not state.was_listed)
            state.was_listed = True
            if not (day in self.read or state.first_look):
                state.first_look = set(state.in_hand)
        await self._finish(state, folder)

    def _is_given_up(self, day: date, now: float) -> bool:
        """Whether a day is left alone because the server is down.

        A daemon then tries only its window, and a command nothing.
        """
        is_down = self._failed_in_a_row >= _DOWN_AFTER
        return is_down and not self._is_polled(day, now)

    async def _renew_listing(self, state: _DayInHand, now: float) -> bool:
        """Bring a day's entries up to date, and end the failures of those that have gone."""
        day, health, folder = state.day, self._health, self._remote.folder(state.day)
        names, age_s = (entry.name for entry in state.entries), loop_time() - state.listed_at
        if not (state.retries or self._schedule.must_list(day, names, age_s, now)):
            return True

        async def request() -> None:
            state.entries, state.listed_at = await self._remote.list_day(day), loop_time()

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

    def _due_entries(self, state: _DayInHand, now: float) -> list[ListedFile]:
        return [
            entry
            for entry in state.entries
            if self._is_free(state, entry.place)
            and (entry.place in state.retries or self._schedule.is_due(entry.name, state.day, now))
        ]

    def _leave_missed(self, state: _DayInHand, entries: list[ListedFile]) -> list[ListedFile]:
        """Note the listed files that will not be fetched, and give the rest of `entries`."""
        first_look = state.day not in self.read and self._schedule.may_have_missed(state.day)
        if not (first_look or state.day in self.progress.left):
            return entries
        state.left = {
            _feed_of(entry)
            for entry in state.entries
            if self._is_to_be_left(state, entry.name)
            and (not entry.guessed or self.progress.is_left(entry.name))
        }
        return [entry for entry in entries if _feed_of(entry) not in state.left]

    def _is_to_be_left(self, state: _DayInHand, name: FileName) -> bool:
        """Whether the stream lacks a file, and it is only to be told of."""
        if state.day != name.day or self._holdings.status(name):
            return False
        if self.progress.is_left(name):
            return True
        return state.day not in self.read and self._schedule.was_missed(name)

    def _past(self, state: _DayInHand, entries: list[ListedFile], now: float) -> list[ListedFile]:
        """Those that are outside the window. The stream remembers their validators.

        A file in the window is offered afresh by each process, as it may have arcs to complete.
        """
        if self.mode in ("backfill", "compare"):
            return entries
        in_window = self._schedule.in_window
        return [each for each in entries if not in_window(each.name.product, state.day, now)]

    async def _finish(self, state: _DayInHand, path: str) -> None:
        """End one job of a day. The last one stores what the look has learnt.

        So does the last of the first look, since on a slow server later ones may overlap for ever.
        """
        day, now = state.day, self._clock()
        if {path} in (state.in_hand, state.first_look) and state.was_listed:
            await self._store(state, now)
            self.read.add(day)
        state.in_hand.discard(path)
        state.first_look.discard(path)
        if state.in_hand:
            return
        folder = self._remote.folder(day)
        if not (state.retries or self._health.ignores(folder) or self._is_polled(day, now)):
            del self._days[day]
            names = (entry.name for entry in state.entries)
            if all(self._schedule.need(name, now) is not Need.BROKEN for name in names):
                self._health.drop_listing(folder)
        self._on_end()

    def _is_polled(self, day: date, now: float) -> bool:
        return self.mode == "daemon" and self._schedule.is_polled(day, now)

    async def _store(self, state: _DayInHand, now: float) -> None:
        """Store a day's new validators, and the files that it leaves."""
        day, left, state.left = state.day, state.left, None
        if self.mode == "compare":
            return
        if state.recalled is not None:
            places = [entry.place for entry in self._past(state, state.entries, now)]
            seen = {place: state.seen[place] for place in places if place in state.seen}
            if any(state.recalled.get(place) != each for place, each in seen.items()):
                await self._holdings.remember(day, seen)
            state.recalled = None
        if left is not None and left != self.progress.left_on(day):
            if left - self.progress.left_on(day):
                log.warning(
                    "files_not_fetched", source=self._health.label, day=day, files=len(left)
                )
            self.progress = await self._holdings.change_progress(lambda it: it.set_left(day, left))

    # One file

    async def _check(self, state: _DayInHand, entry: ListedFile) -> None:
        """Offer a file if it has changed.

        A download can catch a file half written or half replaced. So what cannot be taken as
        whole is "pending", and is judged only when a second download gives the same bytes.
        """
        pending = False

        async def request() -> None:
            nonlocal pending
            pending = await self._offer(state, entry)

        for _ in range(2 if self.mode == "daemon" else _TRIES):
            if pending and self.mode == "daemon":
                await asyncio.sleep(min(_SETTLE_S, self._rates.round_s))
            if not await self._attempt(state, entry.place, request, tests_server=entry.guessed):
                break
            self._succeeded(entry.place, is_proof=not self._remote.doubt())
            if not pending:
                break
        await self._finish(state, entry.place)

    async def _offer(self, state: _DayInHand, entry: ListedFile) -> bool:
        """Fetch a file, and hand it over if the stream may lack it. True if it is pending."""
        name, before = entry.name, state.seen.get(entry.place)
        lacking = not self._holdings.status(name) or self._holdings.is_lost(name)
        afresh = self.mode == "backfill" or (lacking and self._rates.history)
        seen = None if afresh and before and before.whole else before
        if self.mode == "compare" and lacking and not entry.guessed:
            self.on_file(entry)
            return False
        latest: Version | None = None
        validators: dict[str, str] = {}

        async def fetch() -> Version | None:
            nonlocal latest, validators
            detected = latest.detected if latest else self._clock()
            known = Seen(latest.digest, validators) if latest else seen
            found = await self._remote.fetch(entry, known)
            if found != "absent":
                self.on_file(entry)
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
        if not seen or seen.pending or seen.digest != version.digest or self.mode == "backfill":
            outcome = await self._take(version, fetch)
            pending = outcome == "pending"
            whole = outcome not in ("pending", "unfinished", "refused") or bool(version.refusal)
        digest = (latest or version).digest
        is_repeat = before and before.whole and whole and before.digest == digest
        if not (is_repeat and self.mode == "backfill"):  # A repeated backfill stores nothing.
            # A mirror gives the whole file its source's time, which is earlier than the half's.
            state.seen[entry.place] = Seen(digest, validators if whole else {}, whole, pending)
        return pending

    def _version(
        self, entry: ListedFile, found: Download, detected: float, seen: Seen | None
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

    # Requests that may fail

    async def _attempt(
        self,
        state: _DayInHand,
        path: str,
        request: Callable[[], Awaitable[None]],
        tests_server: bool,
    ) -> bool:
        """Make a request. A command tries again at once, and a daemon in a later round."""
        is_daemon, round_s = self.mode == "daemon", self._rates.round_s
        retry = state.retries[path][0] if path in state.retries else None
        while True:
            try:
                await request()
            except NotTakenError as error:
                waits = (round_s, round_s * _LONGEST_BACKOFF_ROUNDS) if is_daemon else (0.3, 5)
                retry = retry or Retry(*waits)
                wait_s = retry.next_s()
                self.failed(path, error, retry_in_s=round(wait_s, 1))
                if not is_daemon and retry.failures < _TRIES:
                    await asyncio.sleep(wait_s)
                    continue
                # A day that is known to fail says nothing new about the server.
                is_known = state.retries or state.day in self.owed_before
                is_probe = self._is_polled(state.day, self._clock())
                self._failed_in_a_row += tests_server and (is_probe or not is_known)
                state.retries[path] = retry, loop_time() + wait_s
                return False
            state.retries.pop(path, None)
            return True

    def _succeeded(self, path: str, is_proof: bool) -> None:
        """End a path's failure. `is_proof` says that this shows the server to work."""
        (self._health.worked if is_proof else self._health.forget)(path, self._clock())
        if is_proof:
            self._failed_in_a_row = 0

    def failed(self, path: str, error: NotTakenError, **fields: float) -> None:
        """Note that a path fails, and warn of each new cause."""
        news = self._health.failed(path, str(error), self._clock(), error.code)
        (log.warning if news else log.debug)(
            "source_error", source=self._health.label, path=path, cause=str(error), **fields
        )


def _feed_of(entry: ListedFile) -> FeedId:
    return entry.name.product, entry.name.satellite


def loop_time() -> float:
    return asyncio.get_running_loop().time()
