"""Writing the rows of a scan to one CSV, Parquet or GeoJSON file."""

import asyncio
import contextlib
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dstec.errors import DstecError
from dstec.output import writing, writing_text
from dstec.tables.columns import COLUMNS, TableKind
from dstec.tables.geojson import GeoJsonWriter
from dstec.tables.scan import TableScan
from dstec.tables.writers import CsvWriter, ParquetWriter, Writer, arrow_schema, require


async def write_table(scan: TableScan, kind: TableKind, output: Path | None, form: str) -> int:
    """Write a day at a time, to standard output if there is no file. Gives the number of rows."""
    written, bar_shown = 0, bool(output) or not sys.stdout.isatty()
    with _writer(scan, kind, output, form) as writer, ThreadPoolExecutor(1) as thread:
        last_write = thread.submit(lambda: None)  # One day is written while the next is read.
        async for table in scan.tables(kind, "Exporting", bar_shown):
            await asyncio.wrap_future(last_write)
            last_write = thread.submit(writer.write, table)
            written += table.rows
        await asyncio.wrap_future(last_write)
    return written


@contextlib.contextmanager
def _writer(scan: TableScan, kind: TableKind, output: Path | None, form: str) -> Iterator[Writer]:
    """Open the table's file, or standard output if there is none."""
    if form == "geojson":
        with writing(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
            features = GeoJsonWriter(file, scan)
            yield features
            features.close()  # Not after a failure, or a part would look like the whole.
        return
    if form == "csv":
        with writing_text(output) if output else contextlib.nullcontext(sys.stdout) as text:
            yield CsvWriter(text, COLUMNS[kind])
            text.flush()
        return
    require("Parquet", "parquet", "pyarrow")
    if output is None:
        raise DstecError("Parquet needs --output")
    schema = arrow_schema(COLUMNS[kind])
    with writing(output) as file, contextlib.closing(ParquetWriter(file, schema)) as writer:
        yield writer
