"""Files to test with: CAS's example, simulated days, and the shared samples where they exist."""

import gzip
import time
from datetime import date
from functools import cache
from pathlib import Path

import pytest

from dstec.extras.simulator.day import SimulatedDay
from dstec.formats.parsing.names import FileName
from tests.support.clock import today as today
from tests.support.clock import touch

ROOT = Path(__file__).parents[2]
EXAMPLE_NAME = "CAS0OPSNRT_20252650000_DRs_H2C_ION.DSTEC.gz"
EXAMPLE = (ROOT / "examples" / EXAMPLE_NAME.removesuffix(".gz")).read_text()
HEAD, ROWS = EXAMPLE.splitlines()[:6], EXAMPLE.splitlines()[6:]
OLD_DAY = date(2024, 12, 14)


def name_of(day, satellite="H2C", product="NRT"):
    return FileName(day, product, satellite).spelt()


def text_of(rows, head=HEAD):
    return "\n".join([*head, *rows, ""])


def packed(text):
    return gzip.compress(text.encode() if isinstance(text, str) else text, 1, mtime=0)


def with_value(row, column, value):
    cells = row.split("\t")
    cells[column] = value
    return "\t".join(cells)


def example_on(day, rows=ROWS):
    return packed(text_of(rows).replace("2025/09/22", f"{day:%Y/%m/%d}"))


@cache
def simulated(satellite="H2C", day=OLD_DAY, product="NRT"):
    return SimulatedDay(satellite, day, product)


def hours(count, satellite="H2C", day=OLD_DAY, without=()):
    """The start of a simulated day, gzipped, and without the mark that a real stream refuses."""
    source = simulated(satellite, day)
    cuts = [(start * 3600, end * 3600) for start, end in without]
    return packed(source.text(source.rows(count * 3600, cuts), marked=False))


def put(folder, name, data):
    """Write, then rename."""
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{time.monotonic_ns()}")
    hidden.write_bytes(data.encode() if isinstance(data, str) else data)
    touch(hidden)
    hidden.replace(path)
    return path


def shared(pattern):
    found = sorted((ROOT.parent / "shared/data").glob(pattern))
    if not found:
        pytest.skip("the sample data is not beside this checkout")
    return found
