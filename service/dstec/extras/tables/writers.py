"""Tables as CSV, as Arrow tables and as Parquet."""

import importlib
import io
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from dstec.errors import DstecError
from dstec.extras.tables.column_table import MEASURED, NO_TIME, Column, ColumnTable, Texts

_TIMES = ("utc", "gpst")


def require(purpose: str, extra: str, *modules: str) -> None:
    """Import optional modules, or raise DstecError, which says what to install."""
    try:
        for module in modules:
            importlib.import_module(module)
    except ImportError:
        raise DstecError(
            f"{purpose} needs {' and '.join(modules)}: pip install {' '.join(modules)}, "
            f"or install doris-dstec[{extra}]"
        ) from None


def csv_rows(table: ColumnTable, columns: Sequence[Column]) -> Iterator[tuple[Any, ...]]:
    """A table's rows, with the cells that a CSV file has."""
    return zip(*(plain_cells(table, each, spell=spreadsheet_text) for each in columns), strict=True)


def plain_cells(
    table: ColumnTable,
    column: Column,
    null: str | None = None,
    spell: Callable[[str | None], str | None] = lambda text: text,
) -> list[Any]:
    """A column as Python's own values, with times in ISO 8601.

    `null` stands for a number that is null, and `spell` is applied to each text.
    """
    if column.form == "text":
        values, codes = table.texts[column.name]
        cells = np.array(list(map(spell, values)), object)[codes]
    elif column.form in _TIMES:
        # Always with a fraction, since pandas parses a column by the form of its first value.
        times = table.numbers[column.name].view("datetime64[us]")
        cells = np.datetime_as_string(times, timezone="UTC" if column.form == "utc" else "naive")
        if (unknown := np.isnat(times)).any():
            cells = np.where(unknown, np.array(None, object), cells)
    else:
        cells = table.numbers[column.name]
        cells = np.where(np.isnan(cells), np.array(null, object), cells)
    return list(cells.tolist())


def spreadsheet_text(text: str | None) -> str | None:
    """Put a quote before text that a spreadsheet would not take as text.

    It would run =A1 as a formula, and read a satellite named 1E5 as a number.
    """
    if text and (
        text[0] in "=+-@\t\r" or (len(text) == 3 and text[0].isdigit() and text[2].isdigit())
    ):
        return "'" + text
    return text


def arrow_schema(columns: Sequence[Column]) -> Any:
    """The Arrow schema of some columns, with their units."""
    import pyarrow as pa

    types = {
        "text": pa.string(),
        "integer": pa.int64(),
        "number": pa.float64(),
        "boolean": pa.bool_(),
        "utc": pa.timestamp("us", "UTC"),
        "gpst": pa.timestamp("us"),
    }
    return pa.schema(
        pa.field(name, types[form], metadata=unit and {"unit": unit})
        for name, form, unit, *_ in columns
    )


def to_arrow(table: ColumnTable, schema: Any) -> Any:
    """The columns that a schema names, as an Arrow table."""
    import pyarrow as pa

    def cells(field: Any) -> Any:
        if field.name in table.texts:
            values, codes = table.texts[field.name]
            return pa.array(values, field.type).take(codes)
        numbers = table.numbers[field.name]
        null = np.isnan(numbers) if numbers.dtype.kind == "f" else numbers == NO_TIME
        return pa.array(numbers, field.type, mask=null if null.any() else None)

    return pa.Table.from_arrays(list(map(cells, schema)), schema=schema)


def from_arrow(arrow: Any, columns: Sequence[Column]) -> ColumnTable:
    """Some columns of an Arrow table, as numpy columns."""
    table = ColumnTable({}, {})
    for name, form, *_ in columns:
        cells = arrow[name].combine_chunks()
        if form == "text":
            coded = cells.cast("string").dictionary_encode(null_encoding="encode")
            table.texts[name] = Texts(coded.dictionary.to_pylist(), coded.indices.to_numpy())
        else:
            numbers = cells.to_numpy(zero_copy_only=False)
            table.numbers[name] = (
                numbers.astype("M8[us]").view(np.int64) if form in _TIMES else numbers
            )
    return table


def parquet_writer(output: IO[bytes], schema: Any) -> Any:
    """A pyarrow ParquetWriter, with zstd compression and checksums."""
    import pyarrow.parquet

    # A dictionary helps only where values repeat, and statistics only where rows are in order.
    varied = (*MEASURED, "time_utc", "epoch_gpst")
    return pyarrow.parquet.ParquetWriter(
        output,
        schema,
        compression="zstd",
        write_page_checksum=True,
        use_dictionary=[name for name in schema.names if name not in varied],
        write_statistics=[*schema.names[:2], *{"product", "satellite"} & {*schema.names}],
    )


def parquet_bytes(table: ColumnTable, schema: Any) -> bytes:
    """A whole Parquet file."""
    with parquet_writer(data := io.BytesIO(), schema) as writer:
        writer.write_table(to_arrow(table, schema))
    return data.getvalue()
