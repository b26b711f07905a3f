"""The daemon's history as tables: a row for each version of a file, and for each alert.

They come from the stream, or from a dataset's files/DAY.parquet and alerts/episodes.parquet. There,
rows are only added and completed, never removed, so they outlive the stream's messages. The rows
are few beside the records, so they are handled as dictionaries.
"""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from datetime import UTC, date, datetime
from itertools import groupby
from typing import NamedTuple

import msgspec

from dstec.base.progress import with_progress
from dstec.base.wording import moment
from dstec.errors import DstecError
from dstec.extras.tables.column_table import (
    COLUMNS,
    Column,
    ColumnTable,
    HistoryKind,
    Row,
    TableKind,
    table_of_rows,
    unix_us,
)
from dstec.extras.tables.dataset.store import DamagedError, Dataset
from dstec.extras.tables.days import MissingReason, OnWarning, Query, TableSource
from dstec.extras.tables.scan import TableScan
from dstec.extras.tables.stream_days import Stream
from dstec.extras.tables.writers import arrow_schema, parquet_bytes
from dstec.formats.parsing.names import FileName, Provenance
from dstec.messages import Alert, File
from dstec.stream.bus.access import outlasting_election
from dstec.stream.bus.connection import NS
from dstec.stream.bus.reader import Reader
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.stored_file import FileState, file_state, horizon_of
from dstec.stream.state.subjects import ALERT_STATE, ALL_STATUSES
from dstec.stream.state.tables import read_state

Spans = list[tuple[float, float]]  # In Unix seconds.

_SET_AT_RESOLUTION = ("end_utc", "resolved_utc", "state", "resolution", "expired")
_ALERTS = "alerts/episodes.parquet"
_VERSIONS = re.compile(r"files/(\d{4}-\d\d-\d\d)\.parquet$")
_IF_ABSENT = "they come only from a stream, with `dstec export --dataset`, before they expire there"
_NOT_KEPT = MissingReason("the dataset has the data, but no rows of its versions", _IF_ABSENT)
_IF_DAMAGED = "restore it, or delete it and export again, which brings what the stream still has"
ALL_ALERTS = "dstec.alert.>"

_CURE = "a dataset that `dstec export --dataset DIR --follow` fills keeps them for ever"
_EXPIRED = MissingReason("the file messages have passed nats.retention and expired", _CURE)
_LOST = MissingReason("the broker has lost the file messages", f"check its disk; {_CURE}")
_DAMAGED = MissingReason("the rows of the versions cannot be read", "mend their file")


class Versions(NamedTuple):
    """The rows of one day's files, and why some files lack any or all of theirs."""

    rows: list[Row]
    missing: dict[FileName, MissingReason]


def by_day(names: Iterable[FileName]) -> dict[date, list[FileName]]:
    days = defaultdict[date, list[FileName]](list)
    for name in sorted(names):
        days[name.day].append(name)
    return dict(days)


def name_of(version: Row) -> FileName:
    day = date.fromisoformat(version["day"])
    return FileName(day, version["product"], version["satellite"], version["producer"])


def version_row(file: File) -> Row:
    """A file message as a row. The message does not have its `coverage`."""
    same = ("product", "satellite", "name", "source", "outcome", "problem", "records", "duplicates")
    return {key: getattr(file, key) for key in (*same, "arcs", "archival", "simulated")} | {
        "time_utc": unix_us(file.time_utc),
        "day": str(file.day),
        "rejected": sum(file.rejections.values()),
        "published_records": file.published.records,
        "revisions": file.published.revisions,
        "retractions": file.published.retractions,
        "newest_utc": file.newest and unix_us(file.newest),
        "detection_latency_s": file.latency.detection,
        "commit_latency_s": file.latency.commit,
        "data_age_s": file.latency.data_age,
        "coverage": None,
        "producer": file.producer,
    }


def spell_coverage(spans: Spans) -> str:
    """Spans as ISO 8601 intervals, to the second, separated by spaces."""
    intervals = ((datetime.fromtimestamp(round(end), UTC) for end in span) for span in spans)
    return " ".join("/".join(f"{end:%FT%TZ}" for end in ends) for ends in intervals)


def parse_coverage(text: str) -> Spans:
    intervals = (map(datetime.fromisoformat, each.split("/")) for each in text.split())
    return [(start.timestamp(), end.timestamp()) for start, end in intervals]


def merged_versions(rows: Iterable[Row]) -> list[Row]:
    """Each version once, in the table's order. Of two rows of one version, the later stands."""
    once = {(it["product"], it["satellite"], it["time_utc"], it["name"]): it for it in rows}
    return sorted(once.values(), key=lambda it: (it["product"], it["satellite"], it["time_utc"]))


def alert_row(alert: Alert) -> Row:
    """An alert message as a row, which has only the beginning or the end of its episode."""
    firing, time = alert.state == "firing", unix_us(alert.time_utc)
    same = ("kind", "key", "satellite", "severity", "state", "value", "explained_by", "expired")
    return {key: getattr(alert, key) for key in (*same, "archival", "simulated")} | {
        "start_utc": unix_us(alert.start),
        "end_utc": alert.end and unix_us(alert.end),
        "fired_utc": time if firing else None,
        "resolved_utc": None if firing else time,
        "summary": alert.summary if firing else None,
        "resolution": None if firing else alert.summary,
    }


