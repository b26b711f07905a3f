"""The alerts that wait in the stream for one notifier.

All replicas share one durable consumer, with one alert in flight, so alerts go out once and in
order, and wait there while the notifier is down.
"""

import msgspec
from nats.aio.msg import Msg

from dstec.bus.connection import Bus
from dstec.bus.subjects import STREAM
from dstec.errors import BrokerError

_NS = 10**9

# The broker's permissions can keep subscribers from consumers only by their whole names.
# Those of 1.0.0 are kept, and none is named after an address, so that waiting alerts survive.
OUTBOXES = ("webhook", *(f"alertmanager-{number}" for number in range(1, 6)))


class Outbox:
    def __init__(self, bus: Bus, notifier: str, ack_wait_s: int) -> None:
        self._bus = bus
        self._consumer = f"dstec-{notifier}"
        self._ack_wait_s = ack_wait_s

    async def register(self) -> bool:
        """From now on the stream keeps alerts here. True if it has never kept any."""
        config = {
            "durable_name": self._consumer,
            "filter_subject": "dstec.alert.>",
            "deliver_policy": "new",
            "ack_policy": "explicit",
            "ack_wait": self._ack_wait_s * _NS,
            "max_ack_pending": 1,
            "inactive_threshold": 30 * 86_400 * _NS,
        }
        request = {"stream_name": STREAM, "config": config}
        info = await self._bus.api(f"CONSUMER.CREATE.{STREAM}.{self._consumer}", request)
        return not (info["delivered"]["consumer_seq"] or info["num_pending"])

    async def pull(self, wait_s: float) -> Msg | None:
        client = self._bus.client
        async with self._bus.deadline(wait_s + 5):
            inbox = await client.subscribe(client.new_inbox())
            try:
                pull = msgspec.json.encode({"batch": 1, "expires": int(wait_s * _NS)})
                subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{self._consumer}"
                await client.publish(subject, pull, inbox.subject)
                message = await inbox.next_msg(timeout=None)
            finally:
                await inbox.unsubscribe()
        if not message.reply and (message.headers or {}).get("Status") != "408":
            raise BrokerError("the notifier's consumer is not answering")
        return message if message.reply else None

    async def done(self, message: Msg) -> None:
        await self._bus.request(message.reply, b"")

    async def put_back(self, message: Msg, wait_s: float) -> None:
        async with self._bus.deadline():
            await message.nak(wait_s)
