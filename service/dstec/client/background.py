"""An event loop in a thread of its own, for callers that do not await.

A notebook already runs a loop in its main thread, so asyncio.run cannot be used there.
"""

import asyncio
import os
import threading
from collections.abc import Coroutine
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

_THREAD = "dstec-background"


@cache
def background_loop() -> asyncio.AbstractEventLoop:
    """The loop, which is started at its first use."""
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
