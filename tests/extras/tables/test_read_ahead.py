"""Reading files in other processes changes nothing but the time that it takes."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import Future
from datetime import timedelta
from functools import partial

import psutil
import pytest
from pandas.testing import assert_frame_equal

import dstec
from dstec.extras.tables import file_days
from dstec.extras.tables import read_ahead as module
from dstec.extras.tables.read_ahead import read_ahead
from tests.support.command import environment
from tests.support.files import EXAMPLE, name_of, put
from tests.support.passes import DAY

DAYS = [DAY + timedelta(each) for each in range(6)]


def in_process(caller, job):
    """Gives the job, and whether a worker did it. A worker dies of 13, and 7 fails anywhere."""
    if os.getpid() == caller:
        time.sleep(0.02)
    elif job == 13:
        os._exit(1)
    return job // (job != 7), os.getpid() != caller


@pytest.fixture
def no_process_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_results_come_in_order_with_few_ahead_whatever_becomes_of_the_worker(no_process_left):
    jobs = [0]

    def each_job():
        while jobs:
            yield jobs[-1] if len(jobs) == 1 else jobs.pop()

    with contextlib.closing(read_ahead(partial(in_process, os.getpid()), each_job(), 1)) as results:
        next(each for each in results if each[1])  # The worker has started.
        jobs += [*range(40, 0, -1)]
        found = [next(results)]
        assert len(jobs) >= 40 - module._JOBS_AHEAD
        while found[-1] != (40, False) and found[-1] != (40, True):
            found.append(next(results))
    done = [each[0] for each in found if each and each[0]]
    assert done in ([n for n in range(1, 41) if n not in lost] for lost in ((7,), (7, 13)))


@pytest.fixture
def days(drop):
    """Each has a rejected row, and an unnamed site whose label would vary from day to day."""
    for number, day in enumerate(DAYS):
        lines = EXAMPLE.replace("2025/09/22", f"{day:%Y/%m/%d}").splitlines()
        for index, line in enumerate(lines):
            if line.startswith("2025"):
                cells = line.split("\t")
                for column in (8, 12):
                    cells[column] = f"{float(cells[column]) + 20.4 + number % 2 * 0.2:.2f}"
                lines[index] = "\t".join(cells)
        put(drop, name_of(day), "\n".join([*lines[:-1], "2025/09/22 bad", lines[-1], ""]))
    return drop


class ForTheWorker(Future):
    """A job that the caller cannot take back."""

    def cancel(self):
        return False


def told(source, kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return dstec.dataframe(source, kind), [str(each.message) for each in caught]


def test_a_worker_gives_the_same_rows_warnings_and_errors(days, monkeypatch, no_process_left):
    expected = {kind: told(days, kind) for kind in ("record", "arc", "activity")}
    assert expected["record"][0].site.nunique() == 1
    assert len(expected["record"][1]) > len(DAYS)
    monkeypatch.setattr(file_days, "_BYTES_FOR_A_WORKER", 1)
    monkeypatch.setattr(file_days, "spare_cores", lambda: 1)
    monkeypatch.setattr(module, "Future", ForTheWorker)
    for kind, (frame, sentences) in expected.items():
        found = told(days, kind)
        assert_frame_equal(found[0], frame)
        assert found[1] == sentences
    for day in DAYS[2:4]:
        put(days, name_of(day), b"\x1f\x8bbroken gzip data")
    with pytest.raises(dstec.FileRefusedError, match=name_of(DAYS[2])):
        dstec.dataframe(days)


SCRIPT = """
import signal, sys, time, warnings, dstec, psutil
from dstec.extras.tables import file_days

file_days._BYTES_FOR_A_WORKER, file_days.spare_cores = 1, lambda: 1
warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
print("began")
try:
    while True:
        rows = len(dstec.dataframe(sys.argv[1]))
except KeyboardInterrupt:
    while psutil.Process().children():
        time.sleep(0.01)
    print(len(dstec.dataframe(sys.argv[1])))
"""


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once_and_goes_on_after_ctrl_c(tmp_path, days):
    command = [sys.executable, put(tmp_path, "script.py", SCRIPT), days]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with psutil.Popen(command, env=environment(tmp_path), process_group=0, **output) as script:
        try:
            while script.poll() is None and not script.children():
                time.sleep(0.005)
            os.killpg(script.pid, signal.SIGINT)
            assert script.communicate(timeout=60)[0].split() == ["began", str(37 * len(DAYS))]
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                script.kill()
