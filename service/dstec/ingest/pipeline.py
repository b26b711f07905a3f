"""Takes each version that a source offers, and goes on trying until the stream has it."""

import asyncio
import contextlib
import time
import weakref
from collections import Counter
from collections.abc import Callable

import structlog

from dstec.arcs.report import refuse, stall, why_stale
from dstec.arcs.transition import Arrival, Batch, Policy, Transition, is_stale, is_tied
from dstec.backoff import Backoff, sleep_or_wake
from dstec.bus.batch import FenceLostError
from dstec.bus.connection import Bus
from dstec.errors import BrokerError, DstecError, FileRefusedError
from dstec.ingest.attempt import Attempt
from dstec.ingest.parsing import Parsing
from dstec.ingest.priority import Priority, Slot
from dstec.product.content import Content
from dstec.product.names import FileName
from dstec.sources.source import NotTakenError, Outcome, Refetch, Version, is_urgent
from dstec.state.checkpoint import Checkpoint
from dstec.telemetry.metrics import Metrics

log = structlog.get_logger()

_ONCE_PATIENCE_S = 60  # How long a command that must end waits for a failing broker.


class _TiedError(Exception):
    """Only a read made after the checkpoint's is sure not to be the older of two tied versions."""

    def __init__(self, sequence: int) -> None:
        self.sequence = sequence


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
            outcome = await self._take_with_retries(version, refetch)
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
                with contextlib.suppress(NotTakenError):  # Its source's next offer reports it.
                    await self._take_with_retries(self._open.pop(name)[1], None)
            else:
                await sleep_or_wake(min(wait_s, 60), self._wake)

    async def _take_with_retries(self, version: Version, refetch: Refetch | None) -> Outcome:
        """With no `refetch`, this is a second look at a published version."""
        patience_s = _ONCE_PATIENCE_S if self._policy.once else None
        backoff, began = Backoff(0.25, 15), time.monotonic()
        lock = self._locks.setdefault(version.name, asyncio.Lock())
        read_after = 0
        while True:
            urgent = is_urgent(version.name, self._clock())
            try:
                async with lock:
                    with self._priority.work(urgent) as turn:
                        return await self._attempt(version, refetch is None, read_after, turn)
            except _TiedError as tie:
                read_after = tie.sequence
            except BrokerError as error:
                if isinstance(error, FenceLostError):
                    self._metrics.commit_errors.labels("fence").inc()
                    backoff.failures, began = min(backoff.failures, 2), time.monotonic()
                else:
                    self._metrics.commit_errors.labels("broker").inc()
                    log.error("commit_failed", file=version.file, cause=str(error))
                    if patience_s and time.monotonic() - began > patience_s:
                        raise
                await asyncio.sleep(backoff.next_s())
                await self._bus.connect(patience_s)
            except (DstecError, ArithmeticError, LookupError, TypeError, ValueError) as error:
                # The broker's set-up, one checkpoint, or a bug. A file that trips a bug would
                # otherwise stop every replica at every start.
                self._metrics.commit_errors.labels("blocked").inc()
                log.debug("file_blocked", file=version.file, exc_info=True)
                cause = str(error) if isinstance(error, DstecError) else f"a bug: {error!r:.200}"
                raise NotTakenError(f"it cannot be committed: {cause}") from error
            # A batch may be stored, and the file may have moved on: start again from both.
            # This is outside the lock, so that a slow mirror holds up nothing else.
            version = (await refetch() if refetch else None) or version

    async def _attempt(
        self, version: Version, second_look: bool, read_after: int, turn: Slot
    ) -> Outcome:
        """`read_after` is the sequence of a checkpoint that was read before the version was."""
        attempt = await Attempt.begin(self._bus, self._metrics, self._clock, version.name)
        checkpoint = attempt.checkpoint
        published = checkpoint.digest == version.digest
        if second_look and not published:
            return "stale"
        known = published and (checkpoint.reported or second_look)
        if known and checkpoint.whole_digest == version.digest and not checkpoint.has_open_arcs:
            return "known"
        arrival = self._arrival(version, second_look)
        try:
            async with turn.to_parse:
                content = await self._parsing.parse(version, turn.pause)
            tied = is_tied(content, checkpoint, arrival) and not second_look
            if tied and attempt.sequence != read_after:
                raise _TiedError(attempt.sequence)
            if is_stale(content, checkpoint, arrival) and not self._policy.force:
                return await self._pass_over(attempt, version, arrival, content)
            transition = Transition(content, checkpoint, arrival, self._policy)
        except FileRefusedError as error:
            return await self._refuse(attempt, version, arrival, error.problem)

        last = await attempt.commit_all_but_last(transition.batches(), turn.pause)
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
            cause = why_stale(content, attempt.checkpoint, arrival)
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
        return Arrival(
            version.digest,
            version.modified,
            now,
            version.source,
            version.file,
            archival,
            second_look,
        )
