"""Opening any source of tables, and going through its days."""

import asyncio
import contextlib
import difflib
import re
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from dstec.config.loading import load_settings
from dstec.errors import DstecError, FileRefusedError
from dstec.ionosphere.activity import USUAL_OVER_S
from dstec.parsing.names import FileName
from dstec.progress import with_progress
from dstec.tables.activity import (
    FileArcs,
    activity_table,
    arcs_in_levels,
    arcs_in_table,
    files_needed,
    readings_between,
)
from dstec.tables.column_table import ColumnTable
from dstec.tables.columns import Kind, TableKind
from dstec.tables.dataset.store import Dataset, is_dataset
from dstec.tables.days import (
    EXPIRED,
    LOST,
    UNUSED_COPY,
    Day,
    MissingReason,
    OnWarning,
    SummarisedDay,
    TableSource,
    describe_missing,
)
from dstec.tables.inputs.file_days import Files
from dstec.tables.query import Query, site_keys
from dstec.tables.sites import site_table
from dstec.wording import counted, excerpt

_BROKER = re.compile(r"(nats|tls|wss?)://.*|[\w.-]+:\d+")


def is_broker(location: str) -> bool:
    return bool(_BROKER.fullmatch(location)) and ("://" in location or not Path(location).exists())


@contextlib.asynccontextmanager
async def open_source(
    locations: Sequence[str],
    config: Path | None,
    on_warning: OnWarning,
    name: str | None = None,
    nats: str | None = None,
) -> AsyncIterator[TableSource]:
    """Files and folders, one dataset, or one broker. With no location, the usual broker."""
    alone = [each for each in locations if is_broker(each) or is_dataset(each)]
    if (alone and len(locations) > 1) or (nats and locations):
        raise DstecError("give files and folders, or one dataset, or one broker, but no mixture")
    if locations and not alone:
        yield Files(locations, site_table(load_settings(config)), on_warning, name)
    elif locations and not is_broker(locations[0]):
        yield Dataset(locations[0])
    else:
        from dstec.bus.access import open_bus, prepare_to_read
        from dstec.tables.inputs.stream_days import Stream

        settings = load_settings(config, {"nats.url": locations[0] if locations else nats})
        async with open_bus(settings, "reader") as bus:
            yield Stream(bus, site_table(settings), (await prepare_to_read(bus)).simulated)


def _absent_history(query: Query, days: set[date]) -> list[str]:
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


class TableScan:
    """One pass over a source, which keeps account of what was not there.

    With `on_refusal`, a file that cannot be used is told to it and passed over.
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
        self._history: list[str] = []
        self._days: set[date] = set()
        self.refused: set[FileName] = set()

    @property
    def whole(self) -> bool:
        return not (self.incomplete or self.refused)

    async def days(
        self, activity: str, whole_days: bool = False, shown: bool = True
    ) -> AsyncIterator[tuple[FileName, Day]]:
        """Open each day that the query may select from, under a progress bar."""
        wanted = self._query.names_day if whole_days else self._query.touches
        names = list(filter(wanted, await self._source.names()))
        self._days.update(name.day for name in names)
        with contextlib.closing(with_progress(names, activity, shown)) as progress:
            for name in progress:
                if day := await self._open(name):
                    yield name, day

    async def _open(self, name: FileName) -> Day | None:
        """Open a day, and note any doubt about it. None if it is refused."""
        await asyncio.sleep(0)  # Reading a file does not wait, so let a signal in here.
        try:
            day = await self._source.day(name)
        except FileRefusedError as error:
            if not self._on_refusal:
                raise
            self._on_refusal(str(error))
            self.refused.add(name)
            return None
        if day.doubt and self._query.names_day(name):
            # A copy that was given and not used is a failure, as in `run --once`.
            reasons = self.incomplete if day.doubt == UNUSED_COPY else self._doubts
            reasons[name] = day.doubt
        return day

    async def tables(
        self, kind: TableKind, description: str, shown: bool = True
    ) -> AsyncIterator[ColumnTable]:
        """The selected rows of any kind of table, about a day at a time."""
        if kind == "activity":
            async for table in self._activity(description, shown):
                yield table
        else:
            async for name, day in self.days(description, shown=shown):
                yield await self.rows(name, day, kind)

    async def _activity(self, description: str, shown: bool) -> AsyncIterator[ColumnTable]:
        """The readings in the range. The days before it are read too, for the usual levels."""
        query, simulated = self._query, False

        async def read(name: FileName) -> FileArcs:
            nonlocal simulated
            if not (day := await self._open(name)):
                return FileArcs([], whole=False)
            simulated |= day.simulated
            if isinstance(day, SummarisedDay):
                levels = await day.levels()
                arcs = arcs_in_levels(name, levels)
                missing = {"expired": EXPIRED, "lost": LOST}.get(levels.condition)
            else:
                table, missing = await day.rows("arc", Query())
                arcs = arcs_in_table(name, table, whole=not missing)
            if missing and name.start_unix_s < query.high_s:
                self.incomplete[name] = missing
            return arcs

        names = files_needed(filter(query.admits_file, await self._source.names()), query.low_s)
        self._days.update(name.day for name in names)
        self._history = _absent_history(query, self._days)
        with contextlib.closing(with_progress(names, description, shown)) as progress:
            async for found in readings_between(progress, read, query.low_s, query.high_s):
                if found:
                    yield activity_table(found, simulated)

    async def rows(self, name: FileName, day: Day, kind: Kind) -> ColumnTable:
        """A day's selected rows. If some are missing, the reason is kept."""
        table, missing = await day.rows(kind, self._query)
        if missing:
            self.incomplete[name] = missing
        self._sites.update(filter(None, table.texts["site"].values))
        return self._query.rows_of(table, kind)

    def missing(self) -> list[str]:
        return describe_missing(self.incomplete) + describe_missing(self._doubts) + self._history

    def absent_days(self) -> list[str]:
        """A sentence if some past days of a range with two ends have no selected file at all."""
        start, end = self._query.start, self._query.end
        if not (start and end and self._days):
            return []
        last = (min(end, datetime.now(UTC)) - timedelta(microseconds=1)).astimezone(UTC).date()
        first = start.astimezone(UTC).date()
        days = (first + timedelta(each) for each in range((last - first).days + 1))
        absent = [day for day in days if day not in self._days]
        if not absent:
            return []
        return [
            f"there is no file for {counted(len(absent), 'day')} of the range, from {absent[0]}"
        ]

    def unknown_sites(self) -> list[str]:
        """A sentence for each site that was asked for and never met, as it may be misspelt."""
        met, sentences = {key: each for each in self._sites for key in site_keys(each)}, []
        for key, given in self._query.sites.items():
            if key not in met:
                near = difflib.get_close_matches(key, met, 1)
                hint = f"; did you mean {excerpt(met[near[0]])}?" if near else ""
                sentences.append(f"this data has no site named {excerpt(given)}{hint}")
        return sentences
