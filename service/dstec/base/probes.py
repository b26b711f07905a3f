"""The HTTP port of every long-running command, with /healthz, /readyz and /metrics."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from dstec.base.addresses import free_port, parse_address
from dstec.base.blocking import off_loop
from dstec.errors import DstecError


class Probes(NamedTuple):
    """The routes that Kubernetes and Prometheus ask.

    `why_dead` and `why_not_ready` give a sentence, which makes their probe fail, or None.
    `warnings` are further lines for /readyz. `update_gauges` runs before each scrape.
    None of them may wait for anything.
    """

    registry: CollectorRegistry
    why_dead: Callable[[], str | None]
    why_not_ready: Callable[[], str | None]
    warnings: Callable[[], list[str]] = list
    update_gauges: Callable[[], None] = lambda: None

    def add_to(self, app: web.Application) -> None:
        one_scrape_at_a_time = asyncio.Lock()

        async def healthz(request: web.Request) -> web.Response:
            return _answer(self.why_dead(), [])

        async def readyz(request: web.Request) -> web.Response:
            return _answer(self.why_not_ready(), self.warnings())

        async def metrics(request: web.Request) -> web.Response:
            async with one_scrape_at_a_time:
                self.update_gauges()
                # The metrics of the process are read from files.
                body = await off_loop("/proc", generate_latest, self.registry)
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

        app.router.add_get("/healthz", healthz)
        app.router.add_get("/readyz", readyz)
        app.router.add_get("/metrics", metrics)


def _answer(cause: str | None, warnings: list[str]) -> web.Response:
    text = f"{cause or 'ok'}\n" + "".join(f"warning: {each}\n" for each in warnings)
    return web.Response(status=503 if cause else 200, text=text)


@contextlib.asynccontextmanager
async def serve_http(
    listen: str, default_port: int, probes: Probes, app: web.Application | None = None
) -> AsyncIterator[str | None]:
    """Serve the probes, beside the routes of `app`. Gives HOST:PORT, or None if HTTP is off.

    `listen` is the setting http.listen. If it is empty, the port is `default_port` on loopback, or
    a free one if that is taken. Raises DstecError if the port cannot be opened.
    """
    if listen == "off":
        yield None
        return
    app = web.Application() if app is None else app
    probes.add_to(app)
    host, port = parse_address(listen) if listen else ("127.0.0.1", free_port(default_port))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.25)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise DstecError(
                f"cannot listen on {host}:{port} ({error.strerror}): choose another with --http"
            ) from None
        shown = f"[{host}]" if ":" in host else host
        yield f"{shown}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
