"""Learns from a feed's recent files how often it delivers, and how late. Times are Unix seconds.

A *delivery* is a version that takes the whole feed further. Its *lag* is the age of its newest
record when it comes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from statistics import median, median_low
from typing import NamedTuple

from msgspec import Struct

from dstec.config import DAY, HOUR
from dstec.formats.checkpoint import DELIVERIES_KEPT, Cadence, FileStatus, may_grow
from dstec.stream.state.alerts import Unwatched, was_unwatched
from dstec.stream.state.runners import SourceKind

UNKNOWN_SILENCE_S = 6 * HOUR

_ENOUGH = 3  # Deliveries, or waits between them, that make a rhythm.
_FIRST_LOOK_S = 900  # What is taken this soon after the first file was there already.
_WHOLE_DAY_S = 20 * HOUR
_LEAST_MARGIN_S = 3 * HOUR
_ONE_BATCH_S = 12 * HOUR
_WEEKEND_S = 2 * DAY


class Rhythm(Struct, frozen=True):
    """How a feed delivers, and when it last did."""

    cadence: Cadence
    every_s: float | None
    patience_s: float  # A longer wait is a missed delivery.
    heard: float  # When the last delivery was made.
    lag_s: float = 0.0  # That of the last delivery.
    usual_lag_s: float = 0.0
    proven: bool = False  # Deliveries have kept pace with their data, unlike an old campaign's.
    uncollected_s: float = 0.0  # How long the last delivery lay at its source, with nobody looking.
    waited_s: float = 0.0  # The same, whether or not anyone was looking.
    behind_since: float = 0.0  # When the first came of the deliveries that lag as the last does.
    slipped_s: float = 0.0  # How far the lag rose then. It stays while the usual lag catches up.

    @property
    def margin_s(self) -> float:
        """How much more than the usual lag is late."""
        return max(_LEAST_MARGIN_S, self.every_s or UNKNOWN_SILENCE_S)


class _DeliveryStep(NamedTuple):
    """One delivery."""

    status: FileStatus
    taken: float
    written: float  # By the source's clock. It is `taken` if the source gave no time.
    newest: float
    found: bool  # It was there when the feed was first looked at.
    time: float  # When it came, as well as is known.

    @property
    def lag_s(self) -> float:
        return self.time - self.newest

    def was_unseen(self, unwatched: Unwatched) -> bool:
        """Whether it may have waited at its source, for a daemon to start or for a backfill."""
        return was_unwatched(unwatched, self.taken) or was_unwatched(unwatched, self.written)


def nrt_rhythm(
    files: Sequence[FileStatus], live_window_s: float, unwatched: Unwatched
) -> Rhythm | None:
    """Learn from an NRT feed's last few files, by day. None if none has brought records."""
    steps = list(_steps(files))
    if not steps:
        return None
    last = steps[-1]
    paced = [step for step, following in pairwise(steps) if _keeps_pace(step, following)]
    lag_s, usual_lag_s = _lags(paced, last, unwatched)
    cadence, every_s, patience_s = _period(steps, bool(paced) and abs(lag_s - usual_lag_s) < HOUR)
    # One old file in a folder may be a sample, with the time that it had elsewhere.
    is_sample = not (last.status.live or SourceKind.of_label(last.status.source).is_archive)
    dated = paced or (last.written > last.newest and not is_sample)
    midway_s = (lag_s + usual_lag_s) / 2
    behind = list(takewhile(lambda step: step.lag_s > midway_s, reversed(steps)))
    slipped = 0 < len(behind) < len(steps)
    return Rhythm(
        cadence=cadence,
        every_s=every_s,
        patience_s=patience_s,
        heard=last.time if dated else last.taken,
        lag_s=lag_s,
        usual_lag_s=usual_lag_s,
        proven=len(paced) + 1 >= _ENOUGH and last.taken - last.time < live_window_s,
        uncollected_s=last.taken - last.written if last.was_unseen(unwatched) else 0,
        waited_s=last.taken - last.written,
        behind_since=min((step.time for step in behind), default=last.time),
        slipped_s=behind[-1].lag_s - steps[-len(behind) - 1].lag_s if slipped else 0,
    )


def fin_rhythm(files: Sequence[FileStatus], unwatched: Unwatched) -> Rhythm | None:
    """Learn from a FIN feed's last files, by day. They may come daily, or many at a time."""
    dated = (
        it._replace(time=it.written) if it.was_unseen(unwatched) else it for it in _steps(files)
    )
    steps = sorted(dated, key=lambda step: step.time)
    if not steps:
        return None
    last = steps[-1]
    batches = [step for step, then in pairwise(steps) if then.time - step.time > _ONE_BATCH_S]
    pairs = list(pairwise([*batches, last]))
    # Until two batches have been seen, expect one as large as the first, and at least a week's.
    first_batch_s = min(max(7, len(steps)), 31) * DAY
    waits = sorted(_wait_s(*pair) for pair in pairs) or [first_batch_s]
    longest_s = waits[-2 if len(waits) > _ENOUGH else -1]  # The very longest may be an outage.
    return Rhythm(
        cadence="daily",
        every_s=median_low(waits) if pairs else None,
        patience_s=1.5 * longest_s + _WEEKEND_S,
        heard=last.time,
        proven=sum(_keeps_pace(*pair) for pair in pairs) + 1 >= _ENOUGH,
    )


