"""Whether messages have gone that a subscriber had yet to get.

`read_file` says whether a file is whole. If it is not, the times in its status say whether the
missing messages came after the subscriber's position.
"""

import time

from dstec.bus.connection import Bus
from dstec.bus.reader import NS, Delivered, Position, Reader, find
from dstec.client.cursor import SavedPosition, retention_s
from dstec.client.selection import Selection
from dstec.parsing.names import FileName
from dstec.state.format import load_state
from dstec.state.status import DELIVERIES_KEPT, FileStatus
from dstec.state.stored_file import file_state, horizon_of, read_file
from dstec.state.subjects import ALL_STATUSES

_OF_FILES = ("dstec.record.", "dstec.arc.", "dstec.retraction.", "dstec.file.")


async def missed_since(bus: Bus, selection: Selection, mark: SavedPosition) -> str | None:
    """A sentence on what is gone and how to get it back, or None if nothing is."""
    position, retention = mark.handled, await retention_s(bus)
    if position.sequence and not position.stored_ns:
        same = await find(bus, seq=position.sequence)
        position = same.position if same else position
    gone = "messages have passed nats.retention and expired before this subscription got them"
    if not any(subject.startswith(_OF_FILES) for subject in selection.subjects()):
        horizon_s = time.time() - retention if retention else 0
        too_long = 0 < position.stored_ns / NS < horizon_s
        if await _has_gone(bus, mark.upcoming or too_long * (position.sequence + 1)):
            return f"{gone}, or may have: `dstec status` shows the alerts that are firing now"
        return None
    if names := await _expired_files(bus, selection, position):
        days = f"--from {min(names).day} --to {max(names).day}"
        return f"{gone}: `dstec backfill {days}` publishes them again"
    if await _has_gone(bus, mark.upcoming):
        return f"{gone}: `dstec backfill` for the days since it last ran publishes them again"
    return None


async def _has_gone(bus: Bus, sequence: int) -> bool:
    """Whether the stream has used a sequence and no longer holds it."""
    later = await find(bus, seq=sequence, next_by_subj="dstec.>") if sequence else None
    return later is not None and later.position.sequence != sequence


async def _expired_files(bus: Bus, selection: Selection, position: Position) -> list[FileName]:
    """The selected files that have published records since a position, which have now expired."""
    if not await find(bus, seq=position.sequence + 1, next_by_subj=ALL_STATUSES):
        return []
    horizon, old = await horizon_of(bus), []
    async for stored in Reader(bus, [ALL_STATUSES], position.sequence).stored():
        status = load_state(stored.payload, FileStatus)
        selected = status.arrived and selection.admits_file(status.name)
        if selected and horizon.has_reached(status, stored.sequence):
            old.append(status.name)
    return [name for name in old if await _lacks_records_after(bus, name, position)]


async def _lacks_records_after(bus: Bus, name: FileName, position: Position) -> bool:
    """Whether some of a file's records are gone that were published after a position."""
    state, stored_s = await file_state(bus, name), list[float]()

    def note_first(stored: Delivered) -> None:
        if stored.sequence > position.sequence and not stored_s:
            stored_s.append(stored.stored_ns / NS)

    if (await read_file(bus, state, ["record"], on_message=note_first)).condition == "whole":
        return False
    if state.status.first_sequence > position.sequence:
        return True
    # The subscriber has had part of the file, and that may be all that is gone.
    seen_s = position.stored_ns / NS
    times = [each for each in _publication_times(state.status) if seen_s and each > seen_s]
    if not (times and stored_s):
        return bool(times)
    # One delivery ends before the next begins. A status keeps only the last few times.
    forgotten = len(state.status.deliveries) == DELIVERIES_KEPT <= len(times)
    return forgotten or (len(times) > 1 and times[1] <= stored_s[0])


def _publication_times(status: FileStatus) -> list[float]:
    """Some of the times at which the daemon began to publish records of the file, in order."""
    times = [each.at for each in status.deliveries] or [status.first_whole or 0]
    return sorted(set(filter(None, [*times, status.arrived])))
