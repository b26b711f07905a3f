"""Takes each version that a source offers, and goes on trying until the stream has it."""

import asyncio
import contextlib
import time
import weakref
from collections import Counter
from collections.abc import Callable

import structlog

from dstec.arcs.checkpoint import Checkpoint
from dstec.arcs.report import refuse, stall
from dstec.arcs.transition import Arrival, Batch, Policy, Transition, is_stale, is_tied
from dstec.backoff import Backoff, nap
from dstec.bus.commit import FenceLostError
from dstec.bus.connection import Bus
from dstec.errors import BrokerError, DstecError, FileRefusedError
from dstec.ingest.attempt import Attempt
from dstec.ingest.parsing import Parsing
from dstec.ingest.priority import Pause, Priority
from dstec.metrics import Metrics
from dstec.product.content import Content
from dstec.product.names import FileName
from dstec.sources.source import Outcome, Refetch, Version, is_urgent

log = structlog.get_logger()

_ONCE_PATIENCE_S = 60  # How long a command that must end waits for a failing broker.


class Pipeline:
    """A `live_window_s` of 0 makes every file archival."""

    def __init__(
        self,
        bus: Bus,
        policy: Policy,
        metrics: Metrics,
        live_window_s: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._bus = bus
        self._policy = policy
        self._metrics = metrics
        self._live_window_s = live_window_s
        self._clock = clock
        self._priority = Priority()
        self._parsing = Parsing(policy.simulated, remember=not policy.once)
        self._backlog_parser = asyncio.Lock()
        self._locks = weakref.WeakValueDictionary[FileName, asyncio.Lock]()
        self._open: dict[FileName, tuple[float, Version]] = {}
        self._wake = asyncio.Event()
        self._in_hand = 0
        self.outcomes: Counter[Outcome] = Counter()

    @property
    def busy(self) -> bool:
        return self._in_hand > 0

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        """Return once the stream holds all that follows from this version, or from a newer one."""
        self._in_hand += 1
        try:
            outcome = await self._insist(version, refetch)
        finally:
            self._in_hand -= 1
        self.outcomes[outcome] += 1
        return outcome

    async def complete_quiet_arcs(self) -> None:
        """Look again at each file with open arcs, when it has been quiet or its day ends."""
        while True:
            name = min(self._open, key=lambda name: self._open[name][0], default=None)
            wait_s = self._open[name][0] - self._clock() if name else 60
            if name and wait_s <= 0:
                await self._insist(self._open.pop(name)[1], None)
            else:
                await nap(min(wait_s, 60), self._wake)

    async def _insist(self, version: Version, refetch: Refetch | None) -> Outcome:
        patience_s = _ONCE_PATIENCE_S if self._policy.once else None
        backoff, began = Backoff(0.25, 15), time.monotonic()
        lock = self._locks.setdefault(version.name, asyncio.Lock())
        while True:
            try:
                async with lock:
                    with self._priority.work(is_urgent(version.name, self._clock())) as pause:
                        return await self._attempt(version, refetch, pause)
            except FenceLostError:
                self._metrics.commit_errors.labels("fence").inc()
                backoff.failures, began = min(backoff.failures, 2), time.monotonic()
            except BrokerError as error:
                self._metrics.commit_errors.labels("broker").inc()
                log.error("commit_failed", file=version.file, cause=str(error))
                if patience_s and time.monotonic() - began > patience_s:
                    raise
            except DstecError as error:
                # The fault is in the broker's set-up or in one checkpoint. Other files go on.
                self._metrics.commit_errors.labels("blocked").inc()
                log.error("file_blocked", file=version.file, cause=str(error))
                return "refused"
            except (ArithmeticError, LookupError, TypeError, ValueError):
                # A file that trips a bug would otherwise stop every replica at every start.
                self._metrics.commit_errors.labels("blocked").inc()
                log.exception("file_blocked", file=version.file, cause="a bug in doris-dstec")
                return "refused"
            await asyncio.sleep(backoff.next_s())
            await self._bus.connect(patience_s)
            # The batch may be stored, and the file may have moved on: start again from both.
            version = (await refetch() if refetch else None) or version

    async def _attempt(self, version: Version, refetch: Refetch | None, pause: Pause) -> Outcome:
        """With no `refetch`, this is a second look at a published version."""
        attempt = await Attempt.begin(self._bus, self._metrics, self._clock, version.name)
        checkpoint = attempt.checkpoint
        published = checkpoint.digest == version.digest
        if refetch is None and not published:
            return "stale"
        known = published and (checkpoint.reported or refetch is None)
        if known and checkpoint.whole_digest == version.digest and not checkpoint.has_open_arcs:
            return "known"
        arrival = self._arrival(version, second_look=refetch is None)
        try:
            # One backlog file is parsed at a time, so that the broker has another to store.
            urgent = is_urgent(version.name, arrival.now)
            async with contextlib.nullcontext() if urgent else self._backlog_parser:
                content = await self._parsing.parse(version, pause)
            if refetch and is_tied(content, checkpoint, arrival):
                # Only a read made after the checkpoint's is sure not to be the older of the two.
                latest = await refetch()
                if latest and latest.digest != version.digest:
                    return await self._attempt(latest, refetch, pause)
            if is_stale(content, checkpoint, arrival) and not self._policy.force:
                return await self._pass_over(attempt, version, arrival, content)
            transition = Transition(content, checkpoint, arrival, self._policy)
        except FileRefusedError as error:
            return await self._refuse(attempt, version, arrival, error.problem)

        last = await attempt.commit_all_but_last(transition.batches(), pause)
        outcome: Outcome = "known"
        if content.unfinished:
            outcome = "unfinished" if version.settled else "pending"
        # A file that is being written is reported once, when it is whole or has stalled.
        if not known and outcome != "pending":
            message = await attempt.finish_and_report(last, version, arrival, content)
            if not content.unfinished:
                outcome = "accepted" if message.outcome == "accepted" else "unchanged"
        elif last.runs or not known:
            await attempt.finish(last)
        self._remember_open_arcs(version, checkpoint, arrival.now)
        return outcome

    async def _refuse(
        self, attempt: Attempt, version: Version, arrival: Arrival, problem: str
    ) -> Outcome:
        if not version.settled:
            return "pending"
        if refuse(attempt.checkpoint, arrival, problem):
            await attempt.finish_and_report(Batch([], last=True), version, arrival, None)
        else:
            log.warning("file_still_refused", file=version.file, problem=problem)
        return "refused"

    async def _pass_over(
        self, attempt: Attempt, version: Version, arrival: Arrival, content: Content
    ) -> Outcome:
        if not content.unfinished:
            self._metrics.files.labels("stale").inc()
            cause = "a newer version is published; --force overrides that"
            log.warning("file_stale", file=version.file, source=version.source, cause=cause)
            return "stale"
        if not version.settled:
            return "pending"
        if stall(attempt.checkpoint, arrival, content.unfinished):
            await attempt.finish_and_report(Batch([], last=True), version, arrival, content)
        return "unfinished"

    def _remember_open_arcs(self, version: Version, checkpoint: Checkpoint, now: float) -> None:
        times = (checkpoint.changed + self._policy.quiet_after_s, version.name.end_unix_s)
        due = min((each for each in times if each > now), default=None)
        if due and checkpoint.has_open_arcs and not self._policy.once:
            self._open[version.name] = (due, version)
            self._wake.set()
        else:
            self._open.pop(version.name, None)

    def _arrival(self, version: Version, second_look: bool) -> Arrival:
        now, window_s = self._clock(), self._live_window_s
        archival = not window_s or now - version.name.end_unix_s > window_s
        return Arrival(version.digest, version.modified, now, version.source, archival, second_look)
