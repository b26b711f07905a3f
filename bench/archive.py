"""What following two years of an archive costs, beside release 1.2.0, on a virtual clock."""

import asyncio
import json
import subprocess
import sys

from bench.results import Result
from bench.sizes import sized
from tests.support.files import ROOT
from tests.support.release import released_python


async def measure(python, *arguments):
    command = [*python, "-m", "bench.archive_side", *map(str, arguments)]
    done = await asyncio.to_thread(subprocess.check_output, command, cwd=ROOT)
    return json.loads(done)


async def archive(work):
    days, hours = sized(730, 100), sized(33, 1)
    for rhythm in ("daily", "growing"):
        old = await measure(released_python(work / "old", "1.2.0"), rhythm, days, hours)
        new = await measure([sys.executable], rhythm, days, hours)
        ratio = new["requests"] / old["requests"]
        yield Result(
            f"Requests to a {rhythm} archive, against 1.2.0",
            "at most 2 times",
            f"{ratio:.2f} times",
            ratio <= 2,
            f"{new['requests'] / hours:,.0f} and {old['requests'] / hours:,.0f} an hour; "
            f"nine satellites, {days} days, {hours} simulated hours",
        )
    yield Result(
        "A restart after a minute",
        "",
        f"{new['restart_downloads']} downloads",
        None,
        f"{new['restart_requests']} requests; 1.2.0 makes {old['restart_downloads']} downloads",
    )
    short, long = [
        await measure([sys.executable], "daily", n, 1, "memory") for n in (days // 4, days)
    ]
    more_kb = (long["bytes"] - short["bytes"]) / 1000
    yield Result(
        f"The source's memory with {days} days of history, less that with {days // 4}",
        "under 500 kB",
        f"{more_kb:.0f} kB",
        more_kb < 500,
        f"{long['bytes'] / 1000:.0f} kB in all, by tracemalloc",
    )
