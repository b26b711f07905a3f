"""The stream as a source of the tables of files and alerts."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby

import msgspec

from dstec.base.wording import moment
from dstec.extras.tables.days import MissingReason
from dstec.extras.tables.history import (
    Row,
    Versions,
    alert_row,
    by_day,
    merged_episodes,
    merged_versions,
    spell_coverage,
    version_row,
)
from dstec.extras.tables.query import Query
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
                if horizon.has_reached(state.status, state.sequence):
                    missing[name] = _EXPIRED
                elif state.is_damaged or (state.status_sequence and not own):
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
