"""The span of time that a browser looks at, and the files that hold it.

Nothing here walks the whole history, so a poll costs the same after two years as after two days.
"""

import math
from bisect import bisect_left
from datetime import date, timedelta

from msgspec import Struct

from dstec.config import DAY
from dstec.daemon.alerts.feed import Feed
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.gpstime import utc


class Span(Struct, frozen=True):
    """A stretch of one product's data, in Unix seconds."""

    product: str
    start: float
    end: float
    feeds: list[Feed]  # Those of the product.

    @property
    def days(self) -> tuple[date, date]:
        """Its first and last UTC days. Midnight is the end of the day before."""
        return utc(self.start).date(), utc(self.end - 1).date()

    def files(self) -> list[FileStatus]:
        return [status for feed in self.feeds for status in feed.between(*self.days)]


def span_of(
    feeds: list[Feed], product: str | None, until: float | None, length_s: float, now: float
) -> Span:
    """Work out the span that a browser asks for.

    With no `until` it ends with the newest record. With no `product` it is of NRT, unless only
    FIN has a file in it.
    """
    if product is None:
        nrt, fin = (span_of(feeds, each, until, length_s, now) for each in ("NRT", "FIN"))
        return fin if fin.files() and not nrt.files() else nrt
    feeds = [feed for feed in feeds if feed.product == product]
    end = until or _next_minute(newest_among(feeds) or now)
    if not now < end < now + DAY:
        return Span(product, end - length_s, end, feeds)
    # No span ends later today than now. One of whole days still begins at midnight.
    is_whole_days = end % DAY == length_s % DAY == 0
    start = (end if is_whole_days else _next_minute(now)) - length_s
    return Span(product, start, _next_minute(now), feeds)


def newest_among(feeds: list[Feed]) -> float | None:
    return max(filter(None, (feed.newest for feed in feeds)), default=None)


def neighbours(feed: Feed, first: date, last: date) -> tuple[list[FileStatus], list[FileStatus]]:
    """The feed's nearest file before some days and its nearest after them, where it has one."""
    low, high = (
        bisect_left(feed.files, day, key=lambda status: status.name.day)
        for day in (first, last + timedelta(1))
    )
    return feed.files[max(0, low - 1) : low], feed.files[high : high + 1]


def days_around(span: Span) -> dict[str, date | None]:
    """The nearest days that have a file, on each side of the span's last day."""
    day = span.days[1]
    found = [neighbours(feed, day, day) for feed in span.feeds]
    return {
        "previous": max((it.name.day for earlier, _ in found for it in earlier), default=None),
        "next": min((it.name.day for _, later in found for it in later), default=None),
    }


def _next_minute(unix_s: float) -> float:
    """Round up, since an address holds times to the minute."""
    return 60 * math.ceil(unix_s / 60)
