"""The stretch of time that a browser looks at, and the files that hold it.

Nothing here walks the history, so a poll costs the same after two years as after two days.
"""

from bisect import bisect_left
from datetime import date, timedelta

from msgspec import Struct

from dstec.alerts.feed import Feed
from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName
from dstec.state.checkpoint import FileStatus

DAY_S = 86_400
_CLOCK_SLACK_S = 300
_LEAP_S = 60  # A file's day is one of GPS time, which runs a little ahead of UTC.


class TimeRange(Struct, frozen=True):
    """A day of one product, or with no `day` the 24 hours up to its newest record. Unix seconds."""

    product: str
    day: date | None
    start: float
    end: float
    feeds: list[Feed]  # Those of the product.

    def files(self, days: int = 0) -> list[FileStatus]:
        """The files that the range touches, or those of so many days that end with it."""
        last = self.day or utc(self.end + _LEAP_S).date()
        first = last - timedelta(days - 1) if days else self.day or utc(self.start).date()
        return [status for feed in self.feeds for status in feed.between(first, last)]


def time_range_of(
    feeds: list[Feed], product: str | None, day: date | None, now: float
) -> TimeRange:
    """The range that a browser asks for. By default it is of NRT, unless only FIN has data."""
    if product is None:
        held = [feed.product for feed in feeds if _has_data(feed, day, now)]
        product = "FIN" if held and "NRT" not in held else "NRT"
    feeds = [feed for feed in feeds if feed.product == product]
    if day:
        start = FileName(day, product, "").start_unix_s
        return TimeRange(product, day, start, start + DAY_S, feeds)
    end = newest_among(feeds, now) or now
    return TimeRange(product, None, end - DAY_S, end, feeds)


def newest_of(feed: Feed, now: float) -> float | None:
    """A feed's newest time that is not in the future, as one stored by release 1.0.0 may be."""
    if feed.newest is None or feed.newest <= now + _CLOCK_SLACK_S:
        return feed.newest
    ends = (
        end
        for status in reversed(feed.files)
        for _, end in reversed(status.coverage)
        if end <= now + _CLOCK_SLACK_S
    )
    return next(ends, None)


def newest_among(feeds: list[Feed], now: float) -> float | None:
    return max(filter(None, (newest_of(feed, now) for feed in feeds)), default=None)


def days_around(shown: TimeRange) -> dict[str, date | None]:
    """The first and last days that have a file, and the nearest on each side of the range."""
    day = shown.day or utc(shown.end).date()
    earlier: list[FileStatus] = []
    later: list[FileStatus] = []
    for feed in shown.feeds:
        earlier += feed.files[max(0, (place := _place(feed, day)) - 1) : place]
        later += feed.files[(place := _place(feed, day + timedelta(1))) : place + 1]
    return {
        "first": min((feed.files[0].name.day for feed in shown.feeds), default=None),
        "last": max((feed.files[-1].name.day for feed in shown.feeds), default=None),
        "previous": max((status.name.day for status in earlier), default=None),
        "next": min((status.name.day for status in later), default=None),
    }


def _has_data(feed: Feed, day: date | None, now: float) -> bool:
    return bool(feed.between(day, day) if day else newest_of(feed, now))


def _place(feed: Feed, day: date) -> int:
    return bisect_left(feed.files, day, key=lambda status: status.name.day)
