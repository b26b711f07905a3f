"""Trying again after a failure, with waits that grow.

Waits have jitter, so that replicas and mirrors do not move in step. All time is the event loop's
and all chance is the `random` module's, so a simulation controls both. The retry libraries were
passed over because they time a deadline by the real clock, and cannot start afresh within a loop
that has made progress, as one that follows a stream must.
"""

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

T = TypeVar("T")
E = TypeVar("E", bound=Exception)


class Retry:
    """Counts the failures in a row of one piece of work, and waits longer after each.

    It gives up at failure number `tries`, or once the work has failed for `patience_s`. With
    neither it never does. Use `call` for one request, and `wait` and `reset` in a lasting loop.
    """

    def __init__(
        self,
        first_s: float,
        longest_s: float,
        *,
        tries: int | None = None,
        patience_s: float | None = None,
        sleep: Callable[[float], Awaitable[object]] = asyncio.sleep,
    ) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._tries = tries
        self._patience_s = patience_s
        self._sleep = sleep
        self._failing_since: float | None = None
        self.failures = 0

    @property
    def failing_s(self) -> float:
        """Seconds since the first of the failures in a row."""
        if self._failing_since is None:
            return 0.0
        return asyncio.get_running_loop().time() - self._failing_since

    def reset(self) -> None:
        """Note a success: the next failure counts as the first."""
        self.failures, self._failing_since = 0, None

    def next_s(self) -> float:
        """Count a failure and give the seconds to wait, for a caller that does its own waiting."""
        if self._failing_since is None:
            self._failing_since = asyncio.get_running_loop().time()
        ceiling = min(self._longest_s, self._first_s * 2.0 ** min(self.failures, 30))
        self.failures += 1
        return ceiling * random.uniform(0.5, 1)

    async def wait(self, error: Exception) -> None:
        """Count a failure and wait, or raise `error` if it is time to give up."""
        wait_s = self.next_s()
        out_of_tries = self._tries is not None and self.failures >= self._tries
        out_of_time = self._patience_s is not None and self.failing_s > self._patience_s
        if out_of_tries or out_of_time:
            raise error
        await self._sleep(wait_s)

    async def call(
        self,
        request: Callable[[], Awaitable[T]],
        on: type[E],
        on_failure: Callable[[E], object] | None = None,
    ) -> T:
        """Repeat `request` while it raises `on`. Each such error goes to `on_failure` first."""
        while True:
            try:
                result = await request()
            except on as error:
                if on_failure:
                    on_failure(error)
                await self.wait(error)
            else:
                self.reset()
                return result


def jittered(seconds: float) -> float:
    """A regular interval, made up to a tenth longer or shorter."""
    return seconds * random.uniform(0.9, 1.1)


async def sleep_or_wake(seconds: float, wake: asyncio.Event) -> bool:
    """Sleep until the time is up or the event is set. Clears the event, and says if it was set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
    woken = wake.is_set()
    wake.clear()
    return woken


@contextlib.contextmanager
def keeping_cancellation() -> Iterator[None]:
    """End a block with CancelledError if its task was cancelled in it, whatever else came of it.

    nats-py swallows a cancellation that comes while it flushes. The caller's loop would then never
    end.
    """
    task = asyncio.current_task()
    before = task.cancelling() if task else 0
    try:
        yield
    finally:
        if task and task.cancelling() > before:
            raise asyncio.CancelledError
