"""The published readings of activity, and each pass's ratio to its site's usual level.

Both come from what the activity engine has stored, so they outlast the arcs' messages.
"""

import asyncio
from datetime import timedelta

from msgspec import Raw, json

from dstec.daemon.state import DaemonState
from dstec.extras.tables.activity import FileArcs, arcs_in_levels, history_of, pass_ratios
from dstec.extras.web.span import Span
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.messages import Activity
from dstec.stream.state.activity import DayReadings, FileLevels
from dstec.stream.state.subjects import levels_subject, readings_subject, status_subject
from dstec.stream.state.tables import read_state

_SEARCHED = timedelta(days=30)  # More than any file's history, and less than the whole stream.
_MAX_KEPT = 120  # Files, each of about 15 kB.


async def readings_in(daemon: DaemonState, span: Span) -> list[Activity]:
    """The readings of a span's days, up to its end, in order. Raises BrokerError."""
    day, found = span.days[0], []
    while day <= utc(span.end).date():
        _, stored = await read_state(daemon.bus, readings_subject(day), DayReadings)
        found += [each for each in stored.readings if each.time_utc.timestamp() <= span.end]
        day += timedelta(1)
    return found


def is_pending(daemon: DaemonState, span: Span) -> bool:
    """Whether the activity engine has yet to finish with a span's files."""
    state, rows = daemon.alerts.context.activity, daemon.alerts.statuses.rows
    return any(
        name.day in state.pending or rows[status_subject(name)][0] > state.through
        for name in (status.name for status in span.files())
    )


class PassRatios:
    """A cache of each pass's ratio and usual level, worked out once for all browsers."""

    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._lock = asyncio.Lock()
        # By file: the stream sequences that the answer rests on, and the answer.
        self._kept: dict[FileName, tuple[list[int], Raw]] = {}

    async def of(self, name: FileName) -> Raw:
        """One file's ratios and usual levels, by arc id. Raises BrokerError."""
        alerts = self._daemon.alerts
        own = (feed for feed in alerts.index.feeds if feed.satellite == name.satellite)
        recent = (it.name for feed in own for it in feed.between(name.day - _SEARCHED, name.day))
        names = [*history_of(name, recent), name]
        rows, through = alerts.statuses.rows, alerts.context.activity.through
        sequences = [min(rows[status_subject(each)][0], through) for each in names]
        async with self._lock:
            kept = self._kept.pop(name, None)
            if kept is None or kept[0] != sequences:
                kept = sequences, Raw(json.encode(await pass_ratios(name, names, self._read)))
            self._kept[name] = kept
            if len(self._kept) > _MAX_KEPT:
                del self._kept[next(iter(self._kept))]
        return kept[1]

    async def _read(self, name: FileName) -> FileArcs:
        _, levels = await read_state(self._daemon.bus, levels_subject(name), FileLevels)
        return arcs_in_levels(name, levels)
