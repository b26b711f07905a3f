"""`dstec backfill`."""

import sys
from collections.abc import Mapping
from datetime import date
from itertools import groupby
from pathlib import Path

import click

from dstec import command_line
from dstec.base.progress import progress_bar
from dstec.base.wording import counted, is_url, printable
from dstec.cli.extras import stream_extras
from dstec.daemon import backfill as work
from dstec.daemon.backfill import OriginFiles, Summary
from dstec.daemon.sources.archive.schedule import days_between


@click.command()
@click.option(
    "--remote",
    "--drop",
    "origin",
    metavar="URL|DIR",
    required=True,
    help="The archive's address, a folder, or \"cas\" for CAS's own archive.",
)
@command_line.day_option("--from", "first", text="The first day to publish.", required=True)
@command_line.day_option("--to", "last", text="The last day to publish.", required=True)
@command_line.list_option("--product", text="Take only this product: NRT or FIN.")
@command_line.list_option("--satellite", text="Take only these satellites, such as H2C.")
@click.option("--force", is_flag=True, help="Take stale versions too.")
@click.option(
    "--dry-run",
    is_flag=True,
    help="Publish nothing. List the files that differ from the stream, and exit 1 if any does.",
)
@click.option(
    "--dismiss",
    is_flag=True,
    help="Publish nothing. Stop reporting the files of these days that were not fetched, or were "
    "lost when the broker came back empty.",
)
@command_line.broker_options
def backfill(
    origin: str,
    first: date,
    last: date,
    product: list[str],
    satellite: list[str],
    force: bool,
    dry_run: bool,
    dismiss: bool,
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
    if force + dry_run + dismiss > 1:
        raise click.UsageError("give only one of --force, --dry-run and --dismiss")
    remote = is_url(origin) or origin.lower() == "cas"
    flags = {
        "nats.url": nats,
        "remote.url": [origin] if remote else None,
        "remote.products": product or None,
        "remote.satellites": satellite or None,
    }
    settings = command_line.settings_with_logs(config, flags, quiet=sys.stderr.isatty())
    source = settings.remote.url[0] if remote else Path(origin).expanduser()
    job = work.Backfill(settings, source, days_between(first, last))
    if dismiss:
        click.echo(
            f"Dismissed: {counted(command_line.run_until_signalled(work.dismiss(job)), 'file')}"
        )
        return
    with progress_bar("Days", len(job.days)) as show_done:
        job.on_progress = lambda day: show_done((day - first).days)
        try:
            if dry_run:
                found, differences = command_line.run_until_signalled(work.compare(job))
            else:
                summary = command_line.run_until_signalled(
                    work.publish(job, force, stream_extras())
                )
        except command_line.StoppedError:
            command_line.complain("interrupted; the same command goes on from here")
            raise
        show_done(len(job.days))
    if dry_run:
        _print_differences(found, differences, len(job.days))
        lacking = bool(differences)
    else:
        _print_summary(summary, len(job.days))
        found, lacking = summary.found, bool(summary.left_out.keys() & {"refused", "withheld"})
    command_line.finish(not (found.failed or found.errors or lacking))


def _print_summary(summary: Summary, days: int) -> None:
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in summary.files.items())
    files = counted(summary.files.total(), "file")
    click.echo(f"{counted(days, 'day')}, {files}" + (f": {outcomes}" if outcomes else ""))
    click.echo(f"Published: {counted(summary.records, 'record')}, {counted(summary.arcs, 'arc')}")
    _print_origin(summary.found)
    for outcome, names in summary.left_out.items():
        click.echo(f"{outcome.title()}: {printable(', '.join(names))}")


def _print_differences(found: OriginFiles, differences: Mapping[str, str], days: int) -> None:
    for file, difference in differences.items():
        click.echo(f"{difference:<10}  {printable(file)}")
    files = counted(len(found.files), "file")
    click.echo(f"{counted(days, 'day')}, {files}: {counted(len(differences), 'difference')}")
    _print_origin(found)


def _print_origin(found: OriginFiles) -> None:
    click.echo(f"Missing days: {_ranges(found.missing) or 'none'}")
    if found.failed:
        click.echo(f"Days not fully fetched: {_ranges(found.failed)}")
    if found.errors:
        click.echo(f"Errors: {printable('; '.join(found.errors[:5]))}")


def _ranges(days: list[date]) -> str:
    """Days as text, with each long run as its two ends."""
    runs = groupby(enumerate(days), key=lambda pair: pair[1].toordinal() - pair[0])
    found = [[str(day) for _, day in run] for _, run in runs]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(run) for run in found)
