"""The daemon's view of itself, for its probes, gauges and page."""

import asyncio
import time
from collections import Counter

from dstec.alerts.lifecycle import KINDS
from dstec.alerts.rounds import AlertRounds
from dstec.bus.connection import Bus
from dstec.bus.stream import StreamInfo
from dstec.config.settings import Settings
from dstec.maps.live import LiveMaps
from dstec.sources.source import Health
from dstec.telemetry.metrics import Metrics

_LAG_PROBE_S = 0.5
_STUCK_S = 300


class DaemonState:
    """The parts of the daemon write here, and a request only reads, so it waits for nothing."""

    def __init__(self, settings: Settings, bus: Bus, metrics: Metrics) -> None:
        self.settings = settings
        self.bus = bus
        self.metrics = metrics
        self.stream: StreamInfo | None = None
        self.sources: list[Health] = []
        self.begin_stream()
        self.last_round: float | None = None  # Of the alert loop, whether it failed or not.
        self.stream_answers = False
        self._counted: Counter[tuple[str, str]] = Counter()

    def begin_stream(self) -> None:
        """Forget all that was read from the stream before."""
        self.alerts = AlertRounds(self.bus, self.settings, self.metrics.notifications)
        self.maps = LiveMaps(self.bus, self.settings, self.alerts.statuses)

    @property
    def alive(self) -> bool:
        """A loop that dies ends the process, so this is for one that hangs."""
        limit_s = _STUCK_S + self.settings.alerts.interval
        return self.last_round is None or time.monotonic() - self.last_round < limit_s

    @property
    def ready(self) -> bool:
        return self.bus.connected and self.stream_answers

    async def measure_loop_lag(self) -> None:
        while True:
            before = time.monotonic()
            await asyncio.sleep(_LAG_PROBE_S)
            self.metrics.loop_lag.observe(max(0, time.monotonic() - before - _LAG_PROBE_S))

    def update_gauges(self) -> None:
        metrics = self.metrics
        metrics.broker_connected.set(self.bus.connected)
        metrics.ready.set(self.ready)
        if self.stream:
            metrics.stream_size.set(self.stream.size_bytes)
            metrics.stream_limit.set(self.stream.limit_bytes)
        for source in self.sources:
            metrics.source_up.labels(source.label).set(source.failure is None)
            for name, counter, total in (
                ("polls", metrics.polls, source.polls),
                ("errors", metrics.source_errors, source.errors),
            ):
                counter.labels(source.label).inc(max(0, total - self._counted[name, source.label]))
                self._counted[name, source.label] = total
        for feed in self.alerts.survey.feeds:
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
        for gauge in (metrics.score_rms, metrics.score_bias, metrics.score_rows):
            gauge.clear()
        for score in self.maps.leaderboard():
            metrics.score_rows.labels(score.map).set(score.count)
            if score.rms is not None and score.bias is not None:
                metrics.score_rms.labels(score.map).set(score.rms)
                metrics.score_bias.labels(score.map).set(score.bias)
