"""A daemon that cannot do its work says why, in /readyz and in a metric."""

import json
import time

from dstec.config import Settings
from dstec.daemon.metrics import Metrics
from dstec.daemon.state import DaemonState
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    example_on,
    hours,
    name_of,
    put,
    today,
)
from tests.support.servers import Broker
from tests.support.waiting import until


async def is_unready(daemon, cause, words):
    await until(lambda: daemon.metric("dstec_problem", cause=cause))
    status, text = await daemon.get("/readyz")
    return (status, words in text, await daemon.metric("dstec_ready")) == (503, True, 0)


async def test_a_blocked_file_is_a_problem_until_it_is_taken_away(tmp_path, drop, start):
    path = put(drop, name_of(OLD_DAY), hours(1))
    with Broker(tmp_path / "small", "max_payload: 4000") as broker:
        daemon = start("--drop", drop, "--nats", broker.url, drop_rescan=0.3)
        assert await is_unready(daemon, "file_blocked", "max_payload")
        header = json.loads((await daemon.get("/page/view"))[1])["overview"]["headline"]
        assert header["state"] == "File blocked"
        path.unlink()
        await daemon.ready()
        assert await daemon.metric("dstec_problem") == 0


async def test_so_is_a_file_whose_quiet_arc_cannot_be_committed(tmp_path, drop, start):
    put(drop, name_of(today(1)), example_on(today(1)))
    with Broker(tmp_path / "small", "max_payload: 2500") as broker:
        daemon = start("--drop", drop, "--nats", broker.url, arcs_quiet_after="1s")
        await until(lambda: daemon.events("file_taken"))
        assert await is_unready(daemon, "file_blocked", "dstec.arc.NRT")


async def test_a_full_stream_is_a_problem_until_the_file_is_in(broker, bus, drop, start):
    put(drop, name_of(OLD_DAY), hours(1))
    daemon = start("--drop", drop, "--nats", broker.url, nats_max_bytes=100_000)
    assert await is_unready(daemon, "stream_full", "raise nats.max_bytes")
    assert json.loads((await daemon.get("/api/status"))[1])["headline"] == "Cannot publish"
    config = (await bus.api("STREAM.INFO.DSTEC"))["config"]
    await bus.api("STREAM.UPDATE.DSTEC", config | {"max_bytes": -1})
    await daemon.ready()
    assert daemon.events("file_taken")


async def test_the_consumer_limit_is_named_at_once(broker, bus, drop, start, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    config = (await bus.api("STREAM.INFO.DSTEC"))["config"]
    await bus.api("STREAM.UPDATE.DSTEC", config | {"max_consumers": 1})
    request = {"stream_name": "DSTEC", "config": {"durable_name": "a", "ack_policy": "explicit"}}
    await bus.api("CONSUMER.CREATE.DSTEC.a", request)
    daemon = start("--drop", drop, "--nats", broker.url)
    assert await is_unready(daemon, "consumer_limit", "raise its max_consumers")
    assert "10026" in daemon.events("broker_error")[0]["cause"]
    await bus.api("CONSUMER.DELETE.DSTEC.a")
    await daemon.ready()


async def test_a_daemon_that_starts_or_hangs_is_not_green_and_blames_no_broker(bus):
    daemon = DaemonState(Settings(), bus, Metrics())
    assert daemon.status(time.time()).headline == "Starting"
    assert "has not read the stream" in daemon.why_not_ready()
    daemon.last_round = time.monotonic()
    await daemon.alerts.run_once([])
    assert (daemon.status(time.time()).headline, daemon.why_not_ready()) == ("No data yet", None)
    daemon.last_round -= 3600
    assert daemon.status(time.time()).problems[0].code == "daemon_stuck"


async def test_a_source_outage_is_a_problem_and_fails_no_probe(broker, drop, start):
    daemon = await start("--drop", drop, "--nats", broker.url, drop_rescan=0.3).ready()
    drop.rename(drop.with_name("away"))
    await until(lambda: daemon.metric("dstec_problems", code="source_down", severity="critical"))
    assert [await daemon.get(path) for path in ("/healthz", "/readyz")] == [(200, "ok\n")] * 2
    assert await daemon.metric("dstec_problem") == 0
