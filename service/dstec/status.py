"""The state of the whole stream, as `dstec status` and /api/status give it."""

from collections import Counter
from datetime import datetime

from msgspec import Struct

from dstec.alerts.state import AlertState
from dstec.alerts.survey import Feed, Survey
from dstec.messages import Alert
from dstec.product.gpstime import utc


class SatelliteStatus(Struct, frozen=True):
    """One product of one satellite. Counts are over every file that the stream has taken."""

    satellite: str
    product: str
    newest: datetime | None
    age_s: float | None
    last_arrival: datetime | None
    files: int
    records: int
    arcs: int
    flags: dict[str, int]
    rejections: dict[str, int]
    alerts: list[str]


class Status(Struct, frozen=True):
    time_utc: datetime
    simulated: bool
    satellites: list[SatelliteStatus]
    alerts: list[Alert]


def status_of(survey: Survey, state: AlertState, now: float, simulated: bool) -> Status:
    firing = state.firing()
    return Status(utc(now), simulated, [_row(feed, firing, now) for feed in survey.feeds], firing)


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
        alerts=sorted({alert.kind for alert in firing if alert.satellite == feed.satellite}),
    )
