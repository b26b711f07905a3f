"""Prints each measure with its target, as a Markdown table."""

import argparse
import asyncio
import tempfile
from pathlib import Path

from bench import live, throughput

PARTS = {
    part.__name__: part
    for part in (
        throughput.throughput,
        throughput.scale,
        live.latency,
        live.backlog,
        live.memory,
        live.backfill,
        live.idle,
        live.sizing,
    )
}


async def main(names):
    print("| Measure | Target | Found | | Detail |\n|---|---|---|---|---|")
    for name in names:
        with tempfile.TemporaryDirectory(prefix="dstec-bench-") as work:
            async for result in PARTS[name](Path(work)):
                print(result, flush=True)


parser = argparse.ArgumentParser(prog="make bench ARGS=")
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
asyncio.run(main(parser.parse_args().only))
