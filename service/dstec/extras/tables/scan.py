"""Opening any source of tables, and going through its days."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import UTC, date, timedelta
from pathlib import Path
from typing import cast

import numpy as np
from msgspec.structs import replace

from dstec.base.progress import with_progress
from dstec.base.wording import counted, is_url
from dstec.client.site_filter import site_table
from dstec.config.loading import load_settings
from dstec.errors import DstecError, FileRefusedError
from dstec.extras.activity.meter import USUAL_OVER_S
from dstec.extras.tables.activity import (
    FileArcs,
    activity_table,
    arcs_in_levels,
    arcs_in_table,
    files_needed,
    pass_ratios,
    readings_between,
    with_vertical_tec,
)
from dstec.extras.tables.column_table import (
    IRREGULARITY_RATIO,
    TIME_COLUMN,
    VERTICAL_TEC,
    ColumnTable,
    Kind,
    TableKind,
)
from dstec.extras.tables.dataset.store import Dataset, StorageError, is_dataset
from dstec.extras.tables.days import (
    EXPIRED,
    LOST,
    UNUSED_COPY,
    Day,
    DayRows,
    MissingReason,
    OnWarning,
    Query,
    TableSource,
    absent_days,
    describe_missing,
    hours_in,
    stands_in,
)
from dstec.extras.tables.files import Files, matches_of
from dstec.extras.tables.stream_days import Stream, StreamDay
from dstec.formats.parsing.names import FileName, best_products, listed, mixed_producers
from dstec.stream.bus.access import open_bus, prepare_to_read

_BROKER = re.compile(r"(nats|tls|wss?)://.*|[\w.-]+:\d+")


def is_broker(location: str) -> bool:
    return bool(_BROKER.fullmatch(location)) and (is_url(location) or not Path(location).exists())


@contextlib.asynccontextmanager
async def open_source(
    locations: Sequence[str],
    config: Path | None,
    on_warning: OnWarning,
    name: str | None = None,
    nats: str | None = None,
) -> AsyncIterator[TableSource]:
    """Files and folders, one dataset, or one broker. With no location, the usual broker."""
    locations = [each for location in locations for each in matches_of(location)]
    alone = [each for each in locations if is_broker(each) or is_dataset(each)]
    if (alone and len(locations) > 1) or (nats and locations):
        raise DstecError("give files and folders, or one dataset, or one broker, but no mixture")
    if locations and not alone:
        yield Files(locations, site_table(load_settings(config)), on_warning, name)
    elif locations and not is_broker(locations[0]):
        yield Dataset(locations[0])
    else:
        settings = load_settings(config, {"nats.url": locations[0] if locations else nats})
        async with open_bus(settings, "reader") as bus:
            yield Stream(bus, site_table(settings), (await prepare_to_read(bus)).simulated)


def absent_history(query: Query, days: set[date]) -> list[str]:
    """A sentence if some of the days that give the range its usual levels have no file."""
    if not (query.start and days):
        return []
    first, needed = query.start.astimezone(UTC).date(), USUAL_OVER_S // 86_400
    absent = sum(first - timedelta(back) not in days for back in range(1, needed + 1))
    sentence = (
        f"activity is judged against the {needed} days before, and there is no file for "
        f"{absent} of those before {first}: levels may be unknown, or differ from those of a "
        "source that has them"
    )
    return [sentence] if absent else []


async def arcs_for_activity(day: Day) -> DayRows:
    """A day's table of arcs, with the vertical TEC of each."""
    table, missing = await day.rows("arc", Query())
    if VERTICAL_TEC not in table.numbers:
        table = with_vertical_tec(table, (await day.rows("record", Query())).table)
    return DayRows(table, missing)


async def passes_of(
    name: FileName, day: Day, rows: DayRows | None = None
) -> tuple[FileArcs, MissingReason | None]:
    """A day's arcs as activity needs them, and why some are missing. `rows` saves a reading."""
    if isinstance(day, StreamDay):  # Its arcs' levels are stored, and outlive the arcs.
        levels = await day.levels()
        return arcs_in_levels(name, levels), {"expired": EXPIRED, "lost": LOST}.get(
            levels.condition
        )
    table, missing = rows or await arcs_for_activity(day)
    return arcs_in_table(name, table, whole=not missing), missing


