"""What the stream remembers of each file."""

from msgspec import Struct, field

from dstec.messages import Published
from dstec.state.format import State
from dstec.state.status import FileStatus

UNACCOUNTED = "?"  # It matches no rows, so the arc comes again as its next revision.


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

    @property
    def has_open_arcs(self) -> bool:
        return any(arc.count and not arc.completed for arc in self.arcs.values())
