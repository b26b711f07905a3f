"""Writing the rows of a scan to one CSV, Parquet or GeoJSON file."""

import asyncio
import contextlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from dstec.errors import DstecError
from dstec.output import writing, writing_text
from dstec.parsing.names import listed
from dstec.tables.column_table import ColumnTable
from dstec.tables.columns import COLUMNS, TableKind
from dstec.tables.geojson import FeatureEncoder
from dstec.tables.scan import TableScan
from dstec.tables.writers import CsvWriter, ParquetWriter, arrow_schema, require


async def write_table(scan: TableScan, kind: TableKind, output: Path | None, form: str) -> int:
    """Write a day at a time, to standard output if there is no file. Gives the number of rows."""
    written, bar_shown = 0, bool(output) or not sys.stdout.isatty()
    with _writer(scan, kind, output, form) as write, ThreadPoolExecutor(1) as thread:
        # One day is written while the next is read.
        last_write: Future[object] = thread.submit(lambda: None)
        async for table in scan.tables(kind, "Exporting", bar_shown):
            await asyncio.wrap_future(last_write)
            last_write = thread.submit(write, table)
            written += table.rows
        await asyncio.wrap_future(last_write)
    return written


@contextlib.contextmanager
def _writer(
    scan: TableScan, kind: TableKind, output: Path | None, form: str
) -> Iterator[Callable[[ColumnTable], object]]:
    """Open the table's file, or standard output if there is none, and give what writes a day."""
    if form == "geojson":
        with writing(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
            encoder = FeatureEncoder()
            file.write(encoder.opening())
            yield lambda table: file.write(encoder.rows(table))
            # The end is not written after a failure, or a part would look like the whole.
            missing = scan.missing()
            if scan.refused:
                missing.append(f"the file is refused, for {listed(sorted(scan.refused))}")
            file.write(encoder.closing(missing))
            file.flush()
        return
    if form == "csv":
        with writing_text(output) if output else contextlib.nullcontext(sys.stdout) as text:
            yield CsvWriter(text, COLUMNS[kind]).write
            text.flush()
        return
    require("Parquet", "parquet", "pyarrow")
    if output is None:
        raise DstecError("Parquet needs --output")
    schema = arrow_schema(COLUMNS[kind])
    with writing(output) as file, contextlib.closing(ParquetWriter(file, schema)) as writer:
        yield writer.write
