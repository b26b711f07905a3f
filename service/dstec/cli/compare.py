"""`dstec compare`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.cli.common import (
    broker_options,
    complain,
    print_json,
    print_table,
    run_until_signalled,
    split_commas,
)
from dstec.cli.export import finish, query_of, range_options
from dstec.cli.files import site_option

if TYPE_CHECKING:
    from dstec.tables.compare import Agreement

_HEADINGS = ("SAT", "DAY", "FIN RECORDS", "IN NRT", "ARCS IN NRT", "BIAS TECU", "RMS TECU", "")


@click.command()
@click.argument("sources", nargs=-1, metavar="[SOURCE]...")
@range_options
@click.option(
    "--satellite",
    multiple=True,
    callback=split_commas,
    help="Compare only these satellites, such as H2C.",
)
@site_option
@click.option("--json", "as_json", is_flag=True, help="Print a list, with an object for each row.")
@broker_options
def compare(
    sources: tuple[str, ...],
    first: str | None,
    last: str | None,
    satellite: list[str],
    site: tuple[str, ...],
    as_json: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Show how far NRT agrees with FIN, by satellite and day.

    SOURCE is files and folders, or a dataset. By default it is the stream. Bias and RMS are of NRT
    minus FIN, once both have the same reference epoch.

    The exit code is 1 if no day has both products, or if some of the data is missing.
    """
    from dstec.tables.compare import agreements
    from dstec.tables.scan import TableScan, open_source

    query = query_of(first, last, None, satellite, None, site)

    async def work() -> tuple[list["Agreement"], TableScan]:
        async with open_source(sources, config, complain, nats=nats) as source:
            scan = TableScan(source, query, complain)
            return await agreements(scan), scan

    found, scan = run_until_signalled(work())
    if as_json:
        print_json(found)
    elif found:
        print_table(_HEADINGS, map(_cells, found), left=(0, 1, 7))
    nothing = not any(each.fin_records and each.nrt_records for each in found)
    if nothing:
        complain("no satellite has both NRT and FIN records for one day, so nothing was compared")
    finish(scan, failed=nothing)


def _cells(row: "Agreement") -> list[str]:
    """One satellite's day as a row of the table."""
    absent = "no FIN" if not row.fin_records else "no NRT" if not row.nrt_records else ""
    return [
        row.satellite,
        str(row.day),
        f"{row.fin_records:,}",
        "-" if row.share is None else f"{int(row.share * 1000) / 10:.1f}%",
        f"{row.matched_arcs}/{row.fin_arcs}",
        "-" if row.bias is None else f"{row.bias:.3f}",
        "-" if row.rms is None else f"{row.rms:.3f}",
        absent if row.complete else "incomplete",
    ]
