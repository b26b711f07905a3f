"""Fetch, score and combine maps in the daemon, and give the page its maps and leaderboard."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from pathlib import Path

import structlog
from aiohttp import web

from dstec.base.blocking import HungError
from dstec.base.registry import Reading
from dstec.base.wording import printable
from dstec.config import Settings
from dstec.daemon.extra import Extra
from dstec.daemon.sources.source import SourceTracker
from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError, FileRefusedError
from dstec.extras.maps.catalogue import COMBINED, Map, MapFile, MapLibrary
from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Gim
from dstec.extras.maps.live.combiner import Combiner
from dstec.extras.maps.live.scorer import Scorer
from dstec.extras.maps.live.sources import (
    MapArchive,
    MapCache,
    MapDay,
    MapFolder,
    archives_of,
    days_of,
)
from dstec.extras.maps.live.standings import ScoreState, Standing, recent, standings_of
from dstec.extras.maps.scores import rank, score_day
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Score
from dstec.stream.bus.connection import Bus
from dstec.stream.state.subjects import ALL_SCORE_STATES
from dstec.stream.state.tables import StateTable, Statuses

log = structlog.get_logger()

_MAPS_SHOWN = 12


# A map at one time, in TECU by latitude and longitude on the usual grid, as the page gets it.
Grid = dict[str, object]


class LiveMaps:
    """Fetches, scores and combines maps. With none of its own, it shows other replicas' scores."""

    def __init__(
        self, bus: Bus, settings: Settings, statuses: Statuses, clock: Callable[[], float]
    ) -> None:
        self._clock = clock
        self._settings = score = settings.score
        self._statuses = statuses
        self._table = StateTable(bus, ALL_SCORE_STATES, ScoreState)
        self._library = MapLibrary(self._read_in_worker)
        self._scorer = Scorer(bus, score, statuses, self._table, self._library)
        self._combiner = Combiner(self._library, score.combine_days, settings.nats.simulated)
        self._folders = [MapFolder(Path(score.maps).expanduser(), clock)] if score.maps else []
        cache_folder = Path(score.cache or Path(settings.embedded.data_dir, "maps")).expanduser()
        cache = MapCache(cache_folder, score.cache_size)
        self._archives = [
            MapArchive(url, settings, cache, clock) for url in archives_of(score.remote)
        ]
        if self._archives:
            self._folders.append(MapFolder(cache.folder, clock, may_be_missing=True))
        self.health: list[SourceTracker] = [each.health for each in self._folders]
        self.health += [each.health for each in self._archives]
        if score.combine and not self._folders:
            log.warning("combination_waiting", cause="it needs score.maps or score.remote")
        self._files: list[MapFile] = []
        self._days: list[MapDay] = []
        self._scored_at: tuple[int, int] | None = None  # The statuses' and scores' positions.
        self._shown_at = 0
        self.leaderboard: list[Score] = []  # The newest maps, best first within each day.
        self.standings: list[Standing] = []  # The series of the last 30 scored days, best first.
        self._one_grid_at_a_time = asyncio.Lock()

    async def run(self) -> None:
        """Follow the archives and folders of maps until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for archive in self._archives:
                tasks.create_task(archive.run())
            while self._folders:
                try:
                    await self._round()
                except BrokerError as error:
                    log.debug("scoring_postponed", cause=str(error))
                await asyncio.sleep(self._settings.interval)

    async def run_once(self) -> None:
        """Fetch and score what is there now."""
        async with asyncio.TaskGroup() as tasks:
            for archive in self._archives:
                tasks.create_task(archive.run_once())
        if self._folders:
            await self._round()

    async def refresh(self) -> None:
        """Read the scores in the stream. Raises BrokerError."""
        await self._table.refresh()
        if self._shown_at != self._table.position:
            self._shown_at = self._table.position
            states = recent(self._states(), utc(self._clock()))
            scores = (each.score for each in states)
            ranked = sorted(scores, key=lambda each: (-score_day(each).toordinal(), rank(each)))
            self.leaderboard, self.standings = ranked[:_MAPS_SHOWN], standings_of(states)

    def names_at(self, unix_s: float) -> set[str]:
        """The series that this replica can draw at a time."""
        return {each.series for each in self._maps_at(unix_s)}

    async def grid(self, name: str, unix_s: float) -> Grid | None:
        """A series' map at one time, for the page. None if it has no map of that time."""
        for each in self._maps_at(unix_s):
            if each.series == name and (grid := await self._grid(each, unix_s)):
                return grid
        return None

    def combined(self) -> tuple[str, bytes] | None:
        """The name and the gzipped IONEX of the newest combined map."""
        if not (days := self._combiner.days):
            return None
        return days[max(days)].map.name, days[max(days)].data

    async def _round(self) -> None:
        """Scan the folders, and score again if any map, status or score has changed."""
        files = [file for folder in self._folders for file in await folder.scan()]
        if files != self._files:
            self._days = await asyncio.to_thread(days_of, files)
            self._files, self._scored_at = files, None
        await self._table.refresh()
        await self._statuses.refresh()
        positions = (self._statuses.position, self._table.position)
        if positions == self._scored_at:
            return
        self._scored_at = positions
        try:
            await self._score_and_combine()
        except BrokerError:
            self._scored_at = None
            raise

    async def _score_and_combine(self) -> None:
        """Score the maps, combine them by those scores, and score the result."""
        await self._scorer.score(self._days, self._combiner.days)
        if self._settings.combine:
            await self._table.refresh()
            await self._combiner.update(self._days, self._states(), self._clock())
            combined = self._combiner.days
            await self._scorer.score([day for day in self._days if day.day in combined], combined)

    def _read_in_worker(self, path: Path) -> bytes:
        """Read a map for a worker thread, which must not be lost to a folder that hangs.

        The next scan finds that folder failing, and the work is tried again at each round.
        """
        folder = next(each for each in self._folders if path.is_relative_to(each.path))
        try:
            return asyncio.run(folder.read(path))
        except HungError as error:
            self._scored_at = None
            raise FileRefusedError(printable(str(path)), str(error.strerror)) from None

    def _states(self) -> list[ScoreState]:
        """The stored scores, oldest first."""
        return [state for _, state in sorted(self._table.rows.values(), key=lambda row: row[0])]

    def _maps_at(self, unix_s: float) -> list[Map]:
        """The maps that cover a time, the combined ones first."""
        days = (day for day in self._days if day.span[0] <= unix_s <= day.span[1])
        near = [each.map for each in self._combiner.days.values()]
        near += (each for day in days for each in day.maps)
        return [each for each in near if each.span[0] <= unix_s <= each.until]

    async def _grid(self, wanted: Map, unix_s: float) -> Grid | None:
        """Interpolate one map at a time."""
        made = self._combiner.days.get(wanted.day)

        def draw() -> Grid | None:
            gim = made.gim if made and wanted.series == COMBINED else self._library.gim_of(wanted)
            return _grid_of(wanted.series, gim, unix_s)

        async with self._one_grid_at_a_time:  # Browsers must not take every thread from ingest.
            try:
                return await asyncio.to_thread(draw)
            except FileRefusedError:
                return None  # It has changed since the scan.


