"""Sets the metrics that describe the present, just before each scrape."""

from collections import Counter
from typing import get_args

from prometheus_client import Counter as CounterMetric

from dstec.config import KINDS
from dstec.daemon.state import DaemonState
from dstec.daemon.status.broker import UNREADY_CODES
from dstec.stream.bus.history import Loss


class Gauges:
    """Copies what a daemon knows into its metrics."""

    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._counted: dict[CounterMetric, int] = {}
        # Most kinds are never about old data, so those series begin with their first alert.
        self._alert_series: set[tuple[str, bool]] = {(kind, False) for kind in KINDS}

    def _count_up_to(self, counter: CounterMetric, total: int) -> None:
        """Raise a Prometheus counter to a total that is kept elsewhere."""
        counter.inc(max(0, total - self._counted.get(counter, 0)))
        self._counted[counter] = total

    def update(self) -> None:
        daemon, metrics = self._daemon, self._daemon.metrics
        metrics.broker_connected.set(daemon.bus.connected)
        problems = daemon.problems()
        unready = {each.code for each in problems if each.unready}
        metrics.ready.set(not unready)
        for code in UNREADY_CODES:
            metrics.problem.labels(code).set(code in unready)
        metrics.problems.clear()
        for each in problems:
            metrics.problems.labels(each.code, each.severity, str(each.archival).lower()).inc()
        for loss in get_args(Loss):
            self._count_up_to(metrics.repairs.labels(loss), daemon.bus.history.losses[loss])
        self._count_up_to(metrics.clock_jumps, daemon.clock.jumps)
        metrics.clock_skew.set(daemon.clock.skew_s)
        for gauge in (metrics.replica_up, metrics.replica_current, metrics.replica_lag):
            gauge.clear()
        if daemon.stream:
            metrics.stream_size.set(daemon.stream.size_bytes)
            metrics.stream_limit.set(daemon.stream.limit_bytes)
            for replica in daemon.stream.replicas:
                metrics.replica_up.labels(replica.server).set(replica.state != "offline")
                metrics.replica_current.labels(replica.server).set(replica.state == "current")
                metrics.replica_lag.labels(replica.server).set(replica.lag)
        for source in daemon.all_sources:
            metrics.source_up.labels(source.label).set(not source.failing)
            self._count_up_to(metrics.polls.labels(source.label), source.polls)
            self._count_up_to(metrics.source_errors.labels(source.label), source.errors)
        for feed in daemon.alerts.index.feeds:
            labels = (feed.product, metrics.satellite_label(feed.satellite))
            if feed.newest:
                metrics.newest_epoch.labels(*labels).set(feed.newest)
            if feed.latest and feed.latest.arrived:
                metrics.last_arrival.labels(*labels).set(feed.latest.arrived)
        firing = Counter((alert.kind, alert.archival) for alert in daemon.alerts.state.firing())
        self._alert_series.update(firing)
        for kind, archival in self._alert_series:
            metrics.active_alerts.labels(kind, str(archival).lower()).set(firing[kind, archival])
        for extra in daemon.extras:
            extra.update_gauges()
