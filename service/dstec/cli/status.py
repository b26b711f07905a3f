"""`dstec status`: renders the stream's status and its problems, as text or as JSON."""

from datetime import datetime
from pathlib import Path

import click

from dstec.base.wording import capitalised, counted, duration, printable
from dstec.cli.extras import stream_extras
from dstec.command_line import broker_options, finish, print_json, print_table, run_until_signalled
from dstec.config import Settings
from dstec.config.loading import load_settings
from dstec.daemon.alerts.monitor import Monitor, thresholds_in_force
from dstec.daemon.extra import rules_with
from dstec.daemon.status.problems import is_well, loss_problems, tone_of
from dstec.daemon.status.report import Expectation, Ionosphere, SourceStatus, Status, status_of
from dstec.formats.parsing.names import CAS
from dstec.messages import Alert, tec_ratios_of
from dstec.stream.bus.access import open_bus, prepare_to_read
from dstec.stream.state.audit import Auditor

_COLOURS = {"good": "green", "info": "cyan", "warn": "yellow", "bad": "red"}
_EXPLANATIONS = {
    "Live": "data is arriving as expected.",
    "Late": "some data is overdue.",
    "Data missing": "there is a gap, or a source holds data that the stream lacks.",
    "History": "the stream has only past data, and no live feed.",
    "Stopped": "no daemon is running, so no file is being taken.",
}


@click.command(short_help="Show the feeds, the sources, and every problem with its cure.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--live", is_flag=True, help="Leave archival problems out of the exit code.")
@click.option("--verify", is_flag=True, help="Read every stored message, to find any that is bad.")
@broker_options
def status(as_json: bool, live: bool, verify: bool, config: Path | None, nats: str | None) -> None:
    """Show the state of each satellite and source, and every problem with its cure.

    The exit code is 1 while there is a problem that is more than an info. It is 2 if the broker
    cannot be asked.
    """
    found = run_until_signalled(_fetch(load_settings(config, {"nats.url": nats}), verify))
    if as_json:
        print_json(found)
    else:
        _show(found)
    finish(is_well(found.problems, live))


async def _fetch(settings: Settings, verify: bool) -> Status:
    async with open_bus(settings, "reader") as bus:
        stream = await prepare_to_read(bus)
        thresholds = await thresholds_in_force(bus, settings.alerts)
        monitor = Monitor(bus, thresholds, rules=rules_with(stream_extras()))
        context = await monitor.look()
        lost = await Auditor(bus, monitor.statuses).check(read_all=verify or None)
        return status_of(context, stream, loss_problems(lost))


def _show(found: Status) -> None:
    if found.simulated:
        click.echo("This stream is simulated.")
    if found.producer != CAS:
        click.echo("This stream holds data derived from DORIS RINEX, and not CAS's product.")
    headline = f"{found.headline}: {_EXPLANATIONS.get(found.headline, 'see the problems below.')}"
    click.secho(headline + "\n", fg=_COLOURS[tone_of(found.headline, found.problems)], bold=True)
    _show_satellites(found)
    click.echo(f"\nIonosphere: {_ionosphere(found.ionosphere)}")
    for zone in found.ionosphere.zones:
        if known := [f"{side} {ratio:.2f}" for side, ratio in tec_ratios_of(zone).items()]:
            click.echo(f"Electron content: {', '.join(known)} times the usual.")
    expected = [_expected(row.satellite, row.expected) for row in found.satellites if row.expected]
    if expected:
        click.echo()
        headings = "SAT,RHYTHM,EVERY,USUAL LAG,NEXT DUE (UTC),SILENT AT (UTC),LATE OVER"
        print_table(headings.split(","), expected, left=(0, 1, 4, 5))
    for source in found.sources:
        _show_source(source)
    subjects = {problem.subject for problem in found.problems}
    for file in (each for each in found.files if each.file not in subjects):
        name, since = printable(file.file), _minute(file.since)
        click.echo(f"\n{click.style(file.problem, fg='yellow')} since {since} UTC: {name}")
        _indent(f"In {file.source}", f"Cause: {file.cause}", file.cure)
    if found.files_left_out:
        click.echo(f"\nThis list leaves out {counted(found.files_left_out, 'more file')}.")
    size, limit = found.stream_bytes, found.stream_limit_bytes
    room = f"{size / limit:.0%} of its limit of {limit:,}" if limit else "and has no limit"
    click.echo(f"\nThe stream holds {size:,} bytes, {room}.")
    if len(found.stream_replicas) > 1:
        copies = (f"{each.server} is {each.state}" for each in found.stream_replicas)
        _indent(f"Copies: {', '.join(copies)}")
    _show_problems(found)


