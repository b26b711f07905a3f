"""Writes a verdict into the checkpoint, and makes the file message that reports it."""

from msgspec.structs import replace

from dstec.formats.arcs.comparison import Arrival, Parsed, fingerprint_of, offer_at, offers_of
from dstec.formats.arcs.transition import Policy, rolled_off, shrinkage_of
from dstec.formats.arcs.verdict import Verdict
from dstec.formats.checkpoint import (
    DELIVERIES_KEPT,
    UNACCOUNTED,
    Checkpoint,
    Delivery,
    FileStatus,
    Offer,
    RejectedLine,
)
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.content import Content, merge_spans
from dstec.messages import File, Latency, Published

_REFUSALS_KEPT = 8
_PLACES_KEPT = 8
_REJECTED_LINES_KEPT = 5
_CAUSE_CHARACTERS = 200
SUPERSEDED_KEPT = 300  # Two days of a version every ten minutes.
_CLOCK_SLACK_S = 300  # A delivery from further ahead was noted under a wrong clock.


def apply_verdict(
    checkpoint: Checkpoint,
    verdict: Verdict,
    version: Parsed | None,
    arrival: Arrival,
    policy: Policy,
) -> bool:
    """Record a verdict in `checkpoint`, before any row is published. False if nothing changes."""
    if arrival.by_timer:
        return False
    if verdict.kind == "known":
        return _note_known(checkpoint, arrival)
    if verdict.kind == "stale":
        return _note_stale(checkpoint, verdict, arrival)
    if version and verdict.kind == "newer":
        _note_newer(checkpoint, version, arrival, policy)
        checkpoint.taken_back |= verdict.takes_back
        return True
    again = checkpoint.digest == arrival.digest and checkpoint.reported
    if not verdict.report and (again or not verdict.publish):
        return False
    status = checkpoint.status
    _note_arrival(checkpoint, arrival, verdict.reason)
    if verdict.kind == "refused":
        checkpoint.refusals = [*checkpoint.refusals, arrival.refusal_mark][-_REFUSALS_KEPT:]
        status.refused_since = status.refused_since or arrival.now
        return True
    status.unfinished_since = status.unfinished_since or arrival.now
    if version and verdict.publish:
        checkpoint.digest, checkpoint.future_after = None, version.content.future_after
        if version.content.records > status.records:
            _note_counts(checkpoint, version.content, arrival)
    return True


def _note_known(checkpoint: Checkpoint, arrival: Arrival) -> bool:
    """Record that a place has the published version. False if that is not worth a commit."""
    last = offer_at(checkpoint, arrival)
    if arrival.forced:
        checkpoint.republished = arrival.now
        for each in checkpoint.status.offers:  # Someone has looked, and keeps what is published.
            each.withheld = False
    elif last and last.published:
        return False
    elif arrival.archival and not any(each.passed_over for each in offers_of(checkpoint)):
        return False  # A second copy of a year's files is no reason for a year's commits.
    _note_published_at(checkpoint, arrival)
    return True


def _note_stale(checkpoint: Checkpoint, verdict: Verdict, arrival: Arrival) -> bool:
    """Record that a place has a stale version. False if that was known."""
    last, status = offer_at(checkpoint, arrival), checkpoint.status
    offer = replace(_offer_of(arrival), passed_over=verdict.reason, withheld=verdict.withheld)
    if last:
        offer.follows = last.follows
        if last.passed_over and (last.digest == offer.digest or last.withheld == offer.withheld):
            offer.since = last.since
    mended = checkpoint.place == arrival.place and status.problem is not None
    if mended:  # The broken version at this place has become a whole one.
        status.problem = status.unfinished_since = status.refused_since = None
    _keep_offer(checkpoint, offer, arrival)
    return mended or offer != last


def _note_newer(checkpoint: Checkpoint, version: Parsed, arrival: Arrival, policy: Policy) -> None:
    """Make this the newest whole version, with its counts and coverage."""
    content, status = version.content, checkpoint.status
    standing = checkpoint.fingerprint or fingerprint_of(
        (label, state.digest) for label, state in checkpoint.arcs.items() if state.count
    )
    if checkpoint.whole_digest != arrival.digest and standing != version.fingerprint:
        _supersede(checkpoint, standing, arrival)
        status.shrinkage = shrinkage_of(content, checkpoint, policy, arrival.now)
    _note_published_at(checkpoint, arrival)
    _note_arrival(checkpoint, arrival, None)
    checkpoint.digest, checkpoint.half_taken = None, True
    checkpoint.whole_digest, checkpoint.fingerprint = arrival.digest, version.fingerprint
    checkpoint.superseded = [each for each in checkpoint.superseded if each != version.fingerprint]
    checkpoint.future_after, checkpoint.newest_epoch = content.future_after, content.newest_epoch
    checkpoint.furthest_epoch = max(checkpoint.furthest_epoch, content.newest_epoch or 0)
    if arrival.forced:
        checkpoint.republished, checkpoint.taken_back = arrival.now, False
    status.unfinished_since = status.refused_since = None
    status.first_whole = status.first_whole or arrival.now
    kept = rolled_off(content, checkpoint, policy)
    coverage = content.coverage(policy.bridge_s) + (status.coverage if kept else [])
    status.coverage = merge_spans(coverage, policy.bridge_s)
    _note_counts(checkpoint, content, arrival)
    if kept:
        status.records += sum(kept.values())
        status.arcs += len(kept.keys() - {arc.label for arc in content.arcs})
        status.newest = status.coverage[-1][1] if status.coverage else status.newest
    if arrival.expired - kept.keys():
        status.restored = arrival.now
        for label, state in checkpoint.arcs.items():
            if label not in kept:
                checkpoint.arcs[label] = replace(state, digest=UNACCOUNTED)


