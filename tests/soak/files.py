"""Simulated files, as small as will do: a row every half hour, in four arcs."""

import zlib
from functools import lru_cache

from msgspec import Struct

from tests.support.files import packed, text_of

ROWS_A_DAY = 48
_ROWS_AN_ARC = 12
_ANGLES = "20.00\t301.88\t-60.97\t124.59"


class Copy(Struct, frozen=True):
    """One version of a file. No two revisions have a value in common."""

    rows: int = ROWS_A_DAY  # It ends after so many half hours.
    revision: int = 0
    flaw: str = ""


@lru_cache(maxsize=1024)
def values_of(copy):
    """The STEC that a version has, or would have if it could be read, by its row's number."""
    lost = {"holed": range(3, 9), "garbled": range(3, 9)}.get(copy.flaw, ())
    step = 0 if copy.flaw == "frozen" else 0.25
    return {row: 100 * copy.revision + step * row for row in range(copy.rows) if row not in lost}


def row_at(time):
    """The number of the row with this GPS time."""
    return time.hour * 2 + time.minute // 30


@lru_cache(maxsize=8192)
def bytes_of(day, copy):
    """What the archive serves. They are the same for each satellite and product."""
    day, values, lines = f"{day:%Y/%m/%d}", values_of(copy), []

    def time(row):
        return f"{day} {row // 2:02}:{row % 2 * 30 + 15}:00.00"

    for row in range(copy.rows):
        first = row - row % _ROWS_AN_ARC
        if row in values:
            tec = f"{values[row]:.2f}\t{values[row] - values[first]:.2f}"
            lines.append(
                f"{time(row)}\tL1{first:02}\t345\t{tec}\t{_ANGLES}\t{_ANGLES}\t{time(first)}"
            )
        elif copy.flaw == "garbled":
            lines.append(f"{time(row)}\tL1{first:02}\t345\t*****")
    data = packed(text_of(lines))
    if copy.flaw == "corrupt":
        return data[:10] + b"\xff" * 40 + zlib.crc32(data).to_bytes(4)
    return data[:-40] if copy.flaw == "cut" else data
