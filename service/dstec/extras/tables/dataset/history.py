"""A dataset's tables of files and alerts: files/DAY.parquet and alerts/episodes.parquet.

Rows are only added and completed, never removed, so they outlive the stream's messages.
"""

import re
from collections.abc import Sequence
from datetime import date

from dstec.extras.tables.column_table import COLUMNS, Column, HistoryKind
from dstec.extras.tables.dataset.store import DamagedError, Dataset
from dstec.extras.tables.days import MissingReason, Query
from dstec.extras.tables.history import (
    History,
    Row,
    Versions,
    by_day,
    merged_episodes,
    merged_versions,
    name_of,
    table_of_rows,
)
from dstec.extras.tables.writers import arrow_schema, parquet_bytes
from dstec.formats.parsing.names import FileName, Provenance

_ALERTS = "alerts/episodes.parquet"
_VERSIONS = re.compile(r"files/(\d{4}-\d\d-\d\d)\.parquet$")
_CURE = "they come only from a stream, with `dstec export --dataset`, before they expire there"
_NOT_KEPT = MissingReason("the dataset has the data, but no rows of its versions", _CURE)
_IF_DAMAGED = "restore it, or delete it and export again, which brings what the stream still has"


class DatasetHistory:
    """Reads and extends a dataset's history. Its methods raise StorageError."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self.damage: dict[str, str] = {}  # A sentence for each file that `add` could not read.

    async def days(self) -> dict[date, list[FileName]]:
        """A day whose only file was refused has rows here, but no data and so no name."""
        found = filter(None, map(_VERSIONS.search, self._dataset.list_folder("files")))
        days: dict[date, list[FileName]] = {date.fromisoformat(each[1]): [] for each in found}
        return dict(sorted((days | by_day(await self._dataset.names())).items()))

    async def versions(self, day: date, names: Sequence[FileName]) -> Versions:
        rows = self._read(f"files/{day}.parquet", "file") or []
        return Versions(rows, dict.fromkeys({*names} - {*map(name_of, rows)}, _NOT_KEPT))

    async def episodes(self, query: Query) -> tuple[list[Row], str | None]:
        rows = self._read(_ALERTS, "alert")
        return rows or [], f"the dataset has no alerts: {_CURE}" if rows is None else None

    async def add(self, source: History, days: dict[date, list[FileName]]) -> None:
        """Add a source's alerts, and its rows for some files."""
        dataset = self._dataset
        for day, names in days.items():
            if rows := (await source.versions(day, names)).rows:
                offered = Provenance(rows[0]["simulated"], rows[0]["producer"])
                await dataset.run(dataset.refuse_other, offered)
                await dataset.run(self._merge, f"files/{day}.parquet", "file", rows)
        episodes, lacks = await source.episodes(Query())
        if not (lacks and isinstance(source, DatasetHistory)):  # That one has no file to copy.
            await dataset.run(self._merge, _ALERTS, "alert", episodes)

    def _merge(self, path: str, kind: HistoryKind, offered: list[Row]) -> None:
        """Add rows to a file. A damaged one is left alone, as it may hold the only copy of some."""
        with self._dataset.locked():
            try:
                stored = self._read(path, kind)
            except DamagedError as error:
                self.damage[path] = str(error)
                return
            self.damage.pop(path, None)
            if kind == "file":
                rows = merged_versions([*(stored or []), *offered])
            else:
                rows = merged_episodes([*map(_in_doubt, stored or []), *offered])
            if rows != stored:
                data = parquet_bytes(table_of_rows(rows, kind), arrow_schema(COLUMNS[kind]))
                self._dataset.save(path, data)

    def _read(self, path: str, kind: HistoryKind) -> list[Row] | None:
        """A file's rows, or None if there is no such file."""
        with self._dataset.parquet(path, _IF_DAMAGED) as parquet:
            plain = [Column(it.name, "integer") if it.form == "utc" else it for it in COLUMNS[kind]]
            return parquet and parquet.read().cast(arrow_schema(plain)).to_pylist()  # type: ignore[no-any-return]


def _in_doubt(episode: Row) -> Row:
    """A stored alert goes on firing only if the source says so."""
    return episode | {"state": "unknown"} if episode["state"] == "firing" else episode
