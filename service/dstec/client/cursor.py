"""Keeps a subscriber's position, and its bookmark on the broker if it has one."""

import asyncio
import contextlib
import json
import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from dstec.bus.connection import NO_CONSUMER, NO_STREAM, NS, Bus, JetStreamError, Position, cause_of
from dstec.bus.reader import create_consumer
from dstec.bus.subjects import STREAM
from dstec.client.selection import Selection
from dstec.errors import BrokerError, MissingDataWarning, SubscriptionWarning

_SHORTEST_LIFE_S = 30 * 86_400
_RETENTIONS_IN_A_LIFE = 4
_LONGEST_LIFE_S = 200 * 365 * 86_400  # The broker counts nanoseconds in 63 bits.

Filters = dict[str, list[str]]


class SavedPosition(NamedTuple):
    """How far a subscriber has got: the last message that it handled."""

    handled: Position
    upcoming: int = 0  # The sequence of the first message that was waiting, if one is known.
    filters: Filters | None = None  # As loaded from a bookmark. An earlier release saved none.


async def retention_s(bus: Bus) -> float:
    """The retention in force: that of the newest messages, or of the settings. 0 is for ever."""
    for kind in ("file", "alert"):
        if newest := await bus.get(last_by_subj=f"dstec.{kind}.>"):
            return newest.ttl_s if newest.ttl_s < math.inf else 0
    return bus.settings.retention


def lifetime_s(retention: float) -> float:
    """How long an unused bookmark is kept. 0 is for ever."""
    longer = max(_SHORTEST_LIFE_S, _RETENTIONS_IN_A_LIFE * retention)
    return min(longer, _LONGEST_LIFE_S) if retention else 0


