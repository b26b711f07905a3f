"""`dstec compare`: how far NRT agrees with FIN, or CAS's files with derived ones."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dstec import command_line
from dstec.base.progress import with_progress
from dstec.extras.maps.command import figure
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.export_command import query_of, range_options
from dstec.extras.tables.scan import TableScan, open_source
from dstec.formats.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.formats.parsing.blocks import Integers
from dstec.formats.parsing.checks import CUT_OFF
from dstec.formats.parsing.names import CAS, FileName

_SAME_TIME_US = 1_000_000  # Samples are 3 s or more apart, and reprocessing may retime them.
_MIN_ELEVATION_DEG = 10.0  # Below this, real arcs have breaks that are too small to be flagged.
_SAME_RAY_DEG = 0.5  # Between the pierce points of two producers' rows.
_MIN_ROWS_FOR_SIGN = 10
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


class Side(Struct):
    """One of the two files that are compared."""

    producer: str
    product: str
    records: int


class Agreement(Struct, kw_only=True):
    """Residuals are `tested` minus `reference`, in TECU. A figure that cannot be had is None.

    The `fin_` fields are of the reference, and `nrt_records` is of the tested side, whatever
    their products.
    """

    satellite: str
    day: date
    fin_records: int = 0
    nrt_records: int = 0
    matched_records: int = 0
    share: float | None = None  # Of the reference's records, those that the other has too.
    fin_arcs: int = 0
    matched_arcs: int = 0
    count: int = 0  # The residuals in `bias` and `rms`.
    bias: float | None = None
    rms: float | None = None
    complete: bool = True  # False if the source lacks some of the rows that either file had.
    tested: Side
    reference: Side
    opposite_sign: bool = False  # With one sign reversed, the RMS would be under half.


class _Pass(NamedTuple):
    """The rows of one arc in a day's table."""

    prn: str | None
    place: tuple[float, float]  # NaN if the site is not known.
    first: int
    last: int
    rows: Integers
    epoch: Integers


async def agreements(scan: TableScan) -> list[Agreement]:
    """Compare the files of each satellite and day, holding one such day at a time."""
    days: dict[tuple[str, date], list[FileName]] = defaultdict(list)
    for name in await scan.names(whole_days=True):
        days[name.satellite, name.day].append(name)
    found = []
    for key in with_progress(sorted(days), "Comparing"):
        opened = {name: day for name in days[key] if (day := await scan.open(name))}
        tables = {name: await scan.rows(name, day, "record") for name, day in opened.items()}
        for pair in _pairs(list(tables)):
            found.append(agreement(*pair, tables))
            found[-1].complete = not (scan.incomplete.keys() | scan.refused) & set(days[key])
    return found


def _pairs(names: list[FileName]) -> list[tuple[FileName, FileName]]:
    """What is tested against what: CAS's against derived, and each producer's NRT against FIN."""
    across = [(a, b) for a in names if a.producer == CAS for b in names if b.producer != CAS]
    within = {(replace(name, product="NRT"), replace(name, product="FIN")) for name in names}
    return across + sorted(pair for pair in within if not across or set(pair) <= set(names))


def agreement(
    tested: FileName, reference: FileName, tables: dict[FileName, ColumnTable]
) -> Agreement:
    """Match one file's records to another's, pass by pass. Either may be absent from `tables`."""
    own, known = tables.get(tested), tables.get(reference)
    own_rows, known_rows = own.rows if own else 0, known.rows if known else 0
    result = Agreement(
        satellite=tested.satellite,
        day=tested.day,
        fin_records=known_rows,
        nrt_records=own_rows,
        tested=Side(tested.producer, tested.product, own_rows),
        reference=Side(reference.producer, reference.product, known_rows),
    )
    if not known or not known_rows:
        return result
    known_passes, values = _passes(known), [np.empty((2, 0))]
    result.fin_arcs, result.share = len(known_passes), 0.0
    if not own:
        return result
    own_passes, usable = _passes(own), (_usable(own), _usable(known))
    same_prns = tested.producer == reference.producer
    for whole in known_passes:
        free = np.ones(len(whole.rows), bool)
        for part in (each for each in own_passes if _may_be_same_pass(each, whole, same_prns)):
            nearest = np.searchsorted(part.epoch, whole.epoch - _SAME_TIME_US).clip(
                max=len(part.rows) - 1
            )
            rows = part.rows[nearest]
            matched = free & (np.abs(part.epoch[nearest] - whole.epoch) <= _SAME_TIME_US)
            if not same_prns and np.isnan(part.place + whole.place).any():
                matched &= _same_rays(own.take(rows), known.take(whole.rows))
            free &= ~matched
            kept = matched & usable[0][rows] & usable[1][whole.rows]
            if kept.any():
                both = own.numbers["dstec_tecu"][rows], known.numbers["dstec_tecu"][whole.rows]
                elevation = known.numbers["elevation_deg"][whole.rows]
                values.append(_about_highest(np.array(both)[:, kept], elevation[kept]))
        result.matched_records += int((~free).sum())
        result.matched_arcs += not free.all()
    result.share = result.matched_records / known_rows
    ours, theirs = np.hstack(values)
    if len(found := ours - theirs):
        result.count = len(found)
        result.bias = round(float(found.mean()), 4) + 0.0
        result.rms = round(float(np.sqrt(np.mean(found**2))), 4)
        reversed_rms = float(np.sqrt(np.mean((ours + theirs) ** 2)))
        result.opposite_sign = len(found) >= _MIN_ROWS_FOR_SIGN and reversed_rms < result.rms / 2
    return result


