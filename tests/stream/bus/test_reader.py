import asyncio
import contextlib
import shutil

import pytest

from dstec.errors import BrokerError
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.reader import Reader

SUBJECTS = ["dstec.a.*", "dstec.b.*"]


async def publish(bus, *names):
    for name in names:
        await bus.request(f"dstec-in.{name[0]}.x", name.encode())


async def payloads(reader, through=None):
    return [each.payload.decode() async for each in reader.stored(through)]


class Lagging(Bus):
    """Its first consumers see nothing of dstec.b, as on a follower that has yet to get it."""

    lagging = 0

    async def api(self, path, body=None):
        if path.startswith("CONSUMER.CREATE") and self.lagging:
            self.lagging -= 1
            body["config"]["filter_subjects"] = SUBJECTS[:1]
        return await super().api(path, body)


@pytest.fixture
async def lagging(bus):
    other = Lagging(bus.settings)
    yield other
    await other.close()


@pytest.mark.parametrize("names", [["b1"], ["a1", "a2", "b3"]])
@pytest.mark.parametrize("through", [None, 3])
async def test_a_read_ends_only_where_the_leader_says(bus, lagging, names, through):
    await publish(bus, *names, "c4")
    lagging.lagging = 2
    assert await payloads(Reader(lagging, SUBJECTS), through) == names


async def test_a_follower_that_stays_behind_is_an_error(bus, lagging):
    await publish(bus, "b1")
    lagging.lagging = 1000
    with pytest.raises(BrokerError, match="catching up"):
        await anext(Reader(lagging, SUBJECTS).stored_pages(patience_s=0.3))


@pytest.mark.parametrize(("through", "count"), [(0, 0), (1, 1), (2, 2), (3, 2), (4, 3), (9, 3)])
async def test_a_bounded_read_stops_at_its_bound(bus, through, count):
    await publish(bus, "a1", "b2", "c3", "a4")
    assert await payloads(Reader(bus, SUBJECTS), through) == ["a1", "b2", "a4"][:count]


@pytest.mark.parametrize("later", [["a5"], ["a5", "a6", "a7", "a8"]])
async def test_a_stream_that_went_back_is_read_from_where_it_differs(tmp_path, broker, bus, later):
    store, copy, lost = tmp_path / "broker/jetstream", tmp_path / "copy", []

    async def restart(change):
        broker.stop()
        change()
        broker.start()
        async with asyncio.timeout(20):
            while True:
                with contextlib.suppress(BrokerError):
                    return await bus.get(seq=1)
                await asyncio.sleep(0.05)

    class Watcher:
        async def resuming(self, position, went_back):
            lost.extend([position.sequence] * went_back)

        def failing(self, error, for_s):
            pass

    await publish(bus, "a1")
    await restart(lambda: shutil.copytree(store, copy))
    await publish(bus, "a2", "a3", "a4")
    reader = Reader(bus, SUBJECTS, watcher=Watcher())
    assert len(await payloads(reader)) == 4
    await restart(lambda: (shutil.rmtree(store), copy.rename(store)))
    await publish(bus, *later)
    assert await payloads(reader) == later
    assert await payloads(reader) == []
    assert lost == [1]
