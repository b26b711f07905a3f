"""Maps as a part of the daemon: their scores, their gauges and the combined map's route."""

import asyncio
import contextlib

from aiohttp import web

from dstec.daemon.extra import Extra
from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError
from dstec.extras.maps.live.service import LiveMaps


class MapsExtra(Extra):
    """Fetches, scores and combines maps."""

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)
        gauge = daemon.metrics.gauge
        self._rms = gauge("score_rms_tecu", "RMS residual of the newest maps.", "map")
        self._bias = gauge("score_bias_tecu", "Mean residual of the newest maps.", "map")
        self._rows = gauge("score_rows", "Rows scored against the newest maps.", "map")
        self._series_rms = gauge(
            "series_fitted_rms_tecu", "A map series' fitted RMS over 30 days.", "series"
        )
        self._skill = gauge("series_skill", "A map series' skill over 30 days.", "series")
        self._weight = gauge("series_weight", "Its weight in the newest combined map.", "series")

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

    def update_gauges(self) -> None:
        gauges = self._rms, self._bias, self._rows, self._series_rms, self._skill, self._weight
        for gauge in gauges:
            gauge.clear()
        for standing in self.maps.standings():
            if standing.fitted_rms is not None:
                self._series_rms.labels(standing.series).set(standing.fitted_rms)
            if standing.skill is not None:
                self._skill.labels(standing.series).set(standing.skill)
            for series, weight in standing.latest.weights.items():
                self._weight.labels(series).set(weight)
        for score in self.maps.leaderboard():
            self._rows.labels(score.map).set(score.count)
            if score.rms is not None and score.bias is not None:
                self._rms.labels(score.map).set(score.rms)
                self._bias.labels(score.map).set(score.bias)

    async def _combined(self, request: web.Request) -> web.Response:
        combined = self.maps.combined()
        if combined is None:
            raise web.HTTPNotFound(
                text="there is no combined map: set score.combine, and wait for maps to be scored\n"
            )
        name, body = combined
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=body, content_type="application/gzip", headers=headers)
