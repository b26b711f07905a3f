"""Notices when this machine's clock jumps, or disagrees with the broker's."""

import time
from collections.abc import Callable

import structlog

from dstec.base.wording import duration

log = structlog.get_logger()

_SKEW_S = 30
_JUMP_S = 5

SKEW_CURE = "Check the time service (NTP) on both."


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