def merged_episodes(rows: Iterable[Row]) -> list[Row]:
    """Join the rows of each episode into one. They are given in the order in which they were read.

    An episode takes its beginning from the first row that has one, and once resolved stays so.
    """
    alerts = defaultdict[tuple[str, str], list[Row]](list)
    for row in rows:
        episodes = alerts[row["kind"], row["key"]]
        episode = next((each for each in reversed(episodes) if _same_episode(each, row)), None)
        if episode is None:
            episodes.append(dict(row))
            continue
        ending = episode if episode["resolved_utc"] else row
        episode |= ({} if episode["fired_utc"] else row) | {
            it: ending[it] for it in _SET_AT_RESOLUTION
        }
    every = (episode for episodes in alerts.values() for episode in episodes)
    return sorted(
        every, key=lambda it: (it["start_utc"], it["kind"], it["key"], it["fired_utc"] or 0)
    )


def _same_episode(episode: Row, row: Row) -> bool:
    """Whether a row repeats an episode of its kind and key, or is the resolution that it lacks."""
    if any(row[time] and row[time] == episode[time] for time in ("fired_utc", "resolved_utc")):
        return True
    if episode["resolved_utc"] or row["fired_utc"] or row["resolved_utc"] < episode["fired_utc"]:
        return False
    return bool(episode["state"] == "firing" or episode["start_utc"] == row["start_utc"])


def selects_episode(query: Query, episode: Row) -> bool:
    """Whether the query's range meets an alert's trouble, or the time for which it fired."""
    satellites = query.selection.satellites
    if query.selection.is_empty or (satellites and episode["satellite"] not in satellites):
        return False
    fired = episode["fired_utc"] or episode["resolved_utc"]
    last = episode["resolved_utc"] or (math.inf if episode["state"] == "firing" else fired)
    spans = (episode["start_utc"], episode["end_utc"] or last), (fired, last)
    return any(query.overlaps(first / 1e6, last / 1e6) for first, last in spans)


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
        return rows or [], f"the dataset has no alerts: {_IF_ABSENT}" if rows is None else None

    async def add(self, source: "History", days: dict[date, list[FileName]]) -> None:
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


class StreamHistory:
    """The file and alert messages that have not expired. Its methods raise BrokerError."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._bus = stream.bus

    async def days(self) -> dict[date, list[FileName]]:
        """Each day in order, with the files that should have rows."""
        return by_day(await self._stream.names())

    async def versions(self, day: date, names: Sequence[FileName]) -> Versions:
        rows, missing = [], {}
        horizon = await outlasting_election(lambda: horizon_of(self._bus))
        # A day's FIN files lie far from its NRT files in the stream, so they are read apart.
        for _, group in groupby(sorted(names), lambda name: name.product):
            states = {name: await file_state(self._bus, name) for name in group}
            for name, own in (await self._read(states, horizon.oldest_sequence)).items():
                state = states[name]
                is_stored = state.sequence and not state.is_damaged
                if is_stored and horizon.has_reached(state.status, state.sequence):
                    missing[name] = _EXPIRED
                elif not is_stored or (state.status_sequence and not own):
                    missing[name] = _LOST
                if own and not state.is_damaged:
                    own[-1]["coverage"] = spell_coverage(state.status.coverage)
                rows += own
        return Versions(merged_versions(rows), missing)

    async def _read(
        self, states: dict[FileName, FileState], oldest: float
    ) -> dict[FileName, list[Row]]:
        """Each file's rows, up to its status. The stream has no file message before `oldest`."""
        found: dict[FileName, list[Row]] = {name: [] for name in states}
        ends = {name: state.status_sequence or state.sequence for name, state in states.items()}
        subjects = [f"dstec.file.{name.product}.{name.satellite}" for name in states]
        first = min(state.status.first_sequence for state in states.values())
        if max(ends.values()) < oldest:
            return found
        async for stored in Reader(self._bus, subjects, first - 1).stored(max(ends.values())):
            file = msgspec.json.decode(stored.payload, type=File)
            name = FileName(file.day, file.product, file.satellite, file.producer)
            if stored.sequence <= ends.get(name, 0):
                found[name].append(version_row(file))
        return found

    async def episodes(self, query: Query) -> tuple[list[Row], str | None]:
        """Every alert, and a sentence if the query's range may have had more."""
        bus = self._bus
        messages = [stored.payload async for stored in Reader(bus, [ALL_ALERTS]).stored()]
        alerts = [msgspec.json.decode(each, type=Alert) for each in messages]
        # The state also has those that have fired for so long that their message has expired.
        _, state = await outlasting_election(lambda: read_state(bus, ALERT_STATE, AlertState))
        rows = map(alert_row, alerts + state.firing())
        horizon = await outlasting_election(lambda: horizon_of(bus))
        oldest = await outlasting_election(lambda: bus.get(seq=1, next_by_subj=ALL_STATUSES))
        kept_since, lacks = horizon.now - horizon.ttl_s, None
        if oldest and max(oldest.stored_ns / NS, query.low_s) < kept_since:
            lacks = f"alerts from before {moment(kept_since)} have expired: {_CURE}"
        return merged_episodes(rows), lacks


History = StreamHistory | DatasetHistory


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
