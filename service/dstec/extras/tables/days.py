"""What files, a dataset and the stream have in common: each is a set of days.

A day is the data of one daily file: one product, satellite and date. Tables are made a day at
a time, so memory does not grow with their length.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple, Protocol

from msgspec import Struct

from dstec.base.wording import counted
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.columns import TIME_COLUMN, Kind
from dstec.extras.tables.query import Query
from dstec.formats.checkpoint import Checkpoint
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, listed

OnWarning = Callable[[str], None]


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
