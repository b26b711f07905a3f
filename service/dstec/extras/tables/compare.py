"""How far two files of one day agree: NRT with FIN, or CAS's with one that is derived."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from dstec.base.progress import with_progress
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.scan import TableScan
from dstec.formats.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.formats.parsing.blocks import Integers
from dstec.formats.parsing.checks import CUT_OFF
from dstec.formats.parsing.names import CAS, FileName

_SAME_TIME_US = 1_000_000  # Samples are 3 s or more apart, and reprocessing may retime them.
_MIN_ELEVATION_DEG = 10.0  # Below this, real arcs have breaks that are too small to be flagged.
_SAME_RAY_DEG = 0.5  # Between the pierce points of two producers' rows.
_MIN_ROWS_FOR_SIGN = 10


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
