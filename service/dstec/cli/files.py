"""`dstec read`, `dstec check` and `dstec schema`, which need no broker."""

import sys
from pathlib import Path
from typing import Any

import click
import msgspec

from dstec import command_line
from dstec.base.progress import with_progress
from dstec.base.wording import counted, duration, printable
from dstec.errors import FileRefusedError
from dstec.extras.tables.files import (
    SiteChoice,
    dstec_files,
    load,
    load_day,
    losses_in,
    records_in,
    versions_by_day,
)
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import CAS, mixed_producers
from dstec.schema import asyncapi, json_schema

_LINES_AT_ONCE = 2000
_NO_ROWS = "it has no rows"


@click.command()
@click.argument("file", nargs=-1, required=True, metavar="PATH...")
@command_line.site_option
@command_line.name_option
@command_line.config_option
def read(
    file: tuple[str, ...], site: tuple[str, ...], name: str | None, config: Path | None
) -> None:
    """Print the records of files and folders as JSON Lines.

    Each file's records are in time order. Rejected rows are named on standard error. The exit
    code is 1 if a file is refused, withheld or unfinished.
    """
    days, sound = versions_by_day(dstec_files(file), name), True
    sites = SiteChoice(site or None, config)
    for versions in with_progress(days.values(), "Reading", shown=not sys.stdout.isatty()):
        try:
            day = load_day(versions, command_line.complain, name)
        except FileRefusedError as error:
            command_line.complain(str(error))
            sound = False
            continue
        if not day.content.arcs:
            command_line.complain(f"{day.path}: {_NO_ROWS}")
        records, encoder = records_in(sites.of(day.content)), msgspec.json.Encoder()
        for start in range(0, len(records), _LINES_AT_ONCE):
            sys.stdout.buffer.write(encoder.encode_lines(records[start : start + _LINES_AT_ONCE]))
        sys.stdout.buffer.flush()
        sound &= day.complete
    command_line.finish(sound, *sites.remarks(), *mixed_producers(days))


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="PATH...")
@click.option(
    "--json", "as_json", is_flag=True, help="Print a list, with one object for each file."
)
@command_line.name_option
def check(files: tuple[str, ...], as_json: bool, name: str | None) -> None:
    """Validate files and folders, and report on each file.

    The exit code is 1 if a file is refused or unfinished, has rejected rows, or has no rows.
    Flags alone are no failure.
    """
    reports = []
    for file in with_progress(dstec_files(files), "Checking"):
        try:
            content = load(file, name)
        except FileRefusedError as error:
            reports.append({"file": error.file, "outcome": "refused", "problem": error.problem})
            lines = [f"refused: {error.problem}"]
        else:
            reports.append(_report(file, content))
            lines = _describe(content)
        if not as_json:
            click.secho(printable(file), bold=True, file=sys.stdout)  # A progress bar replaces it.
            click.echo("\n".join(f"  {printable(line)}" for line in lines), file=sys.stdout)
    if as_json:
        command_line.print_json(reports)
    command_line.finish(not any(each["problem"] or each["rejections"] for each in reports))


def _report(file: str, content: Content) -> dict[str, Any]:
    """One file's entry in the output of `check --json`."""
    start = min((arc.start for arc in content.arcs), default=None)
    return {
        "file": printable(file),
        "outcome": "unfinished" if content.unfinished else "accepted",
        "problem": content.unfinished or (None if content.arcs else _NO_ROWS),
        "producer": content.name.producer,
        "product": content.name.product,
        "satellite": content.name.satellite,
        "day": content.name.day,
        "header": content.header,
        "records": content.records,
        "arcs": len(content.arcs),
        "oldest": start and gpstime.to_utc(start),
        "newest": content.newest_epoch and gpstime.to_utc(content.newest_epoch),
        "longest_hole_s": round(content.longest_hole_s(), 3),
        "duplicates": content.duplicates,
        "flags": content.flag_counts(),
        "rejections": dict(content.rejections.counts),
        "first_rejections": content.rejections.examples,
    }


def _describe(content: Content) -> list[str]:
    """The lines that `check` prints for one file."""
    name = content.name
    lines = [
        f"{name.product} {name.satellite} {name.day}: "
        f"{counted(content.records, 'record')} in {counted(len(content.arcs), 'arc')}"
    ]
    if name.producer != CAS:
        lines.append("derived from DORIS RINEX, and not CAS's product")
    if content.newest_epoch:
        start = gpstime.to_utc(min(arc.start for arc in content.arcs))
        lines.append(
            f"{start:%F %T} to {gpstime.to_utc(content.newest_epoch):%F %T} UTC, "
            f"longest hole {duration(content.longest_hole_s())}"
        )
    for heading, counts in (
        ("flags", content.flag_counts()),
        ("rejected", content.rejections.counts),
    ):
        listed = ", ".join(f"{reason} {count:,}" for reason, count in sorted(counts.items()))
        lines.append(f"{heading}: {listed or 'none'}")
    if content.duplicates:
        lines.append(f"repeated rows: {content.duplicates:,}")
    return [*lines, *losses_in(content), *([] if content.arcs else [_NO_ROWS])]


@click.command()
@click.option(
    "--format",
    "form",
    type=click.Choice(["json-schema", "asyncapi"]),
    default="json-schema",
    help="The kind of document to print. The default is json-schema.",
)
def schema(form: str) -> None:
    """Print the messages' JSON Schema or AsyncAPI 3 document."""
    command_line.print_json(asyncapi() if form == "asyncapi" else json_schema())
