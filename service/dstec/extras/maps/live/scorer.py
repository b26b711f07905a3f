"""Live scores: the maps of each day against the arcs of their time span.

A score is worked out from the folded arcs and not added up as they come, so a revised arc
counts once, and it makes no difference whether the map or the arcs came first.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import structlog
from msgspec.structs import replace

from dstec.config import ScoreSettings
from dstec.errors import FileRefusedError
from dstec.extras.maps.catalogue import COMBINED, Map, MapLibrary
from dstec.extras.maps.combination import span_of
from dstec.extras.maps.gim import Gim
from dstec.extras.maps.live.combiner import CombinedDay
from dstec.extras.maps.live.sources import MapDay
from dstec.extras.maps.live.standings import ScoreState
from dstec.extras.maps.observations import observations_in
from dstec.extras.maps.scores import MapComparison, Tallies, tallies_of
from dstec.extras.tables.column_table import ColumnTable
from dstec.extras.tables.days import EXPIRED, LOST, MissingReason, Query, stands_in
from dstec.extras.tables.stream_days import Stream
from dstec.formats.checkpoint import FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import FileName, Provenance
from dstec.messages import Score
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.subjects import score_state_subject
from dstec.stream.state.tables import Commit, StateTable, Statuses

log = structlog.get_logger()

_TALLIES_KEPT = 150

_Files = list[tuple[int, FileStatus]]  # Each with the newest sequence of its day's statuses.


class _ScoreInputs(NamedTuple):
    """What a score is made from, as its ScoreState has it."""

    inputs: str
    through: int
    comparison: str


class Scorer:
    """Scores each day's maps against the stream's arcs, and publishes the scores that change."""

    def __init__(
        self,
        bus: Bus,
        settings: ScoreSettings,
        statuses: Statuses,
        scores: StateTable[ScoreState],
        library: MapLibrary,
    ) -> None:
        self._bus = bus
        self._settings = settings
        self._statuses = statuses
        self._scores = scores
        self._library = library
        self._kept: dict[object, tuple[Tallies, MissingReason | None]] = {}  # The last used last.
        # Replicas whose folders differ would otherwise replace each other's scores for ever.
        self._done: dict[str, _ScoreInputs] = {}

    async def score(self, days: Sequence[MapDay], combined: Mapping[date, CombinedDay]) -> None:
        """Bring the scores of these days up to date, newest first. Raises BrokerError."""
        by_day: dict[int, _Files] = defaultdict(list)
        for row in self._statuses.rows.values():
            by_day[round(row[1].name.start_unix_s / 86_400)].append(row)
        for day in reversed(days):
            near = range(int(day.span[0] // 86_400) - 1, int(day.span[1] // 86_400) + 2)
            files = _overlapping([row for each in near for row in by_day.get(each, ())], day.span)
            own = combined.get(day.day)
            try:
                await self._score(
                    day, files, own if own and own.inputs == day.fingerprint else None
                )
            except FileRefusedError as error:  # It has changed, and the next scan will say how.
                log.debug("scoring_postponed", cause=str(error))
            await asyncio.sleep(0)

    async def _score(self, day: MapDay, files: _Files, combined: CombinedDay | None) -> None:
        """Score one day's maps, if any of their scores is out of date."""
        settings, through = self._settings, max((sequence for sequence, _ in files), default=0)
        maps = [*day.maps, combined.map] if combined else day.maps
        compared = f"{day.fingerprint} {settings.min_elevation}"
        bases = {
            each.name: _ScoreInputs(f"{each.digest} {settings.sign}", through, compared)
            for each in maps
            if files or each.series == COMBINED  # Weights are published before any arc comes.
        }
        due = {name for name, basis in bases.items() if self._is_due(name, basis)}
        if not due:
            return

        def gim_of(each: Map) -> Gim:
            return combined.gim if combined and each is combined.map else self._library.gim_of(each)

        comparison = MapComparison(maps, settings.min_elevation, settings.sign)
        tallies, lacks = await self._tallies(comparison, files, gim_of)
        if LOST in lacks:  # They are scored when they have been restored.
            self._done |= bases
            return
        stream = await stream_info(self._bus)
        scores = comparison.scores(tallies, Provenance(stream.simulated, stream.producer))
        for score in (_with_weights(each, combined) for each in scores):
            if score.map in due:
                await self._publish(score, bases[score.map], EXPIRED in lacks)
                self._done[score.map] = bases[score.map]

    def _stored(self, name: str) -> tuple[int, ScoreState | None]:
        return self._scores.rows.get(score_state_subject(name), (0, None))

    def _is_due(self, name: str, basis: _ScoreInputs) -> bool:
        """Whether a map's stored score was made from other maps or older data than these."""
        _, stored = self._stored(name)
        if stored and stored.lacks_fit:
            return True
        if self._done.get(name) == basis:
            return False
        current = stored and (stored.inputs, stored.comparison) == (basis.inputs, basis.comparison)
        return not (stored and current and stored.through >= basis.through)

    async def _tallies(
        self, comparison: MapComparison, files: _Files, gim_of: Callable[[Map], Gim]
    ) -> tuple[Tallies, set[MissingReason | None]]:
        """Add up the files' tallies, and give why any lacks rows. Only changed files are read."""
        maps, total, reasons = tuple(it.fingerprint for it in comparison.maps), Tallies(), set()
        for sequence, status in files:
            key = maps, status.name, sequence
            if not (kept := self._kept.pop(key, None)):
                day = await Stream(self._bus, SiteTable()).day(status.name)
                table, missing = await day.rows("record", Query())
                kept = await asyncio.to_thread(_tally, comparison, key[1], table, gim_of), missing
            self._kept = dict([*self._kept.items(), (key, kept)][-_TALLIES_KEPT:])
            total.merge(kept[0])
            reasons.add(kept[1])
        return total, reasons

    async def _publish(self, score: Score, basis: _ScoreInputs, expired: bool) -> None:
        """Commit a score and its state, unless another replica has, or its arcs have expired."""
        sequence, stored = self._stored(score.map)
        if stored is None and not (score.arcs or score.weights):
            return
        if stored and expired:
            return  # A published score stands once some of its arcs have expired.
        if not self._is_due(score.map, basis):
            return  # Another replica has been quicker.
        commit = Commit(self._bus)
        if stored is None or stored.score != score:
            commit.add([score])
        commit.close_with(score_state_subject(score.map), ScoreState(score, *basis))
        await commit.send(sequence)
        log.debug("map_scored", map=score.map, rows=score.count, rms=score.rms, sign=score.sign)


