"""HAPI's way to write times, parameters, and rows as CSV, JSON and binary."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dstec.tables.column_table import ColumnTable
from dstec.tables.columns import DESCRIPTIONS, Column
from dstec.tables.writers import plain_cells, spreadsheet_text
from dstec.times import parse_time

_TIME = re.compile(
    r"""(?P<year>\d{4}) (?: -(?P<month>\d\d) | -(?P<day>\d{3}|\d\d-\d\d)
        (?: T(?P<hour>\d\d) (?: :(?P<minute>[0-5]\d) (?: :(?P<second>\d\d(?:\.\d{0,30})?) )? )? )?
    )? Z?""",
    re.ASCII | re.VERBOSE,
)
# The most bytes of UTF-8 that a text has. A binary row pays for them all, so they are tight.
_LENGTHS = {
    "arc": 56,
    "product": 3,
    "satellite": 4,
    "producer": 3,
    "prn": 4,
    "flags": 120,
    "site_name": 64,
    "site": 64,
    "sites": 328,
    "zone": 13,
    "level": 7,
}
_NO_TEXT = "none"  # HAPI's verifier takes an empty cell for an absent one.
_TIME_LENGTHS = {"utc": 27, "gpst": 26}
# A time of HAPI's is UTC, so one in GPS time is a string.
_TYPES = {
    "utc": "isotime",
    "gpst": "string",
    "text": "string",
    "number": "double",
    "integer": "integer",
    "boolean": "integer",
}


def parse_hapi_time(text: str) -> Fraction:
    """Unix seconds of a restricted ISO 8601 time, to any precision. Raises ValueError.

    What is left off its end has its least value. A leap second counts as the midnight after it.
    """
    if not (match := _TIME.fullmatch(text)):
        raise ValueError
    midnight = parse_time(f"{match['year']}-{match['day'] or match['month'] or '01'}")
    minutes = int(match["hour"] or 0) * 60 + int(match["minute"] or 0)
    second = Fraction(match["second"] or 0)
    if second >= (61 if minutes == 1439 else 60) or (minutes, second) > (1440, 0):
        raise ValueError
    return int(midnight.timestamp()) + minutes * 60 + min(second, Fraction(60))


def spell_time(unix_s: float) -> str:
    """The second in which a time lies."""
    return f"{np.datetime64(math.floor(unix_s), 's')}Z"


def parameter_of(column: Column) -> dict[str, object]:
    """A column as /hapi/info describes it."""
    parameter: dict[str, object] = {
        "name": column.name,
        "type": _TYPES[column.form],
        "units": "UTC" if column.form == "utc" else column.unit,
        "fill": "NaN" if column.form == "number" else None,
        "description": DESCRIPTIONS[column.name],
    }
    if column.name in ("site", "site_name", "sites", "flags"):
        parameter["fill"] = _NO_TEXT
    if length := _length(column):
        parameter["length"] = length
    return parameter


def _length(column: Column) -> int | None:
    return _LENGTHS[column.name] if column.form == "text" else _TIME_LENGTHS.get(column.form)


def _fitted(text: str | None, length: int) -> str:
    """A text of at most `length` bytes. One that is cut ends in "...", after a whole character."""
    encoded = (text or "").encode()
    if len(encoded) > length:
        return encoded[: length - 3].decode(errors="ignore") + "..."
    return text or _NO_TEXT


def _cells(table: ColumnTable, column: Column, for_csv: bool = False) -> list[Any]:
    """A column's cells as JSON or CSV has them."""

    def spell(text: str | None) -> str:
        return _fitted(spreadsheet_text(text) if for_csv else text, _LENGTHS[column.name])

    cells = plain_cells(table, column, "NaN" if for_csv else None, spell)
    return list(map(int, cells)) if column.form == "boolean" else cells


def _csv(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    text, cells = io.StringIO(), [_cells(table, each, for_csv=True) for each in columns]
    csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def _json(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    rows = list(zip(*(_cells(table, each) for each in columns), strict=True))
    return msgspec.json.encode(rows)[1:-1]


def _binary(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    numeric = {"double": "<f8", "integer": "<i4"}
    layout = [(it.name, numeric.get(_TYPES[it.form], f"S{_length(it)}")) for it in columns]
    rows = np.empty(table.rows, layout)
    for column in columns:
        if _length(column):
            rows[column.name] = list(map(str.encode, _cells(table, column)))
        else:
            rows[column.name] = table.numbers[column.name]
    return rows.tobytes()


class Format(NamedTuple):
    """One of HAPI's output formats."""

    content_type: str
    encode: Callable[[ColumnTable, Sequence[Column]], bytes]
    separator: bytes = b""  # Between two pieces of rows.


FORMATS = {
    "csv": Format("text/csv; charset=utf-8", _csv),
    "binary": Format("application/octet-stream", _binary),
    "json": Format("application/json", _json, b",\n"),
}