def _show_satellites(found: Status) -> None:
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


def _ionosphere(state: Ionosphere) -> str:
    if state.age_s is None:
        return "unknown, as there is no reading yet."
    value = "too little data" if state.activity is None else f"{state.activity:.2f} times usual"
    when = f"{_minute(state.time_utc)} UTC, {duration(state.age_s)} ago"
    note = " Quiet means no unusual irregularity, and is no statement about Kp."
    return f"{state.level} ({value}) at {when}.{note if state.level == 'quiet' else ''}"


def _expected(satellite: str, expected: Expectation) -> list[str]:
    return [
        satellite,
        expected.cadence,
        duration(expected.every_s) if expected.every_s else "-",
        duration(expected.lag_s),
        _minute(expected.next_due),
        _minute(expected.silent_at),
        duration(expected.late_after_s),
    ]


def _show_source(source: SourceStatus) -> None:
    note = click.style(" is failing", fg="red") if source.failing else ""
    click.echo(f"\nSource {printable(source.source)}{note}")
    success = f"{_minute(source.last_success)} UTC" if source.last_success else "never"
    error = f"{_minute(source.last_error_time)} UTC, {source.last_error}"
    _indent(f"Last success: {success}", f"Last error: {error if source.last_error else 'none'}")
    if not source.has_given_files:
        _indent("It has never given a file.")


def _show_problems(found: Status) -> None:
    """Each problem with its cure and its alert's key, then the alerts that are news."""
    alerts = {(each.kind, each.key): each for each in (*found.alerts, *found.unraised)}
    click.echo("" if alerts else "\nNo alert is firing.")
    shown = set()
    for problem in found.problems:
        name = problem.code, problem.alert_key or ""
        shown.add(name)
        code = click.style(problem.code, fg="yellow" if problem.severity == "info" else "red")
        click.echo(code + _described(problem.cause, problem.archival, alerts.get(name), found))
        _indent(problem.cure)
    for alert in (each for name, each in alerts.items() if name not in shown):
        kind = click.style(alert.kind, fg="cyan")
        click.echo(kind + _described(alert.summary, alert.is_about_old_data, alert, found))
    for each in found.silences:
        what = f"{each.kind} {each.key}" if each.key else f"Every {each.kind}"
        click.echo(printable(f"{what} is silenced until {_minute(each.until)} UTC: {each.why}"))


def _described(text: str, archival: bool, alert: Alert | None, found: Status) -> str:
    """What follows a problem's code on its line."""
    notes = ["archival"] if archival else []
    if alert and alert.explained_by:
        notes.append(printable(f"held back by {alert.explained_by}"))
    if alert in found.unraised:
        notes.append("due, but no daemon is there to send it")
    if alert and any(
        it.kind == alert.kind and it.key in (None, alert.key) for it in found.silences
    ):
        notes.append("silenced")
    key = f" [{alert.key}]" if alert else ""
    return "".join(f" ({note})" for note in notes) + printable(f": {capitalised(text)}{key}")


def _indent(*lines: str) -> None:
    for line in lines:
        click.echo(f"  {printable(line)}")


def _minute(time: datetime | None) -> str:
    return f"{time:%F %R}" if time else "-"
