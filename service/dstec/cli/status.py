"""`dstec status`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.cli.common import broker_options, print_json, print_table, run_until_signalled
from dstec.wording import duration, printable

if TYPE_CHECKING:
    from dstec.config.settings import Settings
    from dstec.telemetry.status import Status


@click.command()
@click.option("--json", "as_json", is_flag=True, help="One JSON object.")
@broker_options
def status(as_json: bool, config: Path | None, nats: str | None) -> None:
    """Show each satellite's state, and the alerts.

    The exit code is 1 while any alert is firing, and 2 if the broker cannot be asked.
    """
    from dstec.config.loading import load_settings

    found = run_until_signalled(_fetch(load_settings(config, {"nats.url": nats})))
    if as_json:
        print_json(found)
    else:
        _show(found)
    sys.exit(1 if found.alerts else 0)


async def _fetch(settings: "Settings") -> "Status":
    from dstec.alerts.monitor import Monitor
    from dstec.bus.access import open_bus, prepare_to_read
    from dstec.telemetry.status import status_of

    async with open_bus(settings, "reader") as bus:
        stream = await prepare_to_read(bus)
        _, state, survey = await Monitor(bus, settings.alerts).look()
        return status_of(survey, state, time.time(), stream)


def _show(found: "Status") -> None:
    if found.simulated:
        click.echo("This stream is simulated.\n")
    headings = "SAT,TYPE,NEWEST (UTC),AGE,RECORDS,ARCS,FLAGS,REJECTED,ALERTS"
    rows = [
        [
            row.satellite,
            row.product,
            f"{row.newest:%F %R}" if row.newest else "-",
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
    if found.stream_limit_bytes:
        click.echo(
            f"\nThe stream holds {found.stream_bytes:,} bytes, and refuses any batch that would "
            f"take it over {found.stream_limit_bytes:,}."
        )
    click.echo("" if found.alerts else "\nNo alert is firing.")
    for alert in found.alerts:
        note = " (archival)" if alert.archival else ""
        click.echo(f"{click.style(alert.kind, fg='red')}{note}: {printable(alert.summary)}")
