"""Live scores: the maps of each day against the arcs of their time span.

A score is worked out from the folded arcs and not added up as they come, so a revised arc
counts once, and it makes no difference whether the map or the arcs came first.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import structlog
from msgspec import Struct
from msgspec.structs import replace

from dstec.client.fold import Fold
from dstec.config import ScoreSettings
from dstec.errors import FileRefusedError
from dstec.extras.maps.catalogue import COMBINED, Map, MapLibrary
from dstec.extras.maps.gim import Gim
from dstec.extras.maps.live.combiner import CombinedDay
from dstec.extras.maps.live.sources import MapDay
from dstec.extras.maps.observations import observations_of
from dstec.extras.maps.scores import MapComparison, Tallies, tallies_of
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.messages import Arc, Score, decode
from dstec.stream.bus.connection import Bus, Stored
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.scores import ScoreState
from dstec.stream.state.stored_file import Completeness, file_state, read_file
from dstec.stream.state.subjects import score_state_subject
from dstec.stream.state.tables import Commit, StateTable, Statuses

log = structlog.get_logger()

_DAYS_KEPT = 8

_Files = list[tuple[int, FileStatus]]  # Each with the sequence of its status.


class _ScoreInputs(NamedTuple):
    """What a score is made from, as its ScoreState has it."""

    inputs: str
    through: int
    comparison: str


class _DayTallies(Struct):
    """A day's tallies of each file, with that file's status sequence."""

    fingerprint: str
    tallies: dict[FileName, tuple[int, Tallies]] = {}
    conditions: dict[FileName, Completeness] = {}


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
        self._work: dict[date, _DayTallies] = {}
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
        tallies, conditions = await self._tallies(day, comparison, files, gim_of)
        if "lost" in conditions:  # They are scored when they have been restored.
            self._done |= bases
            return
        stream = await stream_info(self._bus)
        scores = comparison.scores(tallies, stream.simulated, stream.producer)
        for score in (_with_weights(each, combined) for each in scores):
            if score.map in due:
                await self._publish(score, bases[score.map], "expired" in conditions)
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
        self, day: MapDay, comparison: MapComparison, files: _Files, gim_of: Callable[[Map], Gim]
    ) -> tuple[Tallies, set[Completeness]]:
        """Add up the files' tallies, and give their conditions. Only changed files are read."""
        fingerprint = day.fingerprint + comparison.maps[-1].digest
        work = self._work.pop(day.day, None)
        if work is None or work.fingerprint != fingerprint:
            work = _DayTallies(fingerprint)
        self._work[day.day] = work
        if len(self._work) > _DAYS_KEPT:
            del self._work[next(iter(self._work))]
        total = Tallies()
        for sequence, status in files:
            if work.tallies.get(status.name, (0, None))[0] != sequence:
                arcs, work.conditions[status.name] = await self._read_arcs(status.name, sequence)
                own = await asyncio.to_thread(_tally, comparison, day.span, arcs, gim_of)
                work.tallies[status.name] = sequence, own
            total.merge(work.tallies[status.name][1])
        return total, {work.conditions[status.name] for _, status in files}

    async def _read_arcs(self, name: FileName, through: int) -> tuple[list[Arc], Completeness]:
        """A file's arcs as of the status at `through`, so never half of a version."""
        fold, state = Fold(), await file_state(self._bus, name)

        def apply(stored: Stored) -> None:
            if stored.sequence <= through and (message := decode(stored.payload)):
                fold.apply(message)

        read = await read_file(self._bus, state, ["arc", "retraction"], on_message=apply)
        return fold.arcs(), read.condition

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
    """The files with data in a span. A whole FIN file replaces NRT, which it repeats."""
    chosen: dict[tuple[object, str], tuple[int, FileStatus]] = {}
    for sequence, status in sorted(rows, key=lambda row: row[1].name.product == "FIN"):
        name = status.name
        overlaps = name.start_unix_s <= span[1] and (status.newest or 0) >= span[0]
        if overlaps and (name.product == "NRT" or status.coverage):
            chosen[name.day, name.satellite] = sequence, status
    return sorted(chosen.values(), key=lambda row: row[1].name)


def _tally(
    comparison: MapComparison,
    span: tuple[float, float],
    arcs: list[Arc],
    gim_of: Callable[[Map], Gim],
) -> Tallies:
    """Sum the arcs of one file that reach into a span. This blocks."""
    first, last = span
    inside = [arc for arc in arcs if arc.start.timestamp() <= last and arc.end.timestamp() >= first]
    if not inside:
        return Tallies()
    seen = observations_of(inside, comparison.min_elevation)
    return tallies_of(seen, comparison.models(seen, gim_of))
