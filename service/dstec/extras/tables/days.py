"""What files, a dataset and the stream have in common: each is a set of days.

A day is the data of one daily file: one product, satellite and date. Tables are made a day at
a time, so memory does not grow with their length.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta
from itertools import groupby
from typing import NamedTuple, Protocol, TypeAlias

from msgspec import Struct

from dstec.base.times import TimeLike, parse_time
from dstec.base.wording import counted
from dstec.client.selection import Choice, Selection, values_in
from dstec.extras.tables.column_table import TIME_COLUMN, ColumnTable, Kind, TableKind
from dstec.formats.checkpoint import Checkpoint
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, listed

Moment: TypeAlias = "TimeLike | None"

DAY_MARGIN_S = 3600  # A file may have rows from just outside its day.
OnWarning = Callable[[str], None]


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


class MissingReason(NamedTuple):
    """Why a day's rows are not all there, and what brings the rest."""

    cause: str
    cure: str


EXPIRED = MissingReason(
    "data has passed nats.retention and expired",
    "`dstec backfill --from {first} --to {last}` publishes it again",
)
LOST = MissingReason(
    "the broker has lost data that it had stored",
    "check its disk; `dstec backfill --from {first} --to {last}` publishes the data again",
)
UNFINISHED = MissingReason("the file is unfinished", "fetch it again")
REJECTED = MissingReason("some rows were rejected", "`dstec check` on the file names them")
NOT_PUBLISHED = MissingReason(
    "a source has a version that is unfinished, refused or withheld",
    "`dstec status` gives the cause and the cure",
)
UNUSED_COPY = MissingReason(
    "a copy of the file is unfinished, refused or withheld", "mend or remove that copy"
)


class Origin(Struct, frozen=True, omit_defaults=True):
    """What the rules for versions need to know of a day, beside its rows. A dataset stores it."""

    modified: float | None = None  # Of the file that the rows came from, in Unix seconds.
    place: str = ""  # A hash of that file's path, if it was read directly.
    superseded: list[str] = []  # The fingerprints of the versions before it.
    stream: float | None = None  # When a stream first had the day whole, which tells two apart.
    republished: float | None = None  # When it was chosen by hand in that stream.


class DayRows(NamedTuple):
    """Every row of a day that is to be had. `missing` is set only if it affects the query."""

    table: ColumnTable
    missing: MissingReason | None


class Day(Protocol):
    """One daily file's data, wherever it is held."""

    @property
    def fingerprint(self) -> str:
        """Differs whenever the day's rows do. Empty if it is not known.

        The stream's is that of a file with the same values, then a dot and one of the revisions.
        """

    @property
    def origin(self) -> Origin: ...

    @property
    def checkpoint(self) -> Checkpoint | None:
        """The file's latest checkpoint, if the day comes from a stream."""

    @property
    def simulated(self) -> bool: ...

    @property
    def doubt(self) -> MissingReason | None:
        """Why there may be more data than the day has, even where none of it has been lost."""

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        """The day's records or arcs. It may leave out rows that the query does not select."""


class TableSource(Protocol):
    """Files, a dataset or the stream."""

    async def names(self) -> list[FileName]:
        """The files, in the order of date, product and satellite."""

    async def day(self, name: FileName) -> Day: ...


def hours_in(table: ColumnTable, kind: Kind) -> int:
    """How many hours of the clock have a row."""
    return len(set((table.numbers[TIME_COLUMN[kind]] // 3_600_000_000).tolist()))


def stands_in(nrt_hours: int, fin_hours: int) -> bool:
    """Whether NRT is the best product of a day that has both, given the hours that have rows."""
    return not fin_hours or nrt_hours - fin_hours >= 3


def describe_missing(lacks: dict[FileName, MissingReason]) -> list[str]:
    """One sentence for each cause, with its days and its cure."""
    sentences = []
    for missing, group in groupby(
        sorted(lacks, key=lambda name: (lacks[name], name)), lacks.__getitem__
    ):
        names = list(group)
        cure = missing.cure.format(first=names[0].day, last=names[-1].day)
        sentences.append(f"{missing.cause}, for {listed(names)}: {cure}")
    return sentences


def absent_days(names: Iterable[FileName], first_s: float, last_s: float) -> list[str]:
    """Sentences for the past days of a time range that have no file.

    A satellite is missed only between its own first and last day.
    """
    # A file's day is of GPS time, and so begins some seconds before that of UTC.
    ends = (first_s + 60, max(last_s - 1, first_s + 60))
    first, last = (utc(min(max(each, 0), time.time() + 86_400)).date() for each in ends)
    last = min(last, utc(time.time()).date())
    days = [first + timedelta(each) for each in range((last - first).days + 1)]
    held = defaultdict[str, set[date]](set)
    for name in names:
        held[name.satellite].add(name.day)
    any_held = set[date]().union(*held.values())
    absent = {"": [day for day in days if day not in any_held]}
    for satellite, own in sorted(held.items()):
        low, high = max(first, min(own)), min(last, max(own))
        absent[f" of {satellite}"] = sorted(day for day in any_held - own if low <= day <= high)
    return [
        f"there is no file{whose} for {counted(len(each), 'day')}, from {each[0]} to {each[-1]}"
        for whose, each in absent.items()
        if each
    ]
