"""Reading the files that release 1.1.0 stored in a dataset.

They lack the flag `cut_off`, the names of newer sites, the columns after `site`, and page
checksums. Readers work all that out from a day's own rows, and an export writes the result back.
"""

from itertools import groupby
from typing import Any

import numpy as np

from dstec.extras.tables.column_table import (
    MEASURED,
    REFERENCES,
    ColumnTable,
    Kind,
    Texts,
    local_time_and_magnetic_lat,
    with_site_names,
)
from dstec.formats.arcs.comparison import fingerprint_of
from dstec.formats.ionosphere.irregularity import (
    irregularity_of_arcs,
    irregularity_of_rows,
    row_variances,
)
from dstec.formats.parsing.arc import digest_of_rows
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.checks import CUT_OFF, cut_off, dstec_range
from dstec.formats.parsing.names import CAS

LAYOUT = 3  # What `migrations` is in the stamp of a file that is up to date.


def migrated_records(records: ColumnTable) -> ColumnTable:
    """An old table of records, as this release would have written it."""
    columns = ("epoch_gpst", "stec_tecu", "dstec_tecu", "reference_epoch_gpst")
    marked = cut_off(records.texts["arc"].codes, *(records.numbers[name] for name in columns))
    records.texts["flags"] = records.texts["flags"].with_word(CUT_OFF, marked)
    return _with_new_columns(records, "record", irregularity_of_rows(_variances(records)))


def migrated_arcs(arcs: ColumnTable, records: ColumnTable) -> ColumnTable:
    """An old table of arcs, as this release would have written it. `records` is up to date."""
    ids, codes = records.texts["arc"]
    by_code = irregularity_of_arcs(_variances(records), codes, len(ids))
    flags, irregularity = arcs.texts["flags"].cells(), "irregularity_tecu_per_min"
    numbers = {name: column.copy() for name, column in arcs.numbers.items()}
    for row, arc in enumerate(arcs.texts["arc"].cells()):
        own = records.take(np.flatnonzero(codes == (ids.index(arc) if arc in ids else -1)))
        if own.texts["flags"].has_word(CUT_OFF).any():
            flags[row] = " ".join(sorted({*flags[row].split(), CUT_OFF}))
        if own.rows == numbers["count"][row]:  # The figures need all of an arc's records.
            own_flags = [tuple(each.split()) for each in own.texts["flags"].cells()]
            ends = dstec_range(own.numbers["dstec_tecu"].tolist(), own_flags)
            numbers["dstec_min_tecu"][row], numbers["dstec_max_tecu"][row] = ends
            if np.isnan(numbers[irregularity][row]):  # Release 1.0.0 published none.
                numbers[irregularity][row] = by_code[ids.index(arc)]
    flagged = ColumnTable(numbers, arcs.texts | {"flags": Texts.of(flags)})
    return _with_new_columns(flagged, "arc", numbers[irregularity])


def _with_new_columns(table: ColumnTable, kind: Kind, irregularity: Floats) -> ColumnTable:
    numbers, texts = with_site_names(table)
    numbers = numbers | local_time_and_magnetic_lat(numbers, kind)
    producer = Texts([CAS], np.zeros(table.rows, np.int64))  # There was no other.
    return ColumnTable(
        numbers | {"irregularity_tecu_per_min": irregularity}, {"producer": producer} | texts
    )


def _variances(records: ColumnTable) -> Floats:
    """`row_variances` for a table that is in the order of time."""
    order = records.texts["arc"].codes.argsort(kind="stable")
    numbers, texts = records.take(order)
    epoch, stec, elevation = (numbers[it] for it in ("epoch_gpst", "stec_tecu", "elevation_deg"))
    variances = np.empty(records.rows)
    variances[order] = row_variances(
        texts["arc"].codes, epoch, stec, elevation, texts["flags"].has_word
    )
    return variances


def fingerprint_of_records(records: ColumnTable, labels: list[str]) -> str:
    """The fingerprint of stored records, which stands in for checksums. `labels` is by arc code."""
    codes, flags = records.texts["arc"].codes, records.texts["flags"].cells()
    values = np.column_stack([records.numbers[each] for each in ("epoch_gpst", *MEASURED)])
    references = np.column_stack([records.numbers[each] for each in REFERENCES])
    digests = []
    for code, label in enumerate(labels):
        rows = np.flatnonzero(codes == code)
        angles = groupby(references[rows].tolist())
        runs: list[Any] = [(*each, len(list(run))) for each, run in angles]
        own_flags = enumerate(tuple(flags[row].split()) for row in rows)
        digests.append((label, digest_of_rows(values[rows], runs, own_flags)))
    return fingerprint_of(digests)