def _about_highest(
    dstec: NDArray[np.float64], elevation: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Both files take the highest row that they share as reference. It is itself no evidence."""
    top = int(elevation.argmax())
    return np.delete(dstec - dstec[:, [top]], top, axis=1)


def _same_rays(one: ColumnTable, other: ColumnTable) -> NDArray[np.bool_]:
    """For each pair of rows, whether their pierce points are at one place."""
    north, east = (
        one.numbers[each] - other.numbers[each] for each in ("ipp_lat_deg", "ipp_lon_deg")
    )
    east = ((east + 180) % 360 - 180) * np.cos(np.radians(one.numbers["ipp_lat_deg"]))
    return np.asarray(np.hypot(north, east) <= _SAME_RAY_DEG)


def _usable(table: ColumnTable) -> NDArray[np.bool_]:
    flags = table.texts["flags"]
    doubted = flags.has_word("dstec_mismatch") | flags.has_word(CUT_OFF)
    return (table.numbers["elevation_deg"] >= _MIN_ELEVATION_DEG) & ~doubted


def _passes(table: ColumnTable) -> list[_Pass]:
    """Split a day's records into their arcs."""
    codes, numbers, prns = table.texts["arc"].codes, table.numbers, table.texts["prn"]
    order, passes = np.argsort(codes, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if table.rows else ():
        place = float(numbers["site_lat_deg"][rows[0]]), float(numbers["site_lon_deg"][rows[0]])
        prn, epoch = prns.values[prns.codes[rows[0]]], numbers["epoch_gpst"][rows]
        passes.append(_Pass(prn, place, int(epoch[0]), int(epoch[-1]), rows, epoch))
    return passes


def _may_be_same_pass(one: _Pass, other: _Pass, same_prns: bool) -> bool:
    """Whether two passes overlap in time, at what may be one site.

    Two files may give one site different PRNs, so a PRN counts only where a site is unknown. Even
    there it says nothing if the files are of two producers.
    """
    if one.first > other.last + _SAME_TIME_US or other.first > one.last + _SAME_TIME_US:
        return False
    if np.isnan(one.place + other.place).any():
        return one.prn == other.prn or not same_prns
    return distance_km(*one.place, *other.place) <= SAME_SITE_KM


@click.command()
@click.argument("sources", nargs=-1, metavar="[SOURCE]...")
@range_options
@command_line.list_option("--satellite", text="Compare only these satellites, such as H2C.")
@command_line.site_option
@click.option("--json", "as_json", is_flag=True, help="Print a list, with an object for each row.")
@command_line.broker_options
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
    query = query_of(first, last, None, satellite, None, site)

    async def work() -> tuple[list[Agreement], TableScan]:
        async with open_source(sources, config, command_line.complain, nats=nats) as source:
            scan = TableScan(source, query, command_line.complain)
            return await agreements(scan), scan

    found, scan = command_line.run_until_signalled(work())
    named = any(each.reference.producer != CAS for each in found)
    if as_json:
        command_line.print_json(found)
    elif found:
        headings, left = (_NAMED_HEADINGS, (0, 1, 2, 3, 9)) if named else (_HEADINGS, (0, 1, 7))
        command_line.print_table(headings, (_cells(each, named) for each in found), left=left)
    failures = list(_failures(found))
    command_line.finish(scan.whole and not failures, *failures, *scan.remarks(), *scan.missing())


def _failures(found: list[Agreement]) -> Iterator[str]:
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


def _label(side: Side) -> str:
    return f"{side.producer} {side.product}"


def _cells(row: Agreement, named: bool) -> list[str]:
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
