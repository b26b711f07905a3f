import asyncio
import json
import subprocess

import nats
import pytest
from msgspec.structs import replace

import dstec
from dstec.errors import DstecError
from dstec.stream.bus.batch import FenceLostError
from dstec.stream.bus.subjects import inbound, token
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.tables import Commit
from tests.support.audit import folded, rows_of, stored
from tests.support.command import dstec as run
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROOT, hours, name_of, put
from tests.support.servers import Broker, require
from tests.support.waiting import until

RECORDS = dstec.read(ROOT / "examples" / EXAMPLE_NAME.removesuffix(".gz"))


def commit_of(bus, records):
    commit = Commit(bus)
    commit.add(records)
    commit.close_with("dstec.state.test", AlertState())
    return commit


async def test_of_two_writers_one_is_stored_and_a_plain_subscriber_sees_only_that(bus, broker):
    client = await nats.connect(broker.url)
    plain = await client.subscribe("dstec.record.>")
    await client.flush()
    first = await commit_of(bus, RECORDS[:10]).send(replaces=0)
    with pytest.raises(FenceLostError):
        await commit_of(bus, RECORDS[:20]).send(replaces=0)
    await commit_of(bus, RECORDS[10:]).send(replaces=first)
    seen = [await plain.next_msg(10) for _ in RECORDS]
    await client.close()
    assert {message.subject for message in seen} == {"dstec.record.NRT.H2C.L152"}
    assert [json.loads(message.data) for message in seen] == await stored(broker.url)
    assert folded(await stored(broker.url)) == rows_of(EXAMPLE)


async def test_a_batch_of_the_largest_size_is_taken(bus):
    assert await commit_of(bus, RECORDS[:1] * 999).send(replaces=0) == 1000


async def test_a_message_over_the_servers_limit_is_refused_before_it_is_sent(bus):
    with pytest.raises(DstecError, match="max_payload"):
        Commit(bus).add([replace(RECORDS[0], arc="x" * 2**20)])


@pytest.mark.parametrize("text", ["a.b", "a *", ">", "x\r\nPUB y 0", "", "é" * 500])
def test_foreign_text_makes_one_subject_token(text):
    assert inbound(f"dstec.score.{token(text)}").count(".") == 2
    with pytest.raises(ValueError, match="not a subject"):
        inbound(f"dstec.score.{text}.")


async def test_data_expires_but_checkpoints_outlive_it_and_a_restart(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once(nats_retention="1s")

    async def is_empty():
        return not await stored(broker.url)

    await until(is_empty)
    broker.kill()
    broker.start()
    await once()
    assert await is_empty()


async def test_a_full_stream_refuses_loudly_and_nothing_is_lost(broker, bus, drop, start):
    put(drop, name_of(OLD_DAY), hours(3))
    daemon = start("--drop", drop, "--nats", broker.url, nats_max_bytes=1_000_000)
    failure = await until(lambda: daemon.events("commit_failed"))
    assert "full" in failure[0]["cause"]
    config = (await bus.api("STREAM.INFO.DSTEC"))["config"]
    await bus.api("STREAM.UPDATE.DSTEC", config | {"max_bytes": -1})
    (taken,) = await until(lambda: daemon.events("file_taken"))
    assert taken["published"]["records"] == len(rows_of(hours(3)))
    assert folded(await stored(broker.url)) == rows_of(hours(3))


async def test_a_stream_that_would_lose_checkpoints_is_refused(bus, once):
    config = (await bus.api("STREAM.INFO.DSTEC"))["config"]
    await bus.api("STREAM.UPDATE.DSTEC", config | {"max_age": 10**15})
    assert "max_age = 0" in (await once(expect=2)).stderr


async def test_a_server_without_atomic_batches_is_refused(tmp_path, drop):
    old = require("/usr/sbin/nats-server")
    version = await asyncio.to_thread(subprocess.check_output, [old, "-v"], text=True)
    if int(version.split(".")[1]) >= 12:
        pytest.skip("the system's nats-server is not an old one")
    with Broker(tmp_path / "old", sync=None, binary=old) as broker:
        result = await run(tmp_path, "run", "--once", "--nats", broker.url)
    assert result.returncode == 2
    assert "2.12.8 or later" in result.stderr


async def test_a_size_limit_is_never_lowered_into_the_data(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    assert "leaves no room" in (await once(expect=2, nats_max_bytes=5000)).stderr
    assert folded(await stored(broker.url)) == rows_of(EXAMPLE)
