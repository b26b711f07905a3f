"""Prints each measure with its target, as a Markdown table. It exits with 1 if a part fails."""

import argparse
import asyncio
import importlib
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest

from bench import sizes
from bench.results import Result

PARTS = {  # Each is the function of that name in the module given.
    "report": "tables",
    "month": "tables",
    "latency": "latency",
    "throughput": "throughput",
    "export": "tables",
    "fortnight": "memory",
    "backlog": "live",
    "maps": "maps",
    "scale": "throughput",
    "page": "page",
    "dataset": "memory",
    "backfill": "memory",
    "serve": "serve",
    "idle": "live",
    "archive": "archive",
    "derive": "derive",
}


async def run(name):
    part = getattr(importlib.import_module(f"bench.{PARTS[name]}"), name)
    with tempfile.TemporaryDirectory(prefix="dstec-bench-") as work:
        async for result in part(Path(work)):
            print(f"| `{name}` {result}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="Run these parts alone.")
    parser.add_argument("--days", type=int, help="Run the part fortnight for this many days.")
    parser.add_argument(
        "--quick", action="store_true", help="Use tiny inputs, only to see that each part works."
    )
    options = parser.parse_args()
    sizes.QUICK, sizes.DAYS = options.quick, options.days
    print("| Part | Measure | Target | Found | | Detail |\n|---|---|---|---|---|---|", flush=True)
    failed, seconds = [], {}
    for name in options.only or PARTS:
        began = time.monotonic()
        try:
            asyncio.run(run(name))
        except (Exception, pytest.skip.Exception) as error:  # The test support skips so.
            traceback.print_exc()
            print(f"| `{name}` {Result('FAILED', '', '', None, repr(error)[:200])}", flush=True)
            failed.append(name)
        seconds[name] = time.monotonic() - began
    times = ", ".join(f"{name} {each:.0f}" for name, each in seconds.items())
    print(f"\nIt took {sum(seconds.values()):.0f} s: {times}.")
    sys.exit(f"These parts failed: {', '.join(failed)}." if failed else 0)


main()
