"""The dstec command, with a timer in its event loop that notes how late it ever fires."""

import asyncio
import time
from pathlib import Path

from dstec.cli import main
from dstec.daemon.state import DaemonState

TICK_S = 0.002


async def measure(daemon):
    longest = 0
    try:
        while True:
            before = time.perf_counter()
            await asyncio.sleep(TICK_S)
            longest = max(longest, time.perf_counter() - before - TICK_S)
    finally:
        Path("stall.json").write_text(str(longest))


if __name__ == "__main__":
    DaemonState.measure_loop_lag = measure
    main()
