"""Before it writes, a writer makes sure that the broker has lost nothing, or mends the loss.

Every batch ends in a state that accounts for it. A broker that stops with a full disk or a
damaged block can keep the start of a batch and lose that state. Such a batch is "torn". It can
only be the last in the stream, since no writer adds to the stream before this check.
"""

import contextlib
import time

import msgspec
import structlog
from msgspec.structs import replace

from dstec.formats.checkpoint import UNACCOUNTED, ArcMessageKey, ArcState, Checkpoint, FileStatus
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.names import FileName, day_in_key
from dstec.formats.state import State, load_state
from dstec.messages import Activity, Alert
from dstec.stream.bus.batch import AtomicBatch, FenceLostError
from dstec.stream.bus.connection import NS, Bus, Stored
from dstec.stream.bus.history import LastBatch
from dstec.stream.bus.reader import Reader
from dstec.stream.bus.stream import check_readable, check_server, stream_info
from dstec.stream.state.activity import ActivityState, DayReadings
from dstec.stream.state.alerts import AlertEntry, AlertState
from dstec.stream.state.stored_file import file_state
from dstec.stream.state.subjects import (
    ACTIVITY_STATE,
    ALERT_STATE,
    ARC_KINDS,
    checkpoint_subject,
    readings_subject,
    status_subject,
)

log = structlog.get_logger()

_EVERYTHING = "dstec.>"


async def verify_stream_tail(bus: Bus) -> None:
    """Return once it is safe to write. It costs nothing until the next connection or failure."""
    history = bus.history
    while history.in_doubt:
        async with history.checking:
            doubts = history.doubts
            if history.in_doubt:
                with contextlib.suppress(FenceLostError):  # Another replica is mending it too.
                    await _check(bus)
                    history.doubts_settled = doubts


def went_back(bus: Bus, reached: int) -> None:
    """Log and count a loss of the stream's end, as when it is restored from a backup."""
    log.error(
        "stream_replaced",
        cause=f"the stream had reached sequence {reached}, and the broker has lost its end",
        action="taking every file again",
        hint="check the broker's disk",
    )
    bus.history.lost("went_back")


async def _check(bus: Bus) -> None:
    """Notice a stream that has gone back, and mend one that ends in a torn batch."""
    history = bus.history
    stream = await stream_info(bus)
    check_server(bus, stream)
    await check_readable(bus, stream)
    if history.last_batch and not await _still_holds(bus, history.last_batch):
        went_back(bus, history.last_batch.closing)
    last = await bus.get(last_by_subj=_EVERYTHING)
    if not last or not last.batch:
        return
    history.saw(last.subject, last.sequence, last.batch, last.stored_ns / NS)
    if not last.batch.closes and (subject := await _mend(bus, last)):
        log.error(
            "batch_torn",
            cause=f"the broker kept {last.batch.number} messages of a batch and lost its end",
            action="they are now accounted for, and nothing will be repeated",
            state=subject,
            sequence=last.sequence,
        )
        history.lost("torn_batch")


async def _still_holds(bus: Bus, last_batch: LastBatch) -> bool:
    """Whether a batch is still stored. A stream that went back may since have grown again."""
    may_have_expired = 0 < bus.settings.retention < 2 * (time.time() - last_batch.stored_at)
    for sequence in (last_batch.lasting, last_batch.closing):
        found = await bus.get(seq=sequence, next_by_subj=_EVERYTHING)
        if not found:
            return False
        if found.sequence <= last_batch.closing:
            if not found.batch or found.batch.id != last_batch.id:
                return False
        elif sequence == last_batch.lasting and not may_have_expired:
            return False
    return True


async def _mend(bus: Bus, last: Stored) -> str | None:
    """Account for the torn batch that ends in `last`. Gives the subject of the state written."""
    kind = last.subject.split(".")[1]
    if kind == "alert":
        return await _adopt_alerts(bus, last.sequence)
    if kind == "activity":
        return await _adopt_activity(bus, last)
    if kind in ARC_KINDS:
        product, satellite, day, _ = msgspec.json.decode(last.payload)["arc"].split("_", 3)
        producer = (await stream_info(bus)).producer
        name = FileName(day_in_key(day), product, satellite, producer)
    elif kind == "file":
        name = msgspec.json.decode(last.payload, type=FileName)
    elif last.subject.startswith("dstec.state.status."):
        name = load_state(last.payload, FileStatus).name
    else:
        return None  # A score replaces the one before it, so the same one again does no harm.
    return await rebuild_checkpoint(bus, name, last.sequence)


