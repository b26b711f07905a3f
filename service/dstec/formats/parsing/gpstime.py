"""GPS time. An epoch is a count of microseconds since 1970-01-01 00:00 on the GPS clock.

That count is below 2**53, so a float holds it exactly.
"""

from bisect import bisect_right
from datetime import UTC, date, datetime, timedelta

SECOND = 1_000_000
DAY = 86_400 * SECOND
TAI_AHEAD_S = 19  # Of GPS time, always.

_ORIGIN = datetime(1970, 1, 1)

# Year and month of the first UTC day after each leap second since GPS time began.
_LEAPS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1),
    (1991, 1), (1992, 7), (1993, 7), (1994, 7), (1996, 1), (1997, 7),
    (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
)  # fmt: skip


def midnight(day: date) -> int:
    """The epoch at which a day begins."""
    return (day - _ORIGIN.date()).days * DAY


LEAP_EPOCHS = [
    midnight(date(year, month, 1)) + offset * SECOND
    for offset, (year, month) in enumerate(_LEAPS, 1)
]


def ahead_of_utc_s(epoch: float) -> int:
    return bisect_right(LEAP_EPOCHS, epoch)


def to_gpst(epoch: float) -> datetime:
    return _ORIGIN + timedelta(microseconds=epoch)


def to_utc(epoch: float) -> datetime:
    return to_gpst(epoch - ahead_of_utc_s(epoch) * SECOND).replace(tzinfo=UTC)


def to_unix_s(epoch: float) -> float:
    return epoch / SECOND - ahead_of_utc_s(epoch)


def from_unix_s(unix_s: float) -> float:
    """The epoch of a Unix time. It is up to a second out just after a leap second."""
    return (unix_s + ahead_of_utc_s(unix_s * SECOND)) * SECOND


def from_gpst(gpst: datetime) -> int:
    return (gpst - _ORIGIN) // timedelta(microseconds=1)


def utc(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)
