"""The follower as a service, with its probes and metrics."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from dstec.bus.connection import Bus
from dstec.bus.embedded import free_port
from dstec.client.session import running_broker
from dstec.config.loading import parse_address
from dstec.config.settings import Settings
from dstec.errors import DstecError
from dstec.tables.dataset.follower import Follower
from dstec.tables.dataset.store import Dataset
from dstec.tables.dataset.update import Updater
from dstec.tables.inputs.stream_days import Stream
from dstec.tables.query import Query
from dstec.tables.sites import site_table

log = structlog.get_logger()

_DEFAULT_PORT = 8081  # The daemon has 8080.


async def follow(settings: Settings, location: str, query: Query) -> None:
    """For ever. It waits for a broker or a stream that is not there yet."""
    updater = Updater(Dataset(location))
    async with contextlib.AsyncExitStack() as stack:
        bus = Bus(running_broker(settings))
        stack.push_async_callback(bus.close)
        follower = Follower(Stream(bus, site_table(settings)), updater, query)
        async with _serve_probes(follower, settings.http.listen) as address:
            log.info("started", dataset=updater.dataset.label, broker=bus.label, http=address)
            await follower.run()


@contextlib.asynccontextmanager
async def _serve_probes(follower: Follower, listen: str) -> AsyncIterator[str]:
    """Gives the address, or "off"."""
    if listen == "off":
        yield listen
        return

    async def metrics(request: web.Request) -> web.Response:
        body = generate_latest(follower.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application()
    app.router.add_get("/healthz", _probe(follower.why_dead))
    app.router.add_get("/readyz", _probe(follower.why_not_ready))
    app.router.add_get("/metrics", metrics)
    host, port = parse_address(listen) if listen else ("127.0.0.1", free_port(_DEFAULT_PORT))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.25)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = f"cannot listen on {host}:{port} ({error.strerror}): choose another with --http"
            raise DstecError(cause) from None
        yield f"{host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _probe(why_not: Callable[[], str | None]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def answer(request: web.Request) -> web.Response:
        cause = why_not()
        return web.Response(status=503 if cause else 200, text=f"{cause or 'ok'}\n")

    return answer
