"""The daemon's alert and map engines and its last news of the broker, for probes and the page."""

import asyncio
import time
from collections import Counter
from typing import get_args

import structlog
from msgspec.structs import replace
from prometheus_client import Counter as CounterMetric

from dstec.activity import ActivityEngine
from dstec.alerts.monitor import AlertRounds
from dstec.alerts.replicas import as_it_is_now
from dstec.bus.connection import Bus
from dstec.bus.history import Loss
from dstec.bus.stream import StreamInfo
from dstec.config import KINDS, Settings
from dstec.errors import BrokerError
from dstec.maps.live.service import LiveMaps
from dstec.sources.source import SourceTracker
from dstec.state.audit import Auditor
from dstec.status.problems import (
    STARTING,
    STUCK,
    UNREADY_CODES,
    Headline,
    Problem,
    broker_problems,
    clock_problems,
    loss_problems,
)
from dstec.status.report import Status, status_of
from dstec.telemetry.clock import ClockWatch
from dstec.telemetry.metrics import Metrics
from dstec.telemetry.probes import Probes

log = structlog.get_logger()

_LAG_PROBE_S = 0.5
_STUCK_S = 300


class DaemonState:
    """What a daemon knows. Its parts write here, and a request only reads, so it never waits."""

    def __init__(self, settings: Settings, bus: Bus, metrics: Metrics) -> None:
        self.settings = settings
        self.bus = bus
        self.metrics = metrics
        self.stream: StreamInfo | None = None
        self.sources: list[SourceTracker] = []
        self.begin_stream()
        self.last_round: float | None = None  # Of the alert loop, whether it failed or not.
        self.commit_failures: dict[object, BrokerError] = {}
        self.clock = ClockWatch()
        self._stream_failure: BrokerError | None = None
        self._counted: dict[CounterMetric, int] = {}

    def begin_stream(self) -> None:
        """Build the engines anew, forgetting all that was read from the stream."""
        self.alerts = AlertRounds(self.bus, self.settings, self.metrics.notifications)
        self.maps = LiveMaps(self.bus, self.settings, self.alerts.statuses)
        live_window = self.settings.alerts.live_window
        self.activity = ActivityEngine(self.bus, self.alerts.statuses, live_window)
        self.auditor = Auditor(self.bus, self.alerts.statuses)

    @property
    def all_sources(self) -> list[SourceTracker]:
        """The sources of dSTEC files, and those of maps."""
        return [*self.sources, *self.maps.health]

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
        if self._why_dead():
            problems.append(STUCK)
        return [*problems, *clock_problems(self.clock), *loss_problems(self.auditor.lost)]

    def probes(self) -> Probes:
        return Probes(
            self.metrics.registry,
            self._why_dead,
            self.why_not_ready,
            self._warnings,
            self._update_gauges,
        )

    def why_not_ready(self) -> str | None:
        """The cause and cure of the gravest problem that keeps this replica from its work."""
        return next((each.sentence for each in self._problems() if each.unready), None)

    def _why_dead(self) -> str | None:
        """Why /healthz fails: the alert loop hangs. A loop that dies ends the process."""
        limit_s = _STUCK_S + self.settings.alerts.interval
        stuck = self.last_round is not None and time.monotonic() - self.last_round >= limit_s
        return STUCK.cause if stuck else None

    def _warnings(self) -> list[str]:
        """The problems that no headline shows."""
        return [each.sentence for each in self._problems() if each.headline is Headline.LIVE]

    def _problems(self) -> list[Problem]:
        return self.status(time.time()).problems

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

    async def measure_loop_lag(self) -> None:
        """Time how late the event loop wakes, and look for jumps of the clock, for ever."""
        while True:
            before = time.monotonic()
            await asyncio.sleep(_LAG_PROBE_S)
            self.metrics.loop_lag.observe(max(0, time.monotonic() - before - _LAG_PROBE_S))
            self.clock.look_for_jump()

    def _count_up_to(self, counter: CounterMetric, total: int) -> None:
        """Raise a Prometheus counter to a total that is kept elsewhere."""
        counter.inc(max(0, total - self._counted.get(counter, 0)))
        self._counted[counter] = total

    def _update_gauges(self) -> None:
        metrics = self.metrics
        metrics.broker_connected.set(self.bus.connected)
        problems = self._problems()
        unready = {each.code for each in problems if each.unready}
        metrics.ready.set(not unready)
        for code in UNREADY_CODES:
            metrics.problem.labels(code).set(code in unready)
        metrics.problems.clear()
        for each in problems:
            metrics.problems.labels(each.code, each.severity, str(each.archival).lower()).inc()
        for loss in get_args(Loss):
            self._count_up_to(metrics.repairs.labels(loss), self.bus.history.losses[loss])
        self._count_up_to(metrics.clock_jumps, self.clock.jumps)
        metrics.clock_skew.set(self.clock.skew_s)
        if self.stream:
            metrics.stream_size.set(self.stream.size_bytes)
            metrics.stream_limit.set(self.stream.limit_bytes)
        for source in self.all_sources:
            metrics.source_up.labels(source.label).set(not source.failing)
            self._count_up_to(metrics.polls.labels(source.label), source.polls)
            self._count_up_to(metrics.source_errors.labels(source.label), source.errors)
        for feed in self.alerts.index.feeds:
            labels = (feed.product, metrics.satellite_label(feed.satellite))
            if feed.newest:
                metrics.newest_epoch.labels(*labels).set(feed.newest)
            if feed.latest and feed.latest.arrived:
                metrics.last_arrival.labels(*labels).set(feed.latest.arrived)
        firing = Counter((alert.kind, alert.archival) for alert in self.alerts.state.firing())
        for kind in KINDS:
            for archival in (False, True):
                gauge = metrics.active_alerts.labels(kind, str(archival).lower())
                gauge.set(firing[kind, archival])
        metrics.show_activity(self.alerts.context.activity.latest)
        self._update_scores()

    def _update_scores(self) -> None:
        metrics = self.metrics
        for gauge in (metrics.series_rms, metrics.series_skill, metrics.series_weight):
            gauge.clear()
        for standing in self.maps.standings():
            if standing.fitted_rms is not None:
                metrics.series_rms.labels(standing.series).set(standing.fitted_rms)
            if standing.skill is not None:
                metrics.series_skill.labels(standing.series).set(standing.skill)
            for series, weight in (standing.latest.weights or {}).items():
                metrics.series_weight.labels(series).set(weight)
        for gauge in (metrics.score_rms, metrics.score_bias, metrics.score_rows):
            gauge.clear()
        for score in self.maps.leaderboard():
            metrics.score_rows.labels(score.map).set(score.count)
            if score.rms is not None and score.bias is not None:
                metrics.score_rms.labels(score.map).set(score.rms)
                metrics.score_bias.labels(score.map).set(score.bias)
