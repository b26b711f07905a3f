"""Learns from a feed's recent files how often it delivers, and how late. Times are Unix seconds.

A *delivery* is a version that takes the whole feed further. Its *lag* is the age of its newest
record when it comes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median, median_low
from typing import NamedTuple

from msgspec import Struct

from dstec.config import DAY, HOUR, AlertSettings
from dstec.formats.checkpoint import DELIVERIES_KEPT, Cadence, FileStatus, may_grow

UNKNOWN_SILENCE_S = 6 * HOUR

_ENOUGH = 3  # Deliveries that make a rhythm.
_WHOLE_DAY_S = 20 * HOUR
_LEAST_LATENESS_S = 3 * HOUR
_ONE_BATCH_S = 12 * HOUR
_WEEKEND_S = 2 * DAY


class Rhythm(Struct, frozen=True):
    """How a feed delivers, with its thresholds: the user's, or else those that are learnt."""

    cadence: Cadence
    every_s: float | None
    delivered_at: float  # When the last delivery came.
    silent_after_s: float
    is_proven: bool  # Deliveries have kept pace with their data, unlike an old campaign's.
    lag_s: float = 0.0  # That of the last delivery.
    usual_lag_s: float = 0.0
    late_after_s: float = 0.0

    @property
    def silent_at(self) -> float:
        return self.delivered_at + self.silent_after_s


class _Delivery(NamedTuple):
    status: FileStatus
    newest: float  # The time of its newest record.
    taken: float
    time: float  # When it came, whether or not anything was there to take it.


def nrt_rhythm(files: Sequence[FileStatus], arrived: float, settings: AlertSettings) -> Rhythm:
    """Learn from an NRT feed's last files, by day. `arrived` is when records last came."""
    deliveries = _deliveries(files)
    last = deliveries[-1]
    cadence, every_s, silent_s = _period(deliveries)
    paced = [it for it, then in pairwise(deliveries) if _keeps_pace(it, then, then.time - it.time)]
    lags = defaultdict(list)
    for each in paced:
        lags[each.status.name.day].append(each.time - each.newest)
    lag_s = last.time - last.newest
    today = lags.pop(last.status.name.day, [lag_s])
    usual_s = median(map(max, lags.values())) if lags else median(today)
    margin_s = max(_LEAST_LATENESS_S, every_s or UNKNOWN_SILENCE_S)
    return Rhythm(
        cadence=cadence,
        every_s=every_s,
        delivered_at=arrived if settings.silent_after else last.time,
        # Over an ocean a satellite has nothing to deliver, for up to gap_after.
        silent_after_s=settings.silent_after or max(silent_s, 1.5 * settings.gap_after, HOUR),
        is_proven=len(paced) + 1 >= _ENOUGH and last.taken - last.time < settings.live_window,
        lag_s=lag_s,
        usual_lag_s=usual_s,
        late_after_s=settings.late_after or usual_s + margin_s,
    )


def fin_rhythm(files: Sequence[FileStatus]) -> Rhythm:
    """Learn from a FIN feed's last files, by day. They may come daily, or many at a time."""
    deliveries = sorted(_deliveries(files), key=lambda each: each.time)
    batches = [it for it, then in pairwise(deliveries) if then.time - it.time > _ONE_BATCH_S]
    pairs = list(pairwise([*batches, deliveries[-1]]))
    # Until two batches have been seen, expect one as large as the first, and at least a week's.
    first_batch_s = min(max(7, len(deliveries)), 31) * DAY
    waits = sorted(_wait_s(*pair) for pair in pairs) or [first_batch_s]
    longest_s = waits[-2 if len(waits) > _ENOUGH else -1]  # The very longest may be an outage.
    paced = sum(_keeps_pace(it, then, then.time - it.time) for it, then in pairs)
    return Rhythm(
        cadence="daily",
        every_s=median_low(waits) if pairs else None,
        delivered_at=deliveries[-1].time,
        silent_after_s=1.5 * longest_s + _WEEKEND_S,
        is_proven=paced + 1 >= _ENOUGH,
    )


