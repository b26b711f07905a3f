"""`dstec export`: the folded state of a time range as a table."""

import csv
from collections.abc import AsyncIterator, Callable, Sequence
from datetime import datetime
from operator import attrgetter
from typing import IO, Any, Protocol

from msgspec import Struct

from dstec.bus.connection import Bus
from dstec.client.replay import replay
from dstec.client.selection import Selection
from dstec.errors import DstecError
from dstec.messages import Arc, Record
from dstec.state.tables import Statuses

_DAY_MARGIN_S = 3600


class Column(Struct, frozen=True):
    """The name ends in the unit, so that the unit survives any tool."""

    name: str
    kind: str  # text, integer, number, boolean, utc or gpst.
    value: Callable[[Any], Any]
    unit: str | None = None


def _plain(kind: str, *paths: str) -> list[Column]:
    return [Column(path.replace(".", "_"), kind, attrgetter(path)) for path in paths]


def _measured(unit: str, suffix: str, *paths: str) -> list[Column]:
    return [
        Column(f"{path.replace('.', '_')}_{suffix}", "number", attrgetter(path), unit)
        for path in paths
    ]


_IDENTITY = [
    *_plain("text", "arc"),
    *_plain("integer", "revision"),
    *_plain("text", "product", "satellite", "prn"),
    *_plain("integer", "sat_id"),
]
_ANGLES = ("elevation", "azimuth", "ipp_lat", "ipp_lon")
_ENDING = [
    *_plain("gpst", "reference.epoch_gpst"),
    *_measured("degree", "deg", *(f"reference.{angle}" for angle in _ANGLES)),
    Column("flags", "text", lambda message: " ".join(message.flags)),
    *_plain("boolean", "simulated"),
]
COLUMNS = {
    "record": [
        *_plain("utc", "time_utc"),
        *_plain("gpst", "epoch_gpst"),
        *_IDENTITY,
        *_measured("TECU", "tecu", "stec", "dstec"),
        *_measured("degree", "deg", *_ANGLES),
        *_ENDING,
    ],
    "arc": [
        Column("start_utc", "utc", attrgetter("start")),
        Column("end_utc", "utc", attrgetter("end")),
        *_IDENTITY,
        *_plain("integer", "count"),
        Column("site_name", "text", lambda arc: arc.site and arc.site.name),
        Column("site_lat_deg", "number", lambda arc: arc.site and arc.site.lat, "degree"),
        Column("site_lon_deg", "number", lambda arc: arc.site and arc.site.lon, "degree"),
        *_measured("TECU", "tecu", "dstec_min", "dstec_max"),
        *_measured("TECU/min", "tecu_per_min", "rot_mean", "roti"),
        *_ENDING,
    ],
}


class Table(Protocol):
    def write(self, rows: Sequence[Record | Arc]) -> None: ...
    def close(self) -> None: ...


class CsvTable:
    def __init__(self, output: IO[str], columns: list[Column]) -> None:
        self._output = output
        self._writer = csv.writer(output, lineterminator="\n")
        self._columns = columns
        self._writer.writerow([column.name for column in columns])

    def write(self, rows: Sequence[Record | Arc]) -> None:
        cells = [
            map(_SPELLINGS.get(column.kind, lambda value: value), map(column.value, rows))
            for column in self._columns
        ]
        self._writer.writerows(zip(*cells, strict=True))

    def close(self) -> None:
        self._output.flush()


def _as_text(text: str | None) -> str | None:
    """A spreadsheet would run =A1 as a formula, and read a satellite named 1E5 as a number."""
    if text and (
        text[0] in "=+-@\t\r" or (len(text) == 3 and text[0].isdigit() and text[2].isdigit())
    ):
        return "'" + text
    return text


def _as_time(time: datetime) -> str:
    """Always with a fraction, since pandas parses a column by the form of its first value."""
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


_SPELLINGS: dict[str, Callable[[Any], Any]] = {"text": _as_text, "utc": _as_time, "gpst": _as_time}


def require_pyarrow() -> None:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise DstecError("Parquet needs pyarrow: pip install pyarrow") from None


class ParquetTable:
    def __init__(self, output: IO[bytes], columns: list[Column]) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        types = {
            "text": pa.string(),
            "integer": pa.int64(),
            "number": pa.float64(),
            "boolean": pa.bool_(),
            "utc": pa.timestamp("us", "UTC"),
            "gpst": pa.timestamp("us"),
        }
        self._columns = columns
        self._schema = pa.schema(
            pa.field(
                each.name, types[each.kind], metadata={"unit": each.unit} if each.unit else None
            )
            for each in columns
        )
        self._table = pa.table
        self._writer = pyarrow.parquet.ParquetWriter(output, self._schema, compression="zstd")

    def write(self, rows: Sequence[Record | Arc]) -> None:
        values = [list(map(column.value, rows)) for column in self._columns]
        self._writer.write_table(self._table(values, schema=self._schema))

    def close(self) -> None:
        self._writer.close()


async def folded_files(
    bus: Bus, kind: str, selection: Selection, start: datetime | None, end: datetime | None
) -> AsyncIterator[tuple[Sequence[Record | Arc], bool]]:
    """A file at a time, so memory stays flat: its rows in [start, end), and whether any expired."""
    statuses = Statuses(bus)
    await statuses.refresh()
    low = start.timestamp() if start else float("-inf")
    high = end.timestamp() if end else float("inf")
    for sequence, status in sorted(statuses.rows.values(), key=lambda row: row[1].name):
        name = status.name
        if (
            name.product in (selection.products or [name.product])
            and name.satellite in (selection.satellites or [name.satellite])
            and name.start_unix_s - _DAY_MARGIN_S < high
            and name.end_unix_s + _DAY_MARGIN_S >= low
        ):
            fold = await replay(bus, status, sequence, kind)
            rows: Sequence[Record | Arc] = fold.records() if kind == "record" else fold.arcs()
            expired = len(rows) < status.records if kind == "record" else False
            time = attrgetter("time_utc" if kind == "record" else "start")
            beacons = selection.beacons
            yield (
                [
                    row
                    for row in rows
                    if low <= time(row).timestamp() < high and (not beacons or row.prn in beacons)
                ],
                expired,
            )
