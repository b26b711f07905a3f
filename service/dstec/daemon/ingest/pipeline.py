"""Takes each version that a source offers, and goes on trying until the stream has it."""

import asyncio
import contextlib
import time
import weakref
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import structlog
from msgspec.structs import asdict, replace

from dstec.base.retry import Retry
from dstec.client.site_filter import site_table
from dstec.config import DAY, HOUR, MINUTE, Settings
from dstec.daemon.ingest.attempt import Attempt, Recovery, held_records, missing_arcs
from dstec.daemon.ingest.parsing import StepParser
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.source import (
    BlockedError,
    NotTakenError,
    Outcome,
    Refetch,
    Version,
    is_urgent,
)
from dstec.errors import BrokerError, DstecError, FileRefusedError
from dstec.formats.arcs.comparison import Arrival, Parsed, parsed_of
from dstec.formats.arcs.ledger import apply_verdict, report
from dstec.formats.arcs.site_stats import DisturbanceLimits
from dstec.formats.arcs.transition import Batch, Policy, Transition
from dstec.formats.arcs.verdict import Verdict, judge, judge_unread
from dstec.formats.checkpoint import Checkpoint
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import name_in_header
from dstec.messages import File, Record
from dstec.stream.bus.batch import FenceLostError
from dstec.stream.bus.connection import Bus, DiagnosedError
from dstec.stream.state.repair import verify_stream_tail

log = structlog.get_logger()

_ONCE_PATIENCE_S = 60  # How long a command that must end waits for a failing broker.
_BLOCKED_RETRY_S = 60
_CLOCK_SETTING_S = 5 * MINUTE
_LATEST_DELIVERY_S = 30 * DAY
_WIDEST_TIME_ZONE_S = 14 * HOUR  # A file's time may be so far ahead by a mistaken zone alone.


class _Evidence(NamedTuple):
    """What breaks a tie. It holds for the checkpoint with this sequence alone."""

    sequence: int
    held: list[Record]


