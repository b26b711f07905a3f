"""The HTTP port of every long-running command, with /healthz, /readyz and /metrics."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterator
from typing import Protocol

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, Metric, generate_latest

from dstec.base.addresses import free_port, parse_address
from dstec.base.blocking import off_loop
from dstec.base.registry import Registry
from dstec.errors import DstecError

_SENT_BY_PROMETHEUS = "X-Prometheus-Scrape-Timeout-Seconds"
_NEW_SERIES_S = 300


class _CountersFromZero:
    """A registry as Prometheus is shown it: a new counter reads 0 in its first scrape.

    `increase` counts from a series' first sample. It would miss what happened before the first
    scrape, such as a repair at start-up, and the first event of a label that nobody could foresee.
    Each Prometheus of a pair gets its own 0. One that comes much later gets none, since it may be
    the same one at a new address, and would take the 0 for a restart.
    """

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._first_scraped: dict[object, float] = {}  # By series.
        self._last_scrapes: dict[str | None, float] = {}  # By the scraper's address.
        self._now = self._new_after = 0.0

    def begin_scrape(self, address: str | None) -> None:
        self._now = time.monotonic()
        oldest = self._now - _NEW_SERIES_S
        recent = {key: at for key, at in self._last_scrapes.items() if at > oldest}
        self._new_after = recent.get(address, oldest)
        self._last_scrapes = recent | {address: self._now}

    def collect(self) -> Iterator[Metric]:
        for family in self._registry.collect():
            for index, sample in enumerate(family.samples):
                if family.type in ("counter", "histogram") and not sample.name.endswith("_created"):
                    series = sample.name, *sample.labels.values()
                    if self._first_scraped.setdefault(series, self._now) > self._new_after:
                        family.samples[index] = sample._replace(value=0)
            yield family


class Service(Protocol):
    """What the probes ask. A cause makes its probe fail. No method may wait for anything."""

    def why_dead(self) -> str | None: ...

    def why_not_ready(self) -> str | None: ...

    def warnings(self) -> list[str]:
        """Further lines for /readyz."""


def _add_probes(app: web.Application, service: Service, registry: Registry) -> None:
    """Add the routes that Kubernetes and Prometheus ask."""
    one_scrape_at_a_time, from_zero = asyncio.Lock(), _CountersFromZero(registry)

    async def healthz(request: web.Request) -> web.Response:
        return _answer(service.why_dead(), [])

    async def readyz(request: web.Request) -> web.Response:
        return _answer(service.why_not_ready(), service.warnings())

    async def metrics(request: web.Request) -> web.Response:
        async with one_scrape_at_a_time:
            registry.update()
            if by_prometheus := _SENT_BY_PROMETHEUS in request.headers:
                from_zero.begin_scrape(request.remote)
            shown = from_zero if by_prometheus else registry
            # The metrics of the process are read from files.
            body = await off_loop("/proc", generate_latest, shown)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.router.add_get("/metrics", metrics)


def _answer(cause: str | None, warnings: list[str]) -> web.Response:
    text = f"{cause or 'ok'}\n" + "".join(f"warning: {each}\n" for each in warnings)
    return web.Response(status=503 if cause else 200, text=text)


@contextlib.asynccontextmanager
async def serve_http(
    listen: str, port: int, service: Service, registry: Registry, app: web.Application | None = None
) -> AsyncIterator[str | None]:
    """Serve the probes, beside the routes of `app`. Gives HOST:PORT, or None if HTTP is off.

    `listen` is the setting http.listen. If it is empty, the address is `port` on loopback, or
    a free one if that is taken. Raises DstecError if the port cannot be opened.
    """
    if listen == "off":
        yield None
        return
    app = web.Application() if app is None else app
    _add_probes(app, service, registry)
    host, port = parse_address(listen) if listen else ("127.0.0.1", free_port(port))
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
