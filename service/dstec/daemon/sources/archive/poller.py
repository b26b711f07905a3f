"""Poll one day of an archive: list it, fetch its files, and offer those that have changed."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from datetime import date
from functools import partial
from typing import Literal

import structlog

from dstec.base.retry import Retry
from dstec.daemon.sources.archive.protocols import Download, Holdings, ListedFile, Remote
from dstec.daemon.sources.archive.schedule import Schedule
from dstec.daemon.sources.source import (
    NotTakenError,
    SourceTracker,
    Take,
    Version,
    digest_of,
    is_urgent,
)
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress, Seen

log = structlog.get_logger()

_TRIES = 4  # Of a request, in a command that ends.
_DOWN_AFTER = 4  # Days in a row that cannot be read. The server is down, not unlucky.
_AT_ONCE = 3  # Fewer than the connections, so that a backlog leaves one for live data.
_SETTLE_S = 1.0
_LISTED_BUT_ABSENT = "a file is listed, but the server does not have it (HTTP 404)"

Mode = Literal["daemon", "once", "backfill"]  # "once" is `run --once`.


class DayPoller:
    """Polls the days of one archive, and keeps track of the folders and files that fail."""

    def __init__(
        self,
        remote: Remote,
        holdings: Holdings,
        take: Take,
        schedule: Schedule,
        health: SourceTracker,
        clock: Callable[[], float],
    ) -> None:
        self._remote = remote
        self._holdings = holdings
        self._take = take
        self._schedule = schedule
        self._health = health
        self._clock = clock
        self.mode: Mode = "daemon"
        self.progress = Progress()  # As it was last read or stored.
        self.failing: dict[date, set[str]] = {}  # The folder, or the files, that fail on each day.
        self.owed_before: set[date] = set()  # Days that an earlier process could not finish.
        self.seen: dict[date, dict[str, Seen]] = {}  # Only of days in the window or in progress.
        self._listing: set[date] = set()  # Days that wait for their turn, or are being listed.
        self._fetching: set[str] = set()
        self._failed_in_a_row = 0
        # Days wait in a queue for each rate, so that a backlog holds up no faster band.
        self._queues = defaultdict[object, asyncio.Semaphore](lambda: asyncio.Semaphore(_AT_ONCE))
        self._requests = {urgent: asyncio.Semaphore(_AT_ONCE) for urgent in (True, False)}

    def is_given_up(self, day: date) -> bool:
        """Whether to skip a day because the server is down. A daemon still tries its window."""
        return self._failed_in_a_row >= _DOWN_AFTER and not self._is_probe(day)

    def _is_probe(self, day: date) -> bool:
        return self.mode == "daemon" and self._schedule.in_window(day)

    async def poll(self, day: date) -> bool:
        """Fetch a day's due and failing files. False if the day could not be listed.

        A poll may overlap the last one, and then skips the files that are still being fetched.
        """
        if day in self._listing:
            return False
        self._listing.add(day)
        now, products = self._clock(), self._schedule.rates.windows
        urgent = self._is_probe(day) and any(is_urgent(FileName(day, p, ""), now) for p in products)
        period_s = self._schedule.shortest_period_s(day, now)
        async with self._queues[(urgent, period_s) if self.mode == "daemon" else None]:
            due = self._schedule.due_products(day, self._clock())
            async with self._requests[urgent]:
                is_wanted = (due or day in self.failing) and not self.is_given_up(day)
                entries = await self._list(day) if is_wanted else None
            self._listing.discard(day)
            if entries is None:
                return False
            for product in due:
                self._schedule.polled((day, product), now)
            entries = [
                entry
                for entry in await self._leave_missed(day, entries, due)
                if entry.name.product in due or entry.place in self.failing.get(day, ())
            ]
            await self._fetch_all(day, entries, self._requests[urgent])
        return True

    async def _list(self, day: date) -> list[ListedFile] | None:
        """List the followed files of a day, and end the failures of those that have gone."""
        folder, entries = self._remote.folder(day), list[ListedFile]()

        async def request() -> None:
            entries.extend(await self._remote.list_day(day))

        if not await self._attempt(day, folder, request, tests_server=True):
            return None
        # Guessed names show nothing of the server until they are fetched.
        self._succeeded(day, folder, is_proof=not any(entry.guessed for entry in entries))
        for place in self.failing.get(day, set()) - {entry.place for entry in entries}:
            self._succeeded(day, place, is_proof=False)
        for entry in entries:
            if not entry.guessed:
                self._saw(day, entry.name)
        is_followed, status = self._schedule.is_followed, self._holdings.status
        return [entry for entry in entries if is_followed(entry.name, day, status(entry.name))]

    def _saw(self, day: date, name: FileName) -> None:
        if name.day == day:
            self._health.saw(name)
            self._schedule.saw(name)

    async def _leave_missed(
        self, day: date, entries: list[ListedFile], due: set[str]
    ) -> list[ListedFile]:
        """Store which files are too old to catch up on, for `status`, and return the others."""
        missed, before = self._schedule.missed, self.progress.left_on(day)
        left, others = set[tuple[str, str]](), list[ListedFile]()

        async def probe(entry: ListedFile) -> None:
            if await self._remote.fetch(entry, None) != "absent":
                left.add((entry.name.product, entry.name.satellite))

        for entry in entries:
            name, feed = entry.name, (entry.name.product, entry.name.satellite)
            is_missed = feed in before or (name.product in due and (day, name.product) in missed)
            if not is_missed or name.day != day or self._holdings.status(name):
                others.append(entry)
            elif feed in before or not entry.guessed:
                left.add(feed)
            elif await self._attempt(day, entry.place, partial(probe, entry), tests_server=True):
                self._succeeded(day, entry.place, is_proof=not self._remote.doubt())
            else:
                self._schedule.poll_again(name)
        if left - before:
            log.warning("files_not_fetched", source=self._health.label, day=day, files=len(left))
        if left != before:
            self.progress = await self._holdings.change_progress(lambda it: it.set_left(day, left))
        if day not in self.failing:
            missed.difference_update((day, product) for product in due)
        return others

    async def _fetch_all(
        self, day: date, entries: list[ListedFile], requests: asyncio.Semaphore
    ) -> None:
        """Check these files of a day, and store their validators if they are outside the window.

        A file in the window is offered afresh by each process, as it may have arcs to complete.
        """
        entries = [entry for entry in entries if entry.place not in self._fetching]
        self._fetching.update(entry.place for entry in entries)
        past = [each for each in entries if not self._schedule.in_window(day, each.name.product)]
        stored = await self._holdings.recall(day) if past else {}
        seen = self.seen.setdefault(day, {})
        seen.update(stored | seen)

        async def check(entry: ListedFile) -> None:
            async with requests:
                await self._check(day, entry, seen)
            self._fetching.discard(entry.place)

        async with asyncio.TaskGroup() as tasks:
            for entry in entries:
                tasks.create_task(check(entry))
        learnt = {each.place: seen[each.place] for each in past if each.place in seen}
        if not learnt.items() <= stored.items():
            await self._holdings.remember(day, learnt)

    # One file

    async def _check(self, day: date, entry: ListedFile, seen: dict[str, Seen]) -> None:
        """Offer a file if it has changed.

        A download can catch a file half written or half replaced. So what cannot be taken as
        whole is "pending", and is judged only when a second download gives the same bytes.
        """
        offer = partial(self._offer, day, entry, seen)
        for again in range(2 if self.mode == "daemon" else _TRIES):
            if again and self.mode == "daemon":
                await asyncio.sleep(min(_SETTLE_S, self._schedule.rates.round_s))
            if not await self._attempt(day, entry.place, offer, tests_server=entry.guessed):
                return
            self._succeeded(day, entry.place, is_proof=not self._remote.doubt())
            if not (entry.place in seen and seen[entry.place].pending):
                return

    async def _offer(self, day: date, entry: ListedFile, seen: dict[str, Seen]) -> None:
        """Fetch a file, offer it if the stream may lack it, and note the result in `seen`."""
        name, before = entry.name, seen.get(entry.place)
        lacking = not self._holdings.status(name) or self._holdings.is_lost(name)
        afresh = self.mode == "backfill" or (lacking and self._schedule.rates.history)
        known = None if afresh and before and before.whole else before
        latest: Version | None = None
        validators: dict[str, str] = {}

        async def fetch() -> Version | None:
            """Fetch the file. The pipeline calls this again if another writer has come between."""
            nonlocal latest, validators
            detected = latest.detected if latest else self._clock()
            last = Seen(latest.digest, validators) if latest else known
            found = await self._remote.fetch(entry, last)
            if isinstance(found, Download):
                latest, validators = self._version(entry, found, detected, known), found.validators
            elif found == "absent" and not latest:
                if not (before or entry.guessed):
                    raise NotTakenError(_LISTED_BUT_ABSENT)
                seen.pop(entry.place, None)
            return latest

        if not (version := await fetch()):
            return
        self._health.files += before is None
        self._saw(day, name)
        whole, pending = not known or known.whole, False
        if not known or known.pending or known.digest != version.digest or self.mode == "backfill":
            outcome = await self._take(version, fetch)
            pending = outcome == "pending"
            whole = outcome not in ("pending", "unfinished", "refused") or bool(version.refusal)
        digest = (latest or version).digest
        is_repeat = before and before.whole and whole and before.digest == digest
        if not (is_repeat and self.mode == "backfill"):  # A repeated backfill stores nothing.
            # A mirror gives the whole file its source's time, which is earlier than the half's.
            seen[entry.place] = Seen(digest, validators if whole else {}, whole, pending)

    def _version(
        self, entry: ListedFile, found: Download, detected: float, known: Seen | None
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
            settled=bool(found.refusal) or (known is not None and digest == known.digest),
            place=entry.place,
            refusal=found.refusal,
            restore=self._holdings.is_lost(entry.name),
        )

    # Requests that may fail

    async def _attempt(
        self, day: date, path: str, request: Callable[[], Awaitable[None]], tests_server: bool
    ) -> bool:
        """Make a request, and note if it fails. Only a command that ends tries again at once."""
        retry = Retry(0.3, 5, tries=1 if self.mode == "daemon" else _TRIES)
        try:
            await retry.call(request, NotTakenError, partial(self.report_failure, path))
        except NotTakenError:
            # A day that is known to fail says nothing new about the server.
            is_known = day in self.failing or day in self.owed_before
            self._failed_in_a_row += tests_server and (self._is_probe(day) or not is_known)
            self.failing.setdefault(day, set()).add(path)
            return False
        return True

    def _succeeded(self, day: date, path: str, is_proof: bool) -> None:
        """End a path's failure. `is_proof` says that this shows the server to work."""
        if others := self.failing.pop(day, set()) - {path}:
            self.failing[day] = others
        self._health.forget(path, self._clock())
        if is_proof:
            self._health.last_success, self._failed_in_a_row = self._clock(), 0

    def report_failure(self, path: str, error: NotTakenError) -> None:
        """Mark the source as failing at this path, and log a warning for each new cause."""
        news = self._health.failed(path, str(error), self._clock(), error.code)
        (log.warning if news else log.debug)(
            "source_error", source=self._health.label, path=path, cause=str(error)
        )