class Pipeline:
    """Judges each version and commits what follows from it, one file at a time.

    A `live_window_s` of 0 makes every file archival.
    """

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
        self._started = clock()
        self._clock_is_set_by = time.monotonic() + _CLOCK_SETTING_S
        # One backlog file is parsed at a time, so that the broker has another to store.
        self._backlog_parser = asyncio.Lock()
        self._recovery = Recovery(bus)
        self._parser = StepParser(policy.simulated, remember=not policy.once)
        self._locks = weakref.WeakValueDictionary[FileName, asyncio.Lock]()
        self._open: dict[FileName, tuple[float, Version]] = {}
        self._in_progress = 0
        self.outcomes: Counter[Outcome] = Counter()
        self.failures: dict[object, BrokerError] = {}  # Of each version that waits for the broker.

    @property
    def busy(self) -> bool:
        return self._in_progress > 0

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        """Return once the stream holds all that follows from this version, or from a newer one."""
        self._in_progress += 1
        try:
            await self._wait_for_clock(version)
            outcome = await self._take_with_retries(version, refetch)
        finally:
            self._in_progress -= 1
        if self._policy.once:
            self.check_nothing_lost()
        self.outcomes[outcome] += 1
        return outcome

    async def _wait_for_clock(self, version: Version) -> None:
        """Just after a start, wait while a file's name and time agree that this clock is behind.

        A machine may set its clock only after it has booted. Until then, sound rows would be
        flagged for good as lying in the future.
        """
        modified, day_end = version.modified or 0, version.name.end_unix_s
        if modified < day_end + _LATEST_DELIVERY_S:
            while (
                self._clock() < min(day_end, modified - _WIDEST_TIME_ZONE_S)
                and time.monotonic() < self._clock_is_set_by
            ):
                await asyncio.sleep(0.2)

    def check_nothing_lost(self) -> None:
        """Raise DstecError if the broker has lost messages during a command that must end."""
        if self._bus.history.losses["went_back"]:
            raise DstecError(
                "the broker has lost messages that it had stored: check its disk, and then run "
                "this command again"
            )

    async def complete_quiet_arcs(self, interval_s: float = 2) -> None:
        """For ever, complete the open arcs of each file that has been quiet or whose day ends."""
        while True:
            for name in list(self._open):
                if name in self._open and self._open[name][0] <= self._clock():
                    await self._complete(self._open.pop(name)[1])
            await asyncio.sleep(interval_s)

    async def _complete(self, version: Version) -> None:
        """Complete a file's open arcs, and report from here if the file is blocked."""
        name = version.name
        try:
            await self._take_with_retries(version, None)
        except NotTakenError as error:
            if name not in self.failures:
                log.error("commit_failed", file=version.file, cause=str(error))
            problem = f"a file is blocked: {version.file}: {error}"
            self.failures[name] = DiagnosedError(problem, "file_blocked")
            self._open.setdefault(name, (self._clock() + _BLOCKED_RETRY_S, version))
        else:
            self.failures.pop(name, None)

    async def _take_with_retries(self, version: Version, refetch: Refetch | None) -> Outcome:
        """Take a version. With no `refetch`, it is already published, and its open arcs are due."""
        ticket = object()
        try:
            return await self._retry(version, refetch, ticket)
        finally:
            self.failures.pop(ticket, None)

    async def _retry(self, version: Version, refetch: Refetch | None, ticket: object) -> Outcome:
        """Make attempts until one succeeds. `ticket` is this version's key in `failures`."""
        patience_s = _ONCE_PATIENCE_S if self._policy.once else None
        longest_s = min(15, self._bus.settings.timeout)
        retry = Retry(0.25, longest_s, patience_s=patience_s, sleep=self._bus.wait_to_retry)
        lock = self._locks.setdefault(version.name, asyncio.Lock())
        evidence = None
        while True:
            try:
                async with lock:
                    result = await self._attempt(version, refetch is None, evidence)
                if not isinstance(result, _Evidence):
                    return result
                evidence = result
            except BrokerError as error:
                if isinstance(error, FenceLostError):
                    self._metrics.commit_errors.labels("fence").inc()
                    self.failures.pop(ticket, None)
                    # The broker works. Wait a little, but long enough to part two replicas.
                    failures = min(retry.failures, 2)
                    retry.reset()
                    retry.failures = failures
                else:
                    self._metrics.commit_errors.labels("broker").inc()
                    self.failures[ticket] = error
                    log.error("commit_failed", file=version.file, cause=str(error))
                await retry.wait(error)
                await self._bus.connect(patience_s)
            except (DstecError, ArithmeticError, LookupError, TypeError, ValueError) as error:
                # The broker's set-up, one checkpoint, or a bug. A file that trips a bug would
                # otherwise stop every replica at every start.
                self._metrics.commit_errors.labels("blocked").inc()
                log.debug("file_blocked", file=version.file, exc_info=True)
                cause = str(error) if isinstance(error, DstecError) else f"a bug: {error!r:.200}"
                raise BlockedError(cause) from error
            # A batch may be stored, and the file may have moved on: start again from both.
            # This is outside the lock, so that a slow mirror holds up nothing else.
            if refetch and (latest := await refetch()):
                version = replace(latest, restore=latest.restore or version.restore)

    async def _attempt(
        self, version: Version, by_timer: bool, evidence: _Evidence | None
    ) -> Outcome | _Evidence:
        """Carry out the verdict. For a tie, give the evidence with which to try again."""
        version = replace(version, name=name_in_header(version.name, [version.data]))
        await verify_stream_tail(self._bus)
        attempt = await Attempt.begin(self._bus, self._metrics, self._clock, version.name)
        restore = self._policy.restore or version.restore
        in_doubt = restore or not attempt.sequence
        if await self._recovery.mend(version.name, in_doubt):
            attempt = await Attempt.begin(self._bus, self._metrics, self._clock, version.name)
        checkpoint, policy = attempt.checkpoint, self._policy
        arrival = replace(
            arrival_of(version, self._clock(), self._live_window_s),
            forced=policy.force,
            by_timer=by_timer,
            held=evidence.held if evidence and evidence.sequence == attempt.sequence else None,
        )
        if restore:
            expired = await missing_arcs(self._bus, checkpoint, attempt.sequence)
            arrival = replace(arrival, expired=expired)
        verdict, parsed = await self._judge(version, checkpoint, arrival)
        if verdict.kind == "tied":
            held = await held_records(self._bus, checkpoint, attempt.sequence, verdict.beacons)
            return _Evidence(attempt.sequence, held)
        if verdict.kind == "refused" and verdict.report:
            await attempt.check_may_report_refusal(verdict.reason)

        changed = apply_verdict(checkpoint, verdict, parsed, arrival, policy)
        content, last = parsed.content if parsed else None, Batch([], last=True)
        if content and verdict.publish:
            batches = Transition(content, checkpoint, arrival, policy).batches()
            last = await attempt.commit_all_but_last(batches)
        message = None
        if verdict.report:
            # The wait of a file that was there before the start says nothing of our latency.
            live = (version.appeared or version.modified or arrival.now) >= self._started
            now, detected = self._clock(), version.detected
            message = report(checkpoint, verdict, content, arrival, detected, now, policy.simulated)
            await attempt.finish_and_report(last, message, detected, live)
            for each in content.rejections.examples if content and verdict.kind != "stale" else ():
                log.warning("row_rejected", file=message.name, **asdict(each))
        elif changed or last.runs:
            await attempt.finish(last)
        if verdict.publish:
            self._remember_open_arcs(version, checkpoint, arrival.now)
        return outcome_of(version, verdict, message)

    async def _judge(
        self, version: Version, checkpoint: Checkpoint, arrival: Arrival
    ) -> tuple[Verdict, Parsed | None]:
        """Give the verdict, and the parsed version if parsing was needed and worked."""
        if verdict := judge_unread(checkpoint, arrival):
            return verdict, None
        try:
            urgent = is_urgent(version.name, self._clock())
            async with contextlib.nullcontext() if urgent else self._backlog_parser:
                content = await self._parser.parse(version)
        except FileRefusedError as error:
            return judge(checkpoint, error, arrival), None
        parsed = parsed_of(content, checkpoint, arrival)
        if arrival.held:  # Comparing a whole day row by row would stall the loop.
            return await asyncio.to_thread(judge, checkpoint, parsed, arrival), parsed
        return judge(checkpoint, parsed, arrival), parsed

    def _remember_open_arcs(self, version: Version, checkpoint: Checkpoint, now: float) -> None:
        """Set or clear the timer that completes a file's open arcs."""
        self.failures.pop(version.name, None)
        times = (checkpoint.changed + self._policy.quiet_after_s, version.name.end_unix_s)
        due = min((each for each in times if each > now), default=None)
        if due and checkpoint.has_open_arcs and not self._policy.once:
            self._open[version.name] = (due, version)
        else:
            self._open.pop(version.name, None)


