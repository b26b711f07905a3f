"""Where a durable subscriber has got to, kept on the broker.

It is the metadata of a consumer that delivers nothing, so a read-only account can keep one.
A consumer's own acknowledgements would redeliver out of order after a crash.
"""

import re
from typing import NamedTuple

from dstec.bus.connection import NO_CONSUMER, Bus, JetStreamError
from dstec.bus.position import NS, Position, find
from dstec.bus.reader import create_consumer
from dstec.bus.subjects import STREAM

_SHORTEST_LIFE_S = 30 * 86_400
_RETENTIONS_IN_A_LIFE = 4
_LONGEST_LIFE_S = 200 * 365 * 86_400  # The broker counts nanoseconds in 63 bits.


class Mark(NamedTuple):
    handled: Position
    upcoming: int = 0  # The sequence of the first message that was waiting, if one is known.


async def retention_s(bus: Bus) -> float:
    """As the newest messages tell it, or else as the settings do. 0 is for ever."""
    for kind in ("file", "alert"):
        if newest := await find(bus, last_by_subj=f"dstec.{kind}.>"):
            ttl = re.search(r"Nats-TTL: (\d+)", newest.headers)
            return int(ttl[1]) if ttl else 0
    return bus.settings.retention


def lifetime_s(retention: float) -> float:
    """How long an unused bookmark is kept. 0 is for ever."""
    longer = max(_SHORTEST_LIFE_S, _RETENTIONS_IN_A_LIFE * retention)
    return min(longer, _LONGEST_LIFE_S) if retention else 0


class Bookmark:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ValueError(f"durable must be 1 to 64 letters, digits, - or _, not {name!r}")
        self.name = name
        self.consumer = f"dstec-bookmark-{name}"

    async def load(self, bus: Bus) -> Mark | None:
        try:
            info = await bus.api(f"CONSUMER.INFO.{STREAM}.{self.consumer}")
        except JetStreamError as error:
            if error.code == NO_CONSUMER:
                return None
            raise
        kept = info["config"]["metadata"]  # Release 1.0.0 keeps only the first of these.
        position = Position(int(kept["dstec.position"]), int(kept.get("dstec.stored_ns", 0)))
        return Mark(position, int(kept.get("dstec.upcoming", 0)))

    async def save(self, bus: Bus, mark: Mark, life_s: float) -> None:
        """The broker deletes it if it is not saved again within `life_s`."""
        config = {
            "durable_name": self.consumer,
            "filter_subject": "dstec.bookmark",
            "ack_policy": "explicit",
            "inactive_threshold": round(life_s * NS),
            "metadata": {
                "dstec.position": str(mark.handled.sequence),
                "dstec.stored_ns": str(mark.handled.stored_ns),
                "dstec.upcoming": str(mark.upcoming),
            },
        }
        await create_consumer(bus, self.consumer, config)
        # Only a pull counts as activity. This one is answered at once, with nothing.
        await bus.request(
            f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{self.consumer}", b'{"no_wait":true}'
        )
