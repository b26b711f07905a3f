"""The routes that Kubernetes and Prometheus ask."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from dstec.status.daemon_state import DaemonState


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
        problem, warning = self._daemon.problem, self._daemon.clock.warning
        text = f"{problem or 'ok'}\n" + (f"warning: {warning}\n" if warning else "")
        return web.Response(status=503 if problem else 200, text=text)

    async def _metrics(self, request: web.Request) -> web.Response:
        self._daemon.update_gauges()
        body = generate_latest(self._daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})