def _grid_of(name: str, gim: Gim, unix_s: float) -> Grid | None:
    """A map at one time on the usual grid, or None if it has no value then."""
    rows = gim.on_grid(unix_s, USUAL_LAT, USUAL_LON).round(1).tolist()
    vtec = [[None if math.isnan(each) else each for each in row] for row in rows]
    if all(each is None for row in vtec for each in row):
        return None
    lats, lons = USUAL_LAT.points().tolist(), USUAL_LON.points().tolist()
    return {"name": name, "time": unix_s, "lats": lats, "lons": lons, "vtec": vtec}


class MapsExtra(Extra):
    """Fetches, scores and combines maps."""

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)

        def of_maps(field: str) -> Reading:
            return lambda: {each.map: getattr(each, field) for each in self.maps.leaderboard}

        def of_series(field: str) -> Reading:
            return lambda: {each.series: getattr(each, field) for each in self.maps.standings}

        def weights() -> dict[str, float]:
            return dict(pair for it in self.maps.standings for pair in it.latest.weights.items())

        gauge = daemon.metrics.registry.gauge
        gauge("score_rms_tecu", "RMS residual of the newest maps.", of_maps("rms"), "map")
        gauge("score_bias_tecu", "Mean residual of the newest maps.", of_maps("bias"), "map")
        gauge("score_rows", "Rows scored against the newest maps.", of_maps("count"), "map")
        text = "A map series' fitted RMS over 30 days."
        gauge("series_fitted_rms_tecu", text, of_series("fitted_rms"), "series")
        gauge("series_skill", "A map series' skill over 30 days.", of_series("skill"), "series")
        gauge("series_weight", "Its weight in the newest combined map.", weights, "series")

    def begin_stream(self) -> None:
        daemon = self.daemon
        self.maps = LiveMaps(daemon.bus, daemon.settings, daemon.alerts.statuses, daemon.now)
        self.sources = self.maps.health

    async def add_routes(self, app: web.Application) -> None:
        app.router.add_get("/maps/combined", self._combined)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.maps.run())
            while True:
                with contextlib.suppress(BrokerError):  # The daemon's own round reports it.
                    await self.maps.refresh()
                await asyncio.sleep(self.daemon.settings.alerts.interval)

    async def run_once(self) -> None:
        await self.maps.run_once()

    async def _combined(self, request: web.Request) -> web.Response:
        combined = self.maps.combined()
        if combined is None:
            raise web.HTTPNotFound(
                text="there is no combined map: set score.combine, and wait for maps to be scored\n"
            )
        name, body = combined
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=body, content_type="application/gzip", headers=headers)
