"""What the stream says of each file, to those who need no arcs."""

from msgspec import Struct

from dstec.parsing.names import CAS, FileName
from dstec.state.format import DERIVED_FORMAT, State

DELIVERIES_KEPT = 12


class SiteStats(Struct, frozen=True, array_like=True, gc=False):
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


class Offer(Struct, omit_defaults=True):
    """The last whole version that one place has given. A place is a path or an address."""

    source: str
    place: str
    file: str
    digest: str
    modified: float | None
    since: float  # When it was first seen there.
    follows: bool = False  # The place has held the version that is now published.
    published: bool = False  # It still does.
    passed_over: str | None = None  # The reason, if this version is stale.
    withheld: bool = False  # It is stale, and yet has rows that the stream has never held.


class Shrinkage(Struct, frozen=True):
    """A version has taken away over half of its file's records."""

    at: float
    before: int
    retracted: int


class Delivery(Struct, frozen=True, array_like=True, gc=False):
    """A version that reached further than any before it."""

    at: float
    modified: float | None  # None if the source gave no time, or one in the future.
    newest: float


class Lifetime(Struct, frozen=True, array_like=True, gc=False):
    """Where a file's current messages begin, and when the first of them expires."""

    first_sequence: int
    expires: float  # By the broker's clock.


class FileStatus(State, tag="status"):
    """The small part of a checkpoint that alerts and the status page are made from."""

    name: FileName
    first_sequence: int  # No message of this file is earlier in the stream.
    source: str = ""
    file: str = ""  # As the last version was named.
    live: bool = False  # A daemon has taken it within the live window.
    taken: float = 0.0
    first_whole: float | None = None
    arrived: float | None = None  # When new records were last published.
    newest: float | None = None
    records: int = 0
    arcs: int = 0
    flagged: int = 0
    flags: dict[str, int] = {}
    rejections: dict[str, int] = {}
    coverage: list[tuple[float, float]] = []  # Of the last whole version.
    unfinished_since: float | None = None
    refused_since: float | None = None
    problem: str | None = None
    sightings: list[SiteStats] = []
    disturbances: list[Disturbance] = []
    offers: list[Offer] = []
    shrinkage: Shrinkage | None = None
    deliveries: list[Delivery] = []  # The last few.
    restored: float | None = None  # When its expired messages were last published again.
    longest_wait_s: float = 0.0  # Between two of its deliveries, kept or not.
    # For low_quality. Older releases store neither.
    sites: int | None = None  # How many `sightings` it has, which readers drop for old days.
    frozen_share: float | None = None  # Of its rows, those that repeat the value before them.
    lifetime: Lifetime | None = None  # Releases before 1.2.0 drop it.

    def __post_init__(self) -> None:
        if self.name.producer != CAS:
            self.format = DERIVED_FORMAT

    @property
    def withheld(self) -> bool:
        return any(offer.withheld for offer in self.offers)
