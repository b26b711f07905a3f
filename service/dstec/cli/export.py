"""`dstec export`."""

import contextlib
import os
import sys
from collections.abc import Iterator
from datetime import MAXYEAR, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.cli.common import (
    broker_options,
    complain,
    filter_options,
    parse_time,
    run_until_signalled,
    selection_of,
)
from dstec.errors import DstecError
from dstec.wording import counted

if TYPE_CHECKING:
    from dstec.client.export import Table


_FORMS = {"": "csv", ".csv": "csv", ".txt": "csv", ".parquet": "parquet", ".pq": "parquet"}


@click.command()
@click.option(
    "--from", "first", metavar="TIME", help="2025-09-22, 2025-09-22T12:00, or 6h ago: 6h."
)
@click.option("--to", "last", metavar="TIME", help="Not included, but a bare date is, whole.")
@click.option("--output", "-o", type=click.Path(path_type=Path), help="By default, CSV is printed.")
@click.option(
    "--format", "form", type=click.Choice(["csv", "parquet"]), help="By default, as -o ends."
)
@click.option("--type", "kind", type=click.Choice(["record", "arc"]), default="record")
@filter_options
@broker_options
def export(
    first: str | None,
    last: str | None,
    output: Path | None,
    form: str | None,
    kind: str,
    product: list[str],
    satellite: list[str],
    beacon: list[str],
    config: Path | None,
    nats: str | None,
) -> None:
    """Write the current records or arcs of a time range as CSV or Parquet.

    Revisions and retractions are applied. Times are of measurement, in UTC.
    """
    from dstec.bus.access import open_bus, prepare_to_read
    from dstec.client.export import folded_files
    from dstec.config.loading import load_settings

    selection = selection_of([kind], product, satellite, beacon)
    start, end = _range(first, last)
    output = None if output == Path("-") else output
    form = form or _FORMS.get(output.suffix.lower() if output else "")
    if form is None:
        raise click.UsageError("--output must end in .csv or .parquet, or give --format")
    settings = load_settings(config, {"nats.url": nats})

    async def write() -> tuple[int, int]:
        written = incomplete = 0
        async with open_bus(settings, "reader") as bus:
            if (await prepare_to_read(bus)).simulated:
                complain("this stream is simulated")
            with _table(output, kind, form == "parquet") as table:
                async for rows, expired in folded_files(bus, kind, selection, start, end):
                    if rows:
                        table.write(rows)
                    written, incomplete = written + len(rows), incomplete + expired
        return written, incomplete

    written, incomplete = run_until_signalled(write())
    if incomplete:
        complain(
            f"records of {counted(incomplete, 'file')} have passed nats.retention and are gone"
        )
    if output or not written:
        click.echo(f"{counted(written, kind)} written", err=True)
    if not written and (start or end):
        complain("the range is of measurement, not of publication; `dstec status` shows the newest")


def _range(first: str | None, last: str | None) -> tuple[datetime | None, datetime | None]:
    start = parse_time(first, "--from") if first else None
    end = parse_time(last, "--to") if last else None
    if end and last and len(last) <= len("2025-09-22") and last[-1].isdigit():
        end = end + timedelta(days=1) if end.year < MAXYEAR else None
    if start and end and end <= start:
        raise click.UsageError("--to is not after --from")
    return start, end


@contextlib.contextmanager
def _table(output: Path | None, kind: str, parquet: bool) -> Iterator["Table"]:
    """A file appears whole or not at all."""
    from dstec.client.export import COLUMNS, CsvTable, ParquetTable, require_pyarrow

    if parquet:
        require_pyarrow()
    if output is None:
        if parquet:
            raise click.UsageError("Parquet needs --output")
        yield CsvTable(sys.stdout, COLUMNS[kind])
        return
    regular = output.is_file() or not output.exists()
    partial = output.with_name(f".{output.name}.{os.getpid()}") if regular else output
    try:
        with (
            partial.open("wb")
            if parquet
            else partial.open("w", encoding="utf-8", newline="") as file
        ):
            table: Table = (ParquetTable if parquet else CsvTable)(file, COLUMNS[kind])  # type: ignore[arg-type]
            with contextlib.closing(table):
                yield table
        if regular:
            partial.replace(output)
    except OSError as error:
        raise DstecError(f"{output}: {error.strerror}") from None
    finally:
        if regular:
            partial.unlink(missing_ok=True)
