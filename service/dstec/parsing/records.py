"""Rows as record messages."""

from functools import partial
from itertools import repeat

import numpy as np

from dstec.messages import Record
from dstec.parsing import gpstime
from dstec.parsing.arc import ArcRows, arc_prefix
from dstec.parsing.names import FileName


def records_of(
    name: FileName, arc: ArcRows, rows: range, revision: int = 1, simulated: bool = False
) -> list[Record]:
    """Each field is made as a column, and no Python code runs for a row."""
    part = slice(rows.start, rows.stop)
    columns = arc.values()[part].T
    epochs = columns[0].astype(np.int64)
    first, last = epochs.item(0), epochs.item(-1)
    if gpstime.ahead_of_utc_s(first) == gpstime.ahead_of_utc_s(last):
        times = map(gpstime.to_utc(first).__add__, (epochs - first).view("m8[us]").tolist())
    else:
        times = map(gpstime.to_utc, epochs.tolist())
    constants = (
        arc_prefix(name) + arc.label, revision, name.product, name.satellite, *arc.key[:2],
    )  # fmt: skip
    return list(
        map(
            partial(Record, simulated=True) if simulated else Record,
            *map(repeat, constants),
            epochs.view("M8[us]").tolist(),
            times,
            *columns[1:].tolist(),
            arc.references()[part],
            map(arc.row_flags.get, rows, repeat(())),
        )
    )