def arrival_of(version: Version, now: float, live_window_s: float) -> Arrival:
    """What the version rules are told of a version that a source offers."""
    return Arrival(
        digest=version.digest,
        modified=version.modified,
        now=now,
        source=version.source,
        file=version.file,
        place=version.place or f"{version.source}/{version.file}",
        appeared=version.appeared,
        archival=not live_window_s or now - version.name.end_unix_s > live_window_s,
        settled=version.settled,
    )


def outcome_of(version: Version, verdict: Verdict, message: File | None) -> Outcome:
    """Turn a verdict into the source's outcome, and log a problem that got no file message."""
    match verdict.kind:
        case "unfinished" | "refused" if not version.settled:
            return "pending"
        case "refused":
            if not message:
                log.warning("file_still_refused", file=version.file, problem=verdict.reason)
            return "refused"
        case "stale":
            cure = f"to publish it all the same: dstec republish {version.file}"
            log.warning(
                "file_stale",
                file=version.file,
                source=version.source,
                cause=verdict.reason,
                hint=cure,
            )
            return "withheld" if verdict.withheld else "stale"
        case "newer":
            return "accepted" if message and message.outcome == "accepted" else "unchanged"
        case "unfinished":
            return "unfinished"
    return "known"


_LONGEST_BRIDGE_S = 600


def policy_of(settings: Settings, *, once: bool, force: bool) -> Policy:
    """The policy that the settings ask for."""
    alerts = settings.alerts
    return Policy(
        sites=site_table(settings),
        quiet_after_s=settings.arcs.quiet_after,
        bridge_s=min(_LONGEST_BRIDGE_S, alerts.gap_after),
        disturbance=DisturbanceLimits(
            alerts.disturbance_roti, alerts.disturbance_irregularity, alerts.disturbance_ratio
        ),
        simulated=settings.nats.simulated,
        once=once,
        complete_all=once,
        force=force,
        rolling=settings.arcs.rolling,
    )
