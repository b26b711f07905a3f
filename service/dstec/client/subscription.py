"""`dstec.subscribe`: typed messages from the stream, in order, across broker restarts."""

import os
from collections import deque
from datetime import datetime
from pathlib import Path
from types import TracebackType
from typing import Self

from msgspec.structs import replace

from dstec.bus.access import NO_BROKER
from dstec.bus.bookmark import Bookmark
from dstec.bus.connection import Stored
from dstec.bus.discovery import find_server
from dstec.client.selection import Choice, Selection
from dstec.client.session import Session, Start
from dstec.config.loading import load_settings
from dstec.errors import DstecError
from dstec.messages import Message, decode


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
    selection = Selection(types, product, satellite, beacon)
    bookmark = Bookmark(durable) if durable is not None else None
    settings = load_settings(Path(config) if config else None, {"nats.url": url})
    nats = settings.nats
    if not nats.url:
        if not (running := find_server(Path(settings.embedded.data_dir))):
            raise DstecError(NO_BROKER)
        nats = replace(nats, url=running.url)
    session = Session(nats, selection.subjects(), start, bookmark)
    return Subscription(session, selection)


class Subscription:
    """An async iterator of messages, and optionally an async context manager.

    A message counts as handled when the next is asked for, or when an `async with` block ends
    without an exception. A durable subscription resumes after the last one handled.
    """

    def __init__(self, session: Session, selection: Selection) -> None:
        self._session = session
        self._selection = selection
        self._page: deque[Stored] = deque()
        self._given = 0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        """Safe to cancel, as asyncio.wait_for does: the subscription goes on."""
        while True:
            self._session.mark_handled(self._given)
            if not self._page:
                self._page.extend(await self._session.next_page())
            stored = self._page.popleft()
            self._given = stored.sequence
            message = decode(stored.payload)
            if message and self._selection.admits(message):
                return message

    async def __aenter__(self) -> Self:
        await self._session.open()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if kind is None:
            self._session.mark_handled(self._given)
        await self.aclose()

    async def aclose(self) -> None:
        self._page.clear()
        await self._session.close()

    def __del__(self) -> None:
        self._session.stop()  # For a bare `async for` that is left with `break`.
