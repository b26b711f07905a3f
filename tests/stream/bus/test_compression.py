"""Compression is off unless it is asked for, and turning it off is safe."""

import asyncio
import contextlib
import random
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from msgspec.structs import replace
from structlog.testing import capture_logs

from dstec.config import EmbeddedSettings, NatsSettings, Period, Settings
from dstec.errors import BrokerError
from dstec.stream.bus.access import open_bus, outlasting_election, prepare_to_read, prepare_to_write
from dstec.stream.bus.batch import AtomicBatch
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.reader import Reader
from dstec.stream.bus.store_files import decompress_block, decompress_store
from dstec.stream.bus.stream import ensure_stream, stream_info
from tests.support.command import environment
from tests.support.servers import Broker, cluster
from tests.support.waiting import until

CHANCE = random.Random(1)
# Text, long runs and noise, which between them use every instruction of S2.
PAYLOADS = [
    *(repr([CHANCE.randrange(999) for _ in range(900)]).encode() for _ in range(20)),
    *(b"ab" * size + CHANCE.randbytes(size // 99) for size in (9, 99, 999, 9999, 99_999)),
    *[CHANCE.randbytes(70_000)] * 3,
]
FILLING = [bytes(500_000)] * 17  # More than one block.


async def compression(bus):
    return (await bus.api("STREAM.INFO.DSTEC"))["config"]["compression"]


async def commit(bus, payloads):
    last = await bus.get(last_by_subj="dstec.state.test")
    batch = AtomicBatch(bus)
    batch.add("dstec.record.test", payloads)
    batch.close_with("dstec.state.test", b"{}")
    await batch.send(last.sequence if last else 0)


async def records(bus):
    return [each.payload async for each in Reader(bus, ["dstec.record.test"]).stored()]


def block(folder, number):
    return folder / f"jetstream/$G/streams/DSTEC/msgs/{number}.blk"


def compressed_blocks(folder):
    return [path.name for path in folder.rglob("*.blk") if path.read_bytes()[:3] == b"cmp"]


@contextlib.asynccontextmanager
async def embedded(folder, **nats):
    settings = Settings(nats=NatsSettings(**nats), embedded=EmbeddedSettings(str(folder), 0))
    async with open_bus(settings, "once") as bus:
        await prepare_to_write(bus, patient=False)
        yield bus


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A store whose first block is compressed, and whose second is not."""
    folder = tmp_path_factory.mktemp("compressed")

    async def write():
        with Broker(folder) as broker:
            bus = Bus(NatsSettings(url=broker.url, compress=True))
            await prepare_to_write(bus, patient=False)
            await commit(bus, PAYLOADS)
            await commit(bus, FILLING)
            await until(lambda: compressed_blocks(folder))
            await bus.close()

    asyncio.run(write())
    return folder


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


async def test_compression_is_off_unless_it_is_asked_for_and_then_its_risk_is_told(bus):
    assert await compression(bus) == "none"
    bus.settings = replace(bus.settings, compress=True)
    for _ in range(2):
        with capture_logs() as logs:
            await ensure_stream(bus)
        assert await compression(bus) == "s2"
        assert "compression_unsafe" in [each["event"] for each in logs]


async def test_an_outside_broker_is_asked_to_restart_until_it_has(store):
    with Broker(store) as broker:
        bus = Bus(NatsSettings(url=broker.url))
        for _ in range(2):
            with capture_logs() as logs:
                await prepare_to_write(bus, patient=False)
            assert (logs[-1]["event"], logs[-1]["log_level"]) == ("broker_restart_needed", "error")
        assert "restart each NATS server" in (await stream_info(bus)).restart_advice
        broker.stop()
        broker.start()
        await until(lambda: bus.connections == 2)
        assert not (await ensure_stream(bus)).restart_advice
        await commit(bus, FILLING)
        assert await records(bus) == PAYLOADS + FILLING * 2
        await bus.close()
    assert (block(store, 3).exists(), compressed_blocks(store)) == (True, ["1.blk"])


NEWEST = ("plain", "just begun", "empty", "compressed")


def crash_with(store, newest):
    """Leave the store as a crash does, with no index, and with that kind of block newest."""
    second = block(store, 2)
    second.with_name("index.db").unlink()
    if newest == "compressed":
        second.unlink()
    elif newest != "plain":
        second.write_bytes(second.read_bytes()[: 20 if newest == "just begun" else 0])


@pytest.mark.parametrize("newest", NEWEST)
async def test_an_embedded_store_survives_the_change_whichever_block_is_newest(store, newest):
    crash_with(store, newest)
    async with embedded(store) as bus:
        kept = await records(bus)
        assert (await compression(bus), (await stream_info(bus)).restart_advice) == ("none", "")
        await commit(bus, [b"small enough for the old block"])
        await commit(bus, FILLING)
    assert not compressed_blocks(store)
    block(store, 1).with_name("index.db").unlink()  # As after kill -9.
    async with embedded(store) as bus:
        assert await records(bus) == [*kept, b"small enough for the old block", *FILLING]
    assert kept == (PAYLOADS + FILLING)[: None if newest == "plain" else len(PAYLOADS) + 15]


@pytest.mark.parametrize("newest", NEWEST)
async def test_an_outside_store_survives_the_change_whichever_block_is_newest(store, newest):
    crash_with(store, newest)
    with Broker(store) as broker:
        bus = Bus(NatsSettings(url=broker.url))
        await prepare_to_write(bus, patient=False)
        kept = await records(bus)
        for end in (broker.stop, broker.kill):
            end()
            broker.start()
            assert await records(bus) == kept
        if newest == "plain":  # Otherwise NATS appends to the compressed block: docs/upgrading.md.
            await commit(bus, [b"more"])
            broker.kill()
            broker.start()
            assert await records(bus) == [*kept, b"more"]
        await bus.close()
    assert kept[: len(PAYLOADS)] == PAYLOADS


async def test_a_writer_gives_up_on_a_store_that_a_power_cut_has_made_unreadable(store):
    crash_with(store, "compressed")
    with Broker(store) as broker:
        bus = Bus(NatsSettings(url=broker.url))
        await prepare_to_write(bus, patient=False)
        await commit(bus, [b"appended to the compressed block"])
        broker.stop()  # Until then the broker may answer from its cache.
        broker.start()
        await until(lambda: bus.connections == 2)
        with pytest.raises(BrokerError, match="cannot read the messages that it has stored"):
            await prepare_to_write(bus, patient=False)
        await bus.close()


async def test_a_block_that_was_damaged_while_compressed_does_not_cost_the_stream(store):
    data = block(store, 1).read_bytes()
    block(store, 1).write_bytes(data[:-40] + b"\xff" * 40)
    async with embedded(store) as bus:
        kept = await records(bus)
    assert (kept[: len(PAYLOADS)], kept[-1]) == (PAYLOADS, FILLING[-1])


@pytest.mark.parametrize("crashed", [False, True])
async def test_nor_does_it_if_the_first_command_only_reads(store, crashed):
    data = bytearray(block(store, 1).read_bytes())
    data[-60] ^= 1
    block(store, 1).write_bytes(data)
    if crashed:
        crash_with(store, "plain")
    async with open_bus(Settings(embedded=EmbeddedSettings(str(store), 0)), "reader") as bus:
        await prepare_to_read(bus)
        kept = await records(bus)
    assert (kept[: len(PAYLOADS)], kept[-1]) == (PAYLOADS, FILLING[-1])


def test_a_reader_keeps_the_decompression_out_of_its_table(store):
    variables = environment(store.parent, embedded_data_dir=store, embedded_port=0)
    command = [sys.executable, "-m", "dstec", "export"]
    done = subprocess.run(command, env=variables, cwd=store.parent, capture_output=True, text=True)
    assert ("store_decompressing" in done.stderr, len(done.stdout.splitlines())) == (True, 1)


def test_messages_that_were_appended_to_a_compressed_block_are_kept(original):
    data = block(original, 1).read_bytes()
    assert decompress_block(data + b"appended") == decompress_block(data) + b"appended"


def test_with_little_room_only_the_newest_block_is_decompressed(store, monkeypatch):
    shutil.copy(block(store, 1), block(store, 10))
    shutil.copy(block(store, 1), block(store, 9))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=30 * 2**20))
    with capture_logs() as logs:
        decompress_store(store)
    assert sorted(compressed_blocks(store)) == ["1.blk", "9.blk"]
    assert [each["event"] for each in logs] == ["store_still_compressed"]


async def test_an_embedded_store_stays_compressed_if_that_is_asked_for(store):
    async with embedded(store, compress=True) as bus:
        assert (await compression(bus), compressed_blocks(store)) == ("s2", ["1.blk"])


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [(3,), (1, 3)])
async def test_a_replicated_stream_is_not_compressed(tmp_path, replicas):
    with contextlib.ExitStack() as stack:
        url = ",".join(stack.enter_context(each).url for each in cluster(tmp_path))
        for count in replicas:
            bus = Bus(NatsSettings(url=url, replicas=count, compress=True, timeout=Period(2)))
            await prepare_to_write(bus, patient=True)
            found = await outlasting_election(lambda bus=bus: compression(bus))
            await bus.close()
            assert found == ("s2" if count == 1 else "none")
