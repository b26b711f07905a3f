"""Crossing between blocking code and the event loop, in either direction.

File system calls run off the loop, so that a hung mount stops only its own users. A call on a dead
NFS mount neither returns nor can be cancelled. `asyncio.to_thread` would lose a thread of the
shared executor to each one, and the process would wait for them all at its exit.
"""

import asyncio
import contextlib
import contextvars
import errno
import os
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor, Future
from functools import cache, partial
from typing import Any, TypeVar

T = TypeVar("T")

PATIENCE_S = 5.0

_THREAD = "dstec-background"


class HungError(OSError):
    """A file system has not answered in time. Code that handles OSError needs nothing more."""

    def __init__(self, place: str, waited_s: float) -> None:
        cause = f"the file system has not answered for {waited_s:g} s, so its mount may have hung"
        super().__init__(errno.ETIMEDOUT, cause, place)


class _Call(threading.Thread):
    """A thread that counts as hung once its deadline has passed."""

    def __init__(self, work: Callable[[], None], place: str, patience_s: float) -> None:
        super().__init__(target=work, name=f"dstec-io {place}", daemon=True)
        self.place = place
        self.patience_s = patience_s
        self.deadline = time.monotonic() + patience_s


_running: set[_Call] = set()


async def off_loop(
    place: str | os.PathLike[str],
    function: Callable[..., T],
    *arguments: object,
    patience_s: float | None = None,
) -> T:
    """Call `function(*arguments)` in a thread. `place` is the file or folder that it touches.

    Raises HungError if it takes over `patience_s` with no call of `report_progress`. Until it has
    returned, other calls for the same place raise at once, so threads do not pile up.
    """
    place = os.fspath(place)
    for other in _running.copy():
        if other.place == place and other.deadline < time.monotonic():
            raise HungError(place, other.patience_s)
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    ended = asyncio.Event()
    results: list[T] = []
    errors: list[BaseException] = []

    def work() -> None:
        _running.add(call)
        try:
            results.append(context.run(function, *arguments))
        except BaseException as error:
            errors.append(error)
        _running.discard(call)
        with contextlib.suppress(RuntimeError):  # The loop has closed in the meantime.
            loop.call_soon_threadsafe(ended.set)

    call = _Call(work, place, patience_s or PATIENCE_S)
    try:
        call.start()
    except RuntimeError:  # Some Pythons start no thread once the main one has returned.
        return function(*arguments)
    while not (results or errors):
        if (left_s := call.deadline - time.monotonic()) < 0:
            raise HungError(place, call.patience_s)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(left_s):
                await ended.wait()
    if errors:
        raise errors.pop()
    return results.pop()


class OffLoopExecutor(Executor):
    """`off_loop` for a library that takes an executor, as aiofiles does. Use it from the loop."""

    def __init__(self, place: str) -> None:
        self._place = place

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        call = off_loop(self._place, partial(fn, *args, **kwargs))
        return asyncio.run_coroutine_threadsafe(call, asyncio.get_running_loop())


def report_progress() -> None:
    """Restart the patience of the `off_loop` call that this runs in. Elsewhere it does nothing.

    A long scan or read calls this at each step, so that slow is not taken for hung.
    """
    if isinstance(call := threading.current_thread(), _Call):
        call.deadline = time.monotonic() + call.patience_s


@cache
def background_loop() -> asyncio.AbstractEventLoop:
    """An event loop in a thread of its own, for callers that do not await.

    A notebook already runs a loop in its main thread, so asyncio.run cannot be used there.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name=_THREAD, daemon=True).start()
    return loop


os.register_at_fork(after_in_child=background_loop.cache_clear)  # A child has no such thread.


def on_background_thread() -> bool:
    """Whether this is the loop's thread, where waiting for the loop would never end.

    A `__del__` must ask, since garbage may be collected there.
    """
    return threading.current_thread().name == _THREAD


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on the loop and wait. Ctrl-C or a notebook's stop button cancels it."""
    future = asyncio.run_coroutine_threadsafe(work, background_loop())
    try:
        return future.result()
    finally:
        future.cancel()
