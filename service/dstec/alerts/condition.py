"""What a rule is given, and what it says."""

from msgspec import Struct

from dstec.alerts.survey import Survey
from dstec.config.alerts import AlertSettings
from dstec.sources.source import Health
from dstec.state.alerts import AlertState
from dstec.state.status import FileStatus

HYSTERESIS = 0.75  # An alert on a measure lasts until that is this far under its threshold.


def last_expiry(expiries: list[float | None]) -> float | None:
    """None stands for never, which outlasts any time."""
    return None if None in expiries else max(filter(None, expiries))


class Situation(Struct, frozen=True):
    now: float
    settings: AlertSettings
    survey: Survey
    state: AlertState
    sources: list[Health] = []
    catching_up: bool = False  # Files may be waiting, so an absence of data proves nothing.
    once: bool = False  # No later look is coming, so there is no use in waiting for one.

    def is_archival(self, status: FileStatus) -> bool:
        return not status.live or self.now - status.name.end_unix_s > self.settings.live_window


class Condition(Struct, frozen=True, kw_only=True):
    """Something that is wrong now. Times are Unix seconds."""

    kind: str
    key: str
    severity: str
    summary: str
    ending: str  # The sentence for when it is put right.
    start: float
    end: float | None = None
    satellite: str | None = None
    archival: bool = False
    may_fire: bool = True  # If not, it only keeps alive an alert that is already firing.
    expires: float | None = None
    hold_s: float = 0.0
    feed: str | None = None  # Holes of one feed that overlap are the same hole.
