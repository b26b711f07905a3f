"""The file message, which tells of one version once."""

from dstec.arcs.arrival import Arrival
from dstec.arcs.verdict import Verdict
from dstec.messages import File, Latency, Published
from dstec.parsing import gpstime
from dstec.parsing.content import Content
from dstec.state.checkpoint import Checkpoint


def report(
    checkpoint: Checkpoint,
    verdict: Verdict,
    content: Content | None,
    arrival: Arrival,
    *,
    detected: float,
    now: float,
    simulated: bool,
) -> File:
    """`content` is None for a refused version. The checkpoint is marked as reported."""
    published, outcome = Published(), str(verdict.kind)
    if verdict.kind != "stale":
        published, checkpoint.unreported = checkpoint.unreported, published
        checkpoint.reported = verdict.publish
    if verdict.kind == "newer":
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
        problem=None if verdict.kind == "newer" else verdict.reason,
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
