"""The routes. All are read-only."""

import contextlib
import time
from collections.abc import AsyncIterator
from importlib.resources import files

import msgspec
from aiohttp import web

from dstec.bus.embedded import free_port
from dstec.config.loading import parse_address
from dstec.errors import DstecError
from dstec.status.daemon_state import DaemonState
from dstec.status.report import daemon_status
from dstec.web.page_routes import PageRoutes, json_response
from dstec.web.probes import Probes
from dstec.web.tracks import Tracks

DEFAULT_PORT = 8080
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


@contextlib.asynccontextmanager
async def serve_http(daemon: DaemonState, tracks: Tracks) -> AsyncIterator[str | None]:
    """Gives the page's address, or None if HTTP is off."""
    listen = daemon.settings.http.listen
    if listen == "off":
        yield None
        return
    host, port = parse_address(listen) if listen else ("127.0.0.1", free_port(DEFAULT_PORT))
    runner = web.AppRunner(_Routes(daemon, tracks).app(), access_log=None, shutdown_timeout=0.25)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise DstecError(
                f"cannot listen on {host}:{port} ({error.strerror}): choose another with --http"
            ) from None
        shown = f"[{host}]" if ":" in host else host
        yield f"http://{shown}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


class _Routes:
    def __init__(self, daemon: DaemonState, tracks: Tracks) -> None:
        self._daemon = daemon
        self._tracks = tracks
        self._static = {each.name: each for each in (files("dstec.web") / "static").iterdir()}

    def app(self) -> web.Application:
        app = web.Application()
        app.on_response_prepare.append(_add_headers)
        Probes(self._daemon).add_to(app)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/maps/combined", self._combined)
        # The page's own routes are no part of the public interface.
        app.router.add_get("/", self._file)
        app.router.add_get("/static/{name}", self._file)
        PageRoutes(self._daemon, self._tracks).add_to(app)
        return app

    async def _status(self, request: web.Request) -> web.Response:
        daemon = self._daemon
        status = msgspec.structs.asdict(daemon_status(daemon.alerts, time.time(), daemon.stream))
        return json_response(status | {"broker_connected": daemon.bus.connected})

    async def _combined(self, request: web.Request) -> web.Response:
        combined = self._daemon.maps.combined()
        if combined is None:
            raise web.HTTPNotFound(
                text="there is no combined map: set score.combine, and wait for maps to be scored\n"
            )
        name, body = combined
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=body, content_type="application/gzip", headers=headers)

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        media_type = _MEDIA_TYPES.get(name.rpartition(".")[2])
        if name not in self._static or not media_type:
            raise web.HTTPNotFound
        body = self._static[name].read_bytes()
        return web.Response(body=body, content_type=media_type, charset="utf-8")
