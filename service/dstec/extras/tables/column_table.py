"""The tables' columns, and one day's rows as numpy arrays, from which every output is made."""

import tomllib
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstec.formats.arcs.site_stats import site_label
from dstec.formats.ionosphere.geometry import magnetic_latitude_deg
from dstec.formats.ionosphere.irregularity import (
    irregularity_of_message,
    irregularity_of_rows,
    row_variances,
)
from dstec.formats.ionosphere.sites import site_name
from dstec.formats.ionosphere.vertical import vertical_tec_of_message
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import arc_prefix, key_of
from dstec.formats.parsing.blocks import Floats, Integers
from dstec.formats.parsing.names import FileName
from dstec.messages import Arc, Site

Kind = Literal["record", "arc"]
KINDS: tuple[Kind, ...] = ("record", "arc")
HistoryKind = Literal["file", "alert"]  # What the daemon did, which files on disk do not have.
TableKind = Literal[Kind, "activity", HistoryKind]  # Activity is made from arcs as it is read.
TABLE_KINDS: tuple[TableKind, ...] = (*KINDS, "activity", "file", "alert")
Form = Literal["text", "integer", "number", "boolean", "utc", "gpst"]
Row = dict[str, Any]  # By column. Times are microseconds since 1970, and null is None.
ANGLES = ("elevation", "azimuth", "ipp_lat", "ipp_lon")
Unnamed = list[tuple[float, float]]  # As `site_label` keeps it.
MEASURED = ("stec_tecu", "dstec_tecu", *(f"{angle}_deg" for angle in ANGLES))
REFERENCES = tuple(f"reference_{angle}_deg" for angle in ANGLES)
NO_TIME = np.iinfo(np.int64).min  # As numpy and pandas store NaT.
VERTICAL_TEC = "vertical_tec_tecu"  # Of an arc, for activity. No table that is written has it.

_UNIX_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_HOUR = 3600 * gpstime.SECOND
_NUMPY_TYPES = {"utc": np.int64, "integer": np.int64, "number": float, "boolean": bool}


class Column(NamedTuple):
    """One column, as columns.toml has it."""

    name: str
    form: Form
    unit: str | None = None
    length: int = 0
    description: str = ""


_CATALOGUE = tomllib.loads((files("dstec.extras.tables") / "columns.toml").read_text("utf-8"))
COLUMNS: dict[TableKind, list[Column]] = {
    kind: [Column(name, **_CATALOGUE["columns"][name]) for name in names]
    for kind, names in _CATALOGUE["tables"].items()
}
# It changes with the files of earlier days, so it is worked out when a table is read.
IRREGULARITY_RATIO = "irregularity_ratio"
STORED_COLUMNS = {  # Those that a dataset's files have.
    kind: [each for each in COLUMNS[kind] if each.name != IRREGULARITY_RATIO] for kind in KINDS
}
TIME_COLUMN: dict[TableKind, str] = {
    "record": "time_utc",
    "arc": "start_utc",
    "activity": "time_utc",
}


