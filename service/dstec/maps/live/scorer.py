"""Live scores: the maps of each day against the arcs of their time span.

A score is worked out from the folded arcs and not added up as they come, so a revised arc
counts once, and it makes no difference whether the map or the arcs came first.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import structlog
from msgspec import Struct
from msgspec.structs import replace

from dstec.bus.connection import Bus
from dstec.client.replay import replay
from dstec.config.settings import ScoreSettings
from dstec.errors import FileRefusedError
from dstec.maps.catalogue import COMBINED, Map
from dstec.maps.ionex.gim import Gim
from dstec.maps.library import MapLibrary
from dstec.maps.live.combiner import CombinedDay
from dstec.maps.live.folder import MapDay
from dstec.maps.scoring.observations import observations_of
from dstec.maps.scoring.scores import MapComparison
from dstec.maps.scoring.tally import Tallies, tallies_of
from dstec.messages import Arc, Score
from dstec.parsing.names import FileName
from dstec.state.commit import Commit
from dstec.state.scores import ScoreState
from dstec.state.status import FileStatus
from dstec.state.subjects import ALL_SCORE_STATES, score_state_subject
from dstec.state.tables import StateTable, Statuses

log = structlog.get_logger()

_DAYS_KEPT = 8
_CLOCK_SLACK_S = 60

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


def score_table(bus: Bus) -> StateTable[ScoreState]:
    return StateTable(bus, ALL_SCORE_STATES, ScoreState)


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
        if due and self._have_expired(files):
            due = {name for name in due if not self._stored(name)[1]}
        if not due:
            return

        def gim_of(each: Map) -> Gim:
            return combined.gim if combined and each is combined.map else self._library.gim_of(each)

        comparison = MapComparison(maps, settings.min_elevation, settings.sign)
        tallies = await self._tallies(day, comparison, files, gim_of)
        of_unknown_age = any(age_s < -_CLOCK_SLACK_S for age_s in _ages_s(files))
        scores = comparison.scores(tallies, self._bus.settings.simulated)
        for score in (_with_weights(each, combined) for each in scores):
            if score.map in due:
                await self._publish(score, bases[score.map], of_unknown_age)
                self._done[score.map] = bases[score.map]

    def _stored(self, name: str) -> tuple[int, ScoreState | None]:
        return self._scores.rows.get(score_state_subject(name), (0, None))

    def _is_due(self, name: str, basis: _ScoreInputs) -> bool:
        """Whether a map's stored score was made from other maps or older data than these."""
        _, stored = self._stored(name)
        if stored and not stored.comparison:
            return True  # Release 1.0.0 wrote it, with no fit.
        if self._done.get(name) == basis:
            return False
        current = stored and (stored.inputs, stored.comparison) == (basis.inputs, basis.comparison)
        return not (stored and current and stored.through >= basis.through)

    def _have_expired(self, files: _Files) -> bool:
        """Whether some arcs may have passed the retention. A published score then stands."""
        return 0 < self._bus.settings.retention < max(_ages_s(files), default=0)

    async def _tallies(
        self, day: MapDay, comparison: MapComparison, files: _Files, gim_of: Callable[[Map], Gim]
    ) -> Tallies:
        """Sum a day's rows against its maps. Only the files that have changed are read again."""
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
                arcs = (await replay(self._bus, status, sequence, "arc")).arcs()
                own = await asyncio.to_thread(_tally, comparison, day.span, arcs, gim_of)
                work.tallies[status.name] = sequence, own
            total.merge(work.tallies[status.name][1])
        return total

    async def _publish(self, score: Score, basis: _ScoreInputs, of_unknown_age: bool) -> None:
        """Commit a score and its state, unless another replica has, or it has lost arcs."""
        sequence, stored = self._stored(score.map)
        if stored is None and not (score.arcs or score.weights):
            return
        if stored and of_unknown_age and score.arcs < stored.score.arcs:
            return  # The missing arcs may have expired.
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


def _ages_s(files: _Files) -> list[float]:
    """The age of each file's oldest messages. It is negative if the writer's clock ran ahead."""
    return [time.time() - (each.restored or each.first_whole or each.taken) for _, each in files]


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
