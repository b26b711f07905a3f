"""Waits that grow, with jitter so that replicas and mirrors do not move in step."""

import asyncio
import contextlib
import random


def jittered(seconds: float) -> float:
    return seconds * random.uniform(0.9, 1.1)


class Backoff:
    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self.failures = 0

    def next_s(self) -> float:
        self.failures += 1
        ceiling = min(self._longest_s, self._first_s * 2.0 ** min(self.failures - 1, 30))
        return ceiling * random.uniform(0.5, 1)


async def sleep_or_wake(seconds: float, wake: asyncio.Event) -> bool:
    """Sleep until the time is up or the event is set. Clears the event, and says if it was set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
    woken = wake.is_set()
    wake.clear()
    return woken