class Bookmark:
    """A durable subscriber's position, kept on the broker.

    It is the metadata of a consumer that delivers nothing, so a read-only account can keep one.
    A consumer's own acknowledgements would redeliver out of order after a crash.
    """

    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ValueError(f"durable must be 1 to 64 letters, digits, - or _, not {name!r}")
        self.name = name
        self.consumer = f"dstec-bookmark-{name}"

    async def load(self, bus: Bus) -> SavedPosition | None:
        """The saved position, or None if the name is new or has expired."""
        try:
            info = await bus.api(f"CONSUMER.INFO.{STREAM}.{self.consumer}")
        except JetStreamError as error:
            if error.code == NO_CONSUMER:
                return None
            raise
        kept = info["config"]["metadata"]  # Release 1.0.0 keeps only the first of these.
        position = Position(int(kept["dstec.position"]), int(kept.get("dstec.stored_ns", 0)))
        filters = json.loads(kept.get("dstec.filters", "null"))
        return SavedPosition(position, int(kept.get("dstec.upcoming", 0)), filters)

    async def save(self, bus: Bus, mark: SavedPosition, life_s: float) -> None:
        """Store a position. The broker deletes it if it is not saved again within `life_s`."""
        config = {
            "durable_name": self.consumer,
            "filter_subject": "dstec.bookmark",
            "ack_policy": "explicit",
            "inactive_threshold": round(life_s * NS),
            "metadata": {
                "dstec.position": str(mark.handled.sequence),
                "dstec.stored_ns": str(mark.handled.stored_ns),
                "dstec.upcoming": str(mark.upcoming),
                "dstec.filters": json.dumps(mark.filters),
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
WARN_AFTER_S = 30  # A broker's restart or an election is over sooner.


class Cursor:
    """A subscriber's position in memory, which it saves to the bookmark if there is one."""

    def __init__(
        self, bookmark: Bookmark | None, selection: Selection, on_warning: Callable[[Warning], None]
    ) -> None:
        self.bookmark = bookmark
        self.mark: SavedPosition | None = None  # None until a start from a time has a message.
        # Nothing is saved while a warning of a changed filter waits. If the program makes that
        # warning an error, its next run must meet it again.
        self.held = False
        self.passed = Position(0)  # Nothing between the mark and this was for the subscriber.
        self._selection = selection
        self._on_warning = on_warning
        self._saved: SavedPosition | None = None
        self._life_s: float | None = None
        self._failing_since: float | None = None
        self._warned = False
        self._saving = asyncio.Lock()

    @property
    def unsaved(self) -> bool:
        return bool(self.bookmark) and not self.held and self._current() != self._saved

    async def resume(self, bus: Bus) -> SavedPosition | None:
        """Load the bookmark's position, and warn if it has passed what this filter selects."""
        if not (self.bookmark and (saved := await self.bookmark.load(bus))):
            return None
        filters = self._selection.filters()
        if await self._may_skip(bus, saved):
            text = (
                f"the durable name {self.bookmark.name!r} was last used with "
                f"{_spelt(saved.filters)}, and now with {_spelt(filters)}. What only the new "
                "filter selects is skipped up to the saved position: give each filter its own "
                'name, and read again with start="all"'
            )
            self.held = True
            self._on_warning(MissingDataWarning(text))
        elif saved.filters in (filters, None):
            return saved
        return SavedPosition(saved.handled)  # What was waiting was for the other filter.

    async def keep(self, bus: Bus, is_idle: Callable[[], bool]) -> None:
        """Save the position for ever, and renew the bookmark so that it does not expire."""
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
        """Save the position if it has moved. A failure that lasts gives one warning."""
        async with self._saving:
            if not (self.bookmark and self.unsaved and (mark := self._current())):
                return
            try:
                if self._life_s is None:
                    self._life_s = lifetime_s(await retention_s(bus))
                upcoming = mark.upcoming or await self._first_after(bus, mark.handled)
                saved = SavedPosition(mark.handled, upcoming, self._selection.filters())
                await self.bookmark.save(bus, saved, self._life_s)
            except BrokerError as error:
                if isinstance(error, JetStreamError) and error.code == NO_STREAM:
                    return  # The daemon has yet to start, so there is nothing to lose.
                self._failing_since = self._failing_since or time.monotonic()
                lasting = time.monotonic() - self._failing_since > WARN_AFTER_S
                if last_chance or lasting or cause_of(error) == "consumer_limit":
                    self.warn_unsaved(error)
            else:
                self._saved, self._failing_since, self._warned = mark, None, False

    async def pass_others_messages(self, bus: Bus) -> None:
        """Move to the stream's end if no message on the way matches the filter.

        Otherwise a rare filter would look like a long absence.
        """
        if mark := self._current():
            with contextlib.suppress(BrokerError):
                end = await bus.last_position()
                if not await self._first_after(bus, mark.handled):
                    self.passed = end

    def warn_unsaved(self, cause: object) -> None:
        if self.bookmark and not self._warned:
            self._warned = True
            self._on_warning(
                SubscriptionWarning(
                    f"the position of {self.bookmark.name!r} cannot be saved, so its next start "
                    f"will not resume from here: {cause}"
                )
            )

    async def _may_skip(self, bus: Bus, saved: SavedPosition) -> bool:
        """Whether this filter may select messages that the bookmark's own filter passed over.

        A bookmark that names no filter had another if this one leaves out the message that was
        last handled, or the one that was waiting. A position on a state shows nothing.
        """
        if saved.filters is not None:
            try:
                return not Selection(**saved.filters).covers(self._selection)
            except (TypeError, ValueError):  # A later release saved it.
                return True
        for sequence in filter(None, (saved.handled.sequence, saved.upcoming)):
            message = await bus.get(seq=sequence)
            is_public = message and not message.subject.startswith("dstec.state.")
            if is_public and await self._first_after(bus, Position(sequence - 1)) != sequence:
                return True
        return False

    async def _first_after(self, bus: Bus, position: Position) -> int:
        """The sequence of the subscriber's next message, or 0 if there is none yet."""
        after, subjects = position.sequence + 1, self._selection.subjects()
        found = [await bus.get(seq=after, next_by_subj=each) for each in subjects]
        return min((each.sequence for each in found if each), default=0)

    def _current(self) -> SavedPosition | None:
        mark = self.mark
        if mark and mark.handled.sequence < self.passed.sequence:
            return SavedPosition(self.passed, mark.upcoming)
        return mark


def _spelt(filters: Filters | None) -> str:
    """Filters in words, such as "satellite=H2C,JA3"."""
    if filters is None:
        return "another filter"
    return " ".join(f"{name}={','.join(values)}" for name, values in filters.items()) or "no filter"
