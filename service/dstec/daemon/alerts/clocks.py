"""Wrong clocks: noticing a jump or a skew, and dealing with stored times that lie in the future.

Either this clock is behind, as it may be just after a boot, or the one that wrote them was ahead.
So alerts first wait for a few minutes, in which nothing is concluded. After that, such a time
counts as the moment at which it was noticed, but only for as long as it is still in the future.
"""

import time
from collections.abc import Callable, Iterator

import structlog
from msgspec.structs import replace

from dstec.base.wording import duration
from dstec.config import MINUTE, AlertSettings
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.gpstime import utc
from dstec.stream.state.alerts import AlertState, Silences

_SLACK_S = 5 * MINUTE  # A smaller error harms no alert.
_STAMPS = ("taken", "arrived", "first_whole", "unfinished_since", "refused_since")
log = structlog.get_logger()

_SKEW_S = 30
_JUMP_S = 5

SKEW_CURE = "Check the time service (NTP) on both."


def is_ahead(time: float, now: float) -> bool:
    """Whether a time is further in the future than sound clocks can differ."""
    return time > now + _SLACK_S


def wait_for_clock_s(settings: AlertSettings) -> float:
    """How long alerts wait for a clock that seems behind. No threshold of the user's is shorter."""
    return min(_SLACK_S, settings.down_after, settings.silent_after or _SLACK_S)


def is_from_the_future(status: FileStatus, now: float) -> bool:
    return is_ahead(max(_stamps(status)), now)


def noticed_at(state: AlertState, sequence: int, last_sequence: int, now: float) -> float:
    """When the status at a sequence was first seen to be in the future.

    If that is now, `state` notes it for all statuses up to the last. Taking the present in its
    place, run after run, would hide a silence until the time came true.
    """
    noted = [at for last, at in state.ceilings if last >= sequence and not is_ahead(at, now)]
    if not noted:
        state.ceilings = [(last_sequence, now)]
    return min(noted, default=now)


def _stamps(status: FileStatus) -> Iterator[float]:
    """Every time in a status that our clock has given."""
    yield from (getattr(status, name) or 0 for name in _STAMPS)
    yield from (offer.since for offer in status.offers if offer.passed_over)
    yield from (each.at for each in status.deliveries)
    yield from (each.taken for each in status.disturbances)
    yield status.shrinkage.at if status.shrinkage else 0


def no_later_than(status: FileStatus, ceiling: float) -> FileStatus:
    """A copy in which none of `_stamps` is after the ceiling."""
    shrinkage = status.shrinkage
    return replace(
        status,
        **{name: min(time, ceiling) for name in _STAMPS if (time := getattr(status, name))},
        offers=[replace(each, since=min(each.since, ceiling)) for each in status.offers],
        shrinkage=shrinkage and replace(shrinkage, at=min(shrinkage.at, ceiling)),
        deliveries=[each for each in status.deliveries if each.at <= ceiling],
        disturbances=[
            replace(each, taken=min(each.taken, ceiling)) for each in status.disturbances
        ],
    )


def without_future_data(status: FileStatus) -> FileStatus:
    """Leave out rows dated after they were taken, in case they were not flagged."""
    limit = status.taken + _SLACK_S
    if (status.newest or 0) <= limit:
        return status
    coverage = [(start, min(end, status.taken)) for start, end in status.coverage if start <= limit]
    return replace(
        status,
        coverage=coverage,
        newest=coverage[-1][1] if coverage else None,
        deliveries=[each for each in status.deliveries if each.newest <= limit],
        sightings=[each for each in status.sightings if each.last_seen <= limit],
    )


def mend_alert_state(state: AlertState, now: float) -> None:
    """Correct the times in the alert state that a fast clock has written, in place."""
    state.resolved = [it for it in state.resolved if not is_ahead(it.time_utc.timestamp(), now)]
    # What a fast clock has expired must be free to fire again.
    state.entries = [it for it in state.entries if it.firing or not is_ahead(it.expires or 0, now)]
    for entry in state.entries:
        if is_ahead(entry.alert.time_utc.timestamp(), now):
            start = entry.alert.start if entry.alert.end else min(entry.alert.start, utc(now))
            entry.alert = replace(entry.alert, start=start, time_utc=utc(now))


def mend_silences(state: Silences, now: float) -> None:
    """Move a silence that a fast clock has set, in place, so that it starts now."""
    state.silences = [
        replace(each, start=now, until=now + each.until - each.start)
        if is_ahead(each.start, now)
        else each
        for each in state.silences
    ]


class ClockWatch:
    """Compares the wall clock with the monotonic one, and with the broker's."""

    def __init__(
        self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = time.monotonic
    ) -> None:
        self._wall = wall
        self._steady = steady
        self._offset_s = wall() - steady()
        self.jumps = 0
        self.skew_s = 0.0  # Positive if this clock is ahead of the broker's.

    @property
    def warning(self) -> str | None:
        """A sentence, while the skew is large enough to matter."""
        if abs(self.skew_s) <= _SKEW_S:
            return None
        side = "ahead of" if self.skew_s > 0 else "behind"
        return (
            f"the daemon's clock is {duration(abs(self.skew_s))} {side} the broker's, so alerts "
            "may come early or late"
        )

    def look_for_jump(self) -> None:
        """Count and log a step of the wall clock since the last call."""
        before, self._offset_s = self._offset_s, self._wall() - self._steady()
        if abs(jump_s := self._offset_s - before) > _JUMP_S:
            self.jumps += 1
            log.warning("clock_jumped", by_s=round(jump_s, 1))

    def compare(self, broker_time: float, took_s: float) -> None:
        """Measure the skew. The broker read its clock during a request that has just ended."""
        was_skewed, ahead_s = self.warning is not None, self._wall() - broker_time
        self.skew_s = ahead_s - min(max(ahead_s, 0), took_s)
        if self.warning and not was_skewed:
            log.warning(
                "clock_skew", skew_s=round(self.skew_s, 1), cause=self.warning, hint=SKEW_CURE
            )
        elif was_skewed and not self.warning:
            log.info("clock_skew_ended")
