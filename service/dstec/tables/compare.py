"""How far one day's NRT records agree with its FIN records."""

from datetime import date
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from dstec.ionosphere.sites import SAME_SITE_KM, distance_km
from dstec.parsing.arrays import Integers
from dstec.parsing.checks import CUT_OFF
from dstec.tables.column_table import ColumnTable
from dstec.tables.scan import TableScan

_SAME_TIME_US = 1_000_000  # Samples are 3 s or more apart, and reprocessing may retime them.
_MIN_ELEVATION_DEG = 10.0  # Below this, real arcs have breaks that are too small to be flagged.


class Agreement(Struct):
    """Residuals are NRT minus FIN, in TECU. A figure that cannot be had is None."""

    satellite: str
    day: date
    fin_records: int = 0
    nrt_records: int = 0
    matched_records: int = 0
    share: float | None = None  # Of the FIN records, those that NRT has too.
    fin_arcs: int = 0
    matched_arcs: int = 0
    count: int = 0  # The residuals in `bias` and `rms`.
    bias: float | None = None
    rms: float | None = None
    complete: bool = True  # False if the source lacks some of the rows that either file had.


class _Pass(NamedTuple):
    """The rows of one arc in a day's table."""

    prn: str | None
    place: tuple[float, float]  # NaN if the site is not known.
    first: int
    last: int
    rows: Integers
    epoch: Integers


async def agreements(scan: TableScan) -> list[Agreement]:
    """By satellite and day. One day's FIN records are held until its NRT records come."""
    found: dict[tuple[str, date], Agreement] = {}
    finals: dict[tuple[str, date], ColumnTable] = {}
    async for name, day in scan.days("Comparing", whole_days=True):
        key, table = (name.satellite, name.day), await scan.rows(name, day, "record")
        finals = {each: held for each, held in finals.items() if each[1] == name.day}
        if name.product == "FIN":
            finals[key], found[key] = table, agreement(*key, None, table)
        else:
            found[key] = agreement(*key, table, finals.pop(key, None))
    for name in scan.incomplete.keys() | scan.refused:
        if result := found.get((name.satellite, name.day)):
            result.complete = False
    return [found[key] for key in sorted(found)]


def agreement(
    satellite: str, day: date, nrt: ColumnTable | None, fin: ColumnTable | None
) -> Agreement:
    """Match one day's NRT records to its FIN records, pass by pass."""
    result = Agreement(satellite, day, fin.rows if fin else 0, nrt.rows if nrt else 0)
    if not fin or not fin.rows:
        return result
    finals, residuals = _passes(fin), [np.empty(0)]
    result.fin_arcs, result.share = len(finals), 0.0
    if not nrt:
        return result
    earlies, usable = _passes(nrt), (_usable(nrt), _usable(fin))
    for final in finals:
        free = np.ones(len(final.rows), bool)
        for early in (each for each in earlies if _same_pass(each, final)):
            nearest = np.searchsorted(early.epoch, final.epoch - _SAME_TIME_US).clip(
                max=len(early.rows) - 1
            )
            matched = free & (np.abs(early.epoch[nearest] - final.epoch) <= _SAME_TIME_US)
            free &= ~matched
            early_rows = early.rows[nearest]
            kept = matched & usable[0][early_rows] & usable[1][final.rows]
            differences = (
                nrt.numbers["dstec_tecu"][early_rows] - fin.numbers["dstec_tecu"][final.rows]
            )
            if kept.any():
                elevation = fin.numbers["elevation_deg"][final.rows]
                residuals.append(_about_highest(differences[kept], elevation[kept]))
        result.matched_records += int((~free).sum())
        result.matched_arcs += not free.all()
    result.share = result.matched_records / fin.rows
    if len(found := np.concatenate(residuals)):
        result.count = len(found)
        result.bias = round(float(found.mean()), 4) + 0.0
        result.rms = round(float(np.sqrt(np.mean(found**2))), 4)
    return result


def _about_highest(
    differences: NDArray[np.float64], elevation: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Both products take the highest row that they share as reference. It is itself no evidence."""
    top = int(elevation.argmax())
    return np.delete(differences - differences[top], top)


def _usable(table: ColumnTable) -> NDArray[np.bool_]:
    doubted = table.texts["flags"].where(
        lambda flags: "dstec_mismatch" in flags or CUT_OFF in flags
    )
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


def _same_pass(one: _Pass, other: _Pass) -> bool:
    """Two files may give one site different PRNs, so a PRN counts only where a site is unknown."""
    if one.first > other.last + _SAME_TIME_US or other.first > one.last + _SAME_TIME_US:
        return False
    if np.isnan(one.place + other.place).any():
        return one.prn == other.prn
    return distance_km(*one.place, *other.place) <= SAME_SITE_KM
