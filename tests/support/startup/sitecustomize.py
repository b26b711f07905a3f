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
_GO_EPOCH_S = 2_682_288_000  # From 1885 to 1970. Go's time.Now adds it to the kernel's seconds.


def join_clock():
    """Move this process's wall clock, and that of each Go server that it starts."""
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

    def on_clock(argument):
        if isinstance(argument, str) and argument.startswith("PYTHONPATH="):  # Given to `env`.
            return f"{argument}{os.pathsep}{Path(__file__).parent}"
        program = Path(argument) if isinstance(argument, str | Path) else Path()
        if program.name in _GO_SERVERS and program.is_absolute() and program.is_file():
            return _moved_copy(program, clock["ahead_of_kernel_s"], Path(clock["folder"]))
        return argument

    start = subprocess.Popen.__init__

    def start_on_clock(self, args, *more, **options):
        start(self, [*map(on_clock, args)] if isinstance(args, list) else args, *more, **options)

    subprocess.Popen.__init__ = start_on_clock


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
