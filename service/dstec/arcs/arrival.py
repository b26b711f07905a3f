"""Where and when a version of a file has come, and what each place has given before."""

from collections.abc import Sequence

from msgspec import Struct

from dstec.messages import Record
from dstec.parsing.content import credible
from dstec.state.checkpoint import Checkpoint
from dstec.state.status import Offer


class Arrival(Struct, frozen=True):
    """All that is known of a version but its rows. Times are Unix seconds."""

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
        """The modification time, unless it lies in the future."""
        return credible(self.modified, self.now)

    @property
    def refusal_mark(self) -> str:
        """How a checkpoint remembers that this version's refusal was reported."""
        return f"{self.digest}@{self.modified}"

    def is_at(self, offer: Offer) -> bool:
        """Whether an earlier offer came from the same place."""
        if offer.place:
            return offer.place == self.place
        return (offer.source, offer.file) == (self.source, self.file)


def offer_at(checkpoint: Checkpoint, arrival: Arrival) -> Offer | None:
    """What the same place gave last."""
    return next(filter(arrival.is_at, offers_of(checkpoint)), None)


def offers_of(checkpoint: Checkpoint) -> list[Offer]:
    """What each place gave last. Release 1.0.0 kept only the last version's source and name."""
    status = checkpoint.status
    if status.offers or checkpoint.whole_digest is None:
        return status.offers
    modified = credible(checkpoint.modified, status.taken)
    digest, taken = checkpoint.whole_digest, status.taken
    return [
        Offer(status.source, "", status.file, digest, modified, taken, follows=True, published=True)
    ]
