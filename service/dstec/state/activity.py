"""What the stream remembers of ionospheric activity. None of it expires."""

from datetime import date

from msgspec import Struct

from dstec.messages import Activity
from dstec.state.format import State


class StoredArc(Struct, frozen=True, array_like=True, gc=False):
    """As much of a completed arc as activity needs."""

    revision: int
    count: int
    # Start, end, the site's latitude and longitude, irregularity, and the site's label.
    level: tuple[float, float, float, float, float, str] | None  # None if the arc has no level.


class FileLevels(State, tag="levels"):
    """The completed arcs of one file, which serve as history after their messages expire."""

    through: int = 0  # The sequence of the checkpoint that it agrees with.
    arcs: dict[str, StoredArc] = {}  # By label.
    condition: str = "whole"  # Or expired or lost, if some arcs were gone before they were read.
    unfinished: bool = False  # The file has had no whole version.


class DayReadings(State, tag="readings"):
    """The last published revision of each reading of one UTC day, in time order."""

    readings: list[Activity] = []


class ActivityState(State, tag="activity"):
    """How far activity has been worked out. It is the fence of every commit of activity."""

    through: int = 0  # The files' levels take in every status up to this sequence.
    pending: list[date] = []  # The days whose readings may be out of date.
    latest: list[Activity] = []  # The newest reading of each zone.
