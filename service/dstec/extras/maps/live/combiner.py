"""The daemon's combined maps of the newest days, weighted by trailing scores."""

import asyncio
from collections.abc import Sequence
from datetime import date, timedelta

import structlog
from msgspec import Struct

from dstec.daemon.sources.source import digest_of
from dstec.errors import FileRefusedError
from dstec.extras.maps.catalogue import COMBINED, Map, MapLibrary, reach_s
from dstec.extras.maps.combination import combine, ionex_bytes, span_of, weights_of
from dstec.extras.maps.gim import Gim
from dstec.extras.maps.live.sources import MapDay
from dstec.extras.maps.live.standings import (
    ScoreState,
    comparable,
    history_of,
    on_shared_days,
    pooled,
)
from dstec.extras.maps.scores import is_inverted, score_day
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Score

log = structlog.get_logger()

_DAYS_COMBINED = 3  # Rapid maps come up to two days late.


class Weighting(Struct, frozen=True):
    """Each series' weight, and whether the day's own scores went into them."""

    weights: dict[str, float]
    in_sample: bool


class CombinedDay(Struct, frozen=True, eq=False):
    """One day's combined map, with what it was made from."""

    inputs: str  # The fingerprint of the day's maps.
    weighting: Weighting
    map: Map
    gim: Gim
    data: bytes  # Gzipped IONEX.


def weighting_of(
    day: date, series: set[str], scores: Sequence[Score], days: int
) -> Weighting | None:
    """Weights from the days before, so that the combined map's own score is a fair one.

    The day itself is added only if more series have a score that way. None with fewer than two.
    """
    usable = [each for each in scores if each.series in series and not is_inverted(each)]

    def through(last: date) -> dict[str, float]:
        window = [each for each in usable if day - timedelta(days) <= score_day(each) <= last]
        return {name: pooled(own)[0] for name, own in on_shared_days(history_of(window)).items()}

    before, with_own = through(day - timedelta(1)), through(day)
    fitted_rms = max(before, with_own, key=len)
    if len(fitted_rms) < 2:
        return None
    weights = weights_of({name: fitted_rms.get(name) for name in series})
    return Weighting(weights, in_sample=fitted_rms is with_own)


class Combiner:
    """Keeps a combined map of each of the last few days."""

    def __init__(self, library: MapLibrary, trailing_days: int, simulated: bool) -> None:
        self._library = library
        self._trailing_days = trailing_days
        self._simulated = simulated
        self._waiting = False
        self.days: dict[date, CombinedDay] = {}

    async def update(
        self, days: Sequence[MapDay], states: Sequence[ScoreState], now: float
    ) -> None:
        """Combine again each day whose maps or weights have changed."""
        today = utc(now).date()
        wanted = [each for each in days if each.day <= today and len(_series(each)) > 1]
        wanted = wanted[-_DAYS_COMBINED:]
        oldest = utc(min((each.span[0] for each in wanted), default=now))
        horizon = oldest - timedelta(self._trailing_days + 1)
        scores = comparable(each for each in states if each.score.end > horizon)
        made = {}
        for each in wanted:
            weighting = weighting_of(each.day, _series(each), scores, self._trailing_days)
            known = self.days.get(each.day)
            if known and (known.inputs, known.weighting) == (each.fingerprint, weighting):
                made[each.day] = known
            elif weighting:
                try:
                    made[each.day] = await asyncio.to_thread(
                        self._combine, each, weighting, scores[-1].producer, now
                    )
                except FileRefusedError:  # It has changed since the scan, which will come again.
                    made.update({each.day: known} if known else {})
        self.days = made
        waiting = not wanted or wanted[-1].day not in made
        if waiting and not self._waiting:
            log.info("combination_waiting", cause="it needs two series with a trailing score")
        self._waiting = waiting

    def _combine(self, day: MapDay, weighting: Weighting, producer: str, now: float) -> CombinedDay:
        """Make one day's map and its file. This blocks."""
        name, weights = f"{COMBINED}_{day.day:%Y%j}.INX.gz", weighting.weights
        maps = [each for each in day.maps if weights[each.series]]
        # With a margin it covers the arcs that cross midnight, as its inputs do.
        wide = combine(name, maps, weights, self._library.gim_of, reach_s(0))
        written = wide.within(span_of(maps))
        data = ionex_bytes(written, utc(now), self._simulated, producer)
        gim, digest = written.gim, digest_of(f"{day.fingerprint} {weighting}".encode())
        entry = Map(name, COMBINED, gim.span, gim.height_km, gim.interval_s, digest, gim.span[1])
        log.info("maps_combined", map=name, weights=weights, in_sample=weighting.in_sample)
        return CombinedDay(day.fingerprint, weighting, entry, wide.gim, data)


def _series(day: MapDay) -> set[str]:
    return {each.series for each in day.maps}
