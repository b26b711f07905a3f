"""A subscriber's connection, reader and bookmark, in a task of their own.

A task and not a generator, since only a task can still clean up when asyncio.run is ending.
"""

import asyncio
import contextlib
from datetime import UTC, datetime
from typing import Literal

from dstec.bus.access import CONNECT_S, outlasting_election
from dstec.bus.bookmark import Bookmark
from dstec.bus.connection import NO_STREAM, Bus, JetStreamError, Stored
from dstec.bus.reader import Reader
from dstec.bus.stream import stream_info
from dstec.config.broker import NatsSettings
from dstec.errors import BrokerError

Start = Literal["now", "all"] | datetime

_SAVE_EVERY_S = 0.5
# Keeps the tasks from being collected, and lets a session wait for its bookmark's last holder.
_running: dict[asyncio.Task[None], Bookmark | None] = {}


class Session:
    def __init__(
        self, settings: NatsSettings, subjects: list[str], start: Start, bookmark: Bookmark | None
    ) -> None:
        self._settings = settings
        self._subjects = subjects
        self._start = start
        self._bookmark = bookmark
        self._task: asyncio.Task[None] | None = None
        self._opened = False
        self._page: list[Stored] = []
        self._changed, self._room = asyncio.Event(), asyncio.Event()
        self._handled: int | None = None
        self._saved: int | None = None

    def mark_handled(self, sequence: int) -> None:
        self._handled = sequence or self._handled

    async def open(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._run())
            _running[self._task] = self._bookmark
            self._task.add_done_callback(_running.pop)
            self._task.add_done_callback(lambda _: self._changed.set())
        while not self._opened:
            await self._wait(self._task)

    async def next_page(self) -> list[Stored]:
        """Raises what ended the session, or StopAsyncIteration if it was closed."""
        await self.open()
        while self._task and not self._page:
            await self._wait(self._task)
        page, self._page = self._page, []
        self._room.set()
        return page

    def stop(self) -> None:
        self._page = []
        if self._task and not self._task.cancelling() and not self._task.get_loop().is_closed():
            self._task.cancel()

    async def close(self) -> None:
        self.stop()
        if self._task:
            await asyncio.wait([self._task])

    async def _wait(self, task: asyncio.Task[None]) -> None:
        if task.done():
            raise (None if task.cancelled() else task.exception()) or StopAsyncIteration
        await self._changed.wait()
        self._changed.clear()

    async def _run(self) -> None:
        bus, keeper = Bus(self._settings), None
        try:
            await bus.connect(CONNECT_S)
            reader = await outlasting_election(lambda: self._reader(bus))
            await self._save(bus)
            keeper = asyncio.create_task(self._keep_saving(bus)) if self._bookmark else None
            self._opened = True
            self._changed.set()
            async with contextlib.aclosing(reader.follow()) as pages:
                async for page in pages:
                    while page and self._page:
                        await self._room.wait()
                        self._room.clear()
                    self._page += page
                    self._changed.set()
        finally:
            if keeper:
                keeper.cancel()
            # An ending asyncio.run cancels once more, and takes the connection's tasks with it.
            for _ in range(2):
                with contextlib.suppress(asyncio.CancelledError):
                    await bus.close()
                    await self._save_on_new_connection()
                    break

    async def _reader(self, bus: Bus) -> Reader:
        bookmark, start = self._bookmark, self._start
        if closing := [
            task
            for task, other in _running.items()
            if task.cancelling() and bookmark and other and other.consumer == bookmark.consumer
        ]:
            await asyncio.wait(closing, timeout=3)
        try:
            last = (await stream_info(bus)).last_sequence
            self._saved = await bookmark.load(bus) if bookmark else None
        except JetStreamError as error:
            if error.code != NO_STREAM:
                raise
            last = 0  # The daemon has yet to start, so all that it publishes is new.
        if self._saved is None and isinstance(start, datetime):
            return Reader(
                bus, self._subjects, since=start if start.tzinfo else start.replace(tzinfo=UTC)
            )
        self._handled = self._saved if self._saved is not None else last if start == "now" else 0
        return Reader(bus, self._subjects, self._handled)

    async def _keep_saving(self, bus: Bus) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            await self._save(bus)

    async def _save(self, bus: Bus) -> None:
        position = self._handled
        if self._bookmark and position is not None and position != self._saved:
            with contextlib.suppress(BrokerError):
                await self._bookmark.save(bus, position)
                self._saved = position

    async def _save_on_new_connection(self) -> None:
        if self._bookmark and self._handled != self._saved:
            bus = Bus(self._settings)
            try:
                with contextlib.suppress(BrokerError, TimeoutError):
                    async with asyncio.timeout(2):
                        await bus.connect()
                        await self._save(bus)
            finally:
                await bus.close()
