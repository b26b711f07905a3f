"""Storms, severe storms and depletions: episodes in which readings are beyond a threshold.

The engine stores each day's readings as runs, and the alert rules join the runs into episodes.
Times are those of the data, in Unix seconds.
"""

from collections.abc import Callable, Iterable
from datetime import date
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from dstec.extras.activity.meter import DAY_S, DEPLETION, SEVERE_STORM, STEP_S
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Activity
from dstec.stream.state.activity import Run

LULL_S = 12 * 3600  # A storm ends once readings that add up to this have been calm.
LONGEST_WAIT_S = 3 * DAY_S  # Readings this long after an episode say nothing more about it.

_RUNS_KEPT = 120
_SITES_NAMED = 3


class Threshold(NamedTuple):
    """What one sort of episode is, in terms of the extratropical readings."""

    value: Callable[[Activity], float | None]  # None if the reading cannot tell.
    is_passed: Callable[[Activity, float], bool]  # Of a reading and its value.
    sign: int = 1  # -1 if lower values are worse.
    lull_s: float = LULL_S


def _depletion(ratio_of: Callable[[Activity], float | None]) -> Threshold:
    """It takes a whole calm day to end, since the loss differs between day and night."""
    return Threshold(ratio_of, lambda _, ratio: ratio <= DEPLETION, sign=-1, lull_s=DAY_S)


THRESHOLDS = {
    "storm": Threshold(lambda it: it.activity, lambda it, _: it.level == "storm"),
    "severe_storm": Threshold(
        lambda it: it.activity, lambda it, value: it.level == "storm" and value >= SEVERE_STORM
    ),
    "north": _depletion(lambda it: it.tec_ratio_north),
    "south": _depletion(lambda it: it.tec_ratio_south),
}


class Episode(NamedTuple):
    """Runs beyond a threshold, with no lull between them."""

    first: float
    last: float
    worst: Run
    calm_due_s: float  # How much more calm would end it. Time with no reading is not calm.


def with_day(
    runs: Iterable[Run], day: date, readings: Iterable[Activity], threshold: Threshold
) -> list[Run]:
    """Replace one day's runs by those of its readings, and drop the runs that no episode needs."""
    known = [(it, value) for it in readings if (value := threshold.value(it)) is not None]
    every = [run for run in runs if utc(run.first).date() != day]
    for is_beyond, group in groupby(known, lambda each: threshold.is_passed(*each)):
        own = list(group)
        run = Run(own[0][0].time_utc.timestamp(), own[-1][0].time_utc.timestamp(), len(own))
        if is_beyond:
            worst, peak = max(own, key=lambda each: threshold.sign * each[1])
            sites = tuple(f"{it.name} ({it.ratio:.1f})" for it in worst.sites[:_SITES_NAMED])
            run = replace(run, peak=peak, peak_at=worst.time_utc.timestamp(), sites=sites)
        every.append(run)
    kept, needed_until = [], 0.0
    for run in sorted(every, key=lambda run: run.first):
        if run.is_beyond:
            needed_until = run.last + LONGEST_WAIT_S
        if run.first <= needed_until:
            kept.append(run)
    return kept[-_RUNS_KEPT:]


def episodes_in(runs: Iterable[Run], threshold: Threshold) -> list[Episode]:
    """Join runs, which are in order."""
    found: list[Episode] = []
    for run in runs:
        last = found[-1] if found else None
        if not last or last.calm_due_s <= 0 or run.first > last.last + LONGEST_WAIT_S:
            if run.is_beyond:
                found.append(Episode(run.first, run.last, run, threshold.lull_s))
        elif run.is_beyond:
            worst = max(last.worst, run, key=lambda each: threshold.sign * each.peak)
            found[-1] = Episode(last.first, run.last, worst, threshold.lull_s)
        else:
            found[-1] = last._replace(calm_due_s=last.calm_due_s - run.readings * STEP_S)
    return found