async def rebuild_checkpoint(bus: Bus, name: FileName, through: int | None = None) -> str | None:
    """Account for a file's messages that follow its checkpoint, up to a sequence or to the end.

    Their arcs are marked, so that each comes again as a new revision. A lost status is put back.
    Gives the checkpoint's subject, or None if another writer has already passed that sequence.
    """
    through = through or (await stream_info(bus)).last_sequence
    state = await file_state(bus, name)
    checkpoint, after, status_at = state.checkpoint, state.sequence, state.status_sequence
    if after > through:
        return None
    arcs, first, prefix = checkpoint.arcs, through, arc_prefix(name)
    subjects = [f"dstec.{kind}.{name.product}.{name.satellite}.*" for kind in ARC_KINDS]
    decode, touched = msgspec.json.Decoder(ArcMessageKey).decode, False
    async for message in Reader(bus, subjects, after).stored(through):
        if (key := decode(message.payload)).arc.startswith(prefix):
            label = key.arc.removeprefix(prefix)
            arcs[label] = _unaccounted(arcs.get(label), key)
            first, touched = min(first, message.sequence), True
    if not after:  # It was the file's first batch, or the broker has lost that too.
        known = state.status if status_at else FileStatus(name, first)
        checkpoint = Checkpoint(replace(known, offers=[], taken=known.taken or time.time()), arcs)
    if touched or not after:
        checkpoint.digest, checkpoint.half_taken, checkpoint.reported = None, True, False
    batch = AtomicBatch(bus)
    if status_at > after if status_at else checkpoint.digest or not checkpoint.arcs:
        batch.add_lasting(status_subject(name), msgspec.json.encode(checkpoint.status))
    return await _close(batch, checkpoint_subject(name), checkpoint, after)


def _unaccounted(state: ArcState | None, key: ArcMessageKey) -> ArcState:
    """An arc's state after one more message, of a revision that the stream may hold in part."""
    if key.type == "retraction":
        return ArcState(0, "", key.revision, completed=False)
    count = state.count if state and state.revision == key.revision else 0
    count = max(1, count + (key.type == "record"))
    return ArcState(count, UNACCOUNTED, key.revision, completed=False)


async def _adopt_activity(bus: Bus, last: Stored) -> str | None:
    """Put the readings of a torn batch, which are all of one day, among the published ones."""
    stored = await bus.get(last_by_subj=ACTIVITY_STATE)
    replaces = stored.sequence if stored else 0
    if replaces > last.sequence:
        return None
    day = msgspec.json.decode(last.payload, type=Activity).time_utc.date()
    published = await bus.get(last_by_subj=readings_subject(day))
    readings = load_state(published.payload, DayReadings) if published else DayReadings()
    reader = Reader(bus, ["dstec.activity.>"], published.sequence if published else replaces)
    async for message in reader.stored(last.sequence):
        if (reading := msgspec.json.decode(message.payload, type=Activity)).time_utc.date() == day:
            readings.apply([reading])
    batch = AtomicBatch(bus)
    batch.add_lasting(readings_subject(day), msgspec.json.encode(readings))
    state = load_state(stored.payload, ActivityState) if stored else ActivityState()
    return await _close(batch, ACTIVITY_STATE, state, replaces)


async def _adopt_alerts(bus: Bus, through: int) -> str | None:
    """Put the alerts of a torn batch into the alert state, since subscribers have heard them."""
    stored = await bus.get(last_by_subj=ALERT_STATE)
    after = stored.sequence if stored else 0
    if after > through:
        return None
    state = load_state(stored.payload, AlertState) if stored else AlertState()
    async for message in Reader(bus, ["dstec.alert.>"], after).stored(through):
        _adopt(state, msgspec.json.decode(message.payload, type=Alert))
    return await _close(AtomicBatch(bus), ALERT_STATE, state, after)


def _adopt(state: AlertState, alert: Alert) -> None:
    """Change the state as the commit of this alert would have."""
    if alert.state == "firing":
        # Gaps are matched by their feed, with which their key begins, since a gap can move.
        feed = ".".join(alert.key.split("_")[:2]) if alert.kind == "data_gap" else None
        state.entries.append(AlertEntry(alert, "The trouble has ended.", feed))
        return
    state.resolved.append(alert)
    for entry in list(state.entries):
        if entry.firing and (entry.alert.kind, entry.alert.key) == (alert.kind, alert.key):
            if alert.expired:  # It is kept, or it would fire again.
                entry.alert = replace(entry.alert, state="resolved", summary="")
            elif alert.kind == "storm":  # So is this, with the time that it covers.
                entry.alert = replace(alert, summary="")
            else:
                state.entries.remove(entry)


async def _close(batch: AtomicBatch, subject: str, state: State, replaces: int) -> str:
    batch.close_with(subject, msgspec.json.encode(state))
    await batch.send(replaces)
    return subject
