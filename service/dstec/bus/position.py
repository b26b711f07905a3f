"""A reader's place in the stream, and what is left of it if the stream has gone back.

A broker that loses its newest messages gives their sequences to the next ones. So a place is a
sequence together with the time at which the broker stored that message.
"""

import base64
import re
from datetime import UTC, datetime
from typing import NamedTuple

from dstec.bus.connection import NO_MESSAGE, Bus, JetStreamError, Stored
from dstec.bus.subjects import STREAM

NS = 10**9


class Position(NamedTuple):
    sequence: int
    stored_ns: int = 0  # Unix time on the broker's clock, or 0 if it is not known.


class Delivered(Stored, frozen=True, gc=False):
    stored_ns: int


class Found(NamedTuple):
    position: Position
    headers: str


async def find(bus: Bus, **query: object) -> Found | None:
    """As Bus.get, for a message's place and headers instead of its payload."""
    try:
        message = (await bus.api(f"STREAM.MSG.GET.{STREAM}", query))["message"]
    except JetStreamError as error:
        if error.code == NO_MESSAGE:
            return None
        raise
    whole, fraction = re.findall(r"^(.{19})\.?(\d*)", message["time"])[0]
    seconds = int(datetime.fromisoformat(whole).replace(tzinfo=UTC).timestamp())
    position = Position(message["seq"], seconds * NS + int(fraction.ljust(9, "0")))
    return Found(position, base64.b64decode(message.get("hdrs", "")).decode(errors="replace"))


async def surviving(bus: Bus, position: Position, last_sequence: int) -> Position:
    """`position`, or else the place after which the stream holds only what was stored later."""
    end = last_sequence
    if position.stored_ns:
        same = await find(bus, seq=position.sequence) if position.sequence <= end else None
        if same and same.position == position:
            return position
        seconds, fraction = divmod(position.stored_ns + 1, NS)
        after = f"{datetime.fromtimestamp(seconds, UTC):%FT%T}.{fraction:09d}Z"
        if later := await find(bus, start_time=after, next_by_subj="dstec.>"):
            end = later.position.sequence - 1
    return position if position.sequence <= end else Position(end, position.stored_ns)
