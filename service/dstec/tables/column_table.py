"""One day's rows as numpy columns, from which CSV, Parquet and DataFrames are all made."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstec.arcs.site_stats import site_label
from dstec.ionosphere.sites import site_name
from dstec.messages import Arc, Site
from dstec.parsing import gpstime
from dstec.parsing.arc import arc_prefix, key_of
from dstec.parsing.names import FileName
from dstec.tables.columns import ANGLES

Integers = NDArray[np.int64]
Unnamed = list[tuple[float, float]]  # As `site_label` keeps it.
MEASURED = ("stec_tecu", "dstec_tecu", *(f"{angle}_deg" for angle in ANGLES))
REFERENCES = tuple(f"reference_{angle}_deg" for angle in ANGLES)

_UNIX_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)


class Texts(NamedTuple):
    """A column with few different values. `codes` has an index into `values` for each row."""

    values: Sequence[str | None]
    codes: Integers

    def where(self, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        passes = [value is not None and test(value) for value in self.values]
        return np.array(passes, bool)[self.codes]


class ColumnTable(NamedTuple):
    """Times are microseconds since 1970 on their own clock, and a null number is NaN."""

    numbers: dict[str, NDArray[Any]]
    texts: dict[str, Texts]

    @property
    def rows(self) -> int:
        return len(self.texts["arc"].codes)

    def take(self, rows: NDArray[Any]) -> "ColumnTable":
        """By index or by mask."""
        return ColumnTable(
            {name: column[rows] for name, column in self.numbers.items()},
            {name: Texts(values, codes[rows]) for name, (values, codes) in self.texts.items()},
        )


class ArcAttributes(NamedTuple):
    """What the records of one arc have in common."""

    label: str
    revision: int
    site: Site | None


def unix_us(time: datetime) -> int:
    return (time - _UNIX_ORIGIN) // timedelta(microseconds=1)


def record_table(
    name: FileName,
    simulated: bool,
    attributes: Sequence[ArcAttributes],
    arc: Integers,
    epoch: Integers,
    values: Sequence[NDArray[np.float64]],
    flags: Texts,
    unnamed: Unnamed,
) -> ColumnTable:
    """In the order of time, then of arc id.

    For each row, `arc` is an index into `attributes`. `values` are MEASURED, then REFERENCES.
    """
    ranks = np.argsort(np.argsort([each.label for each in attributes]))
    since_first = epoch - epoch.min() if len(epoch) else epoch
    # Each arc is in order already, which a stable sort makes use of.
    order = (since_first * len(ranks) + ranks.take(arc)).argsort(kind="stable")
    arc, epoch = arc.take(order), epoch.take(order)
    per_arc = _arc_columns(name, simulated, attributes, unnamed)
    numbers = {column: cells.take(arc) for column, cells in per_arc.numbers.items()}
    numbers |= zip((*MEASURED, *REFERENCES), (each.take(order) for each in values), strict=True)
    numbers["epoch_gpst"], numbers["time_utc"] = epoch, _in_utc(epoch)
    texts = {column: Texts(cells.values, arc) for column, cells in per_arc.texts.items()}
    return ColumnTable(numbers, texts | {"flags": Texts(flags.values, flags.codes.take(order))})


def _in_utc(epoch: Integers) -> Integers:
    """`epoch` is in order, and nearly always has no leap second within it."""
    leaps = np.searchsorted(gpstime.LEAP_EPOCHS, epoch[:: max(1, len(epoch) - 1)], side="right")
    if len(set(leaps)) == 1:
        return epoch - int(leaps[0]) * gpstime.SECOND
    return epoch - np.searchsorted(gpstime.LEAP_EPOCHS, epoch, side="right") * gpstime.SECOND


def arc_table(
    name: FileName, simulated: bool, arcs: Sequence[Arc], unnamed: Unnamed
) -> ColumnTable:
    """In the order of their starts, then of their ids."""
    arcs, prefix = sorted(arcs, key=lambda arc: (arc.start, arc.arc)), arc_prefix(name)
    attributes = [
        ArcAttributes(arc.arc.removeprefix(prefix), arc.revision, arc.site) for arc in arcs
    ]
    numbers, texts = _arc_columns(name, simulated, attributes, unnamed)
    numbers["start_utc"] = np.array([unix_us(arc.start) for arc in arcs], np.int64)
    numbers["end_utc"] = np.array([unix_us(arc.end) for arc in arcs], np.int64)
    numbers["count"] = np.array([arc.count for arc in arcs], np.int64)
    for field in ("dstec_min", "dstec_max"):
        numbers[f"{field}_tecu"] = np.array([getattr(arc, field) for arc in arcs], float)
    for field in ("rot_mean", "roti", "irregularity"):
        numbers[f"{field}_tecu_per_min"] = np.array([getattr(arc, field) for arc in arcs], float)
    for column, angle in zip(REFERENCES, ANGLES, strict=True):
        numbers[column] = np.array([getattr(arc.reference, angle) for arc in arcs], float)
    texts["flags"] = Texts([" ".join(arc.flags) for arc in arcs], np.arange(len(arcs)))
    return ColumnTable(numbers, texts)


def _arc_columns(
    name: FileName, simulated: bool, attributes: Sequence[ArcAttributes], unnamed: Unnamed
) -> ColumnTable:
    """The columns that both tables have, with a row for each arc."""
    prefix, count = arc_prefix(name), len(attributes)
    keys, sites = [key_of(each.label) for each in attributes], [each.site for each in attributes]
    texts: dict[str, Sequence[str | None]] = {
        "arc": [prefix + each.label for each in attributes],
        "product": [name.product] * count,
        "satellite": [name.satellite] * count,
        "prn": [key.prn for key in keys],
        "site_name": [site_name(site) if site else None for site in sites],
        "site": [site_label(site, unnamed) if site else None for site in sites],
    }
    numbers = {
        "revision": np.array([each.revision for each in attributes], np.int64),
        "sat_id": np.array([key.sat_id for key in keys], np.int64),
        "reference_epoch_gpst": np.array([key.reference_epoch for key in keys], np.int64),
        "simulated": np.full(count, simulated),
        "site_lat_deg": np.array([site and site.lat for site in sites], float),
        "site_lon_deg": np.array([site and site.lon for site in sites], float),
    }
    return ColumnTable(
        numbers, {key: Texts(values, np.arange(count)) for key, values in texts.items()}
    )
