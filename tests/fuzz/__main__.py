"""Any input must give a result or a clear refusal. A failing one is saved as crash-*."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

TARGETS = ("dstec", "listing", "ionex", "rinex", "orbit", "sinex")

parser = argparse.ArgumentParser(prog="make fuzz ARGS=")
parser.add_argument("--seconds", type=int, default=60, help="for each parser")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--only", choices=TARGETS)
parser.add_argument("--corpus", help=argparse.SUPPRESS)
options = parser.parse_args()

if options.corpus:  # libFuzzer ends the process, so each parser gets one of its own.
    with atheris.instrument_imports(include=["dstec"], enable_loader_override=False):
        from tests.fuzz import targets

    target, seeds = targets.TARGETS[options.only]
    for number, seed in enumerate(seeds()):
        Path(options.corpus, str(number)).write_bytes(seed)
    flags = [f"-max_total_time={options.seconds}", f"-seed={options.seed}", "-timeout=10"]
    atheris.Setup(
        [sys.argv[0], *flags, "-verbosity=0", "-print_final_stats=1", options.corpus], target
    )
    atheris.Fuzz()

for name in [options.only] if options.only else TARGETS:
    with tempfile.TemporaryDirectory() as corpus:
        command = [
            sys.executable,
            "-m",
            "tests.fuzz",
            *sys.argv[1:],
            "--only",
            name,
            "--corpus",
            corpus,
        ]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        sys.exit(done.stdout + done.stderr[-3000:])
    runs = done.stderr.partition("number_of_executed_units:")[2].split()[0]
    print(f"{name}: {int(runs):,} inputs, no crash", flush=True)
