"""What a file's status keeps about each site."""

from msgspec import Struct


class Sighting(Struct, frozen=True, array_like=True, gc=False):
    """The completed arcs of one file at one site."""

    name: str | None
    lat: float
    lon: float
    passes: int
    last_seen: float
    irregularities: tuple[float, ...] = ()  # Of the last few passes, in TECU/min.


class Disturbance(Struct, frozen=True, array_like=True, gc=False):
    """A site's recent arc that is, or may be, over one of the user's thresholds."""

    name: str | None
    lat: float
    lon: float
    start: float
    roti: float
    taken: float
    irregularity: float | None = None  # None if it is kept for its ROTI.
