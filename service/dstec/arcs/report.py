"""The file message, which tells of one version once, and the versions that publish no rows."""

from dstec.arcs.transition import Arrival, note_arrival
from dstec.messages import File, Latency, Published
from dstec.product import gpstime
from dstec.product.content import Content
from dstec.state.checkpoint import Checkpoint

_REFUSALS_KEPT = 8


def refuse(checkpoint: Checkpoint, arrival: Arrival, problem: str) -> bool:
    """Note a refused version. False if it has been noted before."""
    mark = f"{arrival.digest}@{arrival.modified}"
    if mark in checkpoint.refusals:
        return False
    checkpoint.refusals = [*checkpoint.refusals, mark][-_REFUSALS_KEPT:]
    note_arrival(checkpoint, arrival, problem)
    checkpoint.status.refused_since = checkpoint.status.refused_since or arrival.now
    return True


def stall(checkpoint: Checkpoint, arrival: Arrival, problem: str) -> bool:
    """Note a rewrite that stopped before it got past the published version. False if no news."""
    older = arrival.modified is not None and arrival.modified <= (checkpoint.modified or 0)
    if older or checkpoint.status.unfinished_since is not None:
        return False
    note_arrival(checkpoint, arrival, problem)
    checkpoint.status.unfinished_since = arrival.now
    return True


def why_stale(content: Content, checkpoint: Checkpoint, arrival: Arrival) -> str:
    if content.newest_epoch == checkpoint.newest_epoch:
        what, times = "it was modified", [arrival.modified or 0, checkpoint.modified or 0]
    elif content.newest_epoch:
        epochs = (content.newest_epoch, checkpoint.newest_epoch or 0)
        what, times = "it ends", [gpstime.to_unix_s(epoch) for epoch in epochs]
    else:
        return "it has no rows, and the published version has; --force takes it anyway"
    own, published = (f"{gpstime.utc(each):%F %T} UTC" for each in times)
    return f"{what} at {own}, and the published version at {published}; --force takes it anyway"


def report(
    checkpoint: Checkpoint,
    content: Content | None,
    arrival: Arrival,
    *,
    detected: float,
    now: float,
    simulated: bool,
) -> File:
    """`content` is None for a refused version. The checkpoint is marked as reported."""
    published, checkpoint.unreported = checkpoint.unreported, Published()
    checkpoint.reported = content is not None and checkpoint.digest == arrival.digest
    if content is None:
        outcome = "refused"
    elif content.unfinished:
        outcome = "unfinished"
    else:
        outcome = "accepted" if published.records or published.retractions else "unchanged"
    newest = content.newest_epoch if content else None
    name = checkpoint.status.name
    return File(
        name=arrival.file,
        product=name.product,
        satellite=name.satellite,
        day=name.day,
        source=arrival.source,
        time_utc=gpstime.utc(now),
        outcome=outcome,
        problem=checkpoint.status.problem,
        archival=arrival.archival,
        header=content.header if content else {},
        records=content.records if content else 0,
        arcs=len(content.arcs) if content else 0,
        duplicates=content.duplicates if content else 0,
        flags=content.flag_counts() if content else {},
        rejections=dict(content.rejections.counts) if content else {},
        newest=gpstime.to_utc(newest) if newest else None,
        published=published,
        latency=Latency(
            detection=round(max(0, detected - arrival.modified), 3) if arrival.modified else None,
            commit=round(now - detected, 3),
            data_age=round(now - gpstime.to_unix_s(newest), 3) if newest else None,
        ),
        simulated=simulated,
    )
