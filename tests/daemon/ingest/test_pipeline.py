import asyncio
import time
from datetime import timedelta

import pytest
from msgspec.structs import replace

from dstec.daemon.ingest.pipeline import Pipeline
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.source import Version, digest_of
from dstec.formats.arcs.transition import Policy
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import parse_name
from tests.support.audit import folded, rows_of, stored
from tests.support.files import OLD_DAY, ROWS, example_on, hours, name_of, put, today
from tests.support.servers import Broker
from tests.support.waiting import until


def pipeline_on(bus, once=False):
    return Pipeline(bus, Policy(SiteTable(), once=once), Metrics(), live_window_s=3 * 86_400)


@pytest.fixture
def pipeline(bus):
    return pipeline_on(bus)


def version(day, data):
    name = name_of(day)
    return Version(parse_name(name), name, "test", data, digest_of(data), None, time.time(), True)


async def gone():
    return None


async def test_a_tied_version_is_read_again_and_a_slow_read_holds_up_nothing(pipeline, broker):
    old, new = (version(today(), example_on(today(), rows)) for rows in (ROWS[1:], ROWS))
    await pipeline.take(new, gone)
    asked, answer = asyncio.Event(), asyncio.Event()

    async def slow_refetch():
        asked.set()
        await answer.wait()
        return new

    late_replica = asyncio.create_task(pipeline.take(old, slow_refetch))
    async with asyncio.timeout(30):
        await asked.wait()
        assert await pipeline.take(new, gone) == "known"
        assert await pipeline.take(version(OLD_DAY, hours(1)), gone) == "accepted"
    answer.set()
    assert await late_replica == "known"
    assert folded(await stored(broker.url)) == rows_of(new.data, hours(1))


async def test_a_file_waits_for_a_clock_that_has_booted_days_behind(bus, broker):
    readings = []

    def clock():
        readings.append(None)
        return time.time() - 5 * 86_400 * (len(readings) < 5)

    pipeline = Pipeline(bus, Policy(SiteTable()), Metrics(), 3 * 86_400, clock)
    offered = version(today(-2), example_on(today(-2)))
    assert await pipeline.take(replace(offered, modified=time.time()), gone) == "accepted"
    (file,) = await stored(broker.url, "file")
    assert (file["records"], "future_epoch" in file["flags"]) == (len(ROWS), False)


async def test_a_live_file_does_not_wait_for_a_backlog(pipeline, broker):
    days = [OLD_DAY + timedelta(number) for number in range(4)]
    versions = [version(day, hours(6, day=day)) for day in (*days, today())]
    await asyncio.gather(*(pipeline.take(each, gone) for each in versions))
    published = [file["day"] for file in await stored(broker.url, "file")]
    assert published.index(str(today())) < published.index(str(days[-1]))


async def test_a_blocked_file_fails_its_source_and_is_taken_once_the_broker_is_mended(
    tmp_path, drop, start
):
    put(drop, name_of(OLD_DAY), hours(1))
    with Broker(tmp_path / "small", "max_payload: 4000") as broker:
        daemon = start("--drop", drop, "--nats", broker.url, drop_rescan=0.3, alerts_down_after=0)
        assert "max_payload" in (await until(lambda: daemon.events("alert_firing")))[0]["summary"]
        config = broker.command[-1]
        config.write_text(config.read_text().replace("4000", "1MB"))
        broker.stop()
        broker.start()
        await until(lambda: daemon.events("file_taken"))
        assert folded(await stored(broker.url)) == rows_of(hours(1))
