"""`dstec read` and `dstec check`, which need no broker."""

import sys
from typing import Any

import click
import msgspec

from dstec.cli.common import EXIT_BAD_DATA, complain, print_json
from dstec.client.files import load, losses_in, records_in
from dstec.errors import FileRefusedError
from dstec.product import gpstime
from dstec.product.content import Content
from dstec.wording import counted, duration, printable

_LINES_AT_ONCE = 2000
_name_option = click.option(
    "--name", metavar="NAME", help="The name that CAS gave the file, if it now has another."
)


@click.command()
@click.argument("file")
@_name_option
def read(file: str, name: str | None) -> None:
    """Print a file's records as JSON Lines, in time order.

    Rejected rows are named on standard error. The exit code is 1 if the file is refused or
    unfinished.
    """
    content = load(file, name)
    for loss in losses_in(content):
        complain(f"{file}: {loss}")
    records, encoder = records_in(content), msgspec.json.Encoder()
    for start in range(0, len(records), _LINES_AT_ONCE):
        sys.stdout.buffer.write(encoder.encode_lines(records[start : start + _LINES_AT_ONCE]))
    sys.stdout.buffer.flush()
    sys.exit(EXIT_BAD_DATA if content.unfinished else 0)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--json", "as_json", is_flag=True, help="A list, with one object for each file.")
@_name_option
def check(files: tuple[str, ...], as_json: bool, name: str | None) -> None:
    """Validate files and report on them.

    The exit code is 1 if a file is refused or unfinished, or has rejected rows. Flags alone
    are no failure.
    """
    reports = []
    for file in files:
        try:
            content = load(file, name)
        except FileRefusedError as error:
            reports.append({"file": error.file, "outcome": "refused", "problem": error.problem})
            lines = [f"refused: {error.problem}"]
        else:
            reports.append(_report(file, content))
            lines = _describe(content)
        if not as_json:
            click.secho(printable(file), bold=True)
            click.echo("\n".join(f"  {printable(line)}" for line in lines))
    if as_json:
        print_json(reports)
    sound = all(each["outcome"] == "accepted" and not each["rejections"] for each in reports)
    sys.exit(0 if sound else EXIT_BAD_DATA)


def _report(file: str, content: Content) -> dict[str, Any]:
    start = min((arc.start for arc in content.arcs), default=None)
    return {
        "file": printable(file),
        "outcome": "unfinished" if content.unfinished else "accepted",
        "problem": content.unfinished,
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
    name = content.name
    lines = [
        f"{name.product} {name.satellite} {name.day}: "
        f"{counted(content.records, 'record')} in {counted(len(content.arcs), 'arc')}"
    ]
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
    return [*lines, *losses_in(content)]
