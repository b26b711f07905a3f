"""Brings the tables that an earlier release stored up to date, from their own rows.

A file's footer counts the migrations that it has had. Readers apply the rest in memory, and an
export writes the result back. To add a column or change a value, append a step to `MIGRATIONS`.
An earlier release may write a day again and drop the count, so a step must be safe to repeat.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dstec.parsing.checks import CUT_OFF, cut_off, dstec_range
from dstec.tables.column_table import ColumnTable, Texts
from dstec.tables.sites import with_site_names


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
    plain, codes = records.texts["flags"]
    flagged = [" ".join(dict.fromkeys([*(each or "").split(), CUT_OFF])) for each in plain]
    flags = Texts([*plain, *flagged], codes + marked * len(plain))
    return ColumnTable(records.numbers, records.texts | {"flags": flags})


def _flag_cut_off_arcs(arcs: ColumnTable, records: ColumnTable) -> ColumnTable:
    """Flag each arc that has such a row, and leave those rows out of its range of dSTEC."""
    ids, row_arcs = records.texts["arc"]
    row_flags = records.texts["flags"]
    marked = row_flags.where(lambda flags: CUT_OFF in flags.split())
    affected = {ids[code]: code for code in set(row_arcs[marked].tolist())}
    flags = _cells(arcs.texts["flags"])
    least, greatest = (arcs.numbers[f"dstec_{end}_tecu"].copy() for end in ("min", "max"))
    for index, arc in enumerate(_cells(arcs.texts["arc"])):
        if arc not in affected:
            continue
        flags[index] = " ".join(sorted({*flags[index].split(), CUT_OFF}))
        own = records.take(row_arcs == affected[arc])
        if own.rows == arcs.numbers["count"][index]:
            own_flags = [tuple(each.split()) for each in _cells(own.texts["flags"])]
            least[index], greatest[index] = dstec_range(
                own.numbers["dstec_tecu"].tolist(), own_flags
            )
    return ColumnTable(
        arcs.numbers | {"dstec_min_tecu": least, "dstec_max_tecu": greatest},
        arcs.texts | {"flags": Texts(flags, np.arange(arcs.rows))},
    )


def _cells(column: Texts) -> list[str]:
    return [column.values[code] or "" for code in column.codes.tolist()]


MIGRATIONS = [
    Migration(_flag_cut_off_records, _flag_cut_off_arcs),
    Migration(with_site_names, lambda arcs, records: with_site_names(arcs)),
]
