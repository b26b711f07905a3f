"""An archive on the web as a `Source`: a reconciler, with its session and its remote."""

import contextlib
import time
from collections.abc import AsyncIterator, Callable
from datetime import date

from yarl import URL

from dstec.config import RemoteSettings
from dstec.parsing.names import FileName
from dstec.sources.archive.holdings import Holdings
from dstec.sources.archive.rates import Rates
from dstec.sources.archive.reconciler import Reconciler
from dstec.sources.archive.web import WebArchive, WebFolders
from dstec.sources.http.client import open_http
from dstec.sources.http.tree import Tree, label_of
from dstec.sources.source import SourceTracker, Take
from dstec.state.runners import SourceKind


class ArchiveSource:
    """Follows the dSTEC files of an archive, or its maps if it is given their rates and names."""

    def __init__(
        self,
        url: str,
        settings: RemoteSettings,
        take: Take,
        holdings: Holdings,
        clock: Callable[[], float] = time.time,
        maps: tuple[Rates, Callable[[str, date], FileName | None]] | None = None,
    ) -> None:
        self._url = url
        self._settings = settings
        self._take = take
        self._holdings = holdings
        self._clock = clock
        self._rates = maps[0] if maps else Rates.of(settings)
        self._map_name_of = maps[1] if maps else None
        self._reconciler: Reconciler | None = None
        kind = SourceKind.MAP_ARCHIVE if maps else SourceKind.ARCHIVE
        self.health = SourceTracker.start(kind, label_of(url), clock())

    @property
    def busy(self) -> bool:
        return not self._reconciler or self._reconciler.busy

    async def run(self) -> None:
        async with self.open() as reconciler:
            await reconciler.run()

    async def run_once(self) -> None:
        async with self.open() as reconciler:
            await reconciler.run_once()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[Reconciler]:
        """A new reconciler, whose connections last as long as the context."""
        async with open_http(URL(self._url), self._settings) as http:
            tree, name_of = Tree(self._url, http), self._map_name_of
            remote = (
                WebFolders(tree, name_of)
                if name_of
                else WebArchive(tree, self._settings, self.health)
            )
            self._reconciler = Reconciler(
                remote, self._holdings, self._take, self._rates, self.health, self._clock
            )
            yield self._reconciler
