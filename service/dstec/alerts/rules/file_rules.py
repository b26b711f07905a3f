"""Rules about single files, and the holes in and between them."""

from collections.abc import Iterator

from msgspec.structs import replace

from dstec.alerts.context import Condition, RuleContext
from dstec.alerts.feed import Hole
from dstec.alerts.index import HYSTERESIS, bad_shares
from dstec.alerts.missing import Missing, broken, passed_over, shrunk
from dstec.bus.subjects import token
from dstec.parsing.gpstime import utc
from dstec.state.status import FileStatus
from dstec.wording import duration, moment

_BACKFILL_PAUSE_S = 15  # A backfill commits neighbouring days in either order.


def data_gap(context: RuleContext) -> Iterator[Condition]:
    for feed, hole in context.index.holes():
        before, after = hole.files[0], hole.files[-1]
        expires = hole.taken + context.settings.expire_after
        if expires <= context.now:
            continue
        archival = context.is_archival(after) or (after.live and not before.live)
        yield Condition(
            kind="data_gap",
            key=f"{feed.product}_{feed.satellite}_{utc(hole.start):%Y%m%dT%H%M%S}",
            severity="warning",
            summary=f"{feed.satellite} has no {feed.product} data for "
            f"{duration(hole.end - hole.start)}, from {moment(hole.start)} to {moment(hole.end)}.",
            ending=f"The gap in {feed.satellite}'s {feed.product} data from "
            f"{moment(hole.start)} is filled.",
            start=hole.start,
            end=hole.end,
            satellite=feed.satellite,
            archival=archival,
            may_fire=before is after or _is_confirmed(hole, archival, context),
            expires=expires,
            feed=f"{feed.product}.{feed.satellite}",
        )


def _is_confirmed(hole: Hole, archival: bool, context: RuleContext) -> bool:
    """A hole between files may only mean that today's came before the end of yesterday's."""
    if any(status.unfinished_since for status in hole.files):
        return False
    if context.last_look:
        return True
    opened = max(hole.files[0].arrived or 0, hole.files[-1].first_whole or 0)
    wait_s: float = context.settings.gap_confirm
    if archival:
        wait_s = min(wait_s, _BACKFILL_PAUSE_S)
    return not context.catching_up and context.now - opened >= wait_s


def bad_file(context: RuleContext) -> Iterator[Condition]:
    for status in _fresh(context):
        if found := broken(status):
            refused = found.problem == "refused"
            what = "is refused" if refused else f"has been unfinished since {moment(found.since)}"
            summary = f"{status.file} {what}: {status.problem}. It is in {status.source}."
            due = refused or context.now - found.since >= context.settings.unfinished_after
            summary += f" {found.cure}"
            yield _about_file("bad_file", status, context, summary, found.since, due)


def file_withheld(context: RuleContext) -> Iterator[Condition]:
    """It does not expire while the stream is run with the source that holds the rows."""
    for status in context.index.doubtful.values():
        held = [each for each in passed_over(status, context.gone) if each.problem == "withheld"]
        if found := min(held, key=lambda each: each.source not in context.followed, default=None):
            what = "has rows that the stream lacks, and is withheld"
            lasting = found.source in context.followed
            yield _about_offer("file_withheld", status, context, found, what, lasting)


def file_stale(context: RuleContext) -> Iterator[Condition]:
    for status in context.index.doubtful.values():
        stale = passed_over(status, context.gone)
        backed = any(
            each.published and each.source in context.followed
            for each in status.offers
            if each.place not in context.gone
        )
        if stale and not backed and all(each.problem == "stale" for each in stale):
            what = "is passed over, and no source has the published version"
            yield _about_offer("file_stale", status, context, stale[0], what, lasting=False)


def file_shrank(context: RuleContext) -> Iterator[Condition]:
    for status in _fresh(context):
        if found := shrunk(status):
            summary = f"{status.file}: {found.cause}. {found.cure}"
            yield _about_file("file_shrank", status, context, summary, found.since, due=True)


def low_quality(context: RuleContext) -> Iterator[Condition]:
    settings = context.settings
    for status in _fresh(context):
        rejected, flagged = bad_shares(status)
        shares = [(rejected, settings.rejected_share), (flagged, settings.flagged_share)]
        if status.unfinished_since or any(share > HYSTERESIS * most for share, most in shares):
            summary = (
                f"Of {status.records + sum(status.rejections.values()):,} rows in {status.file}, "
                f"{rejected:.1%} are rejected and {flagged:.1%} are flagged."
            )
            due = not status.unfinished_since and any(share > most for share, most in shares)
            start = status.name.start_unix_s
            yield _about_file("low_quality", status, context, summary, start, due)


def _fresh(context: RuleContext) -> Iterator[FileStatus]:
    oldest = context.now - context.settings.expire_after
    return (status for status in context.index.doubtful.values() if status.taken > oldest)


def _about_offer(
    kind: str, status: FileStatus, context: RuleContext, found: Missing, what: str, lasting: bool
) -> Condition:
    settings = context.settings
    summary = f"{found.file} {what}: {found.cause}. It is in {found.source}. {found.cure}"
    due = context.now - found.since >= settings.stale_after and not context.catching_up
    return replace(
        _about_file(kind, status, context, summary, found.since, due),
        ending=f"It is settled which version of {status.name.spelt()} stands.",
        expires=None if lasting else found.since + settings.expire_after,
    )


def _about_file(
    kind: str, status: FileStatus, context: RuleContext, summary: str, start: float, due: bool
) -> Condition:
    return Condition(
        kind=kind,
        key=token(status.name.key),
        severity="warning",
        summary=summary,
        ending=f"A good version of {status.name.spelt()} has arrived.",
        start=start,
        satellite=status.name.satellite,
        archival=context.is_archival(status),
        may_fire=due,
        expires=status.taken + context.settings.expire_after,
    )
