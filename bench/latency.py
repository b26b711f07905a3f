"""From a file's rename to a subscriber that holds its new rows, beside an earlier release."""

import asyncio
import contextlib
import gzip
import random
import statistics
import time
import zlib
from itertools import pairwise

import dstec
from bench.inputs import long_day
from bench.live import taken
from bench.processes import peak_megabytes, running
from bench.results import Result
from bench.sizes import sized
from tests.support.command import DSTEC
from tests.support.files import put, today
from tests.support.release import released_python

BASELINE = "1.2.0"
ROWS, NEW_ROWS = 45_000, 300
PAUSE_S = 0.15


def rewritten(parts):
    """Each version as one gzip stream, with its own time in the header."""
    packer, start = zlib.compressobj(6, wbits=31), b""
    for modified, part in enumerate(parts, 1):
        start += packer.compress(part)
        data = start + packer.copy().flush()
        yield data[:4] + modified.to_bytes(4, "little") + data[8:]


def appended(parts):
    data = b""
    for part in parts:
        yield (data := data + gzip.compress(part, 6))


def parts_of(satellite):
    """A file's name, and its text as a long start and 25 additions."""
    day, rows = long_day(satellite, today(-1))
    additions = sized(25, 4)
    cuts = [ROWS + (step - additions // 2) * NEW_ROWS for step in range(additions + 1)]
    later = ["\n".join([*rows[start:end], ""]) for start, end in pairwise(cuts)]
    return day.name.spelt(), [text.encode() for text in (day.text(rows[: cuts[0]]), *later)]


async def latency(work):
    files = [parts_of(each) for each in sized(("JA3", "S6A", "H2C", "H2D"), ("JA3",))]
    commands = {
        "ours": DSTEC,
        BASELINE: [*released_python(work / "release", BASELINE), "-m", "dstec"],
    }
    peaks = dict.fromkeys(commands, 0)
    for form, writer in (("a rewritten gzip", rewritten), ("appended members", appended)):
        times, megabytes = await renames(work / writer.__name__, commands, files, writer)
        peaks = {side: max(peaks[side], megabytes[side]) for side in commands}
        ours, theirs = (statistics.median(times[side]) for side in commands)
        yield Result(
            f"Rename to subscriber, median over that of {BASELINE}, for {form}",
            "<= 2.5x",
            f"{ours / theirs:.2f}x",
            ours <= 2.5 * theirs,
            f"{ours * 1e3:.0f} and {theirs * 1e3:.0f} ms, {len(times['ours'])} versions",
        )
    ours, theirs = peaks.values()
    yield Result(
        f"The daemon's peak memory, over that of {BASELINE}",
        "<= 1x",
        f"{ours / theirs:.2f}x",
        ours <= theirs,
        f"{ours:.0f} and {theirs:.0f} MB, with {len(files)} growing files",
    )


async def renames(work, commands, files, writer):
    """Each side's latencies and peak memory. They take turns, so a slow spell falls on both."""
    times, count = {side: [] for side in commands}, 0
    async with contextlib.AsyncExitStack() as stack:
        sides = {
            side: await stack.enter_async_context(running(work / side, command=command))
            for side, command in commands.items()
        }
        for name, parts in files:
            for side, (daemon, broker) in sides.items():
                first, *versions = writer(parts)
                put(work / side / "drop", name, first)
                await taken(daemon, count + 1)
                times[side] += await timed(work / side / "drop" / name, broker, versions)
                await taken(daemon, count + len(parts))
            count += len(parts)
        return times, {side: peak_megabytes(it.process.pid) for side, (it, _) in sides.items()}


async def timed(path, broker, versions):
    """The seconds from each version's rename until a subscriber has its new rows."""
    times, hidden = [], path.with_name(".next")
    async with asyncio.timeout(120), dstec.subscribe(broker.url, types="record") as records:
        for data in versions:
            hidden.write_bytes(data)
            await asyncio.sleep(PAUSE_S * random.uniform(1, 1.5))  # Out of step with the watcher.
            began = time.perf_counter()
            hidden.replace(path)
            for _ in range(NEW_ROWS):
                await anext(records)
            times.append(time.perf_counter() - began)
    return times
