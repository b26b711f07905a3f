"""What the stream remembers of each file."""

from msgspec import Struct, field

from dstec.messages import Published
from dstec.state.format import State
from dstec.state.status import FileStatus


class ArcState(Struct, frozen=True, array_like=True, gc=False):
    """The first `count` rows are published. A count of 0 means that the arc is retracted."""

    count: int
    digest: str
    revision: int
    completed: bool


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

    @property
    def has_open_arcs(self) -> bool:
        return any(arc.count and not arc.completed for arc in self.arcs.values())
