"""Reads one file from the stream, and compares it with its checkpoint.

`read_file` is the one answer to whether a file's data is whole, has expired, or has been lost.
The checkpoint counts the messages that the stream should hold. Those that it lacks have expired
if the file's oldest ones have outlived their TTL. Otherwise the broker has lost them.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from dstec.formats.checkpoint import UNACCOUNTED, ArcMessageKey, ArcState, Checkpoint, FileStatus
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.names import FileName
from dstec.formats.state import load_state
from dstec.stream.bus.access import outlasting_election
from dstec.stream.bus.connection import Bus, Fetched, Stored
from dstec.stream.bus.reader import Reader
from dstec.stream.bus.stream import stream_info
from dstec.stream.state.subjects import ARC_KINDS, checkpoint_subject, status_subject

Completeness = Literal["whole", "expired", "lost"]

_EXPIRY_SLACK_S = 2  # The broker expires messages by whole seconds.
_ARC_ID_WITHIN = 100  # Bytes from the start of a payload.
_decode_key = msgspec.json.Decoder(ArcMessageKey).decode


class Horizon(NamedTuple):
    """How far expiry has got, by the broker's clock."""

    now: float
    oldest_sequence: float  # Of the oldest arc or file message, or infinite if there is none.
    ttl_s: float  # The shorter of that message's and the newest file message's.

    def has_reached(self, status: FileStatus, sequence: int) -> bool:
        """Whether a file's oldest messages may have expired. `sequence` is that of its status."""
        if status.lifetime:
            return status.lifetime.expires < self.now + _EXPIRY_SLACK_S
        # Releases before 1.2.0 store no lifetime, so the messages around the file must tell. A
        # time in the future is from a clock that ran ahead, and says nothing of the file's age.
        times = (status.restored or status.first_whole, status.unfinished_since, status.taken)
        age_s = self.now - min(filter(None, times), default=0) + _EXPIRY_SLACK_S
        return self.oldest_sequence > sequence or not 0 <= age_s < self.ttl_s


async def horizon_of(bus: Bus) -> Horizon:
    """Ask the broker for its time, and for the TTL of its messages."""
    now = (await stream_info(bus)).broker_time or time.time()
    firsts = [await bus.get(seq=1, next_by_subj=f"dstec.{kind}.>") for kind in ("arc", "file")]
    oldest = min(filter(None, firsts), key=lambda each: each.sequence, default=None)
    if oldest is None:
        return Horizon(now, math.inf, 0)
    newest = await bus.get(last_by_subj="dstec.file.>") or oldest
    return Horizon(now, oldest.sequence, min(oldest.ttl_s, newest.ttl_s))


class FileState(Struct, frozen=True):
    """A file's status and checkpoint. The sequence of one that the stream lacks is 0."""

    status: FileStatus  # As of the last whole version, or else the checkpoint's copy.
    status_sequence: int
    checkpoint: Checkpoint  # An empty one if the stream has none.
    sequence: int

    @property
    def between_versions(self) -> bool:
        """Whether no version is half published. Only a version's last batch has a status."""
        return self.sequence == self.status_sequence + 1 or self.lacks_status

    @property
    def lacks_status(self) -> bool:
        """Whether the status is lost. A file has none until its first version is published."""
        checkpoint = self.checkpoint
        due = checkpoint.digest is not None or not checkpoint.arcs
        return bool(self.sequence) and not self.status_sequence and due

    @property
    def is_damaged(self) -> bool:
        """Whether the status or the checkpoint is lost. Neither ever expires."""
        return self.lacks_status or self.sequence <= self.status_sequence


