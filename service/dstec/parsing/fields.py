"""The value of one token, or the reason to reject its row."""

import math
import re
from datetime import date
from functools import lru_cache

from dstec.parsing import gpstime
from dstec.wording import excerpt

# No range is set for TEC, which holds an arbitrary offset, beyond what arithmetic needs.
MAX_TEC = 1e15
RANGES = {
    "STEC": (-MAX_TEC, MAX_TEC),
    "dSTEC": (-MAX_TEC, MAX_TEC),
    "Sat_Ele": (-10.0, 90.0),  # A beacon on a mountain is tracked a little below its horizon.
    "Sat_Azim": (-180.0, 360.0),
    "Ipp_Lat": (-90.0, 90.0),
    "Ipp_Lon": (-180.0, 360.0),
}

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DAY = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)", re.ASCII)
_DAY_YEAR_LAST = re.compile(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}", re.ASCII)
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d?(?:\.\d*)?)", re.ASCII)
_PRN = re.compile(r"L\d{2,3}", re.ASCII | re.I)
_SAT_ID = re.compile(r"(\d{1,9})(\.0*)?", re.ASCII)


class RowError(Exception):
    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason
        self.cause = cause


def number(column: str, token: str) -> float:
    """A value in its range, with longitudes in -180..180 and azimuths in 0..360."""
    quantity = column.removesuffix("_M")
    if not _NUMBER.fullmatch(token) or not math.isfinite(value := float(token)):
        if "," in token:
            raise RowError(
                "not_a_number",
                f"{column} is {excerpt(token)}: a comma can mark decimals or thousands; "
                "write numbers with a decimal point and no comma",
            )
        raise RowError("not_a_number", f"{column} is {excerpt(token)}, not a finite number")
    low, high = RANGES[quantity]
    if not low <= value <= high:
        raise RowError("out_of_range", f"{column} is {value:g}, outside {low:g} to {high:g}")
    if quantity == "Ipp_Lon" and value > 180:
        value = round(value - 360, 9)
    if quantity == "Sat_Azim" and value < 0:
        value = round(value + 360, 9)
    return value + 0.0  # -0.00 and 0.00 are the same value.


@lru_cache(16)
def day_epoch(column: str, token: str) -> int:
    if match := _DAY.fullmatch(token):
        try:
            return gpstime.midnight(date(*map(int, match.groups())))
        except ValueError:
            pass
    elif _DAY_YEAR_LAST.fullmatch(token):
        raise RowError(
            "bad_epoch",
            f"{column} is {excerpt(token)}, where day and month are ambiguous; write YYYY/MM/DD",
        )
    raise RowError("bad_epoch", f"{column} is {excerpt(token)}, not a date as YYYY/MM/DD")


def time_of_day(column: str, token: str) -> int:
    """Microseconds since midnight. Seconds of 60.00 are a rounded 59.995 and roll over."""
    if match := _TIME.fullmatch(token):
        hours, minutes, seconds = int(match[1]), int(match[2]), float(match[3])
        total_s = hours * 3600 + minutes * 60 + seconds
        if minutes < 60 and seconds <= 60 and total_s <= 86_400:
            return round(total_s * gpstime.SECOND)
    raise RowError("bad_epoch", f"{column} has the time {excerpt(token)}, not hh:mm:ss.ss")


@lru_cache(256)
def prn(token: str) -> str:
    if not _PRN.fullmatch(token):
        raise RowError("bad_beacon", f"PRN is {excerpt(token)}, not Lnn or Lnnn")
    return token.upper()


@lru_cache(256)
def sat_id(token: str) -> int:
    match = _SAT_ID.fullmatch(token)
    if not match:
        raise RowError("bad_beacon", f"SAT_ID is {excerpt(token)}, not a whole number")
    return int(match[1])
