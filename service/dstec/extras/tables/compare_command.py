"""`dstec compare`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.command_line import (
    broker_options,
    complain,
    print_json,
    print_table,
    run_until_signalled,
    site_option,
    split_commas,
)
from dstec.extras.maps.command import figure
from dstec.extras.tables.export_command import finish, query_of, range_options
from dstec.formats.parsing.names import CAS

if TYPE_CHECKING:
    from dstec.extras.tables.compare import Agreement, Side

_HEADINGS = ("SAT", "DAY", "FIN RECORDS", "IN NRT", "ARCS IN NRT", "BIAS TECU", "RMS TECU", "")
_NAMED_HEADINGS = (
    "SAT",
    "DAY",
    "TESTED",
    "REFERENCE",
    "ITS RECORDS",
    "MATCHED",
    "ARCS MATCHED",
    *_HEADINGS[5:],
)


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
    """Show how far NRT agrees with FIN, or CAS's files with derived ones, by satellite and day.

    SOURCE is files and folders, or a dataset. By default it is the stream. Bias and RMS are of NRT
    minus FIN, or CAS's minus derived, once both have the same reference epoch.

    The exit code is 1 if nothing is compared, if the signs differ, or if some data is missing.
    """
    from dstec.extras.tables.compare import agreements
    from dstec.extras.tables.scan import TableScan, open_source

    query = query_of(first, last, None, satellite, None, site)

    async def work() -> tuple[list["Agreement"], TableScan]:
        async with open_source(sources, config, complain, nats=nats) as source:
            scan = TableScan(source, query, complain)
            return await agreements(scan), scan

    found, scan = run_until_signalled(work())
    named = any(each.reference.producer != CAS for each in found)
    if as_json:
        print_json(found)
    elif found:
        headings, left = (_NAMED_HEADINGS, (0, 1, 2, 3, 9)) if named else (_HEADINGS, (0, 1, 7))
        print_table(headings, (_cells(each, named) for each in found), left=left)
    failures = list(_failures(found))
    for sentence in failures:
        complain(sentence)
    finish(scan, failed=bool(failures))


def _failures(found: list["Agreement"]) -> Iterator[str]:
    """A sentence for each reason why the comparison has failed."""
    across = [each for each in found if each.tested.producer != each.reference.producer]
    producers = {side.producer for each in found for side in (each.tested, each.reference)}
    if len(producers) > 1 and not any(each.matched_records for each in across):
        yield "the two producers' files have no pass in common, so they were not compared"
    elif not any(each.fin_records and each.nrt_records for each in found):
        yield "no satellite has both NRT and FIN records for one day, so nothing was compared"
    for each in found:
        if each.opposite_sign:
            sides = f"{_label(each.tested)} and {_label(each.reference)}"
            yield f"{each.satellite} {each.day}: dSTEC has opposite signs in {sides}"


def _label(side: "Side") -> str:
    return f"{side.producer} {side.product}"


def _cells(row: "Agreement", named: bool) -> list[str]:
    """One pair of files as a row of the table, with their names if `named`."""
    empty = [side for side in (row.reference, row.tested) if not side.records]
    absent = f"no {_label(empty[0]) if named else empty[0].product}" if empty else ""
    notes = ["OPPOSITE SIGN" * row.opposite_sign, absent if row.complete else "incomplete"]
    return [
        row.satellite,
        str(row.day),
        *([_label(row.tested), _label(row.reference)] if named else []),
        f"{row.fin_records:,}",
        "-" if row.share is None else f"{int(row.share * 1000) / 10:.1f}%",
        f"{row.matched_arcs}/{row.fin_arcs}",
        figure(row.bias),
        figure(row.rms),
        ", ".join(filter(None, notes)),
    ]
