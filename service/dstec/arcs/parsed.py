"""A version that has been parsed, as the verdict and the checkpoint see it."""

from typing import NamedTuple

from dstec.arcs.arrival import Arrival
from dstec.arcs.comparison import fingerprint_of
from dstec.parsing.content import Content, future_after, with_future_flagged
from dstec.state.checkpoint import Checkpoint


class Parsed(NamedTuple):
    content: Content  # With its impossible rows flagged.
    fingerprint: str  # Without those flags, which depend on when it came.


def parsed_of(content: Content, checkpoint: Checkpoint, arrival: Arrival) -> Parsed:
    """The same version keeps its flags when it is read again, or time alone would revise it."""
    fingerprint = fingerprint_of((arc.label, arc.digest(arc.count)) for arc in content.arcs)
    same = arrival.digest in (checkpoint.digest, checkpoint.whole_digest)
    if (same or fingerprint == checkpoint.fingerprint) and not arrival.forced:
        after = checkpoint.future_after
    else:
        after = future_after(content, arrival.written, arrival.now)
    return Parsed(with_future_flagged(content, after), fingerprint)
