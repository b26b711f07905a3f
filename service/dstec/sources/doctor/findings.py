"""What the doctor found, which is also its JSON, and the feed's rhythm as two files show it.

No I/O. Times are Unix seconds.
"""

from datetime import date
from typing import Literal

from msgspec import Struct

from dstec.config.values import DAY, HOUR, MINUTE
from dstec.parsing.content import credible
from dstec.parsing.names import FileName
from dstec.wording import duration

Cadence = Literal["daily", "growing", "unknown"]

_NEXT_PIECE_S = 3 * HOUR  # A file that grows is written at least this often.
_LONGEST_HOLE_S = 3 * HOUR


class Product(Struct):
    """The days on which one product was seen."""

    newest_day: date
    lag_days: int
    satellites: list[str]
    oldest_day_seen: date
    exact: bool  # If not, the requests ran out, and there may be a newer day.


class Validators(Struct):
    """What the server gives for conditional requests."""

    etag: bool
    last_modified: bool
    honoured: bool | None = None  # A conditional request got a 304. None if none could be made.


class Sample(Struct):
    """One file, downloaded and parsed."""

    file: str
    day: date
    product: str
    bytes: int
    modified: float | None
    refusal: str | None = None
    unfinished: str | None = None
    header: dict[str, str] = {}
    row_order: Literal["time", "other"] | None = None
    records: int = 0
    arcs: int = 0
    first_row: float | None = None
    last_row: float | None = None
    flags: dict[str, int] = {}
    rejections: dict[str, int] = {}
    first_rejection: str | None = None


class Findings(Struct):
    """The whole report on one archive."""

    url: str
    usable: bool = False
    requests: int = 0
    listing: str | None = None  # Its kind. None if no day could be listed.
    listing_problem: str | None = None  # What came in place of a listing, for some day at least.
    year_index: bool = False
    validators: Validators | None = None
    clock_skew_s: float | None = None  # The server's clock, less this machine's.
    cache_age_s: int | None = None  # The oldest answer that a cache gave. None if none was met.
    newest_day: date | None = None
    products: dict[str, Product] = {}
    satellites: list[str] = []
    cadence: Cadence = "unknown"
    cadence_reason: str = "no NRT file was read"
    rolling: bool = False
    sample: Sample | None = None
    ignored: list[str] = []
    redirect_hosts: list[str] = []  # That seem to serve the archive, and are not allowed yet.
    problems: list[str] = []  # Why it cannot be used.
    warnings: list[str] = []
    settings: str = ""  # Recommended, as TOML.


def cadence_of(newest: Sample, before: Sample | None, now: float) -> tuple[Cadence, str]:
    """Whether files grow or come daily, and why that seems so.

    `before` is the same satellite's file of an earlier day. `now` is by the server's clock.
    """
    end, written = _start(newest) + DAY, credible(newest.modified, now)
    if now < end:
        return "growing", "today's file is there before the day has ended"
    if written is not None and written < end - MINUTE:
        return "growing", "the newest file was last written before its day had ended"
    fresh = written is None or now - written < _NEXT_PIECE_S
    if fresh and before and _short_by_s(before) < HOUR < _short_by_s(newest):
        return "growing", "the newest file holds only a part of its day, unlike the one before"
    if written is None:
        if now - end < 2 * _NEXT_PIECE_S:
            return "unknown", "the server gives no file times, and it is early; try after 06:00 UTC"
        return "daily", "a day's file is not there while the day lasts"
    if fresh and written - end < 20 * MINUTE:
        return "unknown", "the day has only just ended; try again in a few hours"
    reason = f"the newest file was written {duration(written - end)} after its day ended"
    caveat = ". That was a short while ago, so look again later to be sure" if fresh else ""
    return "daily", f"{reason}, and the next day has none{caveat}"


def seems_rolling(newest: Sample, before: Sample | None) -> bool:
    """Whether files lack the start of their day. In a finished day that is easiest to see."""
    if before is None:
        return _lacks_start(newest)
    span_s = _span_s(before) + _LONGEST_HOLE_S
    ends_with_day = _short_by_s(before) < _LONGEST_HOLE_S
    return _lacks_start(before) and ends_with_day and _span_s(newest) <= span_s


def _lacks_start(sample: Sample) -> bool:
    return (sample.first_row or 0) - _start(sample) > _LONGEST_HOLE_S and _span_s(sample) < DAY / 2


def _start(sample: Sample) -> float:
    return FileName(sample.day, sample.product, "").start_unix_s


def _span_s(sample: Sample) -> float:
    return (sample.last_row or 0) - (sample.first_row or 0)


def _short_by_s(sample: Sample) -> float:
    return _start(sample) + DAY - (sample.last_row or 0)
