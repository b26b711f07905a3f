"""The state of the whole stream, as `dstec status` and /api/status give it."""

from collections import Counter

from dstec.alerts.rounds import AlertRounds
from dstec.alerts.survey import Feed, Survey
from dstec.bus.stream import StreamInfo
from dstec.messages import Alert
from dstec.product.gpstime import utc
from dstec.state.alerts import AlertState
from dstec.telemetry.status_fields import SatelliteStatus, Status

__all__ = ["SatelliteStatus", "Status", "daemon_status", "status_of"]


def daemon_status(alerts: AlertRounds, now: float, stream: StreamInfo | None) -> Status:
    """From the last round, with no I/O."""
    return status_of(alerts.survey, alerts.state, now, stream)


def status_of(survey: Survey, state: AlertState, now: float, stream: StreamInfo | None) -> Status:
    firing = state.firing()
    stream = stream or StreamInfo("", False, 0, 0, 0)
    rows = [_row(feed, firing, now) for feed in survey.feeds]
    return Status(utc(now), stream.simulated, stream.size_bytes, stream.limit_bytes, rows, firing)


def _row(feed: Feed, firing: list[Alert], now: float) -> SatelliteStatus:
    flags: Counter[str] = Counter()
    rejections: Counter[str] = Counter()
    for status in feed.files:
        flags.update(status.flags)
        rejections.update(status.rejections)
    arrived = feed.latest.arrived if feed.latest else None
    return SatelliteStatus(
        satellite=feed.satellite,
        product=feed.product,
        newest=utc(feed.newest) if feed.newest else None,
        age_s=round(now - feed.newest, 1) if feed.newest else None,
        last_arrival=utc(arrived) if arrived else None,
        files=len(feed.files),
        records=sum(status.records for status in feed.files),
        arcs=sum(status.arcs for status in feed.files),
        flags=dict(flags),
        rejections=dict(rejections),
        alerts=sorted({alert.kind for alert in firing if _is_about(alert, feed)}),
    )


def _is_about(alert: Alert, feed: Feed) -> bool:
    """The key of an alert about files begins with their product. The rest are about NRT."""
    product = "FIN" if alert.key.startswith("FIN_") else "NRT"
    return (alert.satellite, product) == (feed.satellite, feed.product)
