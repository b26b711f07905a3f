"""Reading the rows for one request, a day at a time, with account of what is missing."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from dstec.errors import DstecError
from dstec.extras.serve.inventory import REFUSED, Inventory, log_warning, stored_kind
from dstec.extras.tables import days
from dstec.extras.tables.column_table import TIME_COLUMN, ColumnTable, TableKind, Texts
from dstec.extras.tables.scan import TableScan, absent_history
from dstec.formats.parsing.names import FileName

_ROWS_A_PIECE = 2000  # That is quick to encode, and then other requests get a turn.


class _ListedDays(NamedTuple):
    """A source that has the days of a listing, and does not list them again."""

    listed: list[FileName]
    day: Callable[[FileName], Awaitable[days.Day]]

    async def names(self) -> list[FileName]:
        return self.listed


class RequestScan:
    """One request's pass over the source. Call `check`, and then go through its tables."""

    def __init__(
        self,
        inventory: Inventory,
        kind: TableKind,
        query: days.Query,
        make_scan: Callable[[days.TableSource, days.Query, days.OnWarning], TableScan] = TableScan,
    ) -> None:
        """Raises DstecError while the source cannot be read."""
        self._inventory = inventory
        self._listing = listing = inventory.current()
        self._kind = kind
        self._query = query
        self._names = sorted(filter(query.admits_file, listing.signatures))
        open_day = (
            listing.source.day if kind == "record" else partial(inventory.day_of_arcs, listing)
        )
        source = cast(days.TableSource, _ListedDays(sorted(listing.signatures), open_day))
        self._scan = make_scan(source, query, log_warning)
        self.reasons: dict[FileName, days.MissingReason] = {}  # Why days of the range lack rows.
        self.rows = 0

    async def check(self) -> None:
        """Learn what the days of the range lack, so that the answer can say so before its rows."""
        inventory, query, checked = self._inventory, self._query, set[FileName]()
        touched = list(filter(query.touches, self._names))
        # A FIN day may prove to be short, and then its NRT day is used as well.
        while due := sorted(set(inventory.used(touched, query)) - checked):
            for name in due:
                await inventory.check(self._listing, name, retry=True)
            checked.update(due)
        self.reasons = inventory.reasons(filter(query.names_day, checked), [self._kind])

    def missing(self) -> list[str]:
        """A sentence for each kind of data that the answer is so far known to lack."""
        absent, query = [], self._query
        if self._names:
            first_s, last_s = self._inventory.extent(self._names)
            first_s = query.low_s if query.start else first_s
            absent = days.absent_days(self._names, first_s, query.high_s if query.end else last_s)
        if self._kind == "activity":
            absent += absent_history(query, {name.day for name in self._names})
        return absent + self._inventory.describe(self.reasons)

    def refuse_if_all_gone(self) -> None:
        """Raise DstecError if there is no row, although the range should have some."""
        if not self.rows and {days.EXPIRED, days.LOST, REFUSED} & set(self.reasons.values()):
            raise DstecError("; ".join(self.missing()))

    async def tables(self) -> AsyncIterator[ColumnTable]:
        """The selected rows, in the order of `dstec export`."""
        async for table in self._scan.tables(self._kind, "", shown=False):
            self.rows += table.rows
            self._note_missing()
            yield table
        self._note_missing()

    def _note_missing(self) -> None:
        """Keep what the scan has found to be missing, for this request and for later ones."""
        found = self._scan.incomplete | dict.fromkeys(self._scan.refused, REFUSED)
        for name in found.keys() - self.reasons.keys():
            # Activity rests on the days before the range too.
            if self._kind == "activity" or self._query.names_day(name):
                self.reasons[name] = found[name]
                self._inventory.note_missing(name, stored_kind(self._kind), found[name])

    async def in_time_order(self) -> AsyncIterator[ColumnTable]:
        """The selected rows in small pieces, in time order across files and days."""
        column, waiting = TIME_COLUMN[self._kind], list[ColumnTable]()
        async for table in self.tables():
            # Files come by day, and one may have rows from just before its day.
            name = self._scan.current
            until_us = (name.start_unix_s - days.DAY_MARGIN_S) * 1e6 if name else np.inf
            for piece in _merged(waiting, column, until_us):
                yield piece
            rests = (each.take(each.numbers[column] >= until_us) for each in waiting)
            waiting = [each for each in (*rests, table) if each.rows]
        for piece in _merged(waiting, column, np.inf):
            yield piece


def _merged(tables: list[ColumnTable], column: str, until_us: float) -> Iterator[ColumnTable]:
    """The rows before a time, of tables that are each in time order, as small pieces in order."""
    times = np.sort(np.concatenate([[], *(each.numbers[column] for each in tables)]))
    edges = np.unique(times[times < until_us][::_ROWS_A_PIECE]).tolist()
    for span in pairwise([*edges, until_us]):
        piece = _joined([it.take(slice(*it.numbers[column].searchsorted(span))) for it in tables])
        yield piece.take(piece.numbers[column].argsort(kind="stable"))


def _joined(tables: list[ColumnTable]) -> ColumnTable:
    """One table after another, with only the texts that their rows use."""
    joined = ColumnTable({}, {})
    for name in tables[0].numbers:
        joined.numbers[name] = np.concatenate([each.numbers[name] for each in tables])
    for name in tables[0].texts:
        values, codes = list[str | None](), []
        for texts in (each.texts[name] for each in tables):
            used, own_codes = np.unique(texts.codes, return_inverse=True)
            codes.append(own_codes + len(values))
            values += [texts.values[each] for each in used.tolist()]
        joined.texts[name] = Texts(values, np.concatenate(codes))
    return joined
