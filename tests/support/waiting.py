"""Waiting for a condition, not for a time."""

import asyncio
import inspect
import time


async def until(condition, seconds=40, every=0.05):
    """The first true value of `condition`, which may be async. OSError counts as false."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            last = condition()
            last = await last if inspect.isawaitable(last) else last
            if last:
                return last
        except OSError as error:
            last = error
        await asyncio.sleep(every)
    raise AssertionError(f"still {last!r} after {seconds} s: {inspect.getsource(condition)}")
