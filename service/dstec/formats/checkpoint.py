"""What the stream remembers of each file: its checkpoint, and the status that is part of it."""

from typing import Literal

from msgspec import Struct, field

from dstec.formats.parsing.names import CAS, FileName
from dstec.formats.state import DERIVED_FORMAT, State
from dstec.messages import Published

UNACCOUNTED = "?"  # It matches no rows, so the arc comes again as its next revision.
DELIVERIES_KEPT = 12

# Whether a feed's file comes whole, once a day, or in pieces.
Cadence = Literal["daily", "growing", "unknown"]

_DAY_OVER_S = 1.5 * 3600  # A whole day can end this early, with its satellite over an ocean.


def may_grow(name: FileName, newest: float | None) -> bool:
    """Whether a file's newest record is so far from the end of its day that more is expected."""
    return (newest or 0) < name.end_unix_s - _DAY_OVER_S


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


class RejectedLine(Struct, frozen=True, gc=False):
    """A line of a file that was rejected. `reason` is the code that is counted."""

    line: int
    reason: str
    cause: str  # It may quote the file.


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
    sightings: list[SiteStats] = []  # One for each site that it has seen.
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
    rejected_lines: list[RejectedLine] = []  # The first few of those that `rejections` counts.

    def __post_init__(self) -> None:
        if self.name.producer != CAS:
            self.format = DERIVED_FORMAT

    @property
    def withheld(self) -> bool:
        return any(offer.withheld for offer in self.offers)


class ArcState(Struct, frozen=True, array_like=True, gc=False):
    """The first `count` rows are published. A count of 0 means that the arc is retracted.

    With the digest UNACCOUNTED, the stream may hold only part of this revision.
    """

    count: int
    digest: str
    revision: int
    completed: bool


class ArcMessageKey(Struct, frozen=True, gc=False):
    """The fields that tie a stored record, arc or retraction to its checkpoint."""

    type: str
    arc: str
    revision: int
    count: int = 0  # Only an arc message has one.


class Checkpoint(State, tag="checkpoint"):
    """Exactly what has been published from one file, as of the batch that it closes."""

    status: FileStatus
    arcs: dict[str, ArcState] = {}  # By label.
    # The newest whole version, against which another is stale.
    whole_digest: str | None = None
    newest_epoch: float | None = None
    modified: float | None = None
    # The version last taken to its end, and whether a file message has told of it.
    digest: str | None = None
    reported: bool = False
    changed: float = 0.0
    unreported: Published = field(default_factory=Published)
    refusals: list[str] = []
    place: str = ""  # Where the last version that was taken or refused came from.
    # More of the newest whole version. Release 1.0.0 drops these, so none may be relied on.
    fingerprint: str = ""  # Of its values, whatever their form.
    half_taken: bool = False
    republished: float | None = None  # When someone chose it by hand.
    # Of the versions before it.
    superseded: list[str] = []  # Fingerprints.
    furthest_epoch: float = 0
    taken_back: bool = False  # One source has undone another's changes.
    future_after: float | None = None  # Later rows of the version last taken are flagged.

    def __post_init__(self) -> None:
        self.format = max(self.format, self.status.format)

    def has_outlived(self, status: FileStatus) -> bool:
        """Whether an earlier stored status is one that the broker brought back for a lost one.

        The batch that ends a version holds both, and only then is `digest` set.
        """
        return self.digest is not None and status.taken != self.status.taken

    @property
    def has_open_arcs(self) -> bool:
        return any(arc.count and not arc.completed for arc in self.arcs.values())
