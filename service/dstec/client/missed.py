"""Whether messages have expired that a subscriber had yet to get.

Expiry leaves only unused sequences, as replacing a state does too. But a file's status never
expires, and it says when the file's records were published.
"""

import time

from dstec.bus.connection import Bus
from dstec.bus.reader import NS, Position, Reader, find
from dstec.client.cursor import SavedPosition, retention_s
from dstec.client.selection import Selection
from dstec.parsing.names import FileName
from dstec.state.format import load_state
from dstec.state.status import FileStatus
from dstec.state.subjects import ALL_STATUSES

_CLOCK_SLACK_S = 60
_LONGEST_DELIVERY_S = 3600
_OF_FILES = ("dstec.record.", "dstec.arc.", "dstec.retraction.", "dstec.file.")


async def missed_since(bus: Bus, selection: Selection, mark: SavedPosition) -> str | None:
    """A sentence on what is gone and how to get it back, or None if nothing is."""
    position, retention = mark.handled, await retention_s(bus)
    if position.sequence and not position.stored_ns:
        same = await find(bus, seq=position.sequence)
        position = same.position if same else position
    horizon_s = time.time() - retention if retention else 0
    gone = "messages have passed nats.retention and expired before this subscription got them"
    if not any(subject.startswith(_OF_FILES) for subject in selection.subjects()):
        too_long = 0 < position.stored_ns / NS < horizon_s
        if await _has_gone(bus, mark.upcoming or too_long * (position.sequence + 1)):
            return f"{gone}, or may have: `dstec status` shows the alerts that are firing now"
        return None
    if names := await _expired_files(bus, selection, position, horizon_s):
        days = f"--from {min(names).day} --to {max(names).day}"
        return f"{gone}: `dstec backfill {days}` publishes them again"
    if await _has_gone(bus, mark.upcoming):
        return f"{gone}: `dstec backfill` for the days since it last ran publishes them again"
    return None


async def _has_gone(bus: Bus, sequence: int) -> bool:
    """Whether the stream has used a sequence and no longer holds it."""
    later = await find(bus, seq=sequence, next_by_subj="dstec.>") if sequence else None
    return later is not None and later.position.sequence != sequence


async def _expired_files(
    bus: Bus, selection: Selection, position: Position, horizon_s: float
) -> list[FileName]:
    """What was published before `horizon_s` has expired. A file restored since is whole again."""
    oldest: dict[str, Position | None] = {}  # Of each feed's records after the position.
    names, seen_s = [], position.stored_ns / NS
    if not await find(bus, seq=position.sequence + 1, next_by_subj=ALL_STATUSES):
        return []
    async for stored in Reader(bus, [ALL_STATUSES], position.sequence).stored():
        status = load_state(stored.payload, FileStatus)
        if not (status.arrived and selection.admits_file(status.name)):
            continue
        feed = f"dstec.record.{status.name.product}.{status.name.satellite}.*"
        if feed not in oldest:
            found = await find(bus, seq=position.sequence + 1, next_by_subj=feed)
            oldest[feed] = found.position if found else None
        times = _publication_times(status)
        if status.first_sequence <= position.sequence:  # The subscriber has had part of the file.
            times = [each for each in times if seen_s and each > seen_s]
        if not times:
            continue
        if (survivor := oldest[feed]) is None or stored.sequence < survivor.sequence:
            # The file message before a status outlives the records that it tells of.
            expired = not await find(bus, seq=stored.sequence - 1)
        else:
            # One delivery ends before the next begins. A status keeps only the last few times.
            survivor_s = survivor.stored_ns / NS
            began_earlier = (status.first_whole or survivor_s) < survivor_s - _LONGEST_DELIVERY_S
            expired = (len(times) > 1 and times[1] <= survivor_s) or (
                0 < seen_s < horizon_s and began_earlier and survivor_s > seen_s + _CLOCK_SLACK_S
            )
        if expired and not (status.restored and survivor and status.restored > horizon_s):
            names.append(status.name)
    return names


def _publication_times(status: FileStatus) -> list[float]:
    """Some of the times at which the daemon began to publish records of the file, in order."""
    times = [each.at for each in status.deliveries] or [status.first_whole or 0]
    return sorted(set(filter(None, [*times, status.arrived])))
