"""`dstec.subscribe`: typed messages from the stream, in order, across broker restarts."""

import asyncio
import atexit
import concurrent.futures
import dis
import os
import sys
import warnings
import weakref
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Generic, Self, TypeVar

from dstec.base.blocking import background_loop, on_background_thread, run_blocking
from dstec.base.times import TimeLike, parse_time
from dstec.client.selection import Choice, Selection
from dstec.client.session import Bookmark, Session, Start, running_broker
from dstec.config.loading import load_settings
from dstec.errors import SubscriptionWarning
from dstec.messages import Message, decode
from dstec.stream.bus.connection import Stored

_CLOSING_S = 10  # How long a subscription that is dropped waits for its position to be saved.


def subscribe(
    url: str | None = None,
    *,
    types: Choice = None,
    product: Choice = None,
    satellite: Choice = None,
    beacon: Choice = None,
    site: Choice = None,
    start: "TimeLike | None" = None,
    follow: bool = True,
    durable: str | None = None,
    config: str | os.PathLike[str] | None = None,
) -> "Subscription":
    """Read the stream with `for` or `async for`. Each filter takes one value or any iterable.

    With no `url`, the broker is that of the settings (DSTEC_NATS_URL, or the `config` file), or
    else of the daemon running on this machine. Credentials come from the same settings.

    `start` is "now", "all", or a time of publication (UTC if it has no zone), such as "2h" for two
    hours ago. With a `durable` name, it applies only the first time: after that the subscription
    resumes where it stopped. So `durable` is for a program that stores what it has handled, and not
    for one that keeps a `Fold`, which would begin empty after each restart.

    With `follow=False` the loop ends at the stream's present end, and `start` is "all" unless it
    is given. Otherwise it is "now".
    """
    start = ("now" if follow else "all") if start is None else start
    selection = Selection(types, product, satellite, beacon, site)
    bookmark = Bookmark(durable) if durable is not None else None
    settings = load_settings(Path(config) if config else None, {"nats.url": url})
    session = Session(running_broker(settings), selection, _start_of(start), bookmark, follow)
    if not selection.sites:
        return Subscription(session, selection.admits)
    from dstec.client.site_filter import SiteFilter, site_table  # It loads numpy.

    sites = SiteFilter(selection, site_table(settings).sites)
    session.warnings += map(SubscriptionWarning, sites.warnings)
    return Subscription(
        session, lambda message: selection.admits(message) and sites.admits(message)
    )


def _start_of(start: TimeLike) -> Start:
    if isinstance(start, str) and start in ("now", "all"):
        return "now" if start == "now" else "all"
    try:
        return parse_time(start)
    except (TypeError, ValueError) as error:
        raise ValueError(f'start must be "now", "all" or a time: {error}') from None


class Subscription:
    """An iterator of messages, plain or async, and optionally a context manager of the same kind.

    A message counts as handled when the next is asked for, when its loop is left with `break` or
    `return`, or when a `with` block ends without an exception. A durable subscription resumes
    after the last one handled.
    """

    def __init__(self, session: Session, admits: Callable[[Message], bool]) -> None:
        self._session = session
        self._admits = admits
        self._given: Stored | None = None
        self._process = os.getpid()  # A forked child must leave it alone.
        self._plain: bool | None = None  # Whether its session runs on the background loop.

    def __aiter__(self) -> AsyncIterator[Message]:
        return _Loop(self.__anext__, self._left_loop)

    async def __anext__(self) -> Message:
        """The next message. It is safe to cancel, as asyncio.wait_for does."""
        self._use(plain=False)
        while (message := self._take()) is None:
            await self._session.fill()
        return message

    async def __aenter__(self) -> Self:
        self._use(plain=False)
        await self._session.open()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._mark_handled()
        await self.aclose()

    async def aclose(self) -> None:
        self._use(plain=False)
        await self._session.close()
        self._warn()

    def __iter__(self) -> Iterator[Message]:
        return _Loop(self.__next__, self._left_loop)

    def __next__(self) -> Message:
        self._use(plain=True)
        while (message := self._take()) is None:
            try:
                run_blocking(self._session.fill())
            except StopAsyncIteration:
                raise StopIteration from None
        return message

    def __enter__(self) -> Self:
        self._use(plain=True)
        run_blocking(self._session.open())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._mark_handled()
        self.close()

    def close(self) -> None:
        self._use(plain=True)
        _plain_ones.discard(self)
        run_blocking(self._session.close())
        self._warn()

    def __del__(self) -> None:
        if not self._plain:
            self._session.stop(abandoned=True)
        elif on_background_thread():
            background_loop().call_soon(self._session.stop, True)
        elif self._process == os.getpid() and not sys.is_finalizing():
            # Garbage is collected in any thread, even in one that the loop is waiting for.
            closing = asyncio.run_coroutine_threadsafe(self._session.close(), background_loop())
            if concurrent.futures.wait([closing], _CLOSING_S).done:
                self._warn()

    def _use(self, plain: bool) -> None:
        """Fix the subscription as plain or async, at its first use."""
        if self._plain is None:
            self._plain = plain
            if plain:
                _plain_ones.add(self)
        elif self._plain != plain:
            raise TypeError("a subscription is used either with async or without it, not both")

    def _take(self) -> Message | None:
        """Count the last message as handled, and give the next, or None if none has been read."""
        session = self._session
        self._mark_handled()
        if session.warnings:
            self._warn()
        session.warnings_given()
        while session.messages:
            self._given = session.messages.popleft()
            message = decode(self._given.payload)
            if message and self._admits(message):
                return message
            self._mark_handled()
        return None

    def _mark_handled(self) -> None:
        if self._given:
            self._session.mark_handled(self._given)
            self._given = None

    def _left_loop(self) -> None:
        self._mark_handled()
        if self._plain and not on_background_thread():
            run_blocking(self._session.save())

    def _warn(self) -> None:
        while self._session.warnings:
            warnings.warn(self._session.warnings.popleft(), stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """The stack level that makes a warning point at the user's loop."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        depth, frame = depth + 1, frame.f_back
    return depth


_plain_ones = weakref.WeakSet[Subscription]()
os.register_at_fork(after_in_child=_plain_ones.clear)


@atexit.register
def _close_plain_ones() -> None:
    """Close plain subscriptions at exit, while the background thread can still save them."""
    for subscription in list(_plain_ones):
        subscription.close()


T = TypeVar("T")

_DROPS = {dis.opmap.get(name) for name in ("POP_TOP", "POP_ITER")}


class _Loop(Generic[T]):
    """An iterator that calls `on_leaving` when its loop is left by `break` or `return`.

    Python tells an iterator of neither `break` nor an exception: it only drops it. The two must
    differ, or a message that made its handler fail would count as handled and be lost. At a `break`
    or a `return`, CPython drops the iterator with an instruction that cannot raise, so the loop's
    current instruction tells them apart. Anything else counts as a failure, whose cost is only that
    one message comes again.

    It must be made by the `__iter__` or `__aiter__` that the loop itself calls.
    """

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

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        return self._step()

    __aiter__, __anext__ = __iter__, __next__  # For `async for`, a step gives an awaitable.
