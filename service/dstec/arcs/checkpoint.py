"""What the stream remembers of each file. These formats are stored: see docs/operations.md."""

from typing import TypeVar

import msgspec
from msgspec import Struct, field

from dstec.errors import DstecError
from dstec.messages import Published
from dstec.product.names import FileName

FORMAT = 1


class State(Struct, tag_field="type", kw_only=True):
    """Anything kept under dstec.state.>. Times are Unix seconds unless named an epoch."""

    schema: int = 1
    format: int = FORMAT


class ArcState(Struct, frozen=True, array_like=True, gc=False):
    """The first `count` rows are published. A count of 0 means that the arc is retracted."""

    count: int
    digest: str
    revision: int
    completed: bool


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
    sightings: list[Sighting] = []
    disturbances: list[Disturbance] = []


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


class _Versioned(Struct):
    format: int


S = TypeVar("S", bound=State)


def load_state(payload: bytes, kind: type[S]) -> S:
    """Reading a newer format as if it were this one could repeat or lose records."""
    try:
        stored = msgspec.json.decode(payload, type=_Versioned).format
        if stored > FORMAT:
            raise DstecError(
                f"the stream holds state in format {stored}, and this release reads up to "
                f"format {FORMAT}: upgrade doris-dstec"
            )
        return msgspec.json.decode(payload, type=kind)
    except msgspec.DecodeError as error:
        raise DstecError(f"a stored {kind.__name__} cannot be read: {error}") from None
