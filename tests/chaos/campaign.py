"""Many trials, several at a time, since most of a trial is waiting."""

import asyncio
import math
import multiprocessing
import random
import shutil
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import dstec
from tests.chaos.faults import CAMPAIGN
from tests.chaos.trial import trial

# The most faults in one trial. The slowest layouts come first, so that the lanes end together.
FAULTS_A_TRIAL = {
    "partition": 9,
    "cluster": 20,
    "upgrade": 6,
    "ext4": 3,  # Each of these two faults adds a block to a stream that is then read whole.
    "bad bit": 3,
    "small disk": 13,
    "embedded": 13,
    "clock": 13,
    "torn": 13,
    "one broker": 66,
}
LOST = ("record_lost", "arc_never_completed", "arc_not_after_its_records", "subscriber_differs")
REPEATED = ("record_repeated", "arc_repeated", "alert_repeated")


class Plan(NamedTuple):
    seed: int
    layout: str
    faults: list


def plans_of(count, seed, only=()):
    """At least `count` faults, in the campaign's proportions.

    Each layout's trials are spread through the run, so that the heavy ones do not all run at once.
    """
    chosen = {
        fault.__name__: layouts
        for fault, layouts in CAMPAIGN.items()
        if not only or fault.__name__ in only
    }
    scale = count / sum(sum(layouts.values()) for layouts in chosen.values())
    chance, plans = random.Random(seed), []
    for layout, most in FAULTS_A_TRIAL.items():
        counts = {name: math.ceil(each.get(layout, 0) * scale) for name, each in chosen.items()}
        faults = list(Counter(counts).elements())
        chance.shuffle(faults)
        trials = math.ceil(len(faults) / most)
        for index in range(trials):
            plan = Plan(seed * 1000 + len(plans), layout, faults[index::trials])
            plans.append((index / trials, plan))
    return [plan for _, plan in sorted(plans)]


def run_trial(plan, fenced):
    """Gives the result, and the folder with the logs and the store if something was wrong."""
    warnings.simplefilter("ignore", dstec.SubscriptionWarning)  # It tells of each torn block.
    folder = Path(tempfile.mkdtemp(prefix=f"dstec-chaos-{plan.seed}-"))
    result = asyncio.run(trial(folder, *plan, fenced))
    if result.problems or result.stuck:
        return result, folder
    shutil.rmtree(folder)
    return result, None


def run_campaign(plans, lanes, fenced):
    """Prints each trial as it ends, and gives their results. One that fails stops no other."""
    results, began = [], time.monotonic()
    with ProcessPoolExecutor(lanes, multiprocessing.get_context("spawn")) as pool:
        trials = {pool.submit(run_trial, plan, fenced): plan for plan in plans}
        for done in as_completed(trials):
            (result, kept), plan = done.result(), trials[done]
            results.append(result)
            print(
                f"{time.monotonic() - began:5.0f} s  trial {len(results)} of {len(plans)}, seed "
                f"{plan.seed}, {plan.layout}: {len(result.seconds)} faults, "
                f"{result.messages:,} messages, {'FAILED' if kept else 'sound'}",
                flush=True,
            )
            if kept:
                what = result.problems or "no recovery from {}:\n{}".format(*result.stuck)
                print(f"{what}\nThe logs and the store are in {kept}", flush=True)
                print(f"To run it alone, add --trial {plan.seed}", flush=True)
    return results


def summary_of(results):
    seconds, problems = defaultdict(list), Counter()
    stuck = Counter(result.stuck[0] for result in results if result.stuck)
    for result in results:
        problems.update(result.problems)
        for name, took_s in result.seconds:
            seconds[name].append(took_s)
    lines = [f"{'Fault':32}{'Times':>7}{'Median s':>10}{'Longest s':>11}{'Needed a person':>17}"]
    for name in [*(fault.__name__ for fault in CAMPAIGN), "start", "end"]:
        if seconds[name] or stuck[name]:
            times = sorted(seconds[name]) or [math.nan]
            lines.append(
                f"{name:32}{len(seconds[name]) + stuck[name]:7}{times[len(times) // 2]:10.1f}"
                f"{times[-1]:11.1f}{stuck[name]:17}"
            )
    lost, repeated = (sum(problems.pop(kind, 0) for kind in kinds) for kinds in (LOST, REPEATED))
    totals = {
        "Faults": sum(map(len, seconds.values())) + stuck.total(),
        "Messages": sum(result.messages for result in results),
        "Torn batches mended": sum(result.torn_batches for result in results),
        "Broker restarts when told": sum(result.restarts_when_told for result in results),
        "Backfills when told": sum(result.backfills_when_told for result in results),
        "Lost": lost,
        "Repeated": repeated,
        "Otherwise wrong": problems.total(),
        "Recoveries that needed a person": stuck.total(),
    }
    return "\n".join([*lines, "", *(f"{name:32}{total:>10,}" for name, total in totals.items())])