class ArcRatios:
    """Adds `irregularity_ratio` to days' tables of arcs. It is quickest with the days in order.

    Earlier days are read from `source` whatever the query is, so no filter changes a ratio.
    """

    def __init__(self, source: TableSource) -> None:
        self._source = source
        self._names: list[FileName] = []
        self._kept: dict[FileName, FileArcs] = {}
        self.unreadable: set[FileName] = set()

    async def added_to(self, table: ColumnTable, name: FileName, own: FileArcs) -> ColumnTable:
        """Some of a day's arcs, with their ratios. `own` are all of that day's."""
        self._kept = {it: self._kept[it] for it in files_needed(self._kept, name.start_unix_s)}
        self._kept[name] = own
        ratios = {}
        if table.rows:
            self._names = self._names or await self._source.names()
            ratios = await pass_ratios(name, self._names, self._read)
        found = (ratios.get(arc) for arc in table.texts["arc"].cells())
        column = np.array([each and each.ratio for each in found], float)
        return ColumnTable(table.numbers | {IRREGULARITY_RATIO: column}, table.texts)

    async def _read(self, name: FileName) -> FileArcs:
        if name not in self._kept and name not in self.unreadable:
            try:
                day = await self._source.day(name)
                rows = None if isinstance(day, StreamDay) else await day.rows("arc", Query())
                self._kept[name], _ = await passes_of(name, day, rows)
            except (FileRefusedError, StorageError):
                self.unreadable.add(name)
        return self._kept.get(name, FileArcs([], whole=False))


