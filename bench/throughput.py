"""Records a second against other tools, and how the time grows with a file's size."""

import json
import shutil
import statistics
import subprocess
import sys

from bench.results import Result
from dstec.simulator.day import SimulatedDay
from dstec.simulator.orbits import ORBITS
from tests.support.files import OLD_DAY, put
from tests.support.servers import Broker

SIDES = ("ours", "raw", "faststream", "redpanda")
ROUNDS = 3


def seconds_of(side, folder, rows, sync):
    store = folder.with_name("store")
    with Broker(store, sync=sync) as broker:
        command = [sys.executable, "-m", "bench.sides", side, broker.url, folder]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=900)
    shutil.rmtree(store)
    answer = json.loads(done.stdout.splitlines()[-1])
    assert answer["stored"] >= rows, f"{side} stored {answer['stored']} of {rows} rows"
    return answer["seconds"]


def median_seconds(runs):
    """The runs take turns, so that a slow spell of the machine falls on all alike."""
    times = [[seconds_of(*run) for run in runs] for _ in range(ROUNDS)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


async def throughput(work):
    rows = 0
    for satellite in ("CS2", "H2C", "JA3", "S3A"):
        day = SimulatedDay(satellite, OLD_DAY)
        put(work / "files", day.name.spelt(), day.gzipped())
        rows += len(day.rows())
    for sync, label in (("always", "sync always"), (None, "default sync")):
        times = median_seconds([(side, work / "files", rows, sync) for side in SIDES])
        ours, raw, faststream, redpanda = (rows / each for each in times)
        ratio = ours / max(faststream, redpanda)
        detail = f"{ours:,.0f}/s; FastStream {faststream:,.0f}, Redpanda Connect {redpanda:,.0f}"
        yield Result(
            f"Against the faster rival, {label}", ">= 4x", f"{ratio:.1f}x", ratio >= 4, detail
        )
        share = ours / raw
        detail = f"raw {raw:,.0f}/s, {rows:,} records"
        yield Result(f"Against raw frames, {label}", ">= 60%", f"{share:.0%}", share >= 0.6, detail)


async def scale(work):
    days = [SimulatedDay(satellite, OLD_DAY) for satellite in ORBITS]
    large = sorted(row for day in days for row in day.rows())
    usual = large[: len(large) // 10]
    for label, rows in (("usual", usual), ("large", large)):
        put(work / label, days[0].name.spelt(), days[0].gzipped(rows))
    runs = [
        ("ours", work / "usual", len(usual), "always"),
        ("ours", work / "large", len(large), "always"),
    ]
    one, ten = median_seconds(runs)
    detail = f"{len(usual):,} rows in {one:.2f} s, {len(large):,} in {ten:.2f} s"
    yield Result(
        "A file ten times the size", "<= 12x", f"{ten / one:.1f}x", ten / one <= 12, detail
    )
