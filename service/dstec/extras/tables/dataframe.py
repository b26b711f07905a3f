"""`dstec.dataframe`."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dstec.base.blocking import run_blocking
from dstec.client.selection import Choice
from dstec.errors import MissingDataWarning
from dstec.extras.tables.column_table import COLUMNS, TABLE_KINDS, TableKind
from dstec.extras.tables.days import Moment, Query
from dstec.extras.tables.files import Location, locations_in
from dstec.extras.tables.history import HistoryScan
from dstec.extras.tables.scan import TableScan, open_source
from dstec.extras.tables.writers import arrow_schema, require, to_arrow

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
    filters takes one value or any iterable. `product="best"` takes FIN, unless NRT has three more
    hours of the day. `name` is for a file that has lost the name CAS gave it.

    Expired data, unfinished files and days with no file give a MissingDataWarning. A file that
    cannot be used raises FileRefusedError.
    """
    if type not in TABLE_KINDS:
        raise ValueError(f"type must be one of {', '.join(TABLE_KINDS)}, not {type!r}")
    query = Query(start, end, product, satellite, beacon, site)
    query.check_fits(type)
    locations = [] if source is None else locations_in(source)
    require("A DataFrame", "pandas", "pandas", "pyarrow")
    import pyarrow

    schema, remarks = arrow_schema(COLUMNS[type]), list[str]()

    async def gather() -> tuple[list[Any], TableScan]:
        settings_file = Path(config) if config else None
        async with open_source(locations, settings_file, remarks.append, name) as opened:
            scan = (HistoryScan if type in ("file", "alert") else TableScan)(opened, query)
            async with scan.reading_ahead(type):
                return [to_arrow(each, schema) async for each in scan.tables(type, "Reading")], scan

    tables, scan = run_blocking(gather())
    for remark in (*remarks, *scan.remarks()):
        warnings.warn(remark, stacklevel=2)
    for sentence in scan.missing():
        warnings.warn(sentence, MissingDataWarning, stacklevel=2)
    # With the empty table there are two parts to join, so no column is a read-only view.
    joined = pyarrow.concat_tables([schema.empty_table(), *tables])
    tables.clear()  # So that each column is freed as soon as it has been copied.
    return joined.to_pandas(self_destruct=True, split_blocks=True, use_threads=False)
