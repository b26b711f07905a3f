"""What the stream remembers of ionospheric activity. None of it expires."""

from collections.abc import Iterable
from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from dstec.formats.state import State
from dstec.messages import Activity

STORM_LULL_S = 12 * 3600  # A storm has ended only once the data has been below its level so long.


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


class Storm(Struct, frozen=True, order=True):
    """Readings at storm level, with no long lull between them. Times are of the data."""

    first: float
    last: float
    peak: float
    sites: tuple[str, ...]  # Those that raised the peak most.

    @classmethod
    def of(cls, reading: Activity) -> "Storm":
        time = reading.time_utc.timestamp()
        return cls(time, time, reading.activity or 0, tuple(it.name for it in reading.sites[:3]))

    @classmethod
    def joined(cls, parts: Iterable["Storm"], lull_s: float = STORM_LULL_S) -> list["Storm"]:
        """Join the parts, which are in order, that are no more than `lull_s` apart."""
        storms: list[Storm] = []
        for part in parts:
            if storms and part.first - storms[-1].last <= lull_s:
                greater = max(storms[-1], part, key=lambda each: each.peak)
                storms[-1] = replace(greater, first=storms[-1].first, last=part.last)
            else:
                storms.append(part)
        return storms


class ActivityState(State, tag="activity"):
    """How far activity has been worked out. It is the fence of every commit of activity."""

    through: int = 0  # The files' levels take in every status up to this sequence.
    pending: list[date] = []  # The days whose readings may be out of date.
    latest: list[Activity] = []  # The newest reading of each zone.
    storms: list[Storm] = []  # The last few, in order, and cut at each midnight.
    known: float = 0.0  # The time of the newest reading that could have shown a storm.
    heard: float = 0.0  # When that last advanced.

    def is_behind(self, statuses_position: int) -> bool:
        """Whether there is work to do. If not, no process will change this state."""
        return bool(self.pending) or self.through < statuses_position
