"""`dstec doctor`."""

import shutil
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path

import click

from dstec import command_line
from dstec.base.wording import counted, duration, moment
from dstec.extras.doctor.examine import examine
from dstec.extras.doctor.findings import DoctorReport, Sample

_LABEL_WIDTH = 12
_CADENCES = {"daily": "One file a day", "growing": "Files grow", "unknown": "Not known"}


@click.command()
@click.option(
    "--remote",
    metavar="URL",
    help='Examine the archive at this address, or "cas" for CAS\'s own. '
    "By default it is the one in the settings.",
)
@command_line.list_option(
    "--satellite",
    text="If days cannot be listed, look for the files of this satellite. It may be repeated.",
)
@command_line.config_option
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def doctor(remote: str | None, satellite: list[str], config: Path | None, as_json: bool) -> None:
    """Examine an archive, and recommend settings for it.

    It needs no broker, and makes a few dozen requests at most. The exit code is 1 if the archive
    cannot be used.
    """
    flags = {"remote.url": [remote] if remote else None, "remote.satellites": satellite or None}
    settings = command_line.settings_with_logs(config, flags, quiet=True)
    if len(settings.remote.url) != 1:
        raise click.UsageError("name one archive with --remote URL")
    findings = command_line.run_until_signalled(examine(settings.remote.url[0], settings.remote))
    if as_json:
        command_line.print_json(findings)
    else:
        _print_report(findings)
    command_line.finish(findings.usable)


def _print_report(findings: DoctorReport) -> None:
    """Print the findings, the verdict, and the recommended settings."""
    click.echo(f"Examined {findings.url} with {counted(findings.requests, 'request')}.\n")
    rows = [*_about_server(findings), *_about_feed(findings)]
    rows += _about_file(findings.sample) if findings.sample else []
    for label, text in rows:
        _print_row(label, text)
    click.echo("\n" * bool(rows), nl=False)
    for text in findings.warnings:
        _print_row("Warning", text, "yellow")
    for text in findings.problems:
        _print_row("Problem", text, "red")
    verdict = f"This archive {'can' if findings.usable else 'cannot'} be used."
    click.secho(verdict, fg="green" if findings.usable else "red", bold=True)
    if findings.settings:
        command = "run" if findings.usable else "doctor"
        click.echo(f"\n# Save as dstec.toml, then: dstec {command} --config dstec.toml")
        click.echo(findings.settings, nl=False)


def _print_row(label: str, text: str, colour: str | None = None) -> None:
    """Print a bold label, with its text wrapped beside it."""
    width = max(40, min(shutil.get_terminal_size().columns, 100) - _LABEL_WIDTH)
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    styled = click.style(label.ljust(_LABEL_WIDTH), fg=colour, bold=True)
    click.echo(styled + f"\n{' ' * _LABEL_WIDTH}".join(lines))


def _about_server(findings: DoctorReport) -> Iterator[tuple[str, str]]:
    """Labels and texts on the server's listings, validators and clock."""
    if findings.listing:
        years = "and so are years" if findings.year_index else "but years are not"
        odd = f" For some days: {findings.listing_problem}." if findings.listing_problem else ""
        yield "Listing", f"{findings.listing}. Days are listed, {years}.{odd}"
    elif findings.products:
        why = findings.listing_problem or "remote.listings is off"
        yield "Listing", f"None ({why}). Files can be fetched by name."
    if validators := findings.validators:
        given = ["ETag"] * validators.etag + ["Last-Modified"] * validators.last_modified
        effect = {
            True: "An unchanged file is not downloaded again.",
            False: "The server ignores them, so each poll downloads every file.",
            None: "They could not be tried." if given else "Each poll downloads every file.",
        }[validators.honoured]
        yield "Validators", f"{' and '.join(given) or 'None'}. {effect}"
    if (skew_s := findings.clock_skew_s) is not None:
        way = f"is {duration(abs(skew_s))} {'ahead of' if skew_s > 0 else 'behind'}"
        yield "Clock", f"The server's clock {'agrees with' if abs(skew_s) <= 2 else way} ours."
    elif findings.products:
        yield "Clock", "The server does not give its time, so the skew is not known."


def _about_feed(findings: DoctorReport) -> Iterator[tuple[str, str]]:
    """Labels and texts on the products, satellites and rhythm of the feed."""
    if not findings.products:
        return
    for name in ("NRT", "FIN"):
        if product := findings.products.get(name):
            lag = f"{counted(product.lag_days, 'day')} ago" if product.lag_days else "today"
            doubt = "" if product.exact else " The search was cut short, so there may be a newer."
            yield name, f"The newest day is {product.newest_day}, {lag}.{doubt}"
        else:
            yield name, "No file was found on the days that were tried."
    yield "Satellites", ", ".join(findings.satellites)
    rolling = " A file seems to hold only the latest passes." * findings.rolling
    yield "Rhythm", f"{_CADENCES[findings.cadence]}: {findings.cadence_reason}.{rolling}"


def _about_file(sample: Sample) -> Iterator[tuple[str, str]]:
    """Labels and texts on the one file that was downloaded."""
    written = f", written {moment(sample.modified)}" if sample.modified else ""
    yield "File", f"{sample.file}, of {counted(sample.bytes, 'byte')}{written}."
    if sample.refusal:
        return
    header = [f"{key}: {value}" for key, value in sample.header.items()] or ["None."]
    for number, line in enumerate(header[:12]):
        yield "" if number else "Header", line
    rows = f"{counted(sample.records, 'record')} in {counted(sample.arcs, 'arc')}"
    if sample.first_row and sample.last_row:
        rows += f", from {moment(sample.first_row)} to {moment(sample.last_row)}"
    yield "Rows", f"{rows}." + (f" Unfinished: {sample.unfinished}." if sample.unfinished else "")
    yield "Row order", "In time order." if sample.row_order == "time" else "Not in time order."
    yield "Flags", _tally(sample.flags)
    first = f" The first is {sample.first_rejection}." if sample.first_rejection else ""
    yield "Rejections", _tally(sample.rejections) + first


def _tally(counts: Mapping[str, int]) -> str:
    return (", ".join(f"{count:,} {name}" for name, count in counts.items()) or "None") + "."
