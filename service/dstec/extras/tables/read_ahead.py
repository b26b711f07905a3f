"""Works out the next few results of a function on the spare cores, in other processes.

Threads would share the GIL. `multiprocessing` either forks, which is unsafe beside threads, or
runs the user's script again. So a worker is a fresh interpreter that imports only this package.

This is only ever a short cut. Whatever goes wrong, the caller gets None and does that job itself,
so errors are raised where and when they would be without it.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from itertools import islice
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dstec.version import __version__

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_WORKERS = 3  # Each takes about 100 MB, and the caller must keep up with them all.
_JOBS_AHEAD = 8  # It bounds the results that wait in memory.


def spare_cores() -> int:
    """How many workers to start. None where Python is embedded in another program."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.startswith("python"):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1) - 1, _MOST_WORKERS)


def read_ahead(
    function: Callable[[Job], Result], jobs: Iterable[Job], workers: int
) -> Generator[Result | None, None, None]:
    """Each job's result in order, or None if it failed. Closing this ends the workers.

    `function` must be free of side effects, and picklable, as its jobs and results must be.
    While the next result is not there, this thread works on a job that no worker has begun.
    """
    queue = SimpleQueue[tuple[Job, Future[Result | None]] | None]()
    waiting = deque[tuple[Job, Future[Result | None]]]()
    with contextlib.ExitStack() as stack:
        for _ in range(workers):
            with contextlib.suppress(OSError, RuntimeError):  # There is no process or thread left.
                _start_worker(function, queue, stack)
        jobs = iter(jobs)
        while True:
            for job in islice(jobs, _JOBS_AHEAD - len(waiting)):
                waiting.append((job, Future()))
                queue.put(waiting[-1])
            if not waiting:
                return
            for index in range(len(waiting)):
                if waiting[0][1].done():
                    break
                job, future = waiting[index]
                if future.cancel():
                    waiting[index] = job, Future()
                    waiting[index][1].set_result(_attempt(function, job))
            yield waiting.popleft()[1].result()


def _attempt(function: Callable[[Job], Result], job: Job) -> Result | None:
    with contextlib.suppress(Exception):
        return function(job)
    return None


def _start_worker(
    function: Callable[..., Any], queue: SimpleQueue[Any], stack: contextlib.ExitStack
) -> None:
    """Start a process, and the thread that gives it jobs. `stack` ends both."""
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as it; it.work()"],
            stdin=theirs.fileno(),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the caller alone.
        )
    stack.callback(process.wait)
    stack.callback(process.kill)
    threading.Thread(target=_feed, args=(ours, function, queue), daemon=True).start()
    stack.callback(queue.put, None)


def _feed(connection: socket.socket, function: Callable[..., Any], queue: SimpleQueue[Any]) -> None:
    """Pass jobs to one worker. It gets none until it is ready, so nobody waits for its start."""
    with contextlib.suppress(Exception):
        connection.settimeout(None)  # A program may have set a default.
        _send(connection, function)
        if _receive(connection) != __version__:  # The package was upgraded under this program.
            return
        for job, future in iter(queue.get, None):
            if future.set_running_or_notify_cancel():
                result = None
                try:
                    _send(connection, job)
                    result = _receive(connection)
                finally:
                    future.set_result(result)


def work() -> None:
    """The worker's loop. It ends with the connection, so also if the caller is killed."""
    connection = socket.socket(fileno=sys.stdin.fileno())
    connection.setblocking(True)
    keep_freed_memory()
    function = _receive(connection)
    _send(connection, __version__)
    while True:
        _send(connection, _attempt(function, _receive(connection)))


def _send(connection: socket.socket, value: object) -> None:
    """Send a count of parts, their sizes, and the parts: a pickle, then its arrays, uncopied."""
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    parts = [memoryview(pickled), *(each.raw() for each in arrays)]
    connection.sendall(np.array([len(parts), *map(len, parts)], np.int64).tobytes())
    for part in parts:
        connection.sendall(part)


def _receive(connection: socket.socket) -> Any:
    """Receive one object. Raises EOFError if the other end has gone."""

    def exactly(count: int) -> NDArray[np.uint8]:
        data = np.empty(count, np.uint8)
        rest = data.data
        while rest:
            if not (received := connection.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise EOFError
            rest = rest[received:]
        return data

    count = exactly(8).view(np.int64).item()
    pickled, *arrays = map(exactly, exactly(8 * count).view(np.int64).tolist())
    return pickle.loads(pickled.data, buffers=[each.data for each in arrays])


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of freed arrays, and not fetch fresh pages for each new one.

    It does so for sizes up to that of the largest block that has been freed. This one is untouched.
    """
    np.empty(30 * 2**20, np.uint8)
