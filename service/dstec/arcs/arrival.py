"""The circumstances in which a version of a file has come. Times are Unix seconds."""

from collections.abc import Sequence

from msgspec import Struct

from dstec.messages import Record
from dstec.parsing.content import credible


class Arrival(Struct, frozen=True):
    digest: str
    modified: float | None
    now: float
    source: str = ""
    file: str = ""
    place: str = ""  # The path or address, of which a source may have several for one file.
    appeared: float | None = None
    archival: bool = False
    settled: bool = True  # The bytes have stopped changing.
    forced: bool = False  # Someone has chosen this version by hand.
    expired: frozenset[str] = frozenset()  # Arcs whose messages have gone, and are wanted back.
    by_timer: bool = False  # No source offers it: its open arcs are due to complete.
    # After a tie: the stream's records, in every revision, of the beacons in doubt.
    # The version was then read once more, so it is no older than the checkpoint.
    held: Sequence[Record] | None = None

    @property
    def written(self) -> float | None:
        return credible(self.modified, self.now)
