"""The routes that Kubernetes and Prometheus ask."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from dstec.telemetry.daemon_state import DaemonState


class Probes:
    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/readyz", self._readyz)
        app.router.add_get("/metrics", self._metrics)

    async def _healthz(self, request: web.Request) -> web.Response:
        if self._daemon.alive:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="the alert loop has stopped turning\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        if self._daemon.ready:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="the broker is not answering\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        self._daemon.update_gauges()
        body = generate_latest(self._daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})
