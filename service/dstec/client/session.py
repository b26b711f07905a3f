"""A subscriber's connection and reader, and its position, which a bookmark keeps on the broker."""

import asyncio
import contextlib
import json
import math
import re
import time
import warnings
from collections import deque
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

from msgspec.structs import replace

from dstec.client.selection import Selection
from dstec.config import NatsSettings, Settings
from dstec.errors import BrokerError, DstecError, MissingDataWarning, SubscriptionWarning
from dstec.formats.checkpoint import DELIVERIES_KEPT, FileStatus
from dstec.formats.parsing.names import FileName
from dstec.formats.state import load_state
from dstec.stream.bus.access import CONNECT_S, NO_BROKER, outlasting_election, prepare_to_read
from dstec.stream.bus.connection import (
    NO_CONSUMER,
    NO_STREAM,
    NS,
    Bus,
    JetStreamError,
    Position,
    Stored,
    outage_code_of,
)
from dstec.stream.bus.embedded import find_server
from dstec.stream.bus.reader import Reader, create_consumer
from dstec.stream.bus.subjects import STREAM
from dstec.stream.state.stored_file import file_state, horizon_of, read_file
from dstec.stream.state.subjects import ALL_STATUSES

_SHORTEST_LIFE_S = 30 * 86_400
_RETENTIONS_IN_A_LIFE = 4
_LONGEST_LIFE_S = 200 * 365 * 86_400  # The broker counts nanoseconds in 63 bits.
_SAVE_EVERY_S = 0.5
_PASS_EVERY_S = 300
_RENEW_EVERY_S = 3600
_WARN_AFTER_S = 30  # A broker's restart or an election is over sooner.
_OF_FILES = ("dstec.record.", "dstec.arc.", "dstec.retraction.", "dstec.file.")

Filters = dict[str, list[str]]
Start = Literal["now", "all"] | datetime

# Keeps the tasks from being collected, and lets a session wait for its bookmark's last holder.
_running: dict[asyncio.Task[None], "Session"] = {}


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
                lasting = time.monotonic() - self._failing_since > _WARN_AFTER_S
                if last_chance or lasting or outage_code_of(error) == "consumer_limit":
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


def running_broker(settings: Settings) -> NatsSettings:
    """The broker that is named, or else a daemon's on this machine. It never starts one."""
    if settings.nats.url:
        return settings.nats
    if not (running := find_server(Path(settings.embedded.data_dir))):
        raise DstecError(NO_BROKER)
    return replace(settings.nats, url=running.url)


