"""Parsing of the times, days and durations that a user gives, in a flag, a setting or Python.

A time with no zone is UTC. Every function raises ValueError, with a text for the user.
"""

import calendar
import re
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, TypeAlias

from dstec.base.wording import excerpt

if TYPE_CHECKING:
    import numpy as np

TimeLike: TypeAlias = "str | date | datetime | timedelta | np.datetime64"

_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(ms|s|m|min|h|d|)", re.ASCII)
_UNITS_S = {"ms": 0.001, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_LONGEST_S = 100 * 365 * 86_400
_MONTH = re.compile(r"(\d{4})-(\d\d)", re.ASCII)
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/]?(\d{3})(?=$|[TZ ])", re.ASCII)
_UNPADDED_DAY = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)", re.ASCII)


def parse_duration(text: str) -> float:
    """Seconds in a text such as "90s", "40m", "6h" or "14d". A bare number is seconds."""
    match = _DURATION.fullmatch(text.strip().lower())
    if not match or float(match[1]) * _UNITS_S[match[2]] > _LONGEST_S:
        raise ValueError(f'{excerpt(text)} is not a duration such as "90s", "40m", "6h" or "14d"')
    return float(match[1]) * _UNITS_S[match[2]]


def parse_time(given: TimeLike, *, end: bool = False) -> datetime:
    """The instant that a time, a day, a month or a duration before now stands for.

    A day or a month gives its first instant. With `end` it gives the first instant after it, so
    that a range which stops there includes all of it.
    """
    first, last = _span(given)
    if isinstance(first, datetime):
        return first
    if end and last == date.max:
        return datetime.max.replace(tzinfo=UTC)
    day = last + timedelta(days=1) if end else first
    return datetime(day.year, day.month, day.day, tzinfo=UTC)


def parse_day(given: TimeLike, *, end: bool = False) -> date:
    """The UTC day of anything that `parse_time` takes. With `end`, a month gives its last day."""
    first, last = _span(given)
    if isinstance(first, datetime):
        return first.astimezone(UTC).date()
    return last if end else first


def _span(given: object) -> tuple[date, date]:
    """The first and last day of a day or a month, or else one instant, twice."""
    if type(given).__name__ in ("datetime64", "Period", "NaTType"):  # Of NumPy and pandas.
        given = str(given)
    if isinstance(given, str):
        try:
            return _span_of_text(given.strip())
        except (ValueError, OverflowError):
            raise ValueError(
                f"{excerpt(given)} is neither a time such as 2025-09-22T12:00, a day such as "
                "2025-09-22 or 2025-265, a month such as 2025-09, nor a duration such as 6h"
            ) from None
    if isinstance(given, timedelta):
        given = datetime.now(UTC) - abs(given)
    if isinstance(given, datetime) and not given.tzinfo:
        given = given.replace(tzinfo=UTC)
    if not isinstance(given, date):
        raise ValueError(f"a time must be a text, a date or a datetime, not {given!r}")
    return given, given


def _span_of_text(text: str) -> tuple[date, date]:
    """As `_span`, trying a duration, a month, a day of the year, a day and a time in turn."""
    if text[-1:].isalpha() and _DURATION.fullmatch(text.lower()):
        return _span(timedelta(seconds=parse_duration(text)))
    if match := _MONTH.fullmatch(text):
        year, month = int(match[1]), int(match[2])
        return date(year, month, 1), date(year, month, calendar.monthrange(year, month)[1])
    if match := _DAY_OF_YEAR.match(text):
        day = date(int(match[1]), 1, 1) + timedelta(days=int(match[2]) - 1)
        if day.year != int(match[1]):
            raise ValueError("the year has no such day")
        text = day.isoformat() + text[match.end() :]
    if match := _UNPADDED_DAY.fullmatch(text.removesuffix("Z")):
        return _span(date(*map(int, match.groups())))
    try:
        return _span(date.fromisoformat(text))
    except ValueError:
        return _span(datetime.fromisoformat(text))