async def file_state(bus: Bus, name: FileName) -> FileState:
    """Fetch a file's status and checkpoint, as far as the stream has them."""

    async def last(subject: str) -> Fetched | None:
        return await outlasting_election(lambda: bus.get(last_by_subj=subject))

    stored = await last(checkpoint_subject(name))
    while True:  # A commit may come between the two. The status must be the later read.
        stored_status = await last(status_subject(name))
        sequence = stored.sequence if stored else 0
        if not stored_status or stored_status.sequence < sequence:
            break
        stored = await last(checkpoint_subject(name))
        if not stored or stored.sequence == sequence:
            break
    status = load_state(stored_status.payload, FileStatus) if stored_status else None
    checkpoint = Checkpoint(status or FileStatus(name, first_sequence=1))
    if stored:
        checkpoint = load_state(stored.payload, Checkpoint)
        is_earlier = stored_status and stored_status.sequence < stored.sequence
        if status and is_earlier and checkpoint.has_outlived(status):
            status = stored_status = None
    return FileState(
        status=status or checkpoint.status,
        status_sequence=stored_status.sequence if stored_status else 0,
        checkpoint=checkpoint,
        sequence=stored.sequence if stored else 0,
    )


class StoredFile(Struct, frozen=True):
    """What a read of one file has found."""

    condition: Completeness
    missing: frozenset[str]  # The labels of the arcs that lack a message.
    found: Counter[ArcMessageKey]
    position: int  # The stream is read up to here.


async def read_file(
    bus: Bus,
    state: FileState,
    kinds: Sequence[str] = ARC_KINDS,
    beacons: Collection[str] | None = None,
    on_message: Callable[[Stored], object] | None = None,
    earlier: StoredFile | None = None,
) -> StoredFile:
    """Read a file's messages of some types and beacons, and count them against its checkpoint.

    `on_message` is given each one in order, in every revision. With `earlier`, the result of the
    same read at an older checkpoint, only what has come since is read.
    """
    name, prefix = state.status.name, arc_prefix(state.status.name)
    found = earlier.found.copy() if earlier else Counter[ArcMessageKey]()
    after = earlier.position if earlier else state.status.first_sequence - 1
    through = max(state.sequence, state.status_sequence)
    feed, arc_id = f"{name.product}.{name.satellite}", prefix.encode()
    subjects = [f"dstec.{kind}.{feed}.{prn}" for kind in kinds for prn in beacons or ["*"]]
    # The state ends the read at once, even where the broker counts messages that it cannot give.
    reader = Reader(bus, [*subjects, checkpoint_subject(name), status_subject(name)], after)
    async with contextlib.aclosing(reader.stored_pages(through)) as pages:
        async for page in pages:
            for stored in page:
                if arc_id in stored.payload[:_ARC_ID_WITHIN]:
                    found[_decode_key(stored.payload)] += 1
                    if on_message:
                        on_message(stored)
    arcs = state.checkpoint.arcs
    missing = frozenset(
        label
        for label, arc in arcs.items()
        if (not beacons or beacon_of(label) in beacons)
        and _lacks_messages(prefix + label, arc, kinds, found)
    )
    # A retraction that has gone does no harm once all that it retracted has gone too.
    held = {key.arc for key in found}
    harmed = any(arcs[label].count or prefix + label in held for label in missing)
    condition = await cause_of_shortfall(bus, state) if harmed or state.is_damaged else "whole"
    return StoredFile(condition, missing, found, through)


async def cause_of_shortfall(bus: Bus, state: FileState) -> Completeness:
    """Why the stream lacks some of a file, given that it does."""
    if state.is_damaged:
        return "lost"
    horizon = await outlasting_election(lambda: horizon_of(bus))
    return "expired" if horizon.has_reached(state.status, state.sequence) else "lost"


def beacon_of(label: str) -> str:
    """The PRN in an arc's label."""
    return label.partition("_")[0]


def _lacks_messages(
    arc_id: str, arc: ArcState, kinds: Sequence[str], found: Counter[ArcMessageKey]
) -> bool:
    """Whether the checkpoint counts more messages of an arc than were found."""
    if arc.digest == UNACCOUNTED:
        return True
    expected = {
        ArcMessageKey("record", arc_id, arc.revision): arc.count,
        ArcMessageKey("arc", arc_id, arc.revision, arc.count): int(arc.completed),
        ArcMessageKey("retraction", arc_id, arc.revision): int(not arc.count),
    }
    return any(found[key] < count for key, count in expected.items() if key.type in kinds)