class Session:
    """Reads ahead for one subscription, and keeps its cursor, in a task of its own.

    A task and not a generator, since only a task can still clean up when asyncio.run is ending.
    Another thread may take `messages` and `warnings`, and call `mark_handled` and `warnings_given`.
    """

    def __init__(
        self,
        settings: NatsSettings,
        selection: Selection,
        start: Start,
        bookmark: Bookmark | None,
        follow: bool,
    ) -> None:
        self.messages: deque[Stored] = deque()
        self.warnings: deque[Warning] = deque()
        self._bus = Bus(settings)
        self._selection = selection
        self._start = start
        self._follow = follow
        self._cursor = Cursor(bookmark, selection, self._warn)
        self._task: asyncio.Task[None] | None = None
        self._opened = self._has_read = self._at_end = False
        self._warned_of_failure = self._abandoned = False
        self._resumed: SavedPosition | None = None
        self._checked: Position | None = None
        self._page: list[Stored] = []  # Read ahead of `messages`.
        self._changed, self._room = asyncio.Event(), asyncio.Event()

    def mark_handled(self, message: Stored) -> None:
        """Move the position past a message."""
        waiting = self.messages or self._page[:1]
        self._cursor.mark = SavedPosition(message.position, waiting[0].sequence if waiting else 0)

    def warnings_given(self) -> None:
        """Note that the subscriber has had every warning and goes on, so its position may move."""
        self._cursor.held = False

    async def open(self) -> None:
        """Start the task, and return once its starting position is fixed."""
        if self._task is None:
            self._task = asyncio.create_task(self._run())
            _running[self._task] = self
            self._task.add_done_callback(_running.pop)
            self._task.add_done_callback(lambda _: self._changed.set())
        while not self._opened:
            await self._wait(self._task)

    async def fill(self) -> None:
        """Wait for messages or warnings. Raises what ended the session, or StopAsyncIteration."""
        await self.open()
        while self._task and not (self._page or self.warnings):
            if self._at_end:
                await self._cursor.pass_others_messages(self._bus)
                await self.close()
            if not self.warnings:
                await self._wait(self._task)
        self.messages += self._page
        self._page = []
        self._room.set()

    async def save(self) -> None:
        await self._cursor.save(self._bus)

    def stop(self, abandoned: bool = False) -> None:
        """Cancel the task. If `abandoned`, it issues the warnings that nobody is left to take."""
        self._abandoned = abandoned
        self._page = []
        self.messages.clear()
        if self._task and not self._task.cancelling() and not self._task.get_loop().is_closed():
            self._task.cancel()

    async def close(self) -> None:
        self.stop()
        if self._task:
            await asyncio.wait([self._task])

    async def resuming(self, position: Position, went_back: bool) -> None:
        """Warn if the stream went back, or if messages expired while the subscriber was away."""
        if went_back:
            self._cursor.passed = Position(0)
            self._warn(
                SubscriptionWarning(
                    f"the stream at {self._bus.label} has lost its newest messages. Reading goes "
                    f"on after sequence {position.sequence}, so some may come again"
                )
            )
        if (self._has_read or self._resumed) and position != self._checked and not went_back:
            latest = max(position, self._cursor.passed)
            mark = SavedPosition(latest) if self._has_read or not self._resumed else self._resumed
            if missed := await missed_since(self._bus, self._selection, mark):
                self._warn(MissingDataWarning(missed))
        self._checked = position

    def failing(self, error: BrokerError, for_s: float) -> None:
        """Warn once of a failure that lasts. No room for a consumer at the start is fatal."""
        at_limit = outage_code_of(error) == "consumer_limit"
        if at_limit and not self._has_read:
            raise error
        if (at_limit or for_s > _WARN_AFTER_S) and not self._warned_of_failure:
            self._warned_of_failure = True
            self._warn(SubscriptionWarning(f"no messages can be read, for now: {error}"))

    def _warn(self, warning: Warning) -> None:
        self.warnings.append(warning)
        self._changed.set()

    async def _wait(self, task: asyncio.Task[None]) -> None:
        """Wait for any change, or raise what ended the task."""
        if task.done():
            raise (None if task.cancelled() else task.exception()) or StopAsyncIteration
        await self._changed.wait()
        self._changed.clear()

    async def _run(self) -> None:
        """Connect and read pages, one ahead of the subscriber. At the end, save the position."""
        bus, keeping = self._bus, None
        try:
            await bus.connect(CONNECT_S)
            through = None if self._follow else (await prepare_to_read(bus)).last_sequence
            reader = await outlasting_election(self._reader)
            await self.save()
            keeping = asyncio.create_task(self._cursor.keep(bus, lambda: reader.caught_up))
            self._opened = True
            self._changed.set()
            pages = reader.follow() if through is None else reader.stored_pages(through)
            async with contextlib.aclosing(pages):
                async for page in pages:
                    self._has_read, self._warned_of_failure = True, False
                    while page and self._page:
                        await self._room.wait()
                        self._room.clear()
                    self._page += page
                    self._changed.set()
            self._at_end = True
            self._changed.set()
            await keeping  # The messages that were read ahead have yet to be handled.
        finally:
            if keeping:
                keeping.cancel()
            # An ending asyncio.run cancels once more, and takes the connection's tasks with it.
            for _ in range(2):
                with contextlib.suppress(asyncio.CancelledError):
                    await bus.close()
                    await self._save_on_new_connection()
                    break
            while self._abandoned and self.warnings:
                warnings.warn(self.warnings.popleft(), stacklevel=1)

    async def _reader(self) -> Reader:
        """A reader that starts at the bookmark, or else at `start`."""
        bus, start = self._bus, self._start
        subjects = self._selection.subjects()
        await self._wait_for_last_holder()
        try:
            end = await bus.last_position()
            self._resumed = await self._cursor.resume(bus)
        except JetStreamError as error:
            if error.code != NO_STREAM:
                raise
            end = Position(0)  # The daemon has yet to start, so all that it publishes is new.
        if self._resumed is None and isinstance(start, datetime):
            return Reader(bus, subjects, since=start, watcher=self)
        self._cursor.mark = self._resumed or SavedPosition(end if start == "now" else Position(0))
        after, after_ns = self._cursor.mark.handled
        return Reader(bus, subjects, after, after_ns=after_ns, watcher=self)

    async def _wait_for_last_holder(self) -> None:
        """Let any earlier user of this bookmark in this program save its position."""
        own, loop = self._cursor.bookmark, asyncio.get_running_loop()
        for task, other in list(_running.items()):
            theirs = other._cursor.bookmark
            if own and theirs and own.name == theirs.name and task.get_loop() is loop:
                await (asyncio.wait([task], timeout=3) if task.cancelling() else other.save())

    async def _save_on_new_connection(self) -> None:
        """Save the last position. The session's own connection may have lost its tasks."""
        if self._cursor.unsaved:
            bus = Bus(self._bus.settings)
            try:
                async with asyncio.timeout(2):
                    await bus.connect()
                    await self._cursor.save(bus, last_chance=True)
            except (BrokerError, TimeoutError):
                self._cursor.warn_unsaved(f"no answer from NATS at {bus.label}")
            finally:
                await bus.close()


