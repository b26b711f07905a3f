"""The rows that answer one request, a day at a time, with an account of what they lack."""

import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from dstec.errors import DstecError
from dstec.parsing.names import FileName
from dstec.serve.inventory import REFUSED, Inventory, absent_days
from dstec.serve.listing import log_warning
from dstec.tables.column_table import ColumnTable, Texts
from dstec.tables.columns import TIME_COLUMN, Column, TableKind
from dstec.tables.days import EXPIRED, LOST, Day, MissingReason, OnWarning, TableSource
from dstec.tables.query import DAY_MARGIN_S, Query
from dstec.tables.scan import TableScan, absent_history

MakeScan = Callable[[TableSource, Query, OnWarning], TableScan]

_ROWS_A_PIECE = 2000  # Some tens of milliseconds to encode, after which others get a turn.


class _SomeDays:
    """A source with only some of another's days."""

    def __init__(
        self, names: list[FileName], open_day: Callable[[FileName], Awaitable[Day]]
    ) -> None:
        self._open_day = open_day
        self._names = names

    async def names(self) -> list[FileName]:
        return self._names

    async def day(self, name: FileName) -> Day:
        return await self._open_day(name)


class Reading:
    """One request's pass over the source. Call `check`, and then go through its tables."""

    def __init__(self, inventory: Inventory, kind: TableKind, query: Query) -> None:
        """Raises DstecError while the source cannot be read."""
        self._inventory = inventory
        self._listing = listing = inventory.current()
        self._kind = kind
        self._query = query
        self._names = sorted(filter(query.admits_file, listing.signatures))
        self._touched = list(filter(query.touches, self._names))
        self._unreadable: set[FileName] = set()
        self.reasons: dict[FileName, MissingReason] = {}  # Of the days that the range names.
        self.rows = 0

    async def check(self) -> None:
        """Learn what the days of the range lack, so that it can be told before their rows."""
        inventory, checked = self._inventory, set[FileName]()
        # A FIN day may prove to be empty, and then its NRT day is used as well.
        while due := sorted(set(inventory.used(self._touched, self._query)) - checked):
            for name in due:
                await inventory.check(self._listing, name, retry=True)
            checked.update(due)
        reasons = inventory.reasons(checked, self._kind)
        self._unreadable = {name for name, reason in reasons.items() if reason == REFUSED}
        self.reasons = {name: it for name, it in reasons.items() if self._query.names_day(name)}

    def missing(self) -> list[str]:
        """A sentence for each kind of data that the answer is so far known to lack."""
        absent, query = [], self._query
        if spans := self._inventory.spans(self._names):
            first_s = query.low_s if query.start else min(spans)[0]
            last_s = query.high_s if query.end else max(last for _, last in spans)
            absent = absent_days(self._names, first_s, last_s)
        if self._kind == "activity":
            absent += absent_history(query, {name.day for name in self._names})
        return absent + self._inventory.describe(self.reasons)

    def refuse_if_all_gone(self) -> None:
        """Raise DstecError if there is no row, although the range should have some."""
        if not self.rows and {EXPIRED, LOST, REFUSED} & set(self.reasons.values()):
            raise DstecError("; ".join(self.missing()))

    def tables(self, make_scan: MakeScan = TableScan) -> AsyncGenerator[ColumnTable, None]:
        """The tables in the order of `dstec export`."""
        return self._scan(self._names, make_scan)

    async def in_time_order(self, columns: Sequence[Column]) -> AsyncGenerator[ColumnTable, None]:
        """Some columns of all the rows in small pieces, in time order across files and days."""
        time_column, waiting = TIME_COLUMN[self._kind], list[ColumnTable]()
        if self._kind == "activity":  # It is made in order.
            async with contextlib.aclosing(self.tables()) as tables:
                async for table in tables:
                    yield table
            return
        days = [list(group) for _, group in groupby(self._touched, lambda name: name.day)]
        for names in days:
            async with contextlib.aclosing(self._scan(names, TableScan)) as tables:
                waiting += [_only(table, columns) async for table in tables]
            if not waiting:
                continue
            joined = _joined(waiting)
            times = joined.numbers[time_column]
            order = times.argsort(kind="stable")
            # The next day's files may have rows from before this day's end.
            safe_us = np.inf if names is days[-1] else (names[0].end_unix_s - DAY_MARGIN_S) * 1e6
            ready = order[: np.count_nonzero(times < safe_us)]
            for start in range(0, len(ready), _ROWS_A_PIECE):
                yield _rows(joined, ready[start : start + _ROWS_A_PIECE])
            waiting = [_rows(joined, order[len(ready) :])]
            del joined, times, order, ready  # Or two days would be in memory.

    async def _scan(
        self, names: list[FileName], make_scan: MakeScan
    ) -> AsyncGenerator[ColumnTable, None]:
        """Scan some days, and keep what turns out to be missing."""
        readable = [name for name in names if name not in self._unreadable]
        kept_day = partial(self._inventory.day_of_arcs, self._listing)
        open_day = kept_day if self._kind == "activity" else self._listing.source.day
        scan = make_scan(_SomeDays(readable, open_day), self._query, log_warning)
        async for table in scan.tables(self._kind, "", shown=False):
            self.rows += table.rows
            self._note(scan)
            yield table
        self._note(scan)

    def _note(self, scan: TableScan) -> None:
        """Keep what a scan has found to be missing, for this request and for later ones."""
        for name, reason in (scan.incomplete | dict.fromkeys(scan.refused, REFUSED)).items():
            # Activity rests on the days before the range too.
            matters = self._kind == "activity" or self._query.names_day(name)
            if matters and name not in self.reasons:
                self.reasons[name] = reason
                self._inventory.note_missing(name, reason)


def _only(table: ColumnTable, columns: Sequence[Column]) -> ColumnTable:
    """Some columns of a table. It keeps `product`, as a table counts its rows by a text column."""
    names = {"product", *(column.name for column in columns)}
    return ColumnTable(
        {name: cells for name, cells in table.numbers.items() if name in names},
        {name: cells for name, cells in table.texts.items() if name in names},
    )


def _joined(tables: list[ColumnTable]) -> ColumnTable:
    """One table after another. It empties them, so that no column is in memory twice for long."""
    joined = ColumnTable({}, {})
    for name in list(tables[0].numbers):
        joined.numbers[name] = np.concatenate([each.numbers.pop(name) for each in tables])
    for name in list(tables[0].texts):
        values, codes = list[str | None](), []
        for texts in (each.texts.pop(name) for each in tables):
            codes.append(texts.codes.astype(np.int32) + len(values))
            values += texts.values
        joined.texts[name] = Texts(values, np.concatenate(codes))
    return joined


def _rows(table: ColumnTable, indices: np.ndarray) -> ColumnTable:
    """Some rows of a table, with only the texts that they use."""
    taken = table.take(indices)
    for name, (values, codes) in taken.texts.items():
        used, codes = np.unique(codes, return_inverse=True)
        taken.texts[name] = Texts([values[each] for each in used.tolist()], codes)
    return taken