def _deliveries(files: Sequence[FileStatus]) -> list[_Delivery]:
    """A feed's deliveries, in the order of their data.

    Each is dated by its file's own time, plus the usual delay until a file is taken. So a slow
    mirror counts as lag, and a stopped daemon or a late cron job does not.
    """
    found = list(_as_written(files))
    delays = [it.taken - it.time for before, it in pairwise(found) if _was_watched(before, it)]
    delay_s = median_low(delays or [0])
    return [each._replace(time=min(each.taken, each.time + delay_s)) for each in found]


def _as_written(files: Sequence[FileStatus]) -> Iterator[_Delivery]:
    """The deliveries, dated by their files' own times where those can be right."""
    furthest = 0.0
    for status in files:
        noted = [(each.at, each.modified, each.newest) for each in status.deliveries]
        # The last version may be unfinished, or the status may be one that lists no deliveries.
        noted.append((status.arrived or status.taken, None, status.newest or 0))
        for taken, modified, newest in noted:
            if newest > furthest:
                furthest = newest
                written = modified if modified and newest < modified < taken else taken
                yield _Delivery(status, newest, taken, written)


def _keeps_pace(before: _Delivery, delivery: _Delivery, apart_s: float) -> bool:
    """Whether two deliveries are far enough apart for the data between them.

    They are not for files that were copied in together, or a backlog, whose times say nothing.
    """
    return apart_s >= (delivery.newest - before.newest) / 4


def _was_watched(before: _Delivery, delivery: _Delivery) -> bool:
    """Whether a delivery was taken by itself, and not found together with the one before it."""
    return _keeps_pace(before, delivery, delivery.taken - before.taken)


def _wait_s(before: _Delivery, delivery: _Delivery) -> float:
    """Seconds between two deliveries: the larger of the new data and the time between them."""
    return max(delivery.newest - before.newest, delivery.time - before.time)


def _period(deliveries: Sequence[_Delivery]) -> tuple[Cadence, float | None, float]:
    """The cadence, the usual wait between deliveries, and the longest wait that is no fault."""
    # A status keeps only its last deliveries. The wait before the first of those is not known.
    pairs = [
        (before, it)
        for before, it in pairwise(deliveries)
        if before.status is it.status or len(it.status.deliveries) < DELIVERIES_KEPT
    ]
    last = deliveries[-1]
    recent = [pair for pair in pairs if last.newest - pair[1].newest < _ENOUGH * DAY]
    if sum(before.status is it.status for before, it in recent) >= _ENOUGH:
        pieces = [pair for pair in pairs if pair[1].newest - pair[0].newest < _WHOLE_DAY_S]
        every_s = median_low(it.newest - before.newest for before, it in recent)
        watched = [pair for pair in pieces if _was_watched(*pair)]
        return "growing", every_s, max(1.5 * every_s, 1.25 * _recurring_wait_s(watched))
    watched_s = max((_wait_s(*pair) for pair in recent if _was_watched(*pair)), default=0)
    name = last.status.name
    if watched_s < _WHOLE_DAY_S and last.time < name.end_unix_s and may_grow(name, last.newest):
        # A piece is no longer than the part of the day that has come, nor than the rest of it.
        piece_s = min(last.newest - name.start_unix_s, name.end_unix_s - last.newest)
        return "unknown", None, max(UNKNOWN_SILENCE_S, 1.5 * watched_s, piece_s + HOUR)
    if len(pairs) < _ENOUGH:
        return "daily", DAY, 1.5 * DAY
    days = round(median_low(it.newest - before.newest for before, it in pairs) / DAY)
    every_s = max(1, days) * DAY
    return "daily", every_s, max(1.5 * every_s, 1.25 * _recurring_wait_s(pairs))


def _recurring_wait_s(pairs: Sequence[tuple[_Delivery, _Delivery]]) -> float:
    """The longest wait that has come on three days, or on half of them if there are few."""
    longest: dict[object, float] = {}
    for before, it in pairs:
        earlier_s = longest.get(it.status.name.day, it.status.longest_wait_s)
        longest[it.status.name.day] = max(earlier_s, _wait_s(before, it))
    ranked = sorted(longest.values(), reverse=True) or [0]
    return ranked[min(_ENOUGH - 1, len(ranked) // 2)]
