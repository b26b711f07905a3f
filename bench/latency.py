"""From a file's rename to a subscriber that holds its new rows."""

import asyncio
import contextlib
import gzip
import math
import statistics
import time
import zlib
from itertools import accumulate, pairwise

import dstec
from bench.inputs import long_day
from bench.live import taken
from bench.processes import deployed_broker, running
from bench.results import Result
from bench.sides import commits_of
from bench.sizes import sized
from dstec.config import NatsSettings
from dstec.formats.checkpoint import Checkpoint, FileStatus
from dstec.formats.parsing.names import parse_name
from dstec.formats.parsing.parser import parse
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from tests.support.files import put, today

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
    for form, writer in (("a rewritten gzip", rewritten), ("appended members", appended)):
        times, gunzips = await renames(work / writer.__name__, files, writer)
        share, detail = share_of_budget(times, gunzips)
        measure = f"Rename to subscriber, p99 over 3 gunzips + 50 ms, for {form}"
        yield Result(measure, "<= 1", f"{share:.2f}", share <= 1, detail)
    share, detail = share_of_budget(await commits_alone(work / "alone", files), gunzips)
    yield Result("The same from commits made beforehand", "none", f"{share:.2f}", None, detail)


def share_of_budget(times, gunzips):
    p99 = sorted(times)[math.ceil(0.99 * len(times)) - 1]
    gunzip = statistics.median(gunzips)
    return p99 / (3 * gunzip + 0.05), (
        f"p99 {p99 * 1e3:.0f} ms, median {statistics.median(times) * 1e3:.0f} ms, "
        f"gunzip {gunzip * 1e3:.0f} ms, {len(times)} versions"
    )


async def commits_alone(store, files):
    """What the broker and the subscriber take, with no daemon."""
    times = []
    with deployed_broker(store) as broker:
        bus = Bus(NatsSettings(url=broker.url, simulated=True))
        async with asyncio.timeout(240), contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(bus.close)
            await prepare_to_write(bus, patient=False)
            for name, parts in files:
                versions, sequence = commits_by_version(bus, name, parts), 0
                for commit in next(versions):
                    sequence = await commit.send(sequence)
                async with dstec.subscribe(broker.url, types="record") as records:
                    for (commit,) in versions:
                        await asyncio.sleep(PAUSE_S)
                        began = time.perf_counter()
                        sequence = await commit.send(sequence)
                        for _ in range(NEW_ROWS):
                            await anext(records)
                        times.append(time.perf_counter() - began)
    return times


def commits_by_version(bus, name, parts):
    checkpoint = Checkpoint(FileStatus(parse_name(name), 1))
    for text in accumulate(parts):
        yield list(commits_of(bus, parse(name, [text]), checkpoint))


async def renames(work, files, writer):
    times, gunzips, count = [], [], 0
    async with running(work) as (daemon, broker):
        for name, parts in files:
            first, *versions = writer(parts)
            put(work / "drop", name, first)
            await taken(daemon, count + 1)
            async with asyncio.timeout(120), dstec.subscribe(broker.url, types="record") as records:
                for data in versions:
                    began = time.perf_counter()
                    gzip.decompress(data)
                    gunzips.append(time.perf_counter() - began)
                    (work / "drop/.next").write_bytes(data)
                    await asyncio.sleep(PAUSE_S)
                    began = time.perf_counter()
                    (work / "drop/.next").replace(work / "drop" / name)
                    for _ in range(NEW_ROWS):
                        await anext(records)
                    times.append(time.perf_counter() - began)
            await taken(daemon, count := count + len(parts))
    return times, gunzips