async def missed_since(bus: Bus, selection: Selection, mark: SavedPosition) -> str | None:
    """A sentence on the messages that are gone before the subscriber got them, if any are.

    `read_file` says whether a file is whole. If it is not, the times in its status say whether the
    missing messages came after the subscriber's position.
    """
    position, retention = mark.handled, await retention_s(bus)
    if position.sequence and not position.stored_ns:
        same = await bus.get(seq=position.sequence)
        position = same.position if same else position
    gone = "messages have passed nats.retention and expired before this subscription got them"
    if not any(subject.startswith(_OF_FILES) for subject in selection.subjects()):
        horizon_s = time.time() - retention if retention else 0
        too_long = 0 < position.stored_ns / NS < horizon_s
        if await _has_gone(bus, mark.upcoming or too_long * (position.sequence + 1)):
            return f"{gone}, or may have: `dstec status` shows the alerts that are firing now"
        return None
    if names := await _expired_files(bus, selection, position):
        days = f"--from {min(names).day} --to {max(names).day}"
        return f"{gone}: `dstec backfill {days}` publishes them again"
    if await _has_gone(bus, mark.upcoming):
        return f"{gone}: `dstec backfill` for the days since it last ran publishes them again"
    return None


async def _has_gone(bus: Bus, sequence: int) -> bool:
    """Whether the stream has used a sequence and no longer holds it."""
    later = await bus.get(seq=sequence, next_by_subj="dstec.>") if sequence else None
    return later is not None and later.sequence != sequence


async def _expired_files(bus: Bus, selection: Selection, position: Position) -> list[FileName]:
    """The selected files that have published records since a position, which have now expired."""
    if not await bus.get(seq=position.sequence + 1, next_by_subj=ALL_STATUSES):
        return []
    horizon, old = await horizon_of(bus), []
    async for stored in Reader(bus, [ALL_STATUSES], position.sequence).stored():
        status = load_state(stored.payload, FileStatus)
        selected = status.arrived and selection.admits_file(status.name)
        if selected and horizon.has_reached(status, stored.sequence):
            old.append(status.name)
    return [name for name in old if await _lacks_records_after(bus, name, position)]


async def _lacks_records_after(bus: Bus, name: FileName, position: Position) -> bool:
    """Whether some of a file's records are gone that were published after a position."""
    state, stored_s = await file_state(bus, name), list[float]()

    def note_first(stored: Stored) -> None:
        if stored.sequence > position.sequence and not stored_s:
            stored_s.append(stored.stored_ns / NS)

    if (await read_file(bus, state, ["record"], on_message=note_first)).condition == "whole":
        return False
    if state.status.first_sequence > position.sequence:
        return True
    # The subscriber has had part of the file, and that may be all that is gone.
    seen_s = position.stored_ns / NS
    times = [each for each in _publication_times(state.status) if seen_s and each > seen_s]
    if not (times and stored_s):
        return bool(times)
    # One delivery ends before the next begins. A status keeps only the last few times.
    forgotten = len(state.status.deliveries) == DELIVERIES_KEPT <= len(times)
    return forgotten or (len(times) > 1 and times[1] <= stored_s[0])


def _publication_times(status: FileStatus) -> list[float]:
    """Some of the times at which the daemon began to publish records of the file, in order."""
    times = [each.at for each in status.deliveries] or [status.first_whole or 0]
    return sorted(set(filter(None, [*times, status.arrived])))
