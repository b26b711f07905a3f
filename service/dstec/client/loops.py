"""Iterators that know whether their loop was left on purpose.

Python tells an iterator of neither `break` nor an exception: it only drops it. The two must
differ here, or a message that made its handler fail would count as handled and be lost. At a
`break` or a `return`, CPython drops the iterator with an instruction that cannot raise, so the
loop's current instruction tells them apart. Anything else counts as a failure, whose cost is
only that one message comes again.
"""

import dis
import sys
from collections.abc import Awaitable, Callable
from typing import Generic, Self, TypeVar

T = TypeVar("T")

_DROPS = {dis.opmap.get(name) for name in ("POP_TOP", "POP_ITER")}


class _Loop(Generic[T]):
    """It must be made by the `__iter__` or `__aiter__` that the loop itself calls."""

    def __init__(self, step: Callable[[], T], on_leaving: Callable[[], None]) -> None:
        self._step = step
        self._on_leaving = on_leaving
        frame = sys._getframe(1).f_back
        self._owner = frame and (id(frame), frame.f_code)

    def __del__(self) -> None:
        frame = sys._getframe().f_back
        own = frame and (id(frame), frame.f_code) == self._owner
        if frame and own and frame.f_code.co_code[frame.f_lasti] in _DROPS:
            self._on_leaving()


class PlainLoop(_Loop[T]):
    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        return self._step()


class AsyncLoop(_Loop[Awaitable[T]]):
    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        return await self._step()
