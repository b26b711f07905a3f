"""The probes that every long-running command serves."""

import asyncio
import threading

import pytest
from prometheus_client import CollectorRegistry, Gauge

from dstec.base.probes import Probes, serve_http
from dstec.errors import DstecError
from tests.support.command import http_get
from tests.support.servers import unused_port


def probes(registry=None, dead=None, unready=None, **more):
    return Probes(registry or CollectorRegistry(), lambda: dead, lambda: unready, **more)


async def get(address, path):
    return await asyncio.to_thread(http_get, f"http://{address}{path}")


async def test_each_probe_fails_for_its_own_cause_alone():
    given = probes(unready="no broker", warnings=lambda: ["a skew"])
    async with serve_http("", unused_port(), given) as address:
        assert await get(address, "/healthz") == (200, "ok\n")
        assert await get(address, "/readyz") == (503, "no broker\nwarning: a skew\n")
    async with serve_http("", unused_port(), probes(dead="it hangs")) as address:
        assert await get(address, "/healthz") == (503, "it hangs\n")
        assert await get(address, "/readyz") == (200, "ok\n")


async def test_metrics_are_updated_and_then_collected_off_the_event_loop():
    registry, loop_thread = CollectorRegistry(), threading.current_thread()
    updates = Gauge("updates", "", registry=registry)
    on_loop = Gauge("on_loop", "", registry=registry)
    on_loop.set_function(lambda: threading.current_thread() is loop_thread)
    async with serve_http(
        "", unused_port(), probes(registry, update_gauges=updates.inc)
    ) as address:
        lines = (await get(address, "/metrics"))[1].splitlines()
    assert {"updates 1.0", "on_loop 0.0"} <= set(lines)


async def test_a_taken_port_is_avoided_by_default_and_an_error_if_it_was_asked_for():
    port = unused_port()
    async with serve_http("", port, probes()) as first, serve_http("", port, probes()) as second:
        assert first == f"127.0.0.1:{port}" != second
        with pytest.raises(DstecError, match="choose another with --http"):
            async with serve_http(first, port, probes()):
                pass
    async with serve_http("off", port, probes()) as address:
        assert address is None