def _supersede(checkpoint: Checkpoint, fingerprint: str, arrival: Arrival) -> None:
    """Add the published version to the superseded ones, and mark every place as behind."""
    if checkpoint.whole_digest:
        checkpoint.superseded = [*checkpoint.superseded, fingerprint][-SUPERSEDED_KEPT:]
    # A source goes on from a version that was chosen by hand as it would have from its own.
    checkpoint.status.offers = [
        replace(
            each,
            published=False,
            follows=each.follows and arrival.forced,
            withheld=each.withheld and checkpoint.taken_back and not arrival.forced,
        )
        for each in offers_of(checkpoint)
    ]
    checkpoint.modified = checkpoint.republished = None


def _note_published_at(checkpoint: Checkpoint, arrival: Arrival) -> None:
    """Record that this place, and each with the same bytes, has the published version."""
    _keep_offer(checkpoint, _offer_of(arrival), arrival)
    for each in checkpoint.status.offers:
        if each.digest == arrival.digest:
            each.follows = each.published = True
            each.passed_over, each.withheld = None, False
    # A mirror may stamp a file with the time of its own download, so the earliest time is best.
    if not arrival.forced:
        times = (checkpoint.modified, arrival.written)
        checkpoint.modified = min((each for each in times if each is not None), default=None)


def _offer_of(arrival: Arrival) -> Offer:
    where = (arrival.source, arrival.place, arrival.file)
    return Offer(*where, arrival.digest, arrival.modified, arrival.now)


def _keep_offer(checkpoint: Checkpoint, offer: Offer, arrival: Arrival) -> None:
    """Replace what this place gave before."""
    others = [each for each in offers_of(checkpoint) if not arrival.is_at(each)]
    checkpoint.status.offers = [*others, offer][-_PLACES_KEPT:]


def _note_arrival(checkpoint: Checkpoint, arrival: Arrival, problem: str | None) -> None:
    """Record where the last version came from, and what is wrong with it."""
    status = checkpoint.status
    status.offers = offers_of(checkpoint)  # Those of release 1.0.0 follow from the fields below.
    checkpoint.reported, checkpoint.place = False, arrival.place
    status.taken, status.problem, status.file = arrival.now, problem, arrival.file
    if not (arrival.forced and status.source):  # Alerts ask which source a feed depends on.
        status.source = arrival.source
    status.live |= not arrival.archival


def _note_counts(checkpoint: Checkpoint, content: Content, arrival: Arrival) -> None:
    """Copy a version's counts into the file's status."""
    status = checkpoint.status
    status.records, status.arcs = content.records, len(content.arcs)
    status.flagged, status.flags = content.flagged, content.flag_counts()
    status.rejections, status.frozen_share = dict(content.rejections.counts), content.frozen_share()
    status.rejected_lines = [
        RejectedLine(each.line, each.reason, each.cause[:_CAUSE_CHARACTERS])
        for each in content.rejections.examples[:_REJECTED_LINES_KEPT]
    ]
    newest = status.newest = content.newest_epoch and gpstime.to_unix_s(content.newest_epoch)
    if newest and not content.unfinished:
        _note_delivery(status, Delivery(arrival.now, arrival.written, newest))


def _note_delivery(status: FileStatus, delivery: Delivery) -> None:
    """Keep a delivery that reaches further than all before it, for the feed's rhythm."""
    earlier = [each for each in status.deliveries if each.at <= delivery.at + _CLOCK_SLACK_S]
    if all(delivery.newest > each.newest for each in earlier):
        if earlier:
            status.longest_wait_s = max(status.longest_wait_s, delivery.at - earlier[-1].at)
        status.deliveries = [*earlier, delivery][-DELIVERIES_KEPT:]


def report(
    checkpoint: Checkpoint,
    verdict: Verdict,
    content: Content | None,
    arrival: Arrival,
    detected: float,
    now: float,
    simulated: bool,
) -> File:
    """Make a version's file message, and mark the checkpoint as reported.

    `content` is None for a refused version.
    """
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
        producer=name.producer,
        simulated=simulated,
    )
