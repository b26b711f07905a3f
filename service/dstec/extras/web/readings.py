"""The published readings of activity, and each pass's ratio to its site's usual level.

Both come from what the activity engine has stored, so they outlast the arcs' messages.
"""

import asyncio
from datetime import timedelta
from itertools import groupby

from msgspec import Raw, json

from dstec.daemon.state import DaemonState
from dstec.extras.activity.meter import USUAL_OVER_S, ArcLevel, UsualLevels
from dstec.extras.tables.activity import FileArcs, arcs_in_levels, best_arcs
from dstec.extras.web.span import Span
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.messages import Activity
from dstec.stream.state.activity import DayReadings, FileLevels
from dstec.stream.state.subjects import levels_subject, readings_subject, status_subject
from dstec.stream.state.tables import read_state

_HISTORY = timedelta(days=1, seconds=USUAL_OVER_S)
_MAX_KEPT = 60  # Each is one satellite's ratios in one view, about 10 kB.
_ARCS_A_STEP = 200


async def readings_in(daemon: DaemonState, span: Span) -> list[Activity]:
    """The readings of a span's days, in order. Raises BrokerError."""
    day, found = span.days[0], []
    while day <= utc(span.end).date():
        _, stored = await read_state(daemon.bus, readings_subject(day), DayReadings)
        found += [each for each in stored.readings if each.time_utc.timestamp() <= span.end]
        day += timedelta(1)
    return found


class PassRatios:
    """Each pass's irregularity over its site's usual level, worked out once for all browsers."""

    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._lock = asyncio.Lock()
        # By the files in view: the sequences that the answer rests on, and the answer.
        self._kept: dict[tuple[FileName, ...], tuple[list[int], Raw]] = {}

    async def of(self, span: Span) -> list[Raw]:
        """For each satellite, the ratios by arc prefix and label. Raises BrokerError."""
        names = (status.name for status in span.files())
        async with self._lock:
            return [
                await self._of_satellite(tuple(own))
                for _, own in groupby(names, lambda name: name.satellite)
            ]

    async def _of_satellite(self, names: tuple[FileName, ...]) -> Raw:
        alerts, first = self._daemon.alerts, names[0]
        earlier = [
            status.name
            for feed in alerts.index.feeds
            if feed.satellite == first.satellite
            for status in feed.between(first.day - _HISTORY, first.day - timedelta(1))
        ]
        rows, through = alerts.statuses.rows, alerts.context.activity.through
        sequences = [min(rows[status_subject(it)][0], through) for it in (*earlier, *names)]
        kept = self._kept.pop(names, None)
        if kept is None or kept[0] != sequences:
            kept = sequences, Raw(json.encode(await self._work_out(names, earlier)))
        self._kept[names] = kept
        if len(self._kept) > _MAX_KEPT:
            del self._kept[next(iter(self._kept))]
        return kept[1]

    async def _work_out(
        self, names: tuple[FileName, ...], earlier: list[FileName]
    ) -> dict[str, dict[str, float]]:
        async def read(name: FileName) -> FileArcs:
            return arcs_in_levels(name, await self._levels(name))

        ids: dict[ArcLevel, tuple[str, str]] = {}
        for name in names:
            levels, prefix = await self._levels(name), arc_prefix(name)
            labels = [(prefix, label) for label, arc in levels.arcs.items() if arc.level]
            ids.update(zip(arcs_in_levels(name, levels).arcs, labels, strict=True))
        ratios: dict[str, dict[str, float]] = {arc_prefix(name): {} for name in names}
        usual = UsualLevels()
        for number, arc in enumerate(sorted([*await best_arcs(earlier, read), *ids])):
            if number % _ARCS_A_STEP == 0:
                await asyncio.sleep(0)  # Ingest shares this loop.
            if not usual.counts(arc):
                continue
            if arc in ids and (ratio := usual.ratio(arc)):
                prefix, label = ids[arc]
                ratios[prefix][label] = float(f"{ratio:.3g}")
            usual.add(arc)
        return ratios

    async def _levels(self, name: FileName) -> FileLevels:
        return (await read_state(self._daemon.bus, levels_subject(name), FileLevels))[1]
