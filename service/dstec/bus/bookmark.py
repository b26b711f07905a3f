"""Where a durable subscriber has got to, kept on the broker.

It is the metadata of a consumer that delivers nothing, so a read-only account can keep one.
A consumer's own acknowledgements would redeliver out of order after a crash.
"""

import re

from dstec.bus.connection import NO_CONSUMER, Bus, JetStreamError
from dstec.bus.subjects import STREAM


class Bookmark:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ValueError(f"durable must be 1 to 64 letters, digits, - or _, not {name!r}")
        self.consumer = f"dstec-bookmark-{name}"

    async def load(self, bus: Bus) -> int | None:
        try:
            info = await bus.api(f"CONSUMER.INFO.{STREAM}.{self.consumer}")
        except JetStreamError as error:
            if error.code == NO_CONSUMER:
                return None
            raise
        return int(info["config"]["metadata"]["dstec.position"])

    async def save(self, bus: Bus, position: int) -> None:
        config = {
            "durable_name": self.consumer,
            "filter_subject": "dstec.bookmark",
            "ack_policy": "explicit",
            "metadata": {"dstec.position": str(position)},
        }
        request = {"stream_name": STREAM, "config": config}
        await bus.api(f"CONSUMER.CREATE.{STREAM}.{self.consumer}", request)
