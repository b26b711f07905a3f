"""`dstec backfill`."""

import sys
from datetime import date
from itertools import groupby
from pathlib import Path

import click

from dstec.cli.common import (
    EXIT_BAD_DATA,
    StoppedError,
    broker_options,
    complain,
    day_flag,
    run_until_signalled,
    settings_with_logs,
    split_commas,
)
from dstec.progress import progress_bar
from dstec.wording import counted, printable


@click.command()
@click.option(
    "--remote",
    "--drop",
    "origin",
    metavar="URL|DIR",
    required=True,
    help="The archive's address, a folder, or \"cas\" for CAS's own archive.",
)
@click.option(
    "--from",
    "first",
    callback=day_flag,
    metavar="YYYY-MM-DD",
    required=True,
    help="The first day to publish.",
)
@click.option(
    "--to",
    "last",
    callback=day_flag,
    metavar="YYYY-MM-DD",
    required=True,
    help="The last day to publish.",
)
@click.option(
    "--product", multiple=True, callback=split_commas, help="Take only this product: NRT or FIN."
)
@click.option(
    "--satellite",
    multiple=True,
    callback=split_commas,
    help="Take only these satellites, such as H2C.",
)
@click.option("--force", is_flag=True, help="Take stale versions too.")
@broker_options
def backfill(
    origin: str,
    first: date,
    last: date,
    product: list[str],
    satellite: list[str],
    force: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Publish past days from an archive or a folder.

    A file whose messages have expired is published again. It is safe to interrupt, to repeat,
    and to run beside the daemon. The exit code is 1 if a file was refused, withheld or could not
    be fetched. A missing day is listed, and is no error.
    """
    if last < first:
        raise click.UsageError("--to is before --from")
    from dstec.ingest.backfill import backfill as run_backfill
    from dstec.sources.archive.window import days_between

    remote = "://" in origin or origin.lower() == "cas"
    flags = {
        "nats.url": nats,
        "remote.url": [origin] if remote else None,
        "remote.products": product or None,
        "remote.satellites": satellite or None,
    }
    settings = settings_with_logs(config, flags, quiet=sys.stderr.isatty())
    days = days_between(first, last)
    with progress_bar("Days", len(days)) as show_done:
        furthest = first

        def reached(day: date) -> None:
            nonlocal furthest
            furthest = max(furthest, day)
            show_done((furthest - first).days)

        source = settings.remote.url[0] if remote else Path(origin).expanduser()
        try:
            summary = run_until_signalled(run_backfill(settings, source, days, force, reached))
        except StoppedError:
            complain("interrupted; the same command goes on from here")
            raise

    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in summary.files.items())
    files = counted(summary.files.total(), "file")
    click.echo(f"{counted(len(days), 'day')}, {files}" + (f": {outcomes}" if outcomes else ""))
    click.echo(f"Published: {counted(summary.records, 'record')}, {counted(summary.arcs, 'arc')}")
    click.echo(f"Missing days: {_ranges(summary.missing) or 'none'}")
    for heading, text in (
        ("Days not fully fetched", _ranges(summary.failed)),
        ("Errors", "; ".join(summary.errors[:5])),
        *((outcome.title(), ", ".join(files)) for outcome, files in summary.left_out.items()),
    ):
        if text:
            click.echo(f"{heading}: {printable(text)}")
    lacking = summary.left_out.keys() & {"refused", "withheld"}
    sys.exit(EXIT_BAD_DATA if summary.failed or summary.errors or lacking else 0)


def _ranges(days: list[date]) -> str:
    runs = groupby(enumerate(days), key=lambda pair: pair[1].toordinal() - pair[0])
    listed = [[str(day) for _, day in run] for _, run in runs]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(run) for run in listed)
