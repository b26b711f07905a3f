"""Keeps a subscriber's position, and its bookmark on the broker if it has one."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from dstec.bus.connection import NO_CONSUMER, NO_STREAM, Bus, JetStreamError
from dstec.bus.reader import NS, ConsumerLimitError, Position, create_consumer, find
from dstec.bus.subjects import STREAM
from dstec.errors import BrokerError, SubscriptionWarning

_SHORTEST_LIFE_S = 30 * 86_400
_RETENTIONS_IN_A_LIFE = 4
_LONGEST_LIFE_S = 200 * 365 * 86_400  # The broker counts nanoseconds in 63 bits.


class SavedPosition(NamedTuple):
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

    async def load(self, bus: Bus) -> SavedPosition | None:
        try:
            info = await bus.api(f"CONSUMER.INFO.{STREAM}.{self.consumer}")
        except JetStreamError as error:
            if error.code == NO_CONSUMER:
                return None
            raise
        kept = info["config"]["metadata"]  # Release 1.0.0 keeps only the first of these.
        position = Position(int(kept["dstec.position"]), int(kept.get("dstec.stored_ns", 0)))
        return SavedPosition(position, int(kept.get("dstec.upcoming", 0)))

    async def save(self, bus: Bus, mark: SavedPosition, life_s: float) -> None:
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


_SAVE_EVERY_S = 0.5
_PASS_EVERY_S = 300
_RENEW_EVERY_S = 3600
_TELL_AFTER_S = 30  # A broker's restart or an election is over sooner.


async def stream_end(bus: Bus) -> Position:
    last = await find(bus, last_by_subj="dstec.>")
    return last.position if last else Position(0)


class Cursor:
    def __init__(
        self, bookmark: Bookmark | None, subjects: list[str], notify: Callable[[Warning], None]
    ) -> None:
        self.bookmark = bookmark
        self.mark: SavedPosition | None = (
            None  # None until a subscription from a time has a message.
        )
        self.passed = Position(0)  # Nothing between the mark and this was for the subscriber.
        self._subjects = subjects
        self._notify = notify
        self._saved: SavedPosition | None = None
        self._life_s: float | None = None
        self._failing_since: float | None = None
        self._told = False
        self._saving = asyncio.Lock()

    @property
    def unsaved(self) -> bool:
        return bool(self.bookmark) and self._current() != self._saved

    async def keep(self, bus: Bus, is_idle: Callable[[], bool]) -> None:
        """For ever. Renewing keeps an idle subscriber's bookmark from expiring."""
        renewed, looked = time.monotonic(), float("-inf")
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            now = time.monotonic()
            if now - looked > _PASS_EVERY_S and is_idle():
                looked = now
                await self.pass_others_messages(bus)
            if now - renewed > _RENEW_EVERY_S:
                renewed, self._saved, self._life_s = now, None, None
            await self.save(bus)

    async def save(self, bus: Bus, last_chance: bool = False) -> None:
        """A failure that lasts, or that will not pass by itself, is told once."""
        async with self._saving:
            if not (self.bookmark and self.unsaved and (mark := self._current())):
                return
            try:
                if self._life_s is None:
                    self._life_s = lifetime_s(await retention_s(bus))
                upcoming = mark.upcoming or await self._first_after(bus, mark.handled)
                await self.bookmark.save(bus, SavedPosition(mark.handled, upcoming), self._life_s)
            except BrokerError as error:
                if isinstance(error, JetStreamError) and error.code == NO_STREAM:
                    return  # The daemon has yet to start, so there is nothing to lose.
                self._failing_since = self._failing_since or time.monotonic()
                lasting = time.monotonic() - self._failing_since > _TELL_AFTER_S
                if last_chance or lasting or isinstance(error, ConsumerLimitError):
                    self.tell_unsaved(error)
            else:
                self._saved, self._failing_since, self._told = mark, None, False

    async def pass_others_messages(self, bus: Bus) -> None:
        """Or a subscriber whose filter seldom matches would seem to have been away for long."""
        if mark := self._current():
            with contextlib.suppress(BrokerError):
                end = await stream_end(bus)
                if not await self._first_after(bus, mark.handled):
                    self.passed = end

    def tell_unsaved(self, cause: object) -> None:
        if self.bookmark and not self._told:
            self._told = True
            self._notify(
                SubscriptionWarning(
                    f"the position of {self.bookmark.name!r} cannot be saved, so its next start "
                    f"will not resume from here: {cause}"
                )
            )

    async def _first_after(self, bus: Bus, position: Position) -> int:
        """The sequence of the subscriber's next message, or 0 if there is none yet."""
        after = position.sequence + 1
        found = [await find(bus, seq=after, next_by_subj=each) for each in self._subjects]
        return min((each.position.sequence for each in found if each), default=0)

    def _current(self) -> SavedPosition | None:
        mark = self.mark
        if mark and mark.handled.sequence < self.passed.sequence:
            return SavedPosition(self.passed, mark.upcoming)
        return mark
