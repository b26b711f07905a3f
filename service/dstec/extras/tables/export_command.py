"""`dstec export`, which writes tables as files."""

import contextlib
import csv
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from dstec import command_line
from dstec.base.output import writing, writing_text
from dstec.base.progress import with_progress
from dstec.base.wording import counted
from dstec.errors import DstecError
from dstec.extras.tables.column_table import COLUMNS, TABLE_KINDS, ColumnTable, TableKind
from dstec.extras.tables.dataset.store import Dataset
from dstec.extras.tables.dataset.update import Updater
from dstec.extras.tables.days import Query, TableSource, describe_missing
from dstec.extras.tables.geojson import Area, FeatureEncoder, TrackScan
from dstec.extras.tables.history import DatasetHistory, HistoryScan, history_in
from dstec.extras.tables.scan import TableScan, is_broker, open_source
from dstec.extras.tables.writers import arrow_schema, csv_rows, parquet_writer, require, to_arrow
from dstec.formats.parsing.names import listed

_FORMS = {
    **dict.fromkeys(("", ".csv", ".txt"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".geojson": "geojson",
}


def range_options(command: command_line.F) -> command_line.F:
    """Add --from and --to to a command."""
    command = click.option(
        "--to",
        "last",
        metavar="TIME",
        help="Where to stop. 2025-09-22 includes all of that day, and 2025-09-22T12:00 stops just "
        "before noon.",
    )(command)
    return click.option(
        "--from",
        "first",
        metavar="TIME",
        help="Where to start, such as 2025-09-22, 2025-09-22T12:00, or 6h for six hours ago.",
    )(command)


def query_of(*choices: Any, kind: TableKind = "record") -> Query:
    """Make a Query from flags. A bad value is a usage error."""
    try:
        query = Query(*(None if each in ((), []) else each for each in choices))
        query.check_fits(kind)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    return query


@click.command()
@click.argument("sources", nargs=-1, metavar="[SOURCE]...")
@range_options
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    help="The file to write. By default, CSV is printed.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "parquet", "geojson"]),
    help="The format of the output. By default, its name's ending decides.",
)
@click.option(
    "--type", "kind", type=click.Choice(TABLE_KINDS), help="What a row is. The default is record."
)
@command_line.filter_options
@command_line.site_option
@click.option(
    "--bbox",
    "area",
    metavar="W,S,E,N",
    callback=command_line.parsed_by(Area.parse),
    help="For GeoJSON, keep only the arcs that pass through this area, in degrees.",
)
@click.option(
    "--dataset",
    metavar="DIR",
    help="Bring a Parquet dataset up to date, in a folder or at s3://BUCKET/PREFIX.",
)
@click.option(
    "--force", is_flag=True, help="Replace the dataset's days even with older or shorter versions."
)
@click.option(
    "--follow", is_flag=True, help="Keep the dataset up to date with the stream until stopped."
)
@click.option(
    "--http", metavar="HOST:PORT|off", help="Where --follow serves its probes and metrics."
)
@command_line.name_option
@command_line.broker_options
def export(
    sources: tuple[str, ...],
    first: str | None,
    last: str | None,
    output: Path | None,
    form: str | None,
    kind: TableKind | None,
    product: list[str],
    satellite: list[str],
    beacon: list[str],
    site: tuple[str, ...],
    area: Area | None,
    dataset: str | None,
    force: bool,
    follow: bool,
    http: str | None,
    name: str | None,
    config: Path | None,
    nats: str | None,
) -> None:
    """Write a table as CSV, Parquet or a dataset, or arcs as GeoJSON.

    A row is a record, an arc, a reading of activity, a version of a file, or an alert. Rows come
    from the stream, with revisions and retractions applied, unless SOURCE names files, folders,
    globs or a dataset. Times are of measurement, in UTC. With --product best, each satellite's day
    comes from FIN, unless NRT has three more hours of it. That is GeoJSON's default.

    The exit code is 1 if data has expired or been lost, or a file is refused or unfinished.
    What there is, is still written.
    """
    output = None if output == Path("-") and dataset is None else output
    written_as = form or _FORMS.get(output.suffix.lower() if output else "")
    if written_as == "geojson":
        if kind not in (None, "arc"):
            raise click.UsageError("GeoJSON holds arcs, so it takes no other --type")
        kind, product = "arc", product or ["best"]
    elif area:
        raise click.UsageError("--bbox needs --format geojson")
    query = query_of(first, last, product, satellite, beacon, site, kind=kind or "record")
    if dataset is not None and (not dataset or output or form or kind or beacon or site):
        raise click.UsageError(
            "--dataset needs a folder, and holds whole days of every type: it takes no --output, "
            "--format, --type, --beacon or --site"
        )
    if force and (follow or not dataset):
        raise click.UsageError("--force needs --dataset, and does not go with --follow")
    if follow and query.best:
        raise click.UsageError("--follow keeps a day once written, so it takes no --product best")
    if http and not follow:
        raise click.UsageError("--http needs --follow")
    if follow:
        if not dataset or len(sources) > (not nats) or not all(map(is_broker, sources)):
            raise click.UsageError("--follow needs --dataset, and reads one broker and no files")
        from dstec.extras.tables.dataset.follower import follow as follow_stream

        flags = {"nats.url": nats or next(iter(sources), None), "http.listen": http}
        command_line.run_until_stopped(
            follow_stream(command_line.settings_with_logs(config, flags), dataset, query)
        )
        return
    if written_as is None:
        raise click.UsageError("--output must end in .csv, .parquet or .geojson, or give --format")

    async def write() -> tuple[TableScan, bool]:
        async with open_source(sources, config, command_line.complain, name, nats) as source:
            if getattr(source, "simulated", False):
                command_line.complain("this stream is simulated")
            if dataset:
                return await _update_dataset(source, query, dataset, force)
            scan = (HistoryScan if kind in ("file", "alert") else TableScan)(
                source, query, command_line.complain
            )
            if written_as == "geojson":
                scan = TrackScan(source, query, command_line.complain, area)
            await _write_table(scan, query, kind or "record", output, written_as)
            return scan, False

    scan, is_damaged = command_line.run_until_signalled(write())
    command_line.finish(scan.whole and not is_damaged, *scan.remarks(), *scan.missing())


async def _write_table(
    scan: TableScan, query: Query, kind: TableKind, output: Path | None, form: str
) -> None:
    """Write the selected rows to one file, or else to standard output, a day at a time."""
    written, bar_shown = 0, bool(output) or not sys.stdout.isatty()
    with _writer(scan, kind, output, form) as write:
        async for table in scan.tables(kind, "Exporting", bar_shown):
            write(table)
            written += table.rows
    if output or not written:
        noun = {"activity": "reading", "file": "version"}.get(kind, kind)
        click.echo(f"{counted(written, noun)} written", err=True)
    if not written and scan.whole and (query.start or query.end):
        command_line.complain(
            "the range is of measurement, not of publication; `dstec status` shows the newest"
        )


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
            lines = csv.writer(text, lineterminator="\n")
            lines.writerow([column.name for column in COLUMNS[kind]])
            yield lambda table: lines.writerows(csv_rows(table, COLUMNS[kind]))
            text.flush()
        return
    require("Parquet", "parquet", "pyarrow")
    if output is None:
        raise DstecError("Parquet needs --output")
    schema = arrow_schema(COLUMNS[kind])
    with writing(output) as file, parquet_writer(file, schema) as writer:
        yield lambda table: table.rows and writer.write_table(to_arrow(table, schema))


async def _update_dataset(
    source: TableSource, query: Query, location: str, force: bool
) -> tuple[TableScan, bool]:
    """Bring each selected day of a dataset up to date, and say what was done.

    Also gives whether its history of files and alerts is damaged.
    """
    dataset = Dataset(location)
    scan, updater = TableScan(source, query, command_line.complain), Updater(dataset, force)
    # Every stored day is migrated, selected or not, since other tools need one set of columns.
    # They take it from the first file by path, so that goes last, in case this is stopped.
    stored = await dataset.run(dataset.signatures)
    names = sorted(stored, key=lambda name: (name.product, name.satellite, name.day), reverse=True)
    checked = {
        name: await updater.update(name, None, verify=query.names_day(name))
        for name in with_progress(names, "Checking")
    }
    damaged = {name for name, each in checked.items() if each.missing}
    updates = {
        name: await updater.update(name, day, verify=name in damaged)
        async for name, day in scan.days("Exporting")
    }
    current = sum(
        each.action in ("unchanged", "migrated") and not each.missing for each in updates.values()
    )
    updates = {name: checked[name] for name in filter(query.names_day, damaged)} | updates

    done = Counter(each.action for each in updates.values())
    done["migrated"] = sum(each.action == "migrated" for each in checked.values())
    counts = [f"{counted(done['written'], 'day')} written", f"{current:,} already current"]
    counts += [f"{done[action]:,} {action}" for action in ("kept", "migrated") if done[action]]
    click.echo(", ".join(counts), err=True)
    remarks = {name: each.remark for name, each in updates.items() if each.remark}
    for sentence in describe_missing(remarks):
        command_line.complain(sentence)
    scan.incomplete |= {name: each.missing for name, each in updates.items() if each.missing}
    kept = DatasetHistory(dataset)
    if history := history_in(source):
        days = await history.days()
        chosen = filter(query.reaches_day, days)
        await kept.add(history, {day: [*filter(query.admits_file, days[day])] for day in chosen})
    for sentence in kept.damage.values():
        command_line.complain(sentence)
    return scan, bool(kept.damage)
