"""Live scores: every map in a folder against the arcs of its time span.

A score is worked out from the folded arcs and not added up as they come, so a revised arc
counts once, and it makes no difference whether the map or the arcs came first.
"""

import asyncio
import time
from collections.abc import Iterable
from pathlib import Path

import structlog
from msgspec import Struct

from dstec.bus.connection import Bus
from dstec.client.replay import replay
from dstec.config.maps import ScoreSettings
from dstec.errors import BrokerError, FileRefusedError
from dstec.maps.folder import MapFile, MapFolder
from dstec.maps.gim import Gim
from dstec.maps.scoring import Tally, observations_of, score_of, tally_of
from dstec.messages import Arc
from dstec.product.names import FileName
from dstec.state.commit import Commit
from dstec.state.scores import ScoreState
from dstec.state.status import FileStatus
from dstec.state.subjects import ALL_SCORE_STATES, score_state_subject
from dstec.state.tables import StateTable, Statuses

log = structlog.get_logger()

_MAPS_AT_ONCE = 8
_MAPS_KEPT = 16


class _Work(Struct):
    """A map in memory, with its tally of each file and that file's status sequence."""

    digest: str
    gim: Gim
    tallies: dict[FileName, tuple[int, Tally]] = {}


def score_table(bus: Bus) -> StateTable[ScoreState]:
    return StateTable(bus, ALL_SCORE_STATES, ScoreState)


class Scorer:
    def __init__(
        self, bus: Bus, settings: ScoreSettings, statuses: Statuses, scores: StateTable[ScoreState]
    ) -> None:
        self._bus = bus
        self._settings = settings
        self._statuses = statuses
        self._scores = scores
        self._folder = MapFolder(Path(settings.maps).expanduser())
        self._work: dict[str, _Work] = {}
        self._done: dict[str, tuple[str, int]] = {}
        self._looked_at: tuple[int, list[MapFile]] = (0, [])

    async def run(self) -> None:
        while True:
            try:
                await self.run_once()
            except BrokerError as error:
                log.debug("scoring_postponed", cause=str(error))
            await asyncio.sleep(self._settings.interval)

    async def run_once(self) -> None:
        maps = await self._folder.scan()
        await self._scores.refresh()
        await self._statuses.refresh()
        looking_at = (self._statuses.position, maps)
        if looking_at == self._looked_at:
            return
        by_day: dict[int, list[tuple[int, FileStatus]]] = {}
        for row in self._statuses.rows.values():
            by_day.setdefault(round(row[1].name.start_unix_s / 86_400), []).append(row)
        due = []
        for each in sorted(maps, key=lambda each: -each.span[1]):
            days = range(int(each.span[0] // 86_400) - 1, int(each.span[1] // 86_400) + 2)
            rows = _overlapping([row for day in days for row in by_day.get(day, ())], each.span)
            through = max((sequence for sequence, _ in rows), default=0)
            if rows and self._is_due(each, through) and not self._would_shrink(each, rows):
                due.append((each, rows))
        for start in range(0, len(due), _MAPS_AT_ONCE):
            await self._score(due[start : start + _MAPS_AT_ONCE])
        self._looked_at = looking_at

    def _inputs(self, file: MapFile) -> str:
        return f"{file.digest} {self._settings.sign}"

    def _is_due(self, file: MapFile, through: int) -> bool:
        if self._done.get(file.name) == (file.digest, through):
            return False
        _, stored = self._scores.rows.get(score_state_subject(file.name), (0, None))
        return not (stored and stored.inputs == self._inputs(file) and stored.through >= through)

    def _would_shrink(self, file: MapFile, rows: list[tuple[int, FileStatus]]) -> bool:
        """A published score stands once some of its arcs may have passed the retention."""
        retention_s = self._bus.settings.retention
        oldest = min(status.first_whole or status.taken for _, status in rows)
        expired = 0 < retention_s < time.time() - oldest
        return expired and score_state_subject(file.name) in self._scores.rows

    async def _score(self, due: list[tuple[MapFile, list[tuple[int, FileStatus]]]]) -> None:
        """Maps of the same day are done together, so that its arcs are read once."""
        loaded = [(file, rows, work) for file, rows in due if (work := await self._load(file))]
        files = {status.name: (at, status) for _, rows, _ in loaded for at, status in rows}
        for name, (sequence, status) in files.items():
            behind = [
                work
                for _, rows, work in loaded
                if any(each is status for _, each in rows)
                and work.tallies.get(name, (0, None))[0] != sequence
            ]
            arcs = (await replay(self._bus, status, sequence, "arc")).arcs() if behind else []
            for work in behind:
                work.tallies[name] = sequence, await asyncio.to_thread(_tally, work.gim, arcs)
        for file, rows, work in loaded:
            total = Tally()
            for _, status in rows:
                total.merge(work.tallies[status.name][1])
            await self._publish(file, total, max(sequence for sequence, _ in rows))

    async def _load(self, file: MapFile) -> _Work | None:
        work = self._work.pop(file.name, None)
        if work is None or work.digest != file.digest:
            try:
                work = _Work(file.digest, await self._folder.load(file))
            except FileRefusedError:
                return None  # It has changed since the scan, and the next scan will say how.
        self._work[file.name] = work
        if len(self._work) > _MAPS_KEPT:
            del self._work[next(iter(self._work))]
        return work

    async def _publish(self, file: MapFile, tally: Tally, through: int) -> None:
        subject, fixed = score_state_subject(file.name), self._settings.sign
        sign = fixed or tally.detect_sign()
        score = score_of(
            file.name, file.span, tally, sign, bool(fixed), self._bus.settings.simulated
        )
        sequence, stored = self._scores.rows.get(subject, (0, None))
        if (stored or tally.arcs) and self._is_due(file, through):
            commit = Commit(self._bus)
            if stored is None or stored.score != score:
                commit.add([score])
            commit.close_with(subject, ScoreState(score, self._inputs(file), through))
            await commit.send(sequence)
            log.debug("map_scored", map=file.name, rows=score.count, rms=score.rms, sign=score.sign)
        self._done[file.name] = file.digest, through


def _overlapping(
    rows: Iterable[tuple[int, FileStatus]], span: tuple[float, float]
) -> list[tuple[int, FileStatus]]:
    """FIN holds the same measurements as NRT, so it takes NRT's place once it is whole."""
    chosen: dict[tuple[object, str], tuple[int, FileStatus]] = {}
    for sequence, status in sorted(rows, key=lambda row: row[1].name.product == "FIN"):
        name = status.name
        overlaps = name.start_unix_s <= span[1] and (status.newest or 0) >= span[0]
        if overlaps and (name.product == "NRT" or status.coverage):
            chosen[name.day, name.satellite] = sequence, status
    return sorted(chosen.values(), key=lambda row: row[1].name)


def _tally(gim: Gim, arcs: list[Arc]) -> Tally:
    first, last = gim.span
    inside = [arc for arc in arcs if arc.start.timestamp() <= last and arc.end.timestamp() >= first]
    return tally_of(gim, observations_of(inside)) if inside else Tally()
