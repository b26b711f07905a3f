"""Parsing and framing run on the event loop in short steps, and a backlog gives way at each."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator

Pause = Callable[[], Awaitable[None]]

# Enough for an acknowledgement to come in and the next batch to go out, so the broker never idles.
_LOOP_TURNS = 16


async def let_others_run() -> None:
    for _ in range(_LOOP_TURNS):
        await asyncio.sleep(0)


class Priority:
    def __init__(self) -> None:
        self._urgent = 0
        self._none_urgent = asyncio.Event()
        self._none_urgent.set()

    @contextlib.contextmanager
    def work(self, urgent: bool) -> Iterator[Pause]:
        """Gives the function to await between two steps."""
        if not urgent:
            yield self._give_way
            return
        self._urgent += 1
        self._none_urgent.clear()
        try:
            yield let_others_run
        finally:
            self._urgent -= 1
            if not self._urgent:
                self._none_urgent.set()

    async def _give_way(self) -> None:
        await let_others_run()
        await self._none_urgent.wait()
