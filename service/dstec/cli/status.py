"""`dstec status`."""

import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.cli.common import broker_options, print_json, print_table, run_until_signalled
from dstec.wording import counted, duration, printable

if TYPE_CHECKING:
    from dstec.config.settings import Settings
    from dstec.status.fields import Expectation, SourceStatus
    from dstec.status.report import Status


_HEADLINES = {
    "live": ("Live: data is arriving as expected.", "green"),
    "late": ("Late: some data is overdue, or was old when it came.", "red"),
    "history": ("History: the stream has only past data, and no live feed.", "yellow"),
    "no_data": ("No data yet.", "yellow"),
    "source_failing": ("A source is failing.", "red"),
    "stopped": ("Stopped: no daemon is running, so no file is being taken.", "red"),
}


@click.command(short_help="Show the feeds, the sources, the files left out, and the alerts.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--live", is_flag=True, help="Leave archival alerts out of the exit code.")
@broker_options
def status(as_json: bool, live: bool, config: Path | None, nats: str | None) -> None:
    """Show the state of each satellite and source, the files left out, and the alerts.

    The exit code is 1 while an alert is firing or due, or a file is withheld. It is 2 if the
    broker cannot be asked.
    """
    from dstec.config.loading import load_settings

    found, well = run_until_signalled(_fetch(load_settings(config, {"nats.url": nats}), live))
    if as_json:
        print_json(found)
    else:
        _show(found)
    sys.exit(0 if well else 1)


async def _fetch(settings: "Settings", live_only: bool) -> tuple["Status", bool]:
    from dstec.alerts.monitor import Monitor
    from dstec.bus.access import open_bus, prepare_to_read
    from dstec.status.report import is_well, status_of

    async with open_bus(settings, "reader") as bus:
        stream = await prepare_to_read(bus)
        context = await Monitor(bus, settings.alerts).look()
        found = status_of(context, stream)
        return found, is_well(found, context, live_only)


def _show(found: "Status") -> None:
    if found.simulated:
        click.echo("This stream is simulated.")
    headline, colour = _HEADLINES[found.state]
    if found.state == "live" and any(each.problem != "stale" for each in found.files):
        headline, colour = "Late: a source holds data that the stream lacks. See below.", "red"
    click.secho(headline + "\n", fg=colour, bold=True)
    _show_satellites(found)
    expected = [_expected(row.satellite, row.expected) for row in found.satellites if row.expected]
    if expected:
        click.echo()
        headings = "SAT,RHYTHM,EVERY,USUAL LAG,NEXT DUE (UTC),SILENT AT (UTC),LATE OVER"
        print_table(headings.split(","), expected, left=(0, 1, 4, 5))
    for source in found.sources:
        _show_source(source)
    for file in found.files:
        name, since = printable(file.file), _minute(file.since)
        click.echo(f"\n{click.style(file.problem, fg='yellow')} since {since} UTC: {name}")
        _indent(f"In {file.source}", f"Cause: {file.cause}", file.cure)
    if found.files_left_out:
        click.echo(f"\nThis list leaves out {counted(found.files_left_out, 'more file')}.")
    if found.stream_limit_bytes:
        click.echo(
            f"\nThe stream holds {found.stream_bytes:,} bytes, and refuses any batch that would "
            f"take it over {found.stream_limit_bytes:,}."
        )
    _show_alerts(found)


def _show_satellites(found: "Status") -> None:
    headings = "SAT,TYPE,NEWEST (UTC),AGE,RECORDS,ARCS,FLAGS,REJECTED,ALERTS"
    rows = [
        [
            row.satellite,
            row.product,
            _minute(row.newest),
            "-" if row.age_s is None else duration(row.age_s),
            *(f"{count:,}" for count in (row.records, row.arcs)),
            *(f"{sum(counts.values()):,}" for counts in (row.flags, row.rejections)),
            ", ".join(row.alerts) or "-",
        ]
        for row in found.satellites
    ]
    if rows:
        print_table(headings.split(","), rows, left=(0, 1, 2, 8))
    else:
        click.echo("No file has been taken yet.")


def _expected(satellite: str, expected: "Expectation") -> list[str]:
    return [
        satellite,
        expected.cadence,
        duration(expected.every_s) if expected.every_s else "-",
        duration(expected.lag_s),
        _minute(expected.next_due),
        _minute(expected.silent_at),
        duration(expected.late_after_s),
    ]


def _show_source(source: "SourceStatus") -> None:
    note = click.style(" is failing", fg="red") if source.failing else ""
    click.echo(f"\nSource {printable(source.source)}{note}")
    success = f"{_minute(source.last_success)} UTC" if source.last_success else "never"
    error = f"{_minute(source.last_error_time)} UTC, {source.last_error}"
    _indent(f"Last success: {success}", f"Last error: {error if source.last_error else 'none'}")
    if not source.has_given_files:
        _indent("It has never given a file.")


def _show_alerts(found: "Status") -> None:
    click.echo("" if found.alerts or found.unraised else "\nNo alert is firing.")
    for alert in (*found.alerts, *found.unraised):
        applies = {
            "archival": alert.archival,
            "due, but no daemon is there to send it": alert in found.unraised,
            "silenced": any(
                each.kind == alert.kind and each.key in (None, alert.key) for each in found.silences
            ),
        }
        notes = "".join(f" ({note})" for note, true in applies.items() if true)
        kind = click.style(alert.kind, fg="red")
        click.echo(f"{kind}{notes}: {printable(alert.summary)} [{printable(alert.key)}]")
    for each in found.silences:
        what = f"{each.kind} {each.key}" if each.key else f"Every {each.kind}"
        click.echo(printable(f"{what} is silenced until {_minute(each.until)} UTC: {each.why}"))


def _indent(*lines: str) -> None:
    for line in lines:
        click.echo(f"  {printable(line)}")


def _minute(time: datetime | None) -> str:
    return f"{time:%F %R}" if time else "-"
