"""An event loop whose clock jumps to the next timer, so that days pass in moments."""

import asyncio
import selectors


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for something that cannot come"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Its time starts at 0. Nothing that runs on it may wait for a socket or a thread."""

    def __init__(self):
        super().__init__(_Selector())
        self._clock_resolution = 1e-5  # After years, a float cannot tell nanoseconds apart.

    def time(self):
        return self._selector.now


def run_virtually(work):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(work)