class TableScan:
    """One pass over a source, which keeps account of what was not there.

    With `on_refusal`, a file that cannot be used is reported to it and passed over.
    """

    def __init__(
        self, source: TableSource, query: Query, on_refusal: OnWarning | None = None
    ) -> None:
        self._source = source
        self._query = query
        self._on_refusal = on_refusal
        self._sites: set[str] = set()
        self.incomplete: dict[FileName, MissingReason] = {}
        self._doubts: dict[FileName, MissingReason] = {}
        self._absent_history: list[str] = []
        self._found: set[FileName] = set()  # The days that the query has met.
        self._offered: list[FileName] = []  # With both products, even if the best is chosen.
        self._spans: dict[FileName, tuple[int, int]] = {}  # The first and last time of its rows.
        self.refused: set[FileName] = set()
        self._ratios = ArcRatios(source)
        self.current: FileName | None = None  # The day that `tables` has reached.

    @property
    def whole(self) -> bool:
        return not (self.incomplete or self.refused)

    async def days(self, activity: str) -> AsyncIterator[tuple[FileName, Day]]:
        """Open each day that the query names, under a progress bar."""
        with contextlib.closing(with_progress(await self.names(True), activity)) as progress:
            for name in progress:
                if day := await self.open(name):
                    yield name, day

    async def names(self, whole_days: bool = False) -> list[FileName]:
        """The days that the query may select from, in order."""
        wanted = self._query.names_day if whole_days else self._query.touches
        self._offered = list(filter(wanted, await self._source.names()))
        self._found.update(self._offered)
        return best_products(self._offered) if self._query.best else self._offered

    async def open(self, name: FileName) -> Day | None:
        """Open a day, and note any doubt about it. None if it is refused."""
        await asyncio.sleep(0)  # Reading a file does not wait, so let a signal in here.
        with self._refusing(name):
            day = await self._source.day(name)
            if day.doubt and self._query.names_day(name):
                # A copy that was given and not used is a failure, as in `run --once`.
                reasons = self.incomplete if day.doubt == UNUSED_COPY else self._doubts
                reasons[name] = day.doubt
            return day
        return None

    @contextlib.contextmanager
    def _refusing(self, name: FileName) -> Iterator[None]:
        """Pass over a day that cannot be read, if there is an `on_refusal` to report it to."""
        try:
            yield
        except (FileRefusedError, StorageError) as error:
            if not self._on_refusal:
                raise
            self._on_refusal(str(error))
            self.refused.add(name)

    @contextlib.asynccontextmanager
    async def reading_ahead(self, kind: TableKind) -> AsyncIterator[None]:
        """Within this, `tables` reads the next few files in threads."""
        with contextlib.ExitStack() as stack:
            if isinstance(self._source, Files) and kind in ("record", "arc"):
                stack.enter_context(self._source.reading_ahead(await self.names(), kind))
            yield

    async def tables(
        self, kind: TableKind, description: str, shown: bool = True
    ) -> AsyncIterator[ColumnTable]:
        """The selected records, arcs or readings, about a day at a time."""
        if kind == "activity":
            async for table in self._activity(description, shown):
                yield table
            return
        with contextlib.closing(with_progress(await self.names(), description, shown)) as names:
            for name in names:
                self.current = name
                if rows := await self._table(name, cast(Kind, kind)):
                    yield rows

    async def _table(self, name: FileName, kind: Kind) -> ColumnTable | None:
        """A day's selected rows. For the best product, NRT stands in for a short FIN day."""
        nrt = replace(name, product="NRT")
        has_stand_in = self._query.best and nrt != name and nrt in self._offered
        with self._refusing(name):
            if day := await self.open(name):
                table = await self.rows(name, day, kind)
                if has_stand_in and await self._is_outdone(day, nrt, kind):
                    return await self._table(nrt, kind)
                if table.rows:
                    last = table.numbers["end_utc" if kind == "arc" else "time_utc"].max()
                    self._spans[name] = table.numbers[TIME_COLUMN[kind]][0], last
                return table
        return await self._table(nrt, kind) if has_stand_in else None

    async def _is_outdone(self, final: Day, nrt: FileName, kind: Kind) -> bool:
        """Whether NRT is to stand in for a FIN day. It is read only if it could."""
        hours = hours_in((await final.rows(kind, Query())).table, kind)
        if hours and stands_in(24, hours):
            with contextlib.suppress(FileRefusedError, StorageError):
                rows = await (await self._source.day(nrt)).rows(kind, Query())
                return stands_in(hours_in(rows.table, kind), hours)
        return not hours

    async def _activity(self, description: str, shown: bool) -> AsyncIterator[ColumnTable]:
        """The readings in the range. The days before it are read too, for the usual levels."""
        query, simulated = self._query, False

        async def read(name: FileName) -> FileArcs:
            nonlocal simulated
            with self._refusing(name):
                if day := await self.open(name):
                    arcs, missing = await passes_of(name, day)
                    simulated |= day.simulated
                    if missing and name.start_unix_s < query.high_s:
                        self.incomplete[name] = missing
                    return arcs
            return FileArcs([], whole=False)

        names = files_needed(filter(query.admits_file, await self._source.names()), query.low_s)
        self._found.update(names)
        for sentence in mixed_producers(names):  # Each pass would count twice.
            raise DstecError(sentence)
        self._absent_history = absent_history(query, {name.day for name in names})
        with contextlib.closing(with_progress(names, description, shown)) as progress:
            async for found in readings_between(progress, read, query.low_s, query.high_s):
                if found:
                    yield activity_table(found, simulated, names[0].producer)

    async def rows(self, name: FileName, day: Day, kind: Kind) -> ColumnTable:
        """A day's selected rows. If some are missing, the reason is kept."""
        table, missing = await day.rows(kind, self._query)
        if missing:
            self.incomplete[name] = missing
        self._sites.update(filter(None, table.texts["site"].values))
        selected = self._query.rows_of(table, kind)
        if kind != "arc":
            return selected
        own, _ = await passes_of(name, day, DayRows(table, missing))
        return await self._ratios.added_to(selected, name, own)

    def remarks(self) -> list[str]:
        """A sentence for each sign that the rows are not the ones that the user meant."""
        unknown_sites = self._query.selection.unknown_sites(self._sites)
        remarks = unknown_sites + self._passes_twice() + mixed_producers(self._spans)
        if unreadable := sorted(self._ratios.unreadable - self.refused):
            remarks.append(f"irregularity_ratio lacks the unreadable file of {listed(unreadable)}")
        return remarks

    def missing(self) -> list[str]:
        """A sentence for each kind of data that the result lacks."""
        reasons = describe_missing(self.incomplete) + describe_missing(self._doubts)
        query, absent = self._query, []
        if query.start and query.end and not query.selection.is_empty:
            absent = absent_days(self._found, query.low_s, query.high_s)
        return absent + reasons + self._absent_history

    def _passes_twice(self) -> list[str]:
        """A sentence if both products gave rows of the same time, unless both were named."""
        twice = [
            name
            for name, (first, last) in self._spans.items()
            if name.product == "NRT"
            and (final := self._spans.get(replace(name, product="FIN")))
            and max(first, final[0]) <= min(last, final[1])
        ]
        if not twice or self._query.selection.products:
            return []
        return [
            f"NRT and FIN hold the same passes, so these are in the table twice for "
            f"{counted(len({name.day for name in twice}), 'day')}, from {twice[0].day}: choose one "
            'product, or "best", which takes one for each satellite and day'
        ]
