"""Reading files in threads changes nothing but the time that it takes."""

import subprocess
import sys
import warnings
from datetime import timedelta

import pandas
import pytest

import dstec
from tests.support.command import dstec as run
from tests.support.command import environment
from tests.support.files import EXAMPLE, name_of, put
from tests.support.passes import DAY

DAYS = [DAY + timedelta(each) for each in range(6)]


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


@pytest.mark.parametrize("kind", ["record", "arc"])
async def test_rows_and_warnings_are_those_of_an_export_which_reads_in_turn(tmp_path, days, kind):
    exported = await run(tmp_path, "export", days, "--type", kind, "-o", "table.parquet")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = dstec.dataframe(days, kind)
    pandas.testing.assert_frame_equal(frame, pandas.read_parquet(tmp_path / "table.parquet"))
    assert frame.site.nunique() == 1
    assert [f"dstec: {each.message}" for each in caught] == [
        line for line in exported.stderr.splitlines() if line.startswith("dstec:")
    ]


def test_the_first_refused_file_is_the_error(days):
    for day in DAYS[2:4]:
        put(days, name_of(day), b"\x1f\x8bbroken gzip data")
    with pytest.raises(dstec.FileRefusedError, match=name_of(DAYS[2])):
        dstec.dataframe(days)


SCRIPT = """
import sys, threading, dstec

def count():
    print(len(dstec.dataframe(sys.argv[1])))

count()
threading.Thread(target=lambda: (threading.main_thread().join(), count())).start()
"""


def test_a_script_needs_no_main_guard_and_may_read_after_its_main_thread_ends(tmp_path, days):
    command = [sys.executable, put(tmp_path, "script.py", SCRIPT), days]
    printed = subprocess.check_output(command, env=environment(tmp_path), text=True)
    assert printed.split() == [str(37 * len(DAYS))] * 2
