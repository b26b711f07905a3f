"""How often a feed delivers and how late, learnt from its recent files. Times are Unix seconds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median, median_low
from typing import Literal, NamedTuple

from msgspec import Struct

from dstec.config.values import DAY, HOUR
from dstec.state.runners import SourceKind
from dstec.state.status import DELIVERIES_KEPT, FileStatus

UNKNOWN_SILENCE_S = 6 * HOUR

_ENOUGH = 3  # Deliveries, or waits between them, that make a rhythm.
_FIRST_LOOK_S = 900  # What is taken this soon after the first file was there already.
_WHOLE_DAY_S = 20 * HOUR
_LEAST_MARGIN_S = 3 * HOUR

Cadence = Literal["daily", "growing", "unknown"]


class Rhythm(Struct, frozen=True):
    cadence: Cadence
    every_s: float | None
    patience_s: float  # A longer wait is a missed delivery.
    heard: float  # When the last delivery was made.
    lag_s: float  # How old its newest record then was.
    usual_lag_s: float
    proven: bool  # Deliveries have kept pace with their data, unlike an old campaign's files.

    @classmethod
    def unknown(cls, heard: float) -> "Rhythm":
        return cls("unknown", None, UNKNOWN_SILENCE_S, heard, 0, 0, proven=False)

    @property
    def margin_s(self) -> float:
        """How much more than the usual lag is late."""
        return max(_LEAST_MARGIN_S, self.every_s or UNKNOWN_SILENCE_S)


class _Step(NamedTuple):
    """A delivery that took the whole feed further."""

    status: FileStatus
    at: float
    written: float  # By the source's clock, if it gave a time.
    newest: float
    watched: bool  # It came while we were looking, so `at` is when it came.

    @property
    def time(self) -> float:
        return self.at if self.watched else self.written


def learn(files: Sequence[FileStatus], live_window_s: float) -> Rhythm | None:
    """`files` are a feed's last few that have brought records, by day."""
    steps = list(_steps(files))
    if not steps:
        return None
    last = steps[-1]
    # Files that were copied in together, or a backlog, say nothing of when each was made.
    timely = [
        step
        for step, following in pairwise(steps)
        if following.time - step.time >= (following.newest - step.newest) / 4
    ]
    lag_s, usual_lag_s = _lags(timely, last)
    cadence, every_s, patience_s = _period(steps, bool(timely) and abs(lag_s - usual_lag_s) < HOUR)
    return Rhythm(
        cadence=cadence,
        every_s=every_s,
        patience_s=patience_s,
        heard=last.time if timely or _is_dated_by_an_archive(last) else last.at,
        lag_s=lag_s,
        usual_lag_s=usual_lag_s,
        proven=len(timely) + 1 >= _ENOUGH and last.at - last.time < live_window_s,
    )


def _is_dated_by_an_archive(step: _Step) -> bool:
    """One file in a folder may be a sample, with the time that it had elsewhere."""
    return SourceKind.of_label(step.status.source).is_archive and step.written > step.newest


def _steps(files: Sequence[FileStatus]) -> Iterator[_Step]:
    first_look = min((each.first_whole or each.arrived or 0 for each in files), default=0)
    furthest = 0.0
    for status in files:
        deliveries = [(each.at, each.modified, each.newest) for each in status.deliveries]
        # Release 1.0.0 noted none, and an unfinished version is none.
        if status.arrived and status.newest:
            deliveries.append((status.arrived, None, status.newest))
        for index, (at, modified, newest) in enumerate(deliveries):
            if newest > furthest:
                furthest = newest
                written = min(at, max(modified or at, newest))
                yield _Step(
                    status, at, written, newest, index > 0 or at > first_look + _FIRST_LOOK_S
                )


def _lags(timely: list[_Step], last: _Step) -> tuple[float, float]:
    """The last delivery's lag and the usual one, by one clock: a mirror's differs from ours."""
    watched = [step for step in timely if step.watched]
    by_file = defaultdict(list)
    for step in watched or timely:
        by_file[step.status.name].append(step.time - step.newest)
    lag_s = (last.time if watched else last.written) - last.newest
    today = by_file.pop(last.status.name, [lag_s])
    usual_s = median(map(max, by_file.values())) if by_file else median(today)
    return max(0, lag_s), max(0, usual_s)


def _period(steps: list[_Step], usual_lag: bool) -> tuple[Cadence, float | None, float]:
    """A wait is no shorter than the data that ends it, whatever the files' times say."""
    last = steps[-1]
    names = list(dict.fromkeys(step.status.name for step in steps))
    growing = sum(step.status.name in names[-3:] for step in steps) - len(names[-3:]) >= _ENOUGH
    waits: list[float] = []
    longest = {step.status.name: step.status.longest_wait_s for step in steps}
    for before, step in pairwise(steps):
        advance_s = step.newest - before.newest
        forgotten = (
            step.status is not before.status and len(step.status.deliveries) >= DELIVERIES_KEPT
        )
        if not forgotten and not (growing and advance_s > _WHOLE_DAY_S):
            waits.append(max(advance_s, step.time - before.time))
            longest[step.status.name] = max(longest[step.status.name], waits[-1])
    # A long wait is part of the rhythm if it comes back on several days.
    ranked = sorted(filter(None, longest.values()), reverse=True)
    if growing and waits:
        every_s = median_low(waits)
        if len(ranked) < _ENOUGH:
            recurring_s = min(ranked[0], UNKNOWN_SILENCE_S / 1.25)
        else:
            recurring_s = ranked[1 if len(ranked) < 7 else 2]
        return "growing", every_s, max(1.5 * every_s, 1.25 * recurring_s)
    day_end = last.status.name.end_unix_s
    if last.newest < day_end - 1.5 * HOUR and (last.time < day_end or usual_lag):
        return "unknown", None, UNKNOWN_SILENCE_S  # Part of a day, so more should follow.
    if len(waits) < _ENOUGH or len(ranked) < _ENOUGH:
        return "daily", DAY, 1.5 * DAY
    every_s = max(1, round(median_low(waits) / DAY)) * DAY
    return "daily", every_s, max(1.5 * every_s, 1.25 * ranked[2])
