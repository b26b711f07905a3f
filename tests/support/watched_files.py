"""Runs dstec with its file system calls watched: `python watched_files.py FOLDER ARGUMENTS...`.

Each call that is made on an event loop is added to FOLDER/on-loop. While FOLDER/hang exists, calls
for paths in FOLDER/drop do not return, as on a dead NFS mount.
"""

import asyncio
import builtins
import io
import os
import runpy
import ssl
import sys
import time
import traceback

CALLS = {
    os: "stat lstat fstat open scandir listdir readlink mkdir unlink rename replace symlink fsync",
    io: "open",
    builtins: "open",
    ssl.SSLContext: "load_verify_locations load_cert_chain set_default_verify_paths",
}


def watch(folder):
    report = os.open(f"{folder}/on-loop", os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def note_if_on_loop(name, arguments):
        if asyncio._get_running_loop() is None:
            return
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe(2))]
        files = [frame.f_code.co_filename for frame in frames]
        # The program's own code is read by imports and for tracebacks, and neither a pipe nor
        # /proc can hang.
        if not any(part in file for file in files for part in ("<frozen importlib", "linecache")):
            own = next((each for each in frames if "/dstec/" in each.f_code.co_filename), frames[0])
            where = f"{own.f_code.co_filename}:{own.f_lineno}"
            if "subprocess" not in files[0] and not str(arguments[:1]).startswith("('/proc/"):
                os.write(report, f"{where} {name}{arguments[:1]}\n".encode())

    def watched(name, call):
        def wrapper(*arguments, **options):
            note_if_on_loop(name, arguments)
            in_drop = arguments and str(arguments[0]).startswith(f"{folder}/drop")
            while in_drop and os.access(f"{folder}/hang", os.F_OK):
                time.sleep(0.05)
            return call(*arguments, **options)

        return wrapper

    for owner, names in CALLS.items():
        for name in names.split():
            setattr(owner, name, watched(name, getattr(owner, name)))


if __name__ == "__main__":
    watch(sys.argv.pop(1))
    runpy.run_module("dstec", run_name="__main__")
