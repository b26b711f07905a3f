"""Prints each arc, with nats-py alone. Run it again, and it goes on where it stopped."""

import asyncio
import json
import os

import nats
from nats.js.api import ConsumerConfig


async def main() -> None:
    client = await nats.connect(
        os.environ.get("NATS_URL", "nats://127.0.0.1:4222"),
        user=os.environ.get("NATS_USER"),
        password=os.environ.get("NATS_PASSWORD"),
    )
    consumer = await client.jetstream().pull_subscribe(
        "",
        durable="python-example",
        stream="DSTEC",  # It cannot be found by subject.
        config=ConsumerConfig(filter_subjects=["dstec.arc.NRT.>", "dstec.retraction.NRT.>"]),
    )
    while True:
        try:
            batch = await consumer.fetch(100, timeout=5)
        except TimeoutError:
            continue
        for delivered in batch:
            message = json.loads(delivered.data)
            what = message["start"] if message["type"] == "arc" else "retracted"
            print(message["arc"], message["revision"], what, flush=True)
            await delivered.ack()


asyncio.run(main())
