"""All that a daemon does with maps."""

from dstec.bus.connection import Bus
from dstec.config.settings import Settings
from dstec.maps.scorer import Scorer, score_table
from dstec.maps.scoring import rank
from dstec.messages import Score
from dstec.state.tables import Statuses

_MAPS_SHOWN = 12


class LiveMaps:
    """A replica with no maps of its own still shows the scores that others publish."""

    def __init__(self, bus: Bus, settings: Settings, statuses: Statuses) -> None:
        self._table = score_table(bus)
        self._scores: list[Score] = []
        self._scorer = None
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
