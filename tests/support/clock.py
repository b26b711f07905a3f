"""The tests' clock. It is the machine's own, unless TEST_CLOCK is set.

A test takes the date from `today()`, and the time from `time.time()` or `datetime.now(UTC)`. The
daemons, commands and servers that it starts are on the same clock.

TEST_CLOCK=2028-12-31T12:00 starts it at that time. TEST_CLOCK=daytime moves it to noon if the run
begins within two hours of midnight UTC, where a test that needs some hours of today could fail.
"""

import atexit
import json
import os
import runpy
import shutil
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from dstec.base.times import parse_time

_STARTUP = Path(__file__).with_name("startup")
_DAY_S = 86_400
_MARGIN_S = 2 * 3600  # Far longer than a run, and than an arc takes to count as quiet.


def today(offset=0):
    """The UTC date, or that of `offset` days later."""
    return datetime.now(UTC).date() + timedelta(offset)


def is_moved():
    return "TEST_CLOCK_STATE" in os.environ


def start_of_run(now, wanted):
    """The Unix time at which the clock starts, when the machine's says `now`."""
    if wanted != "daytime":
        return parse_time(wanted).timestamp()
    of_day_s = now % _DAY_S
    return now if _MARGIN_S <= of_day_s < _DAY_S - _MARGIN_S else now - of_day_s + _DAY_S / 2


def start():
    """Set the clock for this process, and for all that it starts. An xdist worker inherits it."""
    if is_moved() or not os.environ.get("TEST_CLOCK"):
        return
    folder = Path(tempfile.mkdtemp(prefix="dstec-clock-"))
    atexit.register(shutil.rmtree, folder)
    folder.chmod(0o755)  # Some tests run a broker as another user.
    now = time.time()
    ahead_s = round(start_of_run(now, os.environ["TEST_CLOCK"]) - now)
    # Under faketime Python's time is not the kernel's, which files and Go programs have.
    ahead_of_kernel_s = ahead_s + round(now - folder.stat().st_mtime)
    if ahead_s or ahead_of_kernel_s:
        state = {"ahead_s": ahead_s, "ahead_of_kernel_s": ahead_of_kernel_s, "folder": str(folder)}
        os.environ["TEST_CLOCK_STATE"] = json.dumps(state)
        paths = [os.environ.get("PYTHONPATH"), str(_STARTUP)]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        runpy.run_path(str(_STARTUP / "sitecustomize.py"))


def touch(path):
    """Give a file that has just been written the clock's time, in place of the kernel's."""
    if is_moved():
        os.utime(path, ns=(time.time_ns(), time.time_ns()))