def _with_weights(score: Score, combined: CombinedDay | None) -> Score:
    """Add the weights to the combined map's score."""
    if combined is None or score.series != COMBINED:
        return score
    weighting = combined.weighting
    return replace(score, weights=weighting.weights, in_sample=weighting.in_sample)


def _overlapping(rows: Iterable[tuple[int, FileStatus]], span: tuple[float, float]) -> _Files:
    """The best product of each day with data in a span. A change to either may alter the choice."""
    chosen: dict[tuple[object, str], tuple[int, FileStatus]] = {}
    for sequence, status in sorted(rows, key=lambda row: row[1].name.product == "FIN"):
        name, key = status.name, (status.name.day, status.name.satellite)
        overlaps = name.start_unix_s <= span[1] and (status.newest or 0) >= span[0]
        if overlaps and (name.product == "NRT" or status.coverage):
            other, nrt = chosen.get(key, (0, None))
            best = nrt if nrt and stands_in(_hours(nrt), _hours(status)) else status
            chosen[key] = max(sequence, other), best
    return sorted(chosen.values(), key=lambda row: row[1].name)


def _hours(status: FileStatus) -> int:
    """How many hours of the clock have a row."""
    spans = (range(int(start // 3600), int(end // 3600) + 1) for start, end in status.coverage)
    return len(set[int]().union(*spans))


def _tally(
    comparison: MapComparison, name: FileName, table: ColumnTable, gim_of: Callable[[Map], Gim]
) -> Tallies:
    """Sum the rows of one file's arcs that reach into the maps' span. This blocks."""
    (first, last), seconds = span_of(comparison.maps), table.numbers["time_utc"] / 1e6
    arc = table.texts["arc"].codes
    table = table.take(np.isin(arc, arc[(first <= seconds) & (seconds <= last)]))
    if not table.rows:
        return Tallies()
    _, seen = observations_in(name, table, comparison.min_elevation)
    return tallies_of(seen, comparison.models(seen, gim_of))
