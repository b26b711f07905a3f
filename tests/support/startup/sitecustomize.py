"""Puts a Python process on the tests' clock. tests/support/clock.py sets the variables.

Python imports this module as it starts, if its folder is on PYTHONPATH.
"""

import json
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

_GO_SERVERS = ("nats-server", "prometheus", "prometheus-alertmanager")
_C_SERVERS = ("nginx", "apache2")
_GO_EPOCH_S = 2_682_288_000  # From 1885 to 1970. Go's time.Now adds it to the kernel's seconds.


def join_clock():
    """Move this process's wall clock, and that of each server that it starts."""
    clock = json.loads(os.environ["TEST_CLOCK_STATE"])
    # time_machine imports pytest if it can, which would slow the start of every command.
    hidden = sys.modules.setdefault("pytest", None) is None
    try:
        import time_machine
    finally:
        if hidden:
            del sys.modules["pytest"]
    time_machine.travel(time.time() + clock["ahead_s"]).start()
    time.time()  # It starts to tick when it is first read.

    start = subprocess.Popen.__init__

    def start_on_clock(self, args, *more, **options):
        if isinstance(args, list):
            args = [new for old in args for new in _on_clock(old, clock)]
        start(self, args, *more, **options)

    subprocess.Popen.__init__ = start_on_clock


def _on_clock(argument, clock):
    """The arguments that take the place of one in a command, to put its program on the clock."""
    if str(argument).startswith("PYTHONPATH="):  # Given to `env`.
        return [f"{argument}{os.pathsep}{Path(__file__).parent}"]
    program, ahead_s = Path(str(argument)), clock["ahead_of_kernel_s"]
    if program.name in _GO_SERVERS and program.is_file():
        return [_moved_copy(program.absolute(), ahead_s, Path(clock["folder"]))]
    if program.name in _C_SERVERS and program.is_file():
        for library in Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"):
            variables = [f"LD_PRELOAD={library}", f"FAKETIME={ahead_s:+d}", "NO_FAKE_STAT=1"]
            # nginx clears its workers' environment, so the offset must not be read again.
            return ["env", *variables, "FAKETIME_CACHE_DURATION=86400", argument]
    return [argument]


def _moved_copy(program, ahead_s, folder):
    """A copy of a Go program whose wall clock is ahead. Its timers are not changed.

    Go reads the time without the C library, so no preloaded library can move it. On x86-64 the
    epoch stands in the program once, and the copy has another number there. Elsewhere the program
    keeps the machine's time.
    """
    copy = folder / program.relative_to("/")
    if not copy.exists():
        code, epoch = program.read_bytes(), struct.pack("<I", _GO_EPOCH_S)
        if code.count(epoch) != 1:
            return program
        copy.parent.mkdir(parents=True, exist_ok=True)
        own = copy.with_name(f"{copy.name}.{os.getpid()}")
        own.write_bytes(code.replace(epoch, struct.pack("<I", _GO_EPOCH_S + ahead_s)))
        own.chmod(0o755)
        own.replace(copy)
    return str(copy)


if "TEST_CLOCK_STATE" in os.environ:
    join_clock()
