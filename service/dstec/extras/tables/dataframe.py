"""`dstec.dataframe`."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dstec.base.blocking import run_blocking
from dstec.client.selection import Choice
from dstec.errors import MissingDataWarning
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.columns import COLUMNS, TABLE_KINDS, Column, TableKind
from dstec.extras.tables.files import Location, locations_in
from dstec.extras.tables.history_scan import HistoryScan
from dstec.extras.tables.query import Moment, Query
from dstec.extras.tables.scan import TableScan, open_source
from dstec.extras.tables.writers import arrow_schema, arrow_texts, require

if TYPE_CHECKING:
    import pandas


def dataframe(
    source: Location | Iterable[Location] | None = None,
    type: TableKind = "record",  # noqa: A002  As in the messages, and in export's --type.
    *,
    start: Moment = None,
    end: Moment = None,
    product: Choice = None,
    satellite: Choice = None,
    beacon: Choice = None,
    site: Choice = None,
    name: str | None = None,
    config: Location | None = None,
) -> "pandas.DataFrame":
    """A table as a pandas DataFrame, with the columns of `dstec export`.

    `type` is what a row is: a "record", an "arc", a reading of "activity", a version of a "file",
    or an "alert". The last two come only from the stream or a dataset.

    `source` is a file, a folder, a glob, several of those, a dataset, or a broker's nats://
    address. With none, it is the broker that `subscribe` would use.

    `start` and `end` are times of measurement, in UTC unless they have a zone. `end` is not
    included, but a bare date such as "2025-09-22" includes all of that day. Each of the other
    filters takes one value or any iterable. `product="best"` takes FIN where there is one, and else
    NRT. `name` is for a file that has lost the name CAS gave it.

    Expired data, unfinished files and days with no file give a MissingDataWarning. A file that
    cannot be used raises FileRefusedError.
    """
    if type not in TABLE_KINDS:
        raise ValueError(f"type must be one of {', '.join(TABLE_KINDS)}, not {type!r}")
    query = Query(start, end, product, satellite, beacon, site)
    query.check_fits(type)
    locations = [] if source is None else locations_in(source)
    require("A DataFrame", "pandas", "pandas", "pyarrow")
    remarks: list[str] = []

    async def gather() -> tuple[list[ColumnTable], TableScan]:
        settings_file = Path(config) if config else None
        async with open_source(locations, settings_file, remarks.append, name) as opened:
            scan = (HistoryScan if type in ("file", "alert") else TableScan)(opened, query)
            async with scan.reading_ahead(type):
                return [table async for table in scan.tables(type, "Reading")], scan

    tables, scan = run_blocking(gather())
    for remark in (*remarks, *scan.remarks()):
        warnings.warn(remark, stacklevel=2)
    for sentence in scan.missing():
        warnings.warn(sentence, MissingDataWarning, stacklevel=2)
    return _frame_of(tables, COLUMNS[type])


def _frame_of(tables: list[ColumnTable], columns: list[Column]) -> "pandas.DataFrame":
    """Join tables into a DataFrame, and empty them.

    It has the types that pandas gives an exported Parquet file.
    """
    import pandas
    import pyarrow as pa

    if not tables:
        return arrow_schema(columns).empty_table().to_pandas()

    def join_texts() -> dict[str, Any]:
        days = [_arrow_texts_of(each) for each in tables]
        return {
            name: pa.chunked_array([day[name] for day in days]).to_pandas().array
            for name in days[0]
        }

    def joined_numbers(column: Column) -> Any:
        parts = [each.numbers.pop(column.name) for each in tables]
        cells = parts[0] if len(parts) == 1 and parts[0].flags.writeable else np.concatenate(parts)
        if column.form not in ("utc", "gpst"):
            return cells
        times = pandas.DatetimeIndex(cells.view("datetime64[us]"), copy=False)
        return (times.tz_localize("UTC") if column.form == "utc" else times).array

    with ThreadPoolExecutor(1) as thread:  # Both only copy, which needs no GIL.
        texts: Callable[[], dict[str, Any]] = join_texts
        with contextlib.suppress(RuntimeError):  # No thread can be started.
            texts = thread.submit(join_texts).result
        cells = {each.name: joined_numbers(each) for each in columns if each.form != "text"}
        cells |= texts()
    return pandas.DataFrame({each.name: cells[each.name] for each in columns}, copy=False)


def _arrow_texts_of(table: ColumnTable) -> dict[str, Any]:
    """A day's text columns. Equal ones, as `site` and `site_name` mostly are, share one array."""
    keys = {name: (tuple(each.values), id(each.codes)) for name, each in table.texts.items()}
    distinct = dict(zip(keys.values(), table.texts.values(), strict=True))
    arrays = {key: arrow_texts(each) for key, each in distinct.items()}
    return {name: arrays[key] for name, key in keys.items()}
