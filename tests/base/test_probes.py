"""The probes that every long-running command serves."""

import asyncio
import sys
import threading
from types import SimpleNamespace

import aiohttp
import pytest
from prometheus_client import Counter, Gauge

from dstec.base.probes import serve_http
from dstec.base.registry import Registry
from dstec.errors import DstecError
from tests.support.command import http_get
from tests.support.servers import unused_port


def probes(registry=None, dead=None, unready=None, warnings=list):
    service = SimpleNamespace(
        why_dead=lambda: dead, why_not_ready=lambda: unready, warnings=warnings
    )
    return service, registry or Registry()


async def get(address, path):
    return await asyncio.to_thread(http_get, f"http://{address}{path}")


async def test_each_probe_fails_for_its_own_cause_alone():
    given = probes(unready="no broker", warnings=lambda: ["a skew"])
    async with serve_http("", unused_port(), *given) as address:
        assert await get(address, "/healthz") == (200, "ok\n")
        assert await get(address, "/readyz") == (503, "no broker\nwarning: a skew\n")
    async with serve_http("", unused_port(), *probes(dead="it hangs")) as address:
        assert await get(address, "/healthz") == (503, "it hangs\n")
        assert await get(address, "/readyz") == (200, "ok\n")


async def test_metrics_are_updated_and_then_collected_off_the_event_loop():
    registry, loop_thread = Registry(), threading.current_thread()
    registry.gauge("read_on_loop", "", lambda: threading.current_thread() is loop_thread)
    registry.gauge("by", "", lambda: {"known": 2, "unknown": None}, "kind")
    on_loop = Gauge("on_loop", "", registry=registry)
    on_loop.set_function(lambda: threading.current_thread() is loop_thread)
    async with serve_http("", unused_port(), *probes(registry)) as address:
        lines = (await get(address, "/metrics"))[1].splitlines()
    assert {"dstec_read_on_loop 1.0", "on_loop 0.0"} <= set(lines)
    assert [each for each in lines if each.startswith("dstec_by")] == ['dstec_by{kind="known"} 2.0']


async def test_each_prometheus_sees_a_new_counter_at_zero_first_and_a_person_never_does():
    registry = Registry()
    events = Counter("events", "", ["kind"], registry=registry)
    Gauge("level", "", registry=registry).set(7)

    async def scrape(own_address):
        connector = aiohttp.TCPConnector(local_addr=(own_address, 0))
        headers = {"X-Prometheus-Scrape-Timeout-Seconds": "10"}
        async with aiohttp.ClientSession(connector=connector, headers=headers) as session:
            text = await (await session.get(f"http://{address}/metrics")).text()
        lines = [it for it in text.splitlines() if it.startswith(("events_total", "level"))]
        return [float(it.split()[-1]) for it in lines]

    async with serve_http("", unused_port(), *probes(registry)) as address:
        events.labels("early").inc(2)
        assert 'events_total{kind="early"} 2.0' in (await get(address, "/metrics"))[1]
        assert await scrape("127.0.0.1") == [0, 7]
        events.labels("unforeseen").inc(3)
        assert await scrape("127.0.0.1") == [2, 0, 7]
        assert await scrape("127.0.0.1") == [2, 3, 7]
        if sys.platform == "linux":  # Elsewhere loopback has one address.
            assert [await scrape("127.0.0.2") for _ in range(2)] == [[0, 0, 7], [2, 3, 7]]


async def test_a_taken_port_is_avoided_by_default_and_an_error_if_it_was_asked_for():
    port = unused_port()
    async with serve_http("", port, *probes()) as first, serve_http("", port, *probes()) as second:
        assert first == f"127.0.0.1:{port}" != second
        with pytest.raises(DstecError, match="choose another with --http"):
            async with serve_http(first, port, *probes()):
                pass
    async with serve_http("off", port, *probes()) as address:
        assert address is None
