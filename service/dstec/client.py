"""`dstec.subscribe`: typed messages from the stream, in order, across broker restarts."""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from pathlib import Path
from types import TracebackType
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from dstec.bus.access import CONNECT_S, NO_BROKER
from dstec.bus.bookmark import Bookmark
from dstec.bus.connection import NO_STREAM, Bus, JetStreamError
from dstec.bus.discovery import find_server
from dstec.bus.reader import Reader
from dstec.bus.stream import stream_info
from dstec.config import load_settings
from dstec.errors import BrokerError, DstecError
from dstec.messages import Message, decode
from dstec.selection import Choice, Selection
from dstec.settings import NatsSettings

Start = Literal["now", "all"] | datetime

_SAVE_EVERY_S = 1.0


def subscribe(
    url: str | None = None,
    *,
    types: Choice = None,
    product: Choice = None,
    satellite: Choice = None,
    beacon: Choice = None,
    start: Start = "now",
    durable: str | None = None,
    config: str | os.PathLike[str] | None = None,
) -> "Subscription":
    """Follow the stream with `async for`. Each filter takes one value or several.

    With no `url`, the broker is that of the settings (DSTEC_NATS_URL, or the `config` file), or
    else of the daemon running on this machine. Credentials come from the same settings.

    `start` is "now", "all", or a time of publication (UTC if it has no zone). With a `durable`
    name, it applies only the first time: after that the subscription resumes where it stopped.
    """
    if not isinstance(start, datetime) and start not in ("now", "all"):
        raise ValueError(f'start must be "now", "all" or a datetime, not {start!r}')
    settings = load_settings(Path(config) if config else None, {"nats.url": url})
    found = settings.nats.url or find_server(Path(settings.embedded.data_dir))
    if not found:
        raise DstecError(NO_BROKER)
    session = _Session(
        replace(settings.nats, url=found),
        Selection(types, product, satellite, beacon),
        start,
        Bookmark(durable) if durable is not None else None,
    )
    return Subscription(session)


class Subscription:
    """An async iterator of messages, and optionally an async context manager.

    A message counts as handled when the next is asked for, or when an `async with` block ends
    without an exception. A durable subscription resumes after the last one handled.
    """

    def __init__(self, session: "_Session") -> None:
        self._session = session
        # The generator does not refer back here, so it is closed as soon as this is dropped.
        self._messages = session.messages()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        return await anext(self._messages)

    async def __aenter__(self) -> Self:
        await self._session.open()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if kind is None:
            self._session.handled = max(self._session.handled, self._session.given)
        await self.aclose()

    async def aclose(self) -> None:
        await self._messages.aclose()
        await self._session.close()


class _Session(Struct):
    settings: NatsSettings
    selection: Selection
    start: Start
    bookmark: Bookmark | None
    opened: tuple[Bus, Reader] | None = None
    given: int = 0
    handled: int = 0
    saved: int | None = None
    saved_at: float = 0.0

    async def open(self) -> tuple[Bus, Reader]:
        if self.opened is None:
            bus = Bus(self.settings)
            try:
                await bus.connect(CONNECT_S)
                self.opened = bus, await self._reader(bus)
            except BaseException:
                await bus.close()
                raise
            await self._save(bus)
        return self.opened

    async def messages(self) -> AsyncGenerator[Message, None]:
        bus, reader = await self.open()
        try:
            async with contextlib.aclosing(reader.follow()) as pages:
                try:
                    async for page in pages:
                        for stored in page:
                            message = decode(stored.payload)
                            if message and self.selection.admits(message):
                                self.given = stored.sequence
                                yield message
                            self.handled = stored.sequence
                            if self.bookmark and time.monotonic() > self.saved_at + _SAVE_EVERY_S:
                                await self._save(bus)
                        if not page:
                            await self._save(bus)
                finally:
                    await self._save_for_good(bus)
        finally:
            await self.close()

    async def close(self) -> None:
        if self.opened:
            (bus, _), self.opened = self.opened, None
            await bus.close()

    async def _reader(self, bus: Bus) -> Reader:
        since = None
        try:
            last = (await stream_info(bus)).last_sequence
            self.saved = await self.bookmark.load(bus) if self.bookmark else None
        except JetStreamError as error:
            if error.code != NO_STREAM:
                raise
            last = 0  # The daemon has yet to start, so all that it publishes is new.
        if self.saved is not None:
            self.handled = self.saved
        elif isinstance(self.start, datetime):
            since = self.start if self.start.tzinfo else self.start.replace(tzinfo=UTC)
            self.saved = 0  # There is no position to keep until a message has been handled.
        elif self.start == "now":
            self.handled = last
        return Reader(bus, self.selection.subjects(), self.handled, since)

    async def _save(self, bus: Bus) -> None:
        self.saved_at = time.monotonic()
        if self.bookmark and self.saved != self.handled:
            with contextlib.suppress(BrokerError):
                await self.bookmark.save(bus, self.handled)
                self.saved = self.handled

    async def _save_for_good(self, bus: Bus) -> None:
        """When asyncio.run ends it cancels the connection's tasks too, so that takes a new one."""
        with contextlib.suppress(BrokerError, TimeoutError):
            async with asyncio.timeout(2):
                if isinstance(sys.exception(), asyncio.CancelledError):
                    await self._save_anew()
                else:
                    try:
                        await self._save(bus)
                    except asyncio.CancelledError:
                        await self._save_anew()
                        raise

    async def _save_anew(self) -> None:
        if self.bookmark and self.saved != self.handled:
            bus = Bus(self.settings)
            try:
                await bus.connect(1)
                await self._save(bus)
            finally:
                await bus.close()
