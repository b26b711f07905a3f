"""What the stream says of each file, to those who need no arcs."""

from dstec.product.names import FileName
from dstec.state.format import State
from dstec.state.sightings import Disturbance, Sighting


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
