"""Follows a simulated archive on a virtual clock, with whichever release is `dstec`.

    python -m bench.archive_side daily|growing DAYS HOURS [memory]

Only the HTTP request and the stream are replaced. The hours count from the end of the first pass.
"""

import asyncio
import gc
import importlib.util
import json
import sys
import time
import tracemalloc
from collections import Counter
from datetime import UTC, datetime, timedelta

import structlog

from dstec.config import RemoteSettings
from tests.support.virtual_time import run_virtually

if importlib.util.find_spec("dstec.sources"):  # Release 1.2.0, whose modules lie elsewhere.
    for name, old in {
        "dstec.daemon.sources.archive.web": "dstec.sources.archive.web",
        "dstec.daemon.sources.http": "dstec.sources.http",
        "dstec.formats.checkpoint": "dstec.state.checkpoint",
        "dstec.stream.state.archives": "dstec.state.archives",
    }.items():
        sys.modules[name] = importlib.import_module(old)

from dstec.daemon.sources.archive.web import ArchiveSource
from dstec.daemon.sources.http import Http, Reply
from tests.support.holdings import MemoryStream

SATELLITES = ("H2C", "H2D", "JA3", "S3A", "S3B", "S6A", "CS2", "SRL", "SWO")
START = datetime(2027, 6, 1, 1, tzinfo=UTC)
FIN_LAG_DAYS = 21
ADDRESS = "http://archive.test"


def clock():
    return START.timestamp() + asyncio.get_running_loop().time()


def serve(rhythm, days):
    """Answer every request from memory, with ETags and bare listings. Gives the counts."""
    counts = Counter()

    async def get(self, url, limit, validators=None):
        self.requests += 1
        counts["requests"] += 1
        if not url.path.endswith("/"):
            if validators:
                return Reply(304, url)
            counts["downloads"] += 1
            return Reply(200, url, b"\x1f\x8b", validators={"If-None-Match": '"1"'})
        day = datetime.strptime(url.path, "/%Y/%j/").date()
        age = (datetime.fromtimestamp(clock(), UTC).date() - day).days
        products = ["NRT"] * (age >= (rhythm == "daily")) + ["FIN"] * (age > FIN_LAG_DAYS)
        page = "".join(
            f'<a href="CAS0OPS{product}_{day:%Y%j}0000_DRs_{satellite}_ION.DSTEC.gz">'
            for product in products * (age <= days)
            for satellite in SATELLITES
        )
        return Reply(200 if page else 404, url, page.encode())

    Http.get = get
    return counts


async def inline(*call):
    return call[0](*call[1:])


def make_source(stream):
    return ArchiveSource(ADDRESS, RemoteSettings(), stream.take, stream.holdings(), clock)


def followed_for(days):
    stream = MemoryStream(clock)
    for product in ("NRT", "FIN"):
        stream.progress.first[product] = START.date() - timedelta(days)
        stream.progress.newest[product] = START.date() - timedelta(FIN_LAG_DAYS + 1)
    return stream


async def follow(rhythm, days, hours, memory):
    time.monotonic, asyncio.to_thread = asyncio.get_running_loop().time, inline
    counts, stream = serve(rhythm, days), followed_for(days)
    if memory:
        tracemalloc.start()
    running = asyncio.create_task(make_source(stream).run())
    await asyncio.sleep(600)
    counts.clear()
    await asyncio.sleep(hours * 3600)
    found = {"requests": counts["requests"]}
    if memory:
        stream.offered.clear()  # These stand for the stream, which is on the broker.
        stream.fetched.clear()
        gc.collect()
        own = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/sources/*")])
        return {"bytes": sum(trace.size for trace in own.traces)}
    running.cancel()
    await asyncio.sleep(60)
    counts.clear()
    running = asyncio.create_task(make_source(stream).run())
    await asyncio.sleep(30)
    return found | {f"restart_{name}": count for name, count in counts.items()}


if __name__ == "__main__":
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    # The netrc file is read in a thread, which a virtual clock cannot await.
    sys.modules[Http.__module__].off_loop = lambda place, *call: inline(*call)
    rhythm, days, hours, *memory = sys.argv[1:]
    print(json.dumps(run_virtually(follow(rhythm, int(days), int(hours), memory))))
