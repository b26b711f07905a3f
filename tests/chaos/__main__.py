"""Runs trials, on one broker and on three in turn, until enough faults have struck."""

import argparse
import asyncio
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.chaos.trial import trial

FAULTS_A_TRIAL = 36

parser = argparse.ArgumentParser(prog="make chaos ARGS=")
parser.add_argument("--faults", type=int, default=144)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--no-fence", action="store_true", help="remove the fence: it must then fail")
options = parser.parse_args()

total, messages, seed = Counter(), 0, options.seed
while total.total() < options.faults:
    folder, nodes = Path(tempfile.mkdtemp(prefix="dstec-chaos-")), 1 if seed % 2 else 3
    count = min(FAULTS_A_TRIAL, options.faults - total.total())
    struck, size, problems = asyncio.run(trial(folder, seed, count, nodes, not options.no_fence))
    print(
        f"seed {seed}, {nodes} broker(s): {count} faults, {size:,} messages, {problems or 'sound'}",
        flush=True,
    )
    if problems:
        sys.exit(f"FAILED. The logs and the store are in {folder}")
    shutil.rmtree(folder)
    total, messages, seed = total + struck, messages + size, seed + 1
print(f"{total.total():,} faults over {messages:,} messages: nothing lost, nothing repeated")
print(", ".join(f"{kind} {count}" for kind, count in sorted(total.items())))
