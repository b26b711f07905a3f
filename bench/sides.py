"""Each way of getting a folder of files into the stream. One runs in each process.

Every side imports and connects first. Its clock runs from before it opens the first gzip file
until the broker has acknowledged the last message.
"""

import asyncio
import gzip
import json
import re
import socket
import sys
import time
from pathlib import Path

from dstec.config import DropSettings, LogSettings, NatsSettings, Settings
from dstec.daemon.ingest.pipeline import Pipeline, policy_of
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.drop import DropFolder
from dstec.formats.arcs.comparison import Arrival
from dstec.formats.arcs.transition import Transition
from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.parsing.parser import parse
from dstec.logs import configure_logs
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from dstec.stream.state.subjects import checkpoint_subject
from dstec.stream.state.tables import Commit

SUBJECT = "dstec-in.line"
IN_FLIGHT = 1000
POLICY = policy_of(Settings(nats=NatsSettings(simulated=True)), once=True, force=False)


async def ours(bus, folder):
    pipeline = Pipeline(bus, POLICY, Metrics(), live_window_s=0)
    source = DropFolder(DropSettings(path=str(folder)), pipeline.take)
    began = time.perf_counter()
    await source.run_once()
    return time.perf_counter() - began


def commits_of(bus, content, checkpoint):
    """Those that take `checkpoint` to `content`, encoded and unsent."""
    for batch in Transition(content, checkpoint, Arrival("", None, time.time()), POLICY).batches():
        commit = Commit(bus)
        for run in batch.runs:
            commit.add(run)
        commit.close_with(checkpoint_subject(content.name), checkpoint)
        yield commit


async def raw(bus, folder):
    """Our own batches, encoded beforehand, with no fence, and four in flight."""
    batches = []
    for path in sorted(folder.iterdir()):
        content = parse(path.name, [path.read_bytes()])
        checkpoint = Checkpoint(FileStatus(content.name, 1))
        for commit in commits_of(bus, content, checkpoint):
            batch = commit.batch
            headers = (
                f"NATS/1.0\r\nNats-Batch-Id: {batch.id}\r\nNats-Batch-Commit: 1\r\n"
                f"Nats-Batch-Sequence: {len(batch.frames) + 1}\r\n\r\n"
            )
            last = f"HPUB {SUBJECT} ack {len(headers)} {len(headers)}\r\n{headers}\r\n"
            batches.append(b"".join(batch.frames) + last.encode())
    with socket.create_connection(("127.0.0.1", bus.client.connected_url.port)) as connection:
        connection.sendall(b'CONNECT {"verbose":false,"headers":true}\r\nSUB ack 1\r\n')
        replies = (line for line in connection.makefile("rb") if re.search(rb'"seq":', line))
        began = time.perf_counter()
        for number in range(len(batches) + 4):
            if number >= 4:
                assert "error" not in json.loads(next(replies))
            if number < len(batches):
                connection.sendall(batches[number])
        return time.perf_counter() - began


async def faststream(bus, folder):
    from faststream.nats import NatsBroker

    broker = NatsBroker(bus.settings.url, logger=None)
    await broker.connect()

    async def forward(lines):
        for line in lines:
            await broker.publish(line, SUBJECT, stream="DSTEC", timeout=60)

    began = time.perf_counter()
    for path in sorted(folder.iterdir()):
        lines = iter(gzip.decompress(path.read_bytes()).splitlines())
        await asyncio.gather(*(forward(lines) for _ in range(IN_FLIGHT // 4)))
    elapsed = time.perf_counter() - began
    await broker.stop()
    return elapsed


async def redpanda(bus, folder):
    import mq_bridge
    import mq_bridge_connect

    name = mq_bridge_connect.register()
    scanner = {"decompress": {"algorithm": "gzip", "into": {"lines": {}}}}
    source = {
        "input": {"file": {"paths": [f"{folder}/*"], "scanner": scanner}},
        "max_in_flight": 4 * IN_FLIGHT,
    }
    stream = {"urls": [bus.settings.url], "subject": SUBJECT, "max_in_flight": IN_FLIGHT}
    sink = {"output": {"nats_jetstream": stream}}
    route = mq_bridge.Route.from_config(
        {
            "input": {"custom": {"name": name, "config": {"yaml": json.dumps(source)}}},
            "output": {"custom": {"name": name, "config": {"yaml": json.dumps(sink)}}},
            "batch_size": IN_FLIGHT // 4,
            "concurrency": 4,
        },
        "forward",
    )
    lines = sum(gzip.decompress(path.read_bytes()).count(b"\n") for path in folder.iterdir())

    async def count():
        return (await bus.api("STREAM.INFO.DSTEC"))["state"]["last_seq"]

    route.start()
    while not await count():  # It connects in here, so its clock starts at its first message.
        await asyncio.sleep(0.002)
    began = time.perf_counter()
    while await count() < lines:
        await asyncio.sleep(0.02)
    elapsed = time.perf_counter() - began
    route.stop()
    return elapsed


async def main(side, url, folder):
    configure_logs(LogSettings(level="error"))
    bus = Bus(NatsSettings(url=url, simulated=True))
    await prepare_to_write(bus, patient=False)
    seconds = await {each.__name__: each for each in (ours, raw, faststream, redpanda)}[side](
        bus, Path(folder)
    )
    stored = (await bus.api("STREAM.INFO.DSTEC"))["state"]["messages"]
    await bus.close()
    print(json.dumps({"seconds": seconds, "stored": stored}))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
