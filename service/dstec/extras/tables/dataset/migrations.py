"""Brings the tables that an earlier release stored up to date, from their own rows.

A file's footer counts the migrations that it has had. Readers apply the rest in memory, and an
export writes the result back. To add a column or change a value, append a step to `MIGRATIONS`.
That also gives each file today's layout.
An earlier release may write a day again and drop the count, so a step must be safe to repeat.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dstec.extras.tables.column_table import (
    ColumnTable,
    Texts,
    local_time_and_magnetic_lat,
    with_site_names,
)
from dstec.extras.tables.columns import Kind
from dstec.formats.ionosphere.irregularity import (
    irregularity_of_arcs,
    irregularity_of_rows,
    row_variances,
)
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.checks import CUT_OFF, cut_off, dstec_range


class Migration(NamedTuple):
    """One step for each of a day's tables. A table has only the columns that were stored."""

    records: Callable[[ColumnTable], ColumnTable]
    arcs: Callable[[ColumnTable, ColumnTable], ColumnTable]  # It gets the migrated records too.


def migrate_records(records: ColumnTable, done: int) -> ColumnTable:
    """Apply the steps that follow the first `done`."""
    for step in MIGRATIONS[done:]:
        records = step.records(records)
    return records


def migrate_arcs(arcs: ColumnTable, done: int, records: ColumnTable) -> ColumnTable:
    """Apply the steps that follow the first `done`. `records` is already up to date."""
    for step in MIGRATIONS[done:]:
        arcs = step.arcs(arcs, records)
    return arcs


def _flag_cut_off_records(records: ColumnTable) -> ColumnTable:
    columns = ("epoch_gpst", "stec_tecu", "dstec_tecu", "reference_epoch_gpst")
    epoch, stec, dstec, reference_epoch = (records.numbers[name] for name in columns)
    marked = cut_off(records.texts["arc"].codes, epoch, stec, dstec, reference_epoch)
    flags = records.texts["flags"].with_word(CUT_OFF, marked)
    return ColumnTable(records.numbers, records.texts | {"flags": flags})


def _flag_cut_off_arcs(arcs: ColumnTable, records: ColumnTable) -> ColumnTable:
    """Flag each arc that has such a row, and leave those rows out of its range of dSTEC."""
    ids, row_arcs = records.texts["arc"]
    marked = records.texts["flags"].has_word(CUT_OFF)
    affected = {ids[code]: code for code in set(row_arcs[marked].tolist())}
    flags = arcs.texts["flags"].cells()
    least, greatest = (arcs.numbers[f"dstec_{end}_tecu"].copy() for end in ("min", "max"))
    for index, arc in enumerate(arcs.texts["arc"].cells()):
        if arc not in affected:
            continue
        flags[index] = " ".join(sorted({*flags[index].split(), CUT_OFF}))
        own = records.take(row_arcs == affected[arc])
        if own.rows == arcs.numbers["count"][index]:
            own_flags = [tuple(each.split()) for each in own.texts["flags"].cells()]
            least[index], greatest[index] = dstec_range(
                own.numbers["dstec_tecu"].tolist(), own_flags
            )
    return ColumnTable(
        arcs.numbers | {"dstec_min_tecu": least, "dstec_max_tecu": greatest},
        arcs.texts | {"flags": Texts.of(flags)},
    )


def _add_record_columns(records: ColumnTable) -> ColumnTable:
    return _with_new_columns(records, "record", irregularity_of_rows(_variances(records)))


def _add_arc_columns(arcs: ColumnTable, records: ColumnTable) -> ColumnTable:
    """Add the newer columns to a table of arcs.

    It also works out the irregularity of whole arcs that release 1.0.0 published with none.
    """
    ids, row_arcs = records.texts["arc"]
    worked_out = irregularity_of_arcs(_variances(records), row_arcs, len(ids))
    counts = np.bincount(row_arcs, minlength=len(ids)).tolist()
    known = dict(zip(zip(ids, counts, strict=True), worked_out, strict=True))
    keys = zip(arcs.texts["arc"].cells(), arcs.numbers["count"].tolist(), strict=True)
    found = np.array([known.get(key) for key in keys], float)
    stored = arcs.numbers["irregularity_tecu_per_min"]
    return _with_new_columns(arcs, "arc", np.where(np.isnan(stored), found, stored))


def _with_new_columns(table: ColumnTable, kind: Kind, irregularity: Floats) -> ColumnTable:
    """Add the columns that came with release 1.2.0. Before it, CAS was the only producer."""
    numbers = table.numbers | local_time_and_magnetic_lat(table.numbers, kind)
    return ColumnTable(
        numbers | {"irregularity_tecu_per_min": irregularity},
        {"producer": Texts(["CAS"], np.zeros(table.rows, np.int64))} | table.texts,
    )


def _variances(records: ColumnTable) -> Floats:
    """`row_variances` for a table that is in the order of time."""
    order = records.texts["arc"].codes.argsort(kind="stable")
    numbers, texts = records.take(order)
    columns = (numbers[name] for name in ("epoch_gpst", "stec_tecu", "elevation_deg"))
    epoch, stec, elevation = columns
    variances = np.empty(records.rows)
    variances[order] = row_variances(
        texts["arc"].codes, epoch, stec, elevation, texts["flags"].has_word
    )
    return variances


MIGRATIONS = [
    Migration(_flag_cut_off_records, _flag_cut_off_arcs),
    Migration(with_site_names, lambda arcs, records: with_site_names(arcs)),
    Migration(_add_record_columns, _add_arc_columns),
]
