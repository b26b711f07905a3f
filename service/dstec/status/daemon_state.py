"""The daemon's view of itself, for its probes, gauges and page."""

import asyncio
import time
from collections import Counter
from typing import get_args

import structlog
from prometheus_client import Counter as CounterMetric

from dstec.alerts.lifecycle import KINDS
from dstec.alerts.monitor import AlertRounds
from dstec.bus.connection import Bus
from dstec.bus.errors import Cause, cause_of
from dstec.bus.history import Loss
from dstec.bus.stream import StreamInfo
from dstec.config.settings import Settings
from dstec.errors import BrokerError
from dstec.maps.live.service import LiveMaps
from dstec.sources.source import SourceTracker
from dstec.state.runners import FailureCode
from dstec.telemetry.clock import ClockWatch
from dstec.telemetry.metrics import Metrics

log = structlog.get_logger()

PROBLEMS = ("disconnected", "stream_unavailable", *get_args(Cause), "commit_failing")
_LAG_PROBE_S = 0.5
_STUCK_S = 300


class DaemonState:
    """The parts of the daemon write here, and a request only reads, so it waits for nothing."""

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
        """Forget all that was read from the stream before."""
        self.alerts = AlertRounds(self.bus, self.settings, self.metrics.notifications)
        self.maps = LiveMaps(self.bus, self.settings, self.alerts.statuses)

    @property
    def all_sources(self) -> list[SourceTracker]:
        """Of dSTEC files, and of maps."""
        return [*self.sources, *self.maps.health]

    @property
    def alive(self) -> bool:
        """A loop that dies ends the process, so this is for one that hangs."""
        limit_s = _STUCK_S + self.settings.alerts.interval
        return self.last_round is None or time.monotonic() - self.last_round < limit_s

    @property
    def ready(self) -> bool:
        return not self._problems()

    @property
    def problem(self) -> str | None:
        """Why it is not ready, and what to do about that."""
        return next(iter(self._problems().values()), None)

    def stream_answered(self) -> None:
        if self._stream_failure:
            log.info("stream_available")
        self._stream_failure = self.bus.refusal = None

    def stream_failed(self, error: BrokerError) -> None:
        if str(error) != str(self._stream_failure):
            log.error("stream_unavailable", cause=str(error))
        self._stream_failure = error

    def _problems(self) -> dict[str, str]:
        """Sentences by cause. Those that have a cure come first."""
        bus = self.bus
        if not bus.connected:
            if bus.own_server and not bus.own_server.has_room:
                return {"disk_full": bus.own_server.disk_advice}
            cause = f"cannot connect to NATS at {bus.label}: {bus.last_errors}"
            return {"disconnected": f"the broker is not answering: {cause}"}
        failure = self._stream_failure
        if failure is None and self.last_round is None:
            failure = bus.refusal or BrokerError("the daemon has not read it yet")
        commits = list(self.commit_failures.values())
        found: dict[str, str] = {
            known: str(each) for each in (failure, *commits) if each and (known := cause_of(each))
        }
        for source in self.sources:
            if blocked := [it.cause for it in source.failures if it.code is FailureCode.BLOCKED]:
                found["file_blocked"] = f"a file is blocked: {blocked[0]}"
        if failure and not cause_of(failure):
            found["stream_unavailable"] = (
                f"the stream is not available ({failure}): if this lasts, check that JetStream "
                "is on, and that most servers of a cluster can reach each other"
            )
        elif unknown := [each for each in commits if not cause_of(each)]:
            found["commit_failing"] = f"commits are failing ({unknown[0]}): see the broker's log"
        return found

    async def measure_loop_lag(self) -> None:
        while True:
            before = time.monotonic()
            await asyncio.sleep(_LAG_PROBE_S)
            self.metrics.loop_lag.observe(max(0, time.monotonic() - before - _LAG_PROBE_S))
            self.clock.look_for_jump()

    def _count_up_to(self, counter: CounterMetric, total: int) -> None:
        counter.inc(max(0, total - self._counted.get(counter, 0)))
        self._counted[counter] = total

    def update_gauges(self) -> None:
        metrics = self.metrics
        metrics.broker_connected.set(self.bus.connected)
        problems = self._problems()
        metrics.ready.set(not problems)
        for cause in PROBLEMS:
            metrics.problem.labels(cause).set(cause in problems)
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
