"""Parsing and framing run on the event loop in short steps, and a backlog gives way at each."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

Pause = Callable[[], Awaitable[None]]

# Enough for an acknowledgement to come in and the next batch to go out, so the broker never idles.
_LOOP_TURNS = 16


async def let_others_run() -> None:
    for _ in range(_LOOP_TURNS):
        await asyncio.sleep(0)


class Slot(NamedTuple):
    pause: Pause  # To await between two steps.
    to_parse: contextlib.AbstractAsyncContextManager[None]


class Priority:
    def __init__(self) -> None:
        self._urgent = 0
        self._none_urgent = asyncio.Event()
        self._none_urgent.set()
        # One backlog file is parsed at a time, so that the broker has another to store.
        self._backlog_parser = asyncio.Lock()

    @contextlib.contextmanager
    def work(self, urgent: bool) -> Iterator[Slot]:
        if not urgent:
            yield Slot(self._give_way, self._backlog_parser)
            return
        self._urgent += 1
        self._none_urgent.clear()
        try:
            yield Slot(let_others_run, contextlib.nullcontext())
        finally:
            self._urgent -= 1
            if not self._urgent:
                self._none_urgent.set()

    async def _give_way(self) -> None:
        await let_others_run()
        await self._none_urgent.wait()
