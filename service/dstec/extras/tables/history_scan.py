"""Going through the table of files or of alerts, from the stream or from a dataset."""

import contextlib
from collections.abc import AsyncIterator, Iterator

from dstec.base.progress import with_progress
from dstec.errors import DstecError
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.columns import TableKind
from dstec.extras.tables.dataset.history import DatasetHistory
from dstec.extras.tables.dataset.store import DamagedError, Dataset
from dstec.extras.tables.days import MissingReason, OnWarning, TableSource
from dstec.extras.tables.history import History, Row, name_of, selects_episode, table_of_rows
from dstec.extras.tables.query import Query
from dstec.extras.tables.scan import TableScan
from dstec.extras.tables.stream_days import Stream
from dstec.extras.tables.stream_history import StreamHistory
from dstec.formats.parsing.names import FileName

_DAMAGED = MissingReason("the rows of the versions cannot be read", "mend their file")


def history_in(source: TableSource) -> History | None:
    """A source's history. Files on disk have none."""
    if isinstance(source, Dataset):
        return DatasetHistory(source)
    return StreamHistory(source) if isinstance(source, Stream) else None


class HistoryScan(TableScan):
    """A scan of files or alerts. Raises DstecError for a source that has neither."""

    def __init__(
        self, source: TableSource, query: Query, on_refusal: OnWarning | None = None
    ) -> None:
        super().__init__(source, query, on_refusal)
        if not (history := history_in(source)):
            raise DstecError(
                "files on disk do not say when they came, or which alerts fired: "
                "use the stream, or a dataset that was exported from it"
            )
        self._history = history
        self._lacks: list[str] = []
        self.stored: list[FileName] = []  # Every file of the source, once `versions` has begun.

    @property
    def whole(self) -> bool:
        return super().whole and not self._lacks

    def missing(self) -> list[str]:
        return super().missing() + self._lacks

    async def tables(
        self, kind: TableKind, description: str, shown: bool = True
    ) -> AsyncIterator[ColumnTable]:
        if kind == "alert":
            self._found.update(await self._source.names())
            yield table_of_rows(await self.episodes(), kind)
        else:
            async for rows in self.versions(description, shown):
                yield table_of_rows(rows, "file")

    async def versions(self, description: str, shown: bool = True) -> AsyncIterator[list[Row]]:
        """The rows of the files whose days the query names, a day at a time."""
        query, days = self._query, await self._history.days()
        self.stored = [name for names in days.values() for name in names]
        wanted = list(filter(query.reaches_day, days))
        with contextlib.closing(with_progress(wanted, description, shown)) as progress:
            for day in progress:
                names = list(filter(query.admits_file, days[day]))
                rows, missing = list[Row](), dict.fromkeys(names, _DAMAGED)
                with self._passing_damage():
                    rows, missing = await self._history.versions(day, names)
                self.incomplete |= missing
                rows = [each for each in rows if query.admits_file(name_of(each))]
                self._found.update(names, map(name_of, rows))
                yield rows

    async def episodes(self) -> list[Row]:
        """The alerts that the query selects."""
        with self._passing_damage():
            rows, lacks = await self._history.episodes(self._query)
            self._lacks += [lacks] if lacks else []
            return [each for each in rows if selects_episode(self._query, each)]
        return []

    @contextlib.contextmanager
    def _passing_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedError as error:
            if not self._on_refusal:
                raise
            self._lacks.append(str(error))
