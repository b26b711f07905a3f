"""The published arcs that a whole version lacks: superseded, retracted, or rolled off."""

from bisect import bisect_left
from collections import defaultdict

from dstec.arcs.policy import Policy
from dstec.parsing import gpstime
from dstec.parsing.arc import ArcRows, key_of
from dstec.parsing.content import Content
from dstec.parsing.rows import ArcKey
from dstec.state.checkpoint import Checkpoint
from dstec.state.status import Shrinkage

_LONGEST_PASS = 1800 * gpstime.SECOND


def missing(content: Content, checkpoint: Checkpoint) -> dict[str, ArcRows | None]:
    """By label, each arc that the version lacks, and the one that now holds the same pass."""
    by_beacon = defaultdict(list)
    for arc in content.arcs:
        by_beacon[arc.key.prn, arc.key.sat_id].append(arc)
    labels = {arc.label for arc in content.arcs}
    keys = {
        label: key_of(label)
        for label, state in checkpoint.arcs.items()
        if label not in labels and (state.count or state.digest)
    }
    return {label: _successor(key, by_beacon[key.prn, key.sat_id]) for label, key in keys.items()}


def rolled_off(content: Content, checkpoint: Checkpoint, policy: Policy) -> dict[str, int]:
    """By label, how many published rows lie outside the window that a rolling file holds.

    Such an arc stays as it is. One that is missing from well inside the window is withdrawn.
    """
    if not policy.rolling:
        return {}
    first = min((arc.start for arc in content.arcs), default=0)
    low, high = first + _LONGEST_PASS, (content.newest_epoch or 0) - _LONGEST_PASS
    states = checkpoint.arcs
    kept = {
        label: states[label].count
        for label, successor in missing(content, checkpoint).items()
        if states[label].count and not successor and not low < key_of(label).reference_epoch < high
    }
    for arc in content.arcs:  # The window may begin in the middle of a pass.
        state = states.get(arc.label)
        if state and arc.count < state.count and arc.start - first <= 15 * gpstime.SECOND:
            kept[arc.label] = state.count - arc.count
    return kept


def shrinkage_of(
    content: Content, checkpoint: Checkpoint, policy: Policy, now: float
) -> Shrinkage | None:
    """Describe the loss of over half of a file's records, until most of them are back."""
    states, kept = checkpoint.arcs, rolled_off(content, checkpoint, policy)
    before = sum(state.count for state in states.values())
    gone = [label for label, successor in missing(content, checkpoint).items() if not successor]
    lost = sum(states[label].count for label in gone if label not in kept)
    lost += sum(
        max(0, states[arc.label].count - arc.count)
        for arc in content.arcs
        if arc.label in states and arc.label not in kept
    )
    if lost > before / 2:
        return Shrinkage(now, before, lost)
    earlier = checkpoint.status.shrinkage
    back = (
        earlier and content.records + sum(kept.values()) >= earlier.before - earlier.retracted / 2
    )
    return None if back else earlier


def _successor(old: ArcKey, passes: list[ArcRows]) -> ArcRows | None:
    """Find the arc that continues a pass which was cut while rising.

    The cut pass had its Max_Epoch at its last row, which the longer one holds.
    """
    index = bisect_left(passes, float(old.reference_epoch), key=lambda arc: arc.end)
    return next(
        (arc for arc in passes[index : index + 3] if arc.start <= old.reference_epoch), None
    )
