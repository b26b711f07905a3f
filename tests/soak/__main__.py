"""Runs simulated histories of an archive, and exits with 1 if a check fails."""

import argparse
import gc
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import msgspec

from tests.soak.history import FAULTS, History, history_of
from tests.soak.oracle import Oracle, moment
from tests.soak.run import shrink, simulate

_YEAR_DAYS = 365.25


class NarratingOracle(Oracle):
    def hear_alert(self, alert):
        sort = f"held back by {alert.explained_by}" if alert.explained_by else "archival"
        state = f"{alert.state} ({sort if alert.archival else 'PAGE'})"
        print(moment(alert.time_utc.timestamp()), alert.kind, alert.key, state, alert.summary)
        super().hear_alert(alert)


def histories_of(first_seed, years):
    days = 0
    for history in map(history_of, count(first_seed)):
        yield history
        if (days := days + history.days) >= years * _YEAR_DAYS:
            return


def summary_of(results, seconds):
    counts = sum((result.counts for result in results), Counter())
    faults = Counter(kind for result in results for kind in result.faults)
    days = sum(result.failed_day or result.history.days for result in results)
    rows = [
        ("Seeds", f"{results[0].history.seed} to {results[-1].history.seed}"),
        ("Simulated years", f"{days / _YEAR_DAYS:.1f}"),
        ("Histories", len(results)),
        ("Histories with no fault", sum(not result.faults for result in results)),
        ("Faults", faults.total()),
        *((f"Faults: `{kind}`", faults[kind]) for kind in FAULTS),
        ("Faults that had to page", counts["lasting"]),
        ("Pages", sum(len(result.pages) for result in results)),
        ("Steps, each with the four checks", counts["steps"]),
        ("Steps at which nothing might fire", counts["calm"]),
        ("Versions found in the stream", counts["versions"]),
        ("Times that status named an overdue file", counts["named"]),
        ("Failures", sum(bool(result.check) for result in results)),
        ("Seconds", round(seconds)),
    ]
    lines = (f"| {name} | {f'{it:,}' if isinstance(it, int) else it} |" for name, it in rows)
    return "\n".join(["| Measure | Value |", "|---|---|", *lines])


def replay(history, simplify):
    """Print a history, with each alert that it raises. True if it fails."""
    if simplify and (result := simulate(history)).check:
        history = shrink(result).history
    print(msgspec.json.encode(history).decode())
    result = simulate(history, oracle_type=NarratingOracle)
    print(result.failure or "Every check holds.")
    return bool(result.check)


def campaign(histories, jobs):
    """Print each failure, and the summary. True if there is a failure."""
    results, began = [], time.monotonic()
    with ProcessPoolExecutor(jobs) as pool:
        for result in pool.map(simulate, histories):
            results.append(result)
            if result.check:
                print(f"seed {result.history.seed}: {result.failure}", flush=True)
    print(summary_of(results, time.monotonic() - began))
    if failed := [result.history.seed for result in results if result.check]:
        print(f'\nTo shrink a failure: make soak ARGS="--replay {failed[0]} --shrink"')
    return bool(failed)


def main():
    parser = argparse.ArgumentParser(prog="make soak ARGS=", description=__doc__)
    parser.add_argument("--years", type=float, default=10, help="Simulate at least this many.")
    parser.add_argument("--seed", type=int, default=1, help="That of the first history.")
    parser.add_argument("--jobs", type=int, help="Use this many processes, and not one a core.")
    parser.add_argument("--replay", help="Tell one history's alerts: a seed, or a JSON file.")
    parser.add_argument("--shrink", action="store_true", help="First simplify it, if it fails.")
    options = parser.parse_args()
    gc.set_threshold(100_000)
    if options.replay is None:
        if options.shrink:
            parser.error("--shrink needs --replay")
        return campaign(histories_of(options.seed, options.years), options.jobs)
    if options.replay.isdigit():
        return replay(history_of(int(options.replay)), options.shrink)
    try:
        history = msgspec.json.decode(Path(options.replay).read_bytes(), type=History)
    except (OSError, msgspec.DecodeError) as error:
        parser.error(f"{options.replay}: {error}")
    return replay(history, options.shrink)


if __name__ == "__main__":
    sys.exit(main())
