"""Going through the table of files or of alerts, from the stream or from a dataset."""

import contextlib
from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import date
from itertools import groupby

import msgspec

from dstec.base.progress import with_progress
from dstec.base.wording import moment
from dstec.errors import DstecError
from dstec.extras.tables.column_table import ColumnTable, TableKind
from dstec.extras.tables.dataset.history import DatasetHistory
from dstec.extras.tables.dataset.store import DamagedError, Dataset
from dstec.extras.tables.days import MissingReason, OnWarning, Query, TableSource
from dstec.extras.tables.history import (
    History,
    Row,
    Versions,
    alert_row,
    by_day,
    merged_episodes,
    merged_versions,
    name_of,
    selects_episode,
    spell_coverage,
    table_of_rows,
    version_row,
)
from dstec.extras.tables.scan import TableScan
from dstec.extras.tables.stream_days import Stream
from dstec.formats.parsing.names import FileName
from dstec.messages import Alert, File
from dstec.stream.bus.access import outlasting_election
from dstec.stream.bus.connection import NS
from dstec.stream.bus.reader import Reader
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.stored_file import FileState, file_state, horizon_of
from dstec.stream.state.subjects import ALERT_STATE, ALL_STATUSES
from dstec.stream.state.tables import read_state

ALL_ALERTS = "dstec.alert.>"

_CURE = "a dataset that `dstec export --dataset DIR --follow` fills keeps them for ever"
_EXPIRED = MissingReason("the file messages have passed nats.retention and expired", _CURE)
_LOST = MissingReason("the broker has lost the file messages", f"check its disk; {_CURE}")
_DAMAGED = MissingReason("the rows of the versions cannot be read", "mend their file")


class StreamHistory:
    """The file and alert messages that have not expired. Its methods raise BrokerError."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._bus = stream.bus

    async def days(self) -> dict[date, list[FileName]]:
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
