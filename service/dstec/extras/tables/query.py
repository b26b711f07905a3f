"""Which rows a table is to have."""

from datetime import UTC, date, datetime
from typing import TypeAlias

from dstec.base.times import TimeLike, parse_time
from dstec.client.selection import Choice, Selection, values_in
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.columns import TIME_COLUMN, Kind, TableKind
from dstec.formats.parsing.names import FileName

Moment: TypeAlias = "TimeLike | None"

DAY_MARGIN_S = 3600  # A file may have rows from just outside its day.


class Query:
    """A time range and filters. Raises ValueError.

    Times are of measurement, and `end` is not included. An empty list selects nothing. The
    product "best" selects one product for each satellite's day, which `TableScan` chooses.
    """

    def __init__(
        self,
        start: Moment = None,
        end: Moment = None,
        product: Choice = None,
        satellite: Choice = None,
        beacon: Choice = None,
        site: Choice = None,
    ) -> None:
        self.start = None if start is None else parse_time(start)
        self.end = None if end is None else parse_time(end, end=True)
        self.low_s = self.start.timestamp() if self.start else float("-inf")
        self.high_s = self.end.timestamp() if self.end else float("inf")
        if self.high_s <= self.low_s:
            raise ValueError("the end of the time range is not after its start")
        products = None if product is None else values_in(product, "product")
        self.best = "best" in map(str.lower, products or ())
        if self.best and len(products or ()) > 1:
            raise ValueError('product "best" chooses between NRT and FIN, so give it alone')
        self.selection = Selection(None, None if self.best else products, satellite, beacon, site)

    def check_fits(self, kind: TableKind) -> None:
        """Raise ValueError if a filter makes no sense for this kind of table."""
        if kind == "activity" and self.selection.filters().keys() & {"beacon", "site"}:
            raise ValueError(
                "activity pools all the sites of a zone, so it cannot be filtered by beacon or "
                "site: the table of arcs has each site's irregularity"
            )
        if kind in ("file", "alert"):
            allowed = {"satellite", "product"} if kind == "file" else {"satellite"}
            if self.best or self.selection.filters().keys() - allowed:
                products = " or product (NRT or FIN)" * (kind == "file")
                raise ValueError(f"{kind}s can be filtered only by time, or satellite{products}")

    def admits_file(self, name: FileName) -> bool:
        return self.selection.admits_file(name)

    def touches(self, name: FileName) -> bool:
        """Whether a file may have a selected row."""
        first_s, last_s = name.start_unix_s - DAY_MARGIN_S, name.end_unix_s + DAY_MARGIN_S
        return self.admits_file(name) and self.overlaps(first_s, last_s)

    def names_day(self, name: FileName) -> bool:
        """Whether the file is admitted, and the range reaches into the day that has its date."""
        return self.admits_file(name) and self.reaches_day(name.day)

    def reaches_day(self, day: date) -> bool:
        midnight_s = datetime.combine(day, datetime.min.time(), UTC).timestamp()
        return self.overlaps(midnight_s, midnight_s + 86_399)

    def overlaps(self, first_s: float, last_s: float) -> bool:
        return first_s < self.high_s and last_s >= self.low_s

    def admits_beacon(self, prn: str) -> bool:
        return prn in (self.selection.beacons or [prn])

    def rows_of(self, table: ColumnTable, kind: Kind) -> ColumnTable:
        """The selected rows of one day's table."""
        if not (self.start or self.end or self.selection.beacons or self.selection.sites):
            return table
        seconds = table.numbers[TIME_COLUMN[kind]] / 1e6
        wanted = (self.low_s <= seconds) & (seconds < self.high_s)
        if self.selection.beacons:
            wanted &= table.texts["prn"].where(self.admits_beacon)
        if self.selection.sites:
            wanted &= table.texts["site"].where(self.selection.admits_site)
        return table if wanted.all() else table.take(wanted)