def _steps(files: Sequence[FileStatus]) -> Iterator[_DeliveryStep]:
    """The feed's deliveries, in the order of their data."""
    first_look = min((each.first_whole or each.arrived or 0 for each in files), default=0)
    furthest = 0.0
    for status in files:
        deliveries = [(each.at, each.modified, each.newest) for each in status.deliveries]
        # Release 1.0.0 noted none, and an unfinished version is none.
        if status.arrived and status.newest:
            deliveries.append((status.arrived, None, status.newest))
        for index, (taken, modified, newest) in enumerate(deliveries):
            if newest > furthest:
                furthest = newest
                written = min(taken, max(modified or taken, newest))
                found = index == 0 and taken <= first_look + _FIRST_LOOK_S
                yield _DeliveryStep(
                    status, taken, written, newest, found, written if found else taken
                )


def _keeps_pace(before: _DeliveryStep, step: _DeliveryStep) -> bool:
    """Whether two steps' times are far enough apart for the data between them.

    They are not for files that were copied in together, or a backlog, whose times say nothing.
    """
    return step.time - before.time >= (step.newest - before.newest) / 4


def _wait_s(before: _DeliveryStep, step: _DeliveryStep) -> float:
    """Seconds between two deliveries: the larger of the time between them and the new data."""
    return max(step.newest - before.newest, step.time - before.time)


def _lags(
    paced: list[_DeliveryStep], last: _DeliveryStep, unwatched: Unwatched
) -> tuple[float, float]:
    """The last delivery's lag, and the usual one.

    Both are by our clock if a daemon was watching, so that a slow mirror counts. Otherwise they
    are by the files' own times, so that a late cron job or a stopped daemon does not.
    """
    away = last.was_unseen(unwatched)
    watched = [step for step in paced if not (away or step.found or step.was_unseen(unwatched))]
    by_day = defaultdict(list)
    for step in watched or paced:
        by_day[step.status.name.day].append((step.taken if watched else step.written) - step.newest)
    lag_s = (last.taken if watched else last.written) - last.newest
    today = by_day.pop(last.status.name.day, [lag_s])
    usual_s = median(map(max, by_day.values())) if by_day else median(today)
    if away and last.written == last.taken:  # Nothing says when it came.
        lag_s = min(lag_s, usual_s)
    return max(0, lag_s), max(0, usual_s)


def _period(steps: list[_DeliveryStep], lag_is_usual: bool) -> tuple[Cadence, float | None, float]:
    """The cadence, the usual wait between deliveries, and the longest wait that is no fault."""
    days = list(dict.fromkeys(step.status.name.day for step in steps))[-_ENOUGH:]
    recent = [step for step in steps if step.status.name.day >= days[0]]
    growing = len(recent) - len(days) >= _ENOUGH
    waits: list[float] = []
    longest = {step.status.name.day: step.status.longest_wait_s for step in steps}
    for before, step in pairwise(steps):
        status = step.status
        forgotten = status is not before.status and len(status.deliveries) >= DELIVERIES_KEPT
        if not forgotten and not (growing and step.newest - before.newest > _WHOLE_DAY_S):
            waits.append(_wait_s(before, step))
            longest[status.name.day] = max(longest[status.name.day], waits[-1])
    # A long wait is part of the rhythm if it comes back on several days.
    ranked = sorted(filter(None, longest.values()), reverse=True)
    if growing and waits:
        every_s = median_low(waits)
        if len(ranked) < _ENOUGH:
            recurring_s = min(ranked[0], UNKNOWN_SILENCE_S / 1.25)
        else:
            recurring_s = ranked[1 if len(ranked) < 7 else 2]
        return "growing", every_s, max(1.5 * every_s, 1.25 * recurring_s)
    watched = (pair for pair in pairwise(steps[-_ENOUGH - 1 :]) if not pair[1].found)
    watched_s = max((_wait_s(*pair) for pair in watched), default=0)
    if watched_s < _WHOLE_DAY_S and _is_part_of_a_day(steps[-1], lag_is_usual):
        return "unknown", None, max(UNKNOWN_SILENCE_S, 1.5 * watched_s)
    if len(waits) < _ENOUGH or len(ranked) < _ENOUGH:
        return "daily", DAY, 1.5 * DAY
    every_s = max(1, round(median_low(waits) / DAY)) * DAY
    return "daily", every_s, max(1.5 * every_s, 1.25 * ranked[2])


def _is_part_of_a_day(last: _DeliveryStep, lag_is_usual: bool) -> bool:
    """Whether the last delivery is the first part of a day, and not a daily feed's short day."""
    day_end = last.status.name.end_unix_s
    if last.time < day_end:
        return may_grow(last.status.name, last.newest)
    return lag_is_usual and last.newest < day_end - DAY + _WHOLE_DAY_S
