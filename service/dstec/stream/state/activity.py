"""What the stream remembers of ionospheric activity. None of it expires."""

from collections.abc import Iterable
from datetime import date

from msgspec import Struct

from dstec.formats.state import State
from dstec.messages import Activity


class StoredArc(Struct, frozen=True, array_like=True, gc=False):
    """As much of a completed arc as activity needs."""

    revision: int
    count: int
    # Start, end, the site's latitude and longitude, irregularity, and the site's label.
    level: tuple[float, float, float, float, float, str] | None  # None if the arc has no level.
    vertical_tec: float = 0.0  # In TECU, or 0 if the pass does not give it.


class FileLevels(State, tag="levels"):
    """The completed arcs of one file, which serve as history after their messages expire."""

    through: int = 0  # The sequence of the checkpoint that it agrees with.
    arcs: dict[str, StoredArc] = {}  # By label.
    condition: str = "whole"  # Or expired or lost, if some arcs were gone before they were read.
    unfinished: bool = False  # The file has had no whole version.
    # Release 1.2.0 ignores this and the arcs' vertical TEC, and drops both when it writes.
    has_vertical_tec: bool = False


class DayReadings(State, tag="readings"):
    """The last published revision of each reading of one UTC day, in time order."""

    readings: list[Activity] = []

    def apply(self, messages: Iterable[Activity]) -> None:
        """Take in some published readings, in place of their earlier revisions."""
        by_key = {each.key: each for each in (*self.readings, *messages)}
        self.readings = sorted(by_key.values(), key=lambda each: each.time_utc)


class Run(Struct, frozen=True):
    """Successive known readings of one day that are all beyond a threshold, or all calm."""

    first: float
    last: float
    readings: int = 0
    # Of the worst reading. They are not set in a calm run.
    peak: float = 0.0
    peak_at: float = 0.0
    sites: tuple[str, ...] = ()

    @property
    def is_beyond(self) -> bool:
        return bool(self.peak_at)


class ActivityState(State, tag="activity"):
    """How far activity has been worked out. It is the fence of every commit of activity."""

    through: int = 0  # The files' levels take in every status up to this sequence.
    pending: list[date] = []  # The days whose readings may be out of date.
    latest: list[Activity] = []  # The newest reading of each zone.
    # In order, by the name of a threshold. None if release 1.2.0 wrote this state last: it has
    # another measure, and drops this field. It reads `storms`, so that is kept up for it.
    runs: dict[str, list[Run]] | None = None
    storms: list[Run] = []
    known: float = 0.0  # The time of the newest reading that could have shown a storm.
    heard: float = 0.0  # When that last advanced.

    @property
    def is_settled(self) -> bool:
        """Whether the readings and runs agree with the files that have been taken in."""
        return not self.pending and (self.runs is not None or not self.through)

    def is_behind(self, statuses_position: int) -> bool:
        """Whether there is work to do. If not, no process will change this state."""
        return not self.is_settled or self.through < statuses_position
