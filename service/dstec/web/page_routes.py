"""What the page fetches. These routes are no part of the public interface."""

import time
from datetime import date
from typing import Annotated, Literal, TypeVar

import msgspec
from aiohttp import web
from msgspec import Meta, Raw, Struct

from dstec.errors import BrokerError
from dstec.status.daemon_state import DaemonState
from dstec.web.overview import overview_of, scope_of
from dstec.web.tracks import Tracks
from dstec.web.window import Window, window_of
from dstec.wording import printable

Q = TypeVar("Q", bound=Struct)


class _WindowQuery(Struct, kw_only=True):
    product: Literal["NRT", "FIN"] | None = None
    day: date | None = None

    def __post_init__(self) -> None:
        if self.day and not 1980 <= self.day.year <= 2200:
            raise ValueError("day must lie between 1980 and 2200")


class _ViewQuery(_WindowQuery):
    after: Annotated[int, Meta(ge=0, le=2**62)] = 0


class _SiteQuery(_WindowQuery):
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]


class _GridQuery(Struct):
    map: str
    at: Annotated[float, Meta(ge=0, le=2**33)]


def json_response(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


class PageRoutes:
    def __init__(self, daemon: DaemonState, tracks: Tracks) -> None:
        self._daemon = daemon
        self._tracks = tracks
        self._second = 0
        self._overviews: dict[tuple[str, float], Raw] = {}  # Those made within that second.

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/page/view", self._view)
        app.router.add_get("/page/site", self._site)
        app.router.add_get("/page/vtec", self._vtec)
        app.router.add_get("/page/arc/{sequence:[1-9][0-9]{0,17}}", self._arc)

    async def _view(self, request: web.Request) -> web.Response:
        query = _query_of(request, _ViewQuery)
        window = self._window(query)
        overview = self._overview(window)
        changes = await self._tracks.changes(window, query.after)
        return json_response({"overview": overview, "changes": changes})

    async def _site(self, request: web.Request) -> web.Response:
        query = _query_of(request, _SiteQuery)
        return json_response(await self._tracks.at_site(self._window(query), query.lat, query.lon))

    async def _vtec(self, request: web.Request) -> web.Response:
        query = _query_of(request, _GridQuery)
        grid = await self._daemon.maps.grid(query.map, query.at)
        if grid is None:
            raise web.HTTPNotFound(text="this replica has no such map for that time\n")
        return json_response(grid)

    async def _arc(self, request: web.Request) -> web.Response:
        try:
            stored = await self._daemon.bus.get(seq=int(request.match_info["sequence"]))
        except BrokerError:
            raise web.HTTPServiceUnavailable(text="the broker is not answering\n") from None
        if stored is None or not stored.subject.startswith("dstec.arc."):
            raise web.HTTPNotFound
        return web.Response(body=stored.payload, content_type="application/json")

    def _window(self, query: _WindowQuery) -> Window:
        feeds = self._daemon.alerts.index.feeds
        return window_of(feeds, query.product, query.day, time.time())

    def _overview(self, window: Window) -> Raw:
        """All browsers that look at the same thing share one overview a second."""
        now = time.time()
        if int(now) != self._second:
            self._second, self._overviews = int(now), {}
        key = scope_of(self._daemon, window), window.end // 1
        if key not in self._overviews:
            self._overviews[key] = Raw(msgspec.json.encode(overview_of(self._daemon, window, now)))
        return self._overviews[key]


def _query_of(request: web.Request, kind: type[Q]) -> Q:
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except msgspec.ValidationError as error:
        raise web.HTTPBadRequest(text=f"{printable(str(error))}\n") from None
