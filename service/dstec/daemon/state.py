"""What a daemon knows of itself, its sources and the stream, for the probes and the extras."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

import structlog
from msgspec.structs import replace

from dstec.config import Settings
from dstec.daemon.alerts.clocks import ClockWatch
from dstec.daemon.alerts.monitor import AlertRounds
from dstec.daemon.alerts.replicas import as_it_is_now
from dstec.daemon.extra import Extra, Extras, rules_with
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.source import SourceTracker
from dstec.daemon.status.problems import (
    STARTING,
    STUCK,
    Headline,
    Problem,
    broker_problems,
    clock_problems,
    loss_problems,
)
from dstec.daemon.status.report import Status, status_of
from dstec.errors import BrokerError
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import StreamInfo
from dstec.stream.state.audit import Auditor

log = structlog.get_logger()

_LAG_PROBE_S = 0.5
_STUCK_S = 300

E = TypeVar("E", bound=Extra)


class DaemonState:
    """What a daemon knows. Its parts write here, and a request only reads, so it never waits."""

    def __init__(
        self,
        settings: Settings,
        bus: Bus,
        metrics: Metrics,
        extras: Extras = (),
        now: Callable[[], float] = time.time,
    ) -> None:
        """`now` is the clock by which data is judged late or old, in Unix seconds."""
        self.now = now
        self.settings = settings
        self.bus = bus
        self.metrics = metrics
        self.stream: StreamInfo | None = None
        self.sources: list[SourceTracker] = []
        self.is_busy: Callable[[], bool] = lambda: False  # Whether files are waiting to be taken.
        self.last_round: float | None = None  # Of the alert loop, whether it failed or not.
        self.commit_failures: dict[object, BrokerError] = {}
        self.clock = ClockWatch()
        self._stream_failure: BrokerError | None = None
        self._rules = rules_with(extras)
        self.extras = [kind(self) for kind in extras]
        self.begin_stream()

    def begin_stream(self) -> None:
        """Build the engines anew, forgetting all that was read from the stream."""
        self.alerts = AlertRounds(
            self.bus, self.settings, self.metrics.notifications, self._rules, self.now
        )
        self.auditor = Auditor(self.bus, self.alerts.statuses)
        for each in self.extras:
            each.begin_stream()

    def extra(self, kind: type[E]) -> E:
        """The extra of this kind, for another that builds on it."""
        return next(each for each in self.extras if isinstance(each, kind))

    @property
    def all_sources(self) -> list[SourceTracker]:
        """The sources of dSTEC files, and those of the extras."""
        return [*self.sources, *(source for each in self.extras for source in each.sources)]

    def status(self, now: float) -> Status:
        """The stream as of the last round, with this replica's sources and broker as they are."""
        context, problems = self.alerts.context, self._own_problems()
        sources = {each.label: each for each in context.sources}
        for tracker in self.all_sources:
            sources[tracker.label] = as_it_is_now(tracker, sources.get(tracker.label), now)
        own = frozenset(tracker.label for tracker in self.all_sources)
        context = replace(context, now=now, sources=list(sources.values()), own=own)
        return status_of(context, self.stream, problems)

    def _own_problems(self) -> list[Problem]:
        """Those that the stream cannot show: of this replica's broker, clock and rounds."""
        starting = self.last_round is None
        failure = self._stream_failure or (self.bus.refusal if starting else None)
        problems = broker_problems(self.bus, failure, self.commit_failures.values())
        if starting and not problems:
            problems.append(STARTING)
        if self.why_dead():
            problems.append(STUCK)
        return [*problems, *clock_problems(self.clock), *loss_problems(self.auditor.lost)]

    def why_not_ready(self) -> str | None:
        """The cause and cure of the gravest problem that keeps this replica from its work."""
        return next((each.sentence for each in self.problems() if each.unready), None)

    def why_dead(self) -> str | None:
        """Why /healthz fails: the alert loop hangs. A loop that dies ends the process."""
        limit_s = _STUCK_S + self.settings.alerts.interval
        stuck = self.last_round is not None and time.monotonic() - self.last_round >= limit_s
        return STUCK.cause if stuck else None

    def warnings(self) -> list[str]:
        """The problems that no headline shows."""
        return [each.sentence for each in self.problems() if each.headline is Headline.LIVE]

    def problems(self) -> list[Problem]:
        return self.status(self.now()).problems

    def stream_answered(self) -> None:
        """Note a round that has worked."""
        if self._stream_failure:
            log.info("stream_available")
        self._stream_failure = self.bus.refusal = None

    def stream_failed(self, error: BrokerError) -> None:
        """Note a round that has failed, and log each new cause."""
        if str(error) != str(self._stream_failure):
            log.error("stream_unavailable", cause=str(error))
        self._stream_failure = error
        if self.stream:  # The state of its copies is no longer known.
            self.stream = replace(self.stream, replicas=())

    async def measure_loop_lag(self) -> None:
        """Time how late the event loop wakes, and look for jumps of the clock, for ever."""
        while True:
            before = time.monotonic()
            await asyncio.sleep(_LAG_PROBE_S)
            self.metrics.loop_lag.observe(max(0, time.monotonic() - before - _LAG_PROBE_S))
            self.clock.look_for_jump()
