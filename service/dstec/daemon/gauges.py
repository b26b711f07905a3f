"""The metrics that describe the present, which are read from a daemon before each scrape."""

from collections import Counter
from collections.abc import Callable
from typing import get_args

from dstec.base.registry import Reading
from dstec.config import KINDS
from dstec.daemon.alerts.feed import Feed
from dstec.daemon.state import DaemonState
from dstec.daemon.status.problems import UNREADY_CODES
from dstec.stream.bus.history import Loss
from dstec.stream.bus.stream import Replica
from dstec.version import __version__


def add_gauges(daemon: DaemonState) -> None:
    """Add them to the daemon's registry."""
    gauge, total, bus = daemon.metrics.registry.gauge, daemon.metrics.registry.total, daemon.bus

    def unready() -> dict[str, float]:
        codes = {each.code for each in daemon.problems() if each.unready}
        return {code: code in codes for code in UNREADY_CODES}

    def problems() -> Counter[tuple[str, ...]]:
        return Counter((it.code, it.severity, str(it.archival).lower()) for it in daemon.problems())

    def alerts() -> dict[tuple[str, str], int]:
        """Most kinds are never about old data, so those series exist only while one fires."""
        firing = daemon.alerts.context.state.firing()
        counts = Counter((each.kind, str(each.archival).lower()) for each in firing)
        return {(kind, "false"): 0 for kind in KINDS} | counts

    def by_source(field: str) -> Reading:
        return lambda: {each.label: getattr(each, field) for each in daemon.all_sources}

    def losses() -> dict[str, int]:
        return {loss: bus.history.losses[loss] for loss in get_args(Loss)}

    def of_feeds(name: str, text: str, value: Callable[[Feed], float | None]) -> None:
        def read() -> dict[tuple[str, str], float | None]:
            feeds, label = daemon.alerts.context.index.feeds, daemon.metrics.satellite_label
            return {(feed.product, label(feed.satellite)): value(feed) for feed in feeds}

        gauge(f"{name}_timestamp_seconds", text, read, "product", "satellite")

    def of_replicas(name: str, text: str, value: Callable[[Replica], float]) -> None:
        def read() -> dict[str, float]:
            return {it.server: value(it) for it in daemon.stream.replicas} if daemon.stream else {}

        gauge(f"stream_replica_{name}", text, read, "server")

    text = "Losses by the broker, since mended: torn_batch, went_back or replaced."
    total("stream_repairs", text, losses, "cause")
    total("clock_jumps", "Steps of this machine's clock.", lambda: daemon.clock.jumps)
    total("source_polls", "Polls of a source.", by_source("polls"), "source")
    total("source_errors", "Failures of a source.", by_source("errors"), "source")
    text = "1 unless part of the source is failing."
    gauge(
        "source_up", text, lambda: {it.label: not it.failing for it in daemon.all_sources}, "source"
    )
    gauge("broker_connected", "1 while connected to NATS.", lambda: bus.connected)
    gauge("ready", "1 while /readyz gives 200.", lambda: not daemon.why_not_ready())
    gauge("problem", "1 while this keeps the replica from being ready.", unready, "cause")
    gauge("problems", "How many such problems there are.", problems, "code", "severity", "archival")
    gauge("active_alerts", "Alerts that are firing.", alerts, "kind", "archival")
    gauge("clock_skew_seconds", "This clock less the broker's.", lambda: daemon.clock.skew_s)
    text = "The size at which the stream refuses writes, or 0."
    gauge("stream_limit_bytes", text, lambda: daemon.stream.limit_bytes if daemon.stream else None)
    text = "The stream's size before compression."
    gauge("stream_size_bytes", text, lambda: daemon.stream.size_bytes if daemon.stream else None)
    of_replicas("up", "1 unless this server's copy is offline.", lambda it: it.state != "offline")
    of_replicas("current", "1 unless it is offline or lagging.", lambda it: it.state == "current")
    of_replicas("lag", "How many writes that copy is behind the leader.", lambda it: it.lag)
    of_feeds("newest_epoch", "The time of the newest record.", lambda it: it.newest)
    text = "When new records were last published."
    of_feeds("last_arrival", text, lambda it: it.latest.arrived if it.latest else None)
    gauge("build_info", "Always 1.", lambda: {__version__: 1}, "version")
