"""`dstec serve`: its routes, its errors, its probes, and the task that keeps it current."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path

import click
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from dstec import command_line
from dstec.base.probes import serve_http
from dstec.base.registry import Registry
from dstec.config import Settings
from dstec.errors import DstecError
from dstec.extras.serve.hapi import Hapi, RequestError, error_response
from dstec.extras.serve.inventory import Inventory, Lister
from dstec.extras.serve.request_scan import RequestScan
from dstec.extras.serve.streaming import (
    BusyError,
    Limits,
    StreamedAnswer,
    Streamer,
    on_reading_loop,
)
from dstec.extras.tables.days import Query
from dstec.extras.tables.geojson import Area, FeatureEncoder, TrackScan
from dstec.extras.tables.scan import is_broker

log = structlog.get_logger()

_DEFAULT_PORT = 8083
_LIMITS = Limits()
_GEOJSON_FILTERS = ("product", "satellite", "beacon", "site")
_GEOJSON_ARGUMENTS = ("start", "end", "bbox", *_GEOJSON_FILTERS)
_CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET",
    "Access-Control-Allow-Headers": "Content-Type",
    "Access-Control-Expose-Headers": "X-Missing-Data",
}


@click.command()
@click.argument("sources", nargs=-1, metavar="[SOURCE]...")
@click.option("--http", metavar="HOST:PORT", help="Where to listen. The default is 127.0.0.1:8083.")
@command_line.broker_options
def serve(
    sources: tuple[str, ...], http: str | None, config: Path | None, nats: str | None
) -> None:
    """Serve records, arcs and activity as HAPI, and arcs as GeoJSON.

    They come from the stream, unless SOURCE names files, folders or a dataset. New data is served
    as it comes. The server only reads, and asks for no password.
    """
    if nats and sources:
        raise click.UsageError("give SOURCE or --nats, but not both")
    if http == "off":
        raise click.UsageError("--http must be HOST:PORT")
    broker = nats or next(filter(is_broker, sources), None)
    settings = command_line.settings_with_logs(config, {"nats.url": broker, "http.listen": http})
    command_line.run_until_stopped(serve_for_ever(sources, settings, http or ""))


async def serve_for_ever(locations: Sequence[str], settings: Settings, listen: str) -> None:
    """Serve a source until cancelled.

    The setting http.listen is not used: it is the daemon's, and may be open to the network.
    """
    async with serving(locations, settings, listen) as address:
        log.info("serving", hapi=f"http://{address}/hapi", geojson=f"http://{address}/arcs.geojson")
        await asyncio.Future()


def registry_of(inventory: Inventory) -> Registry:
    """The metrics of the process and of its source. The `Streamer` adds its own."""
    registry = Registry("dstec_serve")
    text = "Days that are known to have expired, or to be lost, refused or short."
    registry.gauge("incomplete_days", text, lambda: len(inventory.reasons(inventory.names)))
    registry.gauge("ready", "1 if /readyz passes.", lambda: not inventory.why_not_ready())
    return registry


@contextlib.asynccontextmanager
async def serving(
    locations: Sequence[str], settings: Settings, listen: str, limits: Limits = _LIMITS
) -> AsyncIterator[str | None]:
    """Run the server, and give its HOST:PORT. Raises DstecError."""
    lister = Lister(locations, settings)
    inventory, listed = Inventory(), asyncio.Event()
    registry = registry_of(inventory)
    app = _application(inventory, Streamer(limits, registry), listed)

    on_listed = partial(asyncio.get_running_loop().call_soon_threadsafe, listed.set)
    try:
        async with (
            serve_http(listen, _DEFAULT_PORT, inventory, registry, app) as address,
            asyncio.TaskGroup() as tasks,
        ):
            following = tasks.create_task(on_reading_loop(inventory.follow(lister, on_listed)))
            yield address
            following.cancel()
    finally:  # This also waits for a read that is under way, which must not meet Python's exit.
        await on_reading_loop(lister.close())


def _application(
    inventory: Inventory, streamer: Streamer, listed: asyncio.Event
) -> web.Application:
    """Every route but the probes. Requests for data wait until the source is first `listed`."""

    @web.middleware
    async def errors(request: web.Request, handler: Handler) -> web.StreamResponse:
        """Give every error the form of HAPI's."""
        try:
            if request.path.startswith(("/hapi", "/arcs")):
                await listed.wait()
            return await handler(request)
        except RequestError as error:
            return error_response(error.code, str(error))
        except BusyError as error:
            response = error_response(1500, str(error), 503)
            response.headers["Retry-After"] = "10"
            return response
        except DstecError as error:
            return error_response(1501, str(error))
        except web.HTTPNotFound:
            status = 400 if request.path.startswith("/hapi/") else 404
            return error_response(1400, "there is no such endpoint", status)
        except web.HTTPException:
            raise
        except Exception:
            log.exception("request_failed", request=request.raw_path)
            return error_response(1500, "the server's log has the cause")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update({"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"})
        if request.path.startswith(("/hapi", "/arcs")):
            response.headers.update(_CORS)
            response.last_modified = int(inventory.listed_at)

    # A handler is cancelled when its client leaves, and the work on the other loop with it.
    app = web.Application(middlewares=[errors], handler_args={"handler_cancellation": True})
    app.on_response_prepare.append(add_headers)
    Hapi(inventory, streamer).add_to(app)
    app.router.add_get("/arcs.geojson", partial(_arcs, inventory, streamer))
    for path in ("/", "/hapi/", "/hapi/{endpoint}/"):
        app.router.add_get(path, _redirect)
    return app


async def _redirect(request: web.Request) -> web.Response:
    """Lead to the address with no closing slash. It is relative, so it works behind a proxy."""
    last = request.rel_url.raw_path.rstrip("/").rpartition("/")[2]
    query = request.rel_url.raw_query_string
    raise web.HTTPMovedPermanently(f"../{last}{query and '?'}{query}" if last else "hapi")


async def _arcs(
    inventory: Inventory, streamer: Streamer, request: web.Request
) -> web.StreamResponse:
    """Arcs as GeoJSON. The arguments are those of `dstec.dataframe`, and `bbox`."""
    given = request.query
    if set(given) - set(_GEOJSON_ARGUMENTS):
        raise RequestError(1401, f"this endpoint takes {', '.join(_GEOJSON_ARGUMENTS)}")
    # A site's name may have a comma, so only the others can be lists.
    product, satellite, beacon = (
        ",".join(given.getall(name)).split(",") if name in given else None
        for name in _GEOJSON_FILTERS[:3]
    )
    try:
        area = Area.parse(given["bbox"]) if "bbox" in given else None
        times = given.get("start"), given.get("end")
        query = Query(*times, product or "best", satellite, beacon, given.getall("site", None))
    except ValueError as error:
        raise RequestError(1400, str(error)) from None
    scan = RequestScan(inventory, "arc", query, partial(TrackScan, area=area))
    encoder = FeatureEncoder()
    pieces = (encoder.rows(table) async for table in scan.tables())

    def closing() -> bytes:
        return encoder.closing(scan.missing())

    answer = StreamedAnswer(scan, "application/geo+json", encoder.opening, pieces, closing)
    return await streamer.stream(request, answer)
