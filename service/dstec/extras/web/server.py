"""The page's routes. All are read-only, and none is part of the public interface."""

import time
from importlib.resources import files
from typing import Annotated, Literal, TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Meta, Raw, Struct

from dstec.base.blocking import off_loop
from dstec.base.wording import printable
from dstec.config import DAY
from dstec.daemon.extra import Extra
from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError
from dstec.extras.maps.live.service import MapsExtra
from dstec.extras.web.tracks import Tracks
from dstec.extras.web.view import PassRatios, Span, overview_of, readings_in, scope_of, span_of
from dstec.formats.parsing.checks import with_cut_off
from dstec.messages import Arc

Q = TypeVar("Q", bound=Struct)

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "json": "application/json",
    "svg": "image/svg+xml",
}


class _SpanQuery(Struct, kw_only=True):
    product: Literal["NRT", "FIN"] | None = None
    until: Annotated[float, Meta(ge=2**28, le=2**33)] | None = None
    length_s: Annotated[float, Meta(ge=60, le=5 * DAY)] = DAY


class _ViewQuery(_SpanQuery):
    after: Annotated[int, Meta(ge=0, le=2**62)] = 0


class _SiteQuery(_SpanQuery):
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]


class _GridQuery(Struct):
    map: str
    at: Annotated[float, Meta(ge=0, le=2**33)]


def _read_static_files() -> dict[str, tuple[bytes, str]]:
    """The body and the media type of each of the page's files, by name."""
    return {
        file.name: (file.read_bytes(), media_type)
        for file in (files("dstec.extras.web") / "static").iterdir()
        if (media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]))
    }


@web.middleware
async def _answer_broker_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except BrokerError:
        raise web.HTTPServiceUnavailable(text="the broker is not answering\n") from None


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


class PageExtra(Extra):
    """Serves the page, and keeps the tracks that browsers look at."""

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)
        self._tracks = Tracks(daemon)
        self._ratios = PassRatios(daemon)
        self._second = 0
        self._overviews: dict[tuple[str, float, float], Raw] = {}  # Those made within that second.

    async def add_routes(self, app: web.Application) -> None:
        """Add the page's routes. Its files are read here, so that no request reads a disk."""
        self._static = await off_loop(__file__, _read_static_files, patience_s=60)
        app.middlewares.append(_answer_broker_errors)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", self.file)
        app.router.add_get("/static/{name}", self.file)
        app.router.add_get("/page/view", self.view)
        app.router.add_get("/page/activity", self.activity)
        app.router.add_get("/page/site", self.site)
        app.router.add_get("/page/vtec", self.vtec)
        app.router.add_get("/page/arc/{sequence:[1-9][0-9]{0,17}}", self.arc)

    async def run(self) -> None:
        await self._tracks.run()

    async def file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._static:
            raise web.HTTPNotFound
        body, media_type = self._static[name]
        return web.Response(body=body, content_type=media_type, charset="utf-8")

    async def view(self, request: web.Request) -> web.Response:
        """The overview, and the tracks that have changed since the browser's position."""
        query = _query_of(request, _ViewQuery)
        span = self._span(query)
        overview = self._overview(span)
        changes = await self._tracks.changes(span, query.after)
        return _json_response({"overview": overview, "changes": changes})

    async def activity(self, request: web.Request) -> web.Response:
        """The readings of a span, and the ratios of its passes."""
        span = self._span(_query_of(request, _SpanQuery))
        readings = await readings_in(self.daemon, span)
        ratios = [await self._ratios.of(status.name) for status in span.files()]
        return _json_response({"readings": readings, "ratios": ratios})

    async def site(self, request: web.Request) -> web.Response:
        """One site's passes over some days."""
        query = _query_of(request, _SiteQuery)
        return _json_response(await self._tracks.at_site(self._span(query), query.lat, query.lon))

    async def vtec(self, request: web.Request) -> web.Response:
        """One series of maps at one time, as a grid."""
        query = _query_of(request, _GridQuery)
        grid = await self.daemon.extra(MapsExtra).maps.grid(query.map, query.at)
        if grid is None:
            raise web.HTTPNotFound(text="this replica has no such map for that time\n")
        return _json_response(grid)

    async def arc(self, request: web.Request) -> web.Response:
        """One whole arc message, by its stream sequence."""
        stored = await self.daemon.bus.get(seq=int(request.match_info["sequence"]))
        if stored is None or not stored.subject.startswith("dstec.arc."):
            raise web.HTTPNotFound
        return _json_response(with_cut_off(msgspec.json.decode(stored.payload, type=Arc)))

    def _span(self, query: _SpanQuery) -> Span:
        feeds = self.daemon.alerts.context.index.feeds
        return span_of(feeds, query.product, query.until, query.length_s, self.daemon.now())

    def _overview(self, span: Span) -> Raw:
        """The encoded overview. All browsers that look at the same thing share one a second."""
        if (second := int(time.monotonic())) != self._second:
            self._second, self._overviews = second, {}
        key = scope_of(self.daemon, span), span.start, span.end
        if key not in self._overviews:
            self._overviews[key] = Raw(msgspec.json.encode(overview_of(self.daemon, span)))
        return self._overviews[key]


def _query_of(request: web.Request, kind: type[Q]) -> Q:
    """The checked query string. A bad one is answered with 400 and the cause."""
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except msgspec.ValidationError as error:
        raise web.HTTPBadRequest(text=f"{printable(str(error))}\n") from None


def _json_response(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")
