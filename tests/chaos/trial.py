"""One trial: a new stream, two replicas, some faults, and the independent reader's verdict."""

import asyncio
import contextlib
import json
import random
import sys
from collections import Counter
from itertools import product

import msgspec

import dstec
from dstec.bus.connection import Bus
from dstec.config.broker import NatsSettings
from dstec.config.values import Period
from tests.chaos import unfenced
from tests.chaos.faults import Faults
from tests.chaos.producer import ROUTES, Producer
from tests.chaos.proxy import Proxy
from tests.support import audit
from tests.support.archive import ScriptedArchive
from tests.support.command import DSTEC, QUICK, Daemon
from tests.support.servers import Broker, cluster
from tests.support.waiting import until

SETTINGS = QUICK | {
    "nats_simulated": True,
    "nats_timeout": "2s",
    "remote_timeout": "1s",
    "remote_products": "NRT",
    "alerts_gap_after": "90m",
    "alerts_late_after": "9d",
}


async def trial(folder, seed, count, nodes, fenced=True):
    """The faults by kind, the number of messages, and what is wrong by kind."""
    chance, struck = random.Random(seed), Counter()
    (folder / "drop").mkdir(parents=True)
    async with contextlib.AsyncExitStack() as stack:
        brokers = cluster(folder) if nodes == 3 else [Broker(folder / "n0")]
        for broker in brokers:
            stack.enter_context(broker)
        url = ",".join(broker.url for broker in brokers)
        proxies = [await stack.enter_async_context(Proxy(broker.port)) for broker in brokers]
        archive = await stack.enter_async_context(ScriptedArchive())
        bus = Bus(NatsSettings(url=url, timeout=Period(1)))
        stack.push_async_callback(bus.close)
        flags = ["--drop", "drop", "--remote", archive.url, "--poll", 0.2]
        flags += ["--nats", ",".join(proxy.url for proxy in proxies)]
        command = DSTEC if fenced else [sys.executable, unfenced.__file__]
        replicas = [
            Daemon(folder, *flags, command=command, nats_replicas=nodes, **SETTINGS)
            for _ in range(2)
        ]
        for replica in replicas:
            stack.callback(replica.start().kill)
        for replica in replicas:
            await replica.ready()

        faults = Faults(replicas, brokers, proxies, archive, bus, chance)
        producer = Producer(folder / "drop", archive, random.Random(seed))
        heard = []
        subscription = await stack.enter_async_context(dstec.subscribe(url, start="all"))
        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(_listen(subscription, heard))
            producing = tasks.create_task(producer.run())
            kinds = [kind for _ in range(count) for kind in chance.sample(faults.kinds, 6)]
            for number, kind in enumerate(kinds[:count]):
                if number == count // 2:
                    await until(lambda: _gaps(heard) >= len(ROUTES), 120)
                    producer.has_hole = False
                await faults.while_committing()
                await kind()
                struck[kind.__name__] += 1
            producing.cancel()
            await asyncio.wait([producing])
            for satellite in ROUTES:
                await producer.write(satellite)
            expected = audit.rows_of(*producer.latest.values())
            messages = await _when_settled(url, heard, expected)
            listening.cancel()
        problems = _judge(messages, heard, expected)
        for replica in replicas:
            if replica.process.poll() is not None or "Traceback" in replica.log.read_text():
                problems["replica_crashed"] = 1
    return struck, len(messages), problems


async def _listen(subscription, heard):
    async for message in subscription:
        heard.append(json.loads(msgspec.json.encode(message)))


def _gaps(messages):
    return sum(each["kind"] == "data_gap" for each in audit.of_type(messages, "alert"))


async def _when_settled(url, heard, expected):
    """The stream when the subscriber has heard the last versions and nothing more comes."""
    sizes = []

    def is_settled():
        sizes.append(len(heard))
        quiet = sizes[-4:] == [len(heard)] * 4
        return quiet and (audit.breaches(heard) or not _judge(heard, heard, expected))

    with contextlib.suppress(AssertionError):  # The verdict will say what is missing.
        await until(is_settled, 90, 0.5)
    return await audit.stored(url)


def _judge(messages, heard, expected):
    found = {kind: len(cases) for kind, cases in audit.breaches(messages).items()}
    rows = audit.folded(messages)
    latest = {each["arc"]: each["type"] for each in messages if "revision" in each}
    alerts = Counter(
        (each["kind"], each["satellite"], each["state"])
        for each in audit.of_type(messages, "alert")
    )
    # A failing archive can serve the same broken bytes twice, and that is rightly a bad file.
    planned = Counter()
    for satellite, state in product(ROUTES, ("firing", "resolved")):
        planned["data_gap", satellite, state] = 1
        planned["bad_file", satellite, state] = alerts["bad_file", satellite, "firing"]
    found |= {
        "record_lost": len(expected - rows),
        "record_left_over": len(rows - expected),
        "arc_never_completed": sum(kind == "record" for kind in latest.values()),
        "alert_not_once": ((alerts - planned) + (planned - alerts)).total(),
        "subscriber_differs": int(heard[: len(messages)] != messages),
    }
    return {kind: count for kind, count in found.items() if count}
