"""The live page as a part of the daemon."""

from aiohttp import web

from dstec.base.retry import Retry
from dstec.daemon.extra import Extra
from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError
from dstec.extras.web.server import add_page
from dstec.extras.web.tracks import Tracks
from dstec.formats.checkpoint import FileStatus


class PageExtra(Extra):
    """Serves the page, and keeps the tracks that browsers look at."""

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)
        self._tracks = Tracks(daemon)

    async def add_routes(self, app: web.Application) -> None:
        await add_page(app, self.daemon, self._tracks)

    async def run(self) -> None:
        await self._tracks.run(self._statuses)

    async def _statuses(self) -> list[FileStatus]:
        """Every file's status, once the broker gives them."""
        return await Retry(1, 2).call(self.daemon.alerts.statuses.refresh, on=BrokerError)
