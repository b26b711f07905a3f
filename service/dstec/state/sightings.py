"""What a file's status keeps about each site."""

from msgspec import Struct


class Sighting(Struct, frozen=True, array_like=True, gc=False):
    """The completed arcs of one file at one site."""

    name: str | None
    lat: float
    lon: float
    passes: int
    last_seen: float


class Disturbance(Struct, frozen=True, array_like=True, gc=False):
    """A site's latest arc with a ROTI over the user's threshold."""

    name: str | None
    lat: float
    lon: float
    start: float
    roti: float
    taken: float
