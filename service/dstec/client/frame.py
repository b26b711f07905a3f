"""`dstec.dataframe`."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dstec.client.background import run_blocking
from dstec.client.columns import COLUMNS, KINDS, Kind
from dstec.client.notices import MissingDataWarning
from dstec.client.query import Moment, Query
from dstec.client.selection import Choice
from dstec.client.tables import Walk, open_source
from dstec.client.writers import arrow_schema, require, to_arrow

if TYPE_CHECKING:
    import pandas

Location = str | os.PathLike[str]


def dataframe(
    source: Location | Iterable[Location] | None = None,
    type: Kind = "record",  # noqa: A002  As in the messages, and in export's --type.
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
    """The current records or arcs as a pandas DataFrame, with the columns of `dstec export`.

    `source` is a file, a folder, a list of those, a dataset, or a broker's nats:// address. With
    none, it is the broker that `subscribe` would use.

    `start` and `end` are times of measurement, in UTC unless they have a zone. `end` is not
    included, but a bare date such as "2025-09-22" includes all of that day. Each of the other
    filters takes one value or several. `name` is for a file that has lost the name CAS gave it.

    Expired data and unfinished files give a MissingDataWarning. A file that cannot be used raises
    FileRefusedError.
    """
    if type not in KINDS:
        raise ValueError(f'type must be "record" or "arc", not {type!r}')
    query = Query(start, end, product, satellite, beacon, site)
    several = [source] if isinstance(source, str | os.PathLike) else source
    locations = [os.path.expanduser(each) for each in (() if several is None else several)]  # noqa: PTH111
    if source is not None and not locations:
        raise ValueError("source is an empty list")
    require("A DataFrame", "pandas", "pandas", "pyarrow")
    import pyarrow

    schema, remarks = arrow_schema(COLUMNS[type]), list[str]()

    async def gather() -> tuple[list[Any], Walk]:
        async with open_source(
            locations, Path(config) if config else None, remarks.append, name
        ) as opened:
            walk = Walk(opened, query)
            return [
                to_arrow(await walk.rows(day_name, day, type), schema)
                async for day_name, day in walk.days("Reading")
            ], walk

    tables, walk = run_blocking(gather())
    for remark in (*remarks, *walk.unknown_sites()):
        warnings.warn(remark, stacklevel=2)
    for sentence in walk.missing():
        warnings.warn(sentence, MissingDataWarning, stacklevel=2)
    return pyarrow.concat_tables(tables or [schema.empty_table()]).to_pandas()