class Texts(NamedTuple):
    """A column with few different values. `codes` has an index into `values` for each row."""

    values: Sequence[str | None]
    codes: Integers

    @classmethod
    def of(cls, cells: Sequence[str | None]) -> "Texts":
        """A column with these cells, in which no value is shared."""
        return cls(cells, np.arange(len(cells)))

    def cells(self) -> list[str]:
        """Each row's text, which is empty for a null."""
        return [self.values[code] or "" for code in self.codes.tolist()]

    def where(self, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        passes = [value is not None and test(value) for value in self.values]
        return np.array(passes, bool).take(self.codes)

    def has_word(self, word: str) -> NDArray[np.bool_]:
        """The rows that have a word, as those of `flags` have a flag."""
        return self.where(lambda text: word in text.split())

    def with_word(self, word: str, rows: NDArray[np.bool_]) -> "Texts":
        """A copy in which some rows end with a word, unless they have it already."""
        added = [" ".join(dict.fromkeys([*(each or "").split(), word])) for each in self.values]
        return Texts([*self.values, *added], self.codes + rows * len(added))


class ColumnTable(NamedTuple):
    """A table, by column.

    Times are microseconds since 1970 on their own clock. A null number is NaN, and a null time
    NO_TIME.
    """

    numbers: dict[str, NDArray[Any]]
    texts: dict[str, Texts]

    @property
    def rows(self) -> int:
        return len(next(iter(self.texts.values())).codes)

    def equals(self, other: "ColumnTable") -> bool:
        """Whether another table has the same cells in each of this one's columns."""
        return all(
            np.array_equal(cells, other.numbers[name], equal_nan=True)
            for name, cells in self.numbers.items()
        ) and all(each.cells() == other.texts[name].cells() for name, each in self.texts.items())

    def take(self, rows: NDArray[Any] | slice) -> "ColumnTable":
        """Some of the rows, by index, mask or slice."""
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
    """A file's table of records, in the order of time, then of arc id.

    Rows are given arc after arc, and `arc` has each one's index into `attributes`. `values` are
    MEASURED, then REFERENCES.
    """
    variance = row_variances(arc, epoch, values[0], values[2], flags.has_word)
    ranks = np.argsort(np.argsort([each.label for each in attributes]))
    since_first = epoch - epoch.min() if len(epoch) else epoch
    # Each arc is in order already, which a stable sort makes use of.
    order = (since_first * len(ranks) + ranks.take(arc)).argsort(kind="stable")
    arc, epoch = arc.take(order), epoch.take(order)
    per_arc = _arc_columns(name, simulated, attributes, unnamed)
    numbers = {column: cells.take(arc) for column, cells in per_arc.numbers.items()}
    numbers |= zip((*MEASURED, *REFERENCES), (each.take(order) for each in values), strict=True)
    numbers["epoch_gpst"], numbers["time_utc"] = epoch, _in_utc(epoch)
    numbers["irregularity_tecu_per_min"] = irregularity_of_rows(variance.take(order))
    numbers |= local_time_and_magnetic_lat(numbers, "record")
    texts = {column: Texts(cells.values, arc) for column, cells in per_arc.texts.items()}
    return ColumnTable(numbers, texts | {"flags": Texts(flags.values, flags.codes.take(order))})


def local_time_and_magnetic_lat(numbers: dict[str, NDArray[Any]], kind: Kind) -> dict[str, Floats]:
    """Those two columns: of a record's pierce point, or of that at an arc's reference epoch."""
    prefix = "reference_" if kind == "arc" else ""
    lat, lon = numbers[f"{prefix}ipp_lat_deg"], numbers[f"{prefix}ipp_lon_deg"]
    utc = _in_utc(numbers["reference_epoch_gpst"]) if kind == "arc" else numbers["time_utc"]
    utc_h = utc % gpstime.DAY / _HOUR
    # Both are rounded to about the 0.01 degrees that a file gives a pierce point to.
    milli_h = np.rint((utc_h + lon / 15) * 1000).astype(np.int64)
    return {
        "local_time_h": milli_h % 24_000 / 1000,
        "magnetic_lat_deg": magnetic_latitude_deg(lat, lon).round(2) + 0.0,  # Never -0.0.
    }


def _in_utc(epoch: Integers) -> Integers:
    """GPS times as UTC."""
    return epoch - np.searchsorted(gpstime.LEAP_EPOCHS, epoch, side="right") * gpstime.SECOND


def arc_table(
    name: FileName, simulated: bool, arcs: Sequence[Arc], unnamed: Unnamed
) -> ColumnTable:
    """A file's table of arcs, in the order of their starts, then of their ids."""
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
    for field in ("rot_mean", "roti"):
        numbers[f"{field}_tecu_per_min"] = np.array([getattr(arc, field) for arc in arcs], float)
    numbers["irregularity_tecu_per_min"] = np.array(list(map(irregularity_of_message, arcs)), float)
    numbers[VERTICAL_TEC] = np.array(list(map(vertical_tec_of_message, arcs)), float)
    for column, angle in zip(REFERENCES, ANGLES, strict=True):
        numbers[column] = np.array([getattr(arc.reference, angle) for arc in arcs], float)
    texts["flags"] = Texts.of([" ".join(arc.flags) for arc in arcs])
    return ColumnTable(numbers | local_time_and_magnetic_lat(numbers, "arc"), texts)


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
        "producer": [name.producer] * count,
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
    return ColumnTable(numbers, {key: Texts.of(cells) for key, cells in texts.items()})


def with_site_labels(table: ColumnTable, unnamed: Unnamed) -> ColumnTable:
    """Label the unnamed sites of a day's new table again, with `unnamed` from the days before."""
    labels, arc = table.texts["site"]  # It has a value for each arc.
    labels = list(labels)
    for row, site in _unnamed_sites(table):
        labels[arc[row]] = site_label(site, unnamed)
    return ColumnTable(table.numbers, table.texts | {"site": Texts(labels, arc)})


def _unnamed_sites(table: ColumnTable) -> list[tuple[int, Site]]:
    """The first row and the site of each arc whose site has no name."""
    lat, lon = table.numbers["site_lat_deg"], table.numbers["site_lon_deg"]
    rows = np.flatnonzero(~table.texts["site_name"].where(bool) & ~np.isnan(lat))
    firsts = rows[np.unique(table.texts["arc"].codes[rows], return_index=True)[1]]
    return [(row, Site(lat.item(row), lon.item(row))) for row in firsts.tolist()]


def with_site_names(table: ColumnTable) -> ColumnTable:
    """Name the sites of a stored table that had no name then, and have one now."""
    arc, texts = table.texts["arc"].codes, dict(table.texts)
    for row, site in _unnamed_sites(table):
        if name := site_name(site):
            for column in ("site", "site_name"):
                values, codes = texts[column]
                values = values if name in values else [*values, name]
                texts[column] = Texts(values, np.where(arc == arc[row], values.index(name), codes))
    return ColumnTable(table.numbers, texts)


def table_of_rows(rows: Sequence[Row], kind: TableKind) -> ColumnTable:
    table = ColumnTable({}, {})
    for name, form, *_ in COLUMNS[kind]:
        cells = [row[name] for row in rows]
        if form == "text":
            table.texts[name] = Texts.of(cells)
        else:
            cells = [each or NO_TIME for each in cells] if form == "utc" else cells
            table.numbers[name] = np.array(cells, _NUMPY_TYPES[form])
    return table
