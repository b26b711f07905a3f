"""Records a second against other tools, and how the time grows with a file's size."""

import json
import shutil
import statistics
import subprocess
import sys

from bench.inputs import put_days
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import DAY_S, ORBITS, SimulatedDay
from tests.support.files import OLD_DAY, put
from tests.support.servers import Broker


def seconds_of(side, folder, rows, sync):
    store = folder.with_name("store")
    with Broker(store, sync=sync) as broker:
        command = [sys.executable, "-m", "bench.sides", side, broker.url, folder]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=300)
    shutil.rmtree(store)
    answer = json.loads(done.stdout.splitlines()[-1])
    assert answer["stored"] >= rows, f"{side} stored {answer['stored']} of {rows} rows"
    return answer["seconds"]


def median_seconds(runs):
    """The runs take turns, so that a slow spell of the machine falls on all alike."""
    times = [[seconds_of(*run) for run in runs] for _ in range(sized(3, 1))]
    return [statistics.median(each) for each in zip(*times, strict=True)]


async def throughput(work):
    """The rivals get one of the files, since all four would take them minutes."""
    rows = put_days(work / "files", ("CS2", "H2C", "JA3", "S3A"))
    fewer = put_days(work / "one", ("CS2",))
    for sync, label in (("always", "sync always"), (None, "default sync")):
        runs = [(side, work / "files", rows, sync) for side in ("ours", "raw")]
        runs += [(side, work / "one", fewer, sync) for side in ("faststream", "redpanda")]
        ours, raw, faststream, redpanda = (
            run[2] / seconds for run, seconds in zip(runs, median_seconds(runs), strict=True)
        )
        share, detail = ours / raw, f"{ours:,.0f} and {raw:,.0f} records/s, {rows:,} records"
        yield Result(f"Against raw frames, {label}", ">= 80%", f"{share:.0%}", share >= 0.8, detail)
        ratio = ours / max(faststream, redpanda)
        target, met = (">= 10x", ratio >= 10) if sync else ("none", None)
        detail = f"FastStream {faststream:,.0f} records/s, Redpanda Connect {redpanda:,.0f}"
        yield Result(f"Against the faster rival, {label}", target, f"{ratio:.1f}x", met, detail)


async def scale(work):
    days = [SimulatedDay(satellite, OLD_DAY) for satellite in ORBITS]
    large = sorted(row for day in days for row in day.rows(sized(DAY_S, 3600)))
    usual = large[: len(large) // 10]
    for label, rows in (("usual", usual), ("large", large)):
        put(work / label, days[0].name.spelt(), days[0].gzipped(rows, level=1))
    runs = [
        ("ours", work / "usual", len(usual), "always"),
        ("ours", work / "large", len(large), "always"),
    ]
    one, ten = median_seconds(runs)
    detail = f"{len(usual):,} rows in {one:.2f} s, {len(large):,} in {ten:.2f} s"
    yield Result(
        "A file ten times the size", "<= 12x", f"{ten / one:.1f}x", ten / one <= 12, detail
    )
