"""The levels of a file's arcs in the stream: its stored summary, and the arcs that came since."""

from collections import Counter

import msgspec

from dstec.arcs.site_stats import site_label
from dstec.bus.connection import Bus, Stored
from dstec.ionosphere.irregularity import irregularity_of_message
from dstec.messages import Arc
from dstec.parsing.arc import arc_prefix
from dstec.parsing.content import FUTURE_EPOCH
from dstec.state.activity import FileLevels, StoredArc
from dstec.state.checkpoint import ArcMessageKey
from dstec.state.stored_file import FileState, StoredFile, read_file

_decode_arc = msgspec.json.Decoder(Arc).decode


async def updated_levels(bus: Bus, state: FileState, stored: FileLevels) -> FileLevels:
    """Bring a file's levels up to its checkpoint. Only the messages after `stored` are read."""
    if stored.through and (stored.through >= state.sequence or not state.between_versions):
        return stored
    prefix, arcs = arc_prefix(state.status.name), dict(stored.arcs)

    def take(message: Stored) -> None:
        arc = _decode_arc(message.payload)
        arcs[arc.arc.removeprefix(prefix)] = _stored_arc(arc)

    keys = (ArcMessageKey("arc", prefix + k, arc.revision, arc.count) for k, arc in arcs.items())
    earlier = StoredFile("whole", frozenset(), Counter(keys), stored.through)
    read = await read_file(bus, state, ["arc"], None, take, earlier if stored.through else None)
    current = {
        label: arcs[label]
        for label, arc in state.checkpoint.arcs.items()
        if label in arcs and (arcs[label].revision, arcs[label].count) == (arc.revision, arc.count)
    }
    return FileLevels(read.position, current, read.condition, state.status.first_whole is None)


def _stored_arc(arc: Arc) -> StoredArc:
    site, irregularity = arc.site, irregularity_of_message(arc)
    if site is None or irregularity is None or FUTURE_EPOCH in arc.flags:
        return StoredArc(arc.revision, arc.count, None)
    start, end = arc.start.timestamp(), arc.end.timestamp()
    level = (start, end, site.lat, site.lon, irregularity, site_label(site))
    return StoredArc(arc.revision, arc.count, level)
