"""All that a daemon does with maps."""

from msgspec import Struct

from dstec.bus.connection import Bus
from dstec.config.settings import Settings
from dstec.maps.scorer import Scorer, score_table
from dstec.maps.scoring import rank
from dstec.maps.standings import Standing, standings_of
from dstec.messages import Score
from dstec.sources.source import Health
from dstec.state.tables import Statuses

_MAPS_SHOWN = 12


class Grid(Struct, frozen=True):
    """A map at one time, on the usual global grid."""

    name: str
    time: float  # Unix seconds.
    lats: list[float]  # From north to south.
    lons: list[float]  # From -180 to 180.
    vtec: list[list[float | None]]  # TECU by latitude and longitude. None where missing.


class LiveMaps:
    """A replica with no maps of its own still shows the scores that others publish."""

    def __init__(self, bus: Bus, settings: Settings, statuses: Statuses) -> None:
        self._table = score_table(bus)
        self._scores: list[Score] = []
        self._scorer = None
        self.health: list[Health] = []
        if settings.score.maps:
            self._scorer = Scorer(bus, settings.score, statuses, self._table)

    async def run(self) -> None:
        if self._scorer:
            await self._scorer.run()

    async def run_once(self) -> None:
        if self._scorer:
            await self._scorer.run_once()

    async def refresh(self) -> None:
        """Read the scores in the stream. Raises BrokerError."""
        self._scores = [state.score for state in await self._table.refresh()]

    def leaderboard(self) -> list[Score]:
        """The newest maps, best first within each day."""
        ranked = sorted(self._scores, key=lambda each: (-each.start.toordinal(), rank(each)))
        return ranked[:_MAPS_SHOWN]

    def standings(self) -> list[Standing]:
        return standings_of(self._scores)

    def names_at(self, unix_s: float) -> list[str]:
        return []

    async def grid(self, name: str, unix_s: float) -> Grid | None:
        return None

    def combined(self) -> tuple[str, bytes] | None:
        return None
