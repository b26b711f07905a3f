"""The rules about single files, and why the stream lacks a file as its source has it."""

import shlex
from collections.abc import Container, Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dstec.base.wording import moment
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext
from dstec.formats.checkpoint import FileStatus, Offer
from dstec.formats.parsing.names import NAME_FORM
from dstec.stream.bus.subjects import token
from dstec.stream.state.runners import SourceKind, SourceState

# The gravest first.
Reason = Literal["withheld", "refused", "unfinished", "ignored", "shrunk", "stale"]

_OLD_COPY = "If it is an old copy, replace it or take it away."


class Missing(Struct, frozen=True):
    """A file that the stream does not have as its source does. `place` is its path or address."""

    file: str
    source: str
    problem: Reason
    since: float
    cause: str
    cure: str
    place: str = ""


def missing_files(context: RuleContext) -> Iterator[tuple[Missing, FileStatus | None]]:
    """All that is missing, each with its status. A file whose name is ignored has none."""
    for status in context.index.doubtful.values():
        found = (broken(status), _shrunk(status), *_passed_over(status, context.gone))
        yield from ((each, status) for each in found if each and each.place not in context.gone)
    for source in context.data_sources:
        yield from ((each, None) for each in ignored(source))


def broken(status: FileStatus) -> Missing | None:
    """The file, if its last version is refused or unfinished."""
    where, cause = (status.file, status.source), status.problem or ""
    place = f"{status.source}/{status.file}"  # A status does not say in which folder it lies.
    if status.refused_since is not None:
        cure = "Fetch it again, or tell its producer."
        return Missing(*where, "refused", status.refused_since, cause, cure, place)
    if status.unfinished_since is not None:
        cure = "If it is not still being written, fetch it again."
        return Missing(*where, "unfinished", status.unfinished_since, cause, cure, place)
    return None


def _passed_over(status: FileStatus, gone: Container[str]) -> list[Missing]:
    """The versions that have lost to the published one, but for those at places in `gone`."""
    return [
        Missing(
            offer.file,
            offer.source,
            "withheld" if offer.withheld else "stale",
            offer.since,
            offer.passed_over,
            _how_to_publish(offer) if offer.withheld else f"{_OLD_COPY} {_how_to_publish(offer)}",
            offer.place,
        )
        for offer in status.offers
        if offer.passed_over and offer.place not in gone
    ]


def _how_to_publish(offer: Offer) -> str:
    if SourceKind.of_label(offer.source).is_archive:
        return f"To publish it, download it and run: dstec republish {shlex.quote(offer.file)}"
    return f"To publish it, run: dstec republish {shlex.quote(offer.place or offer.file)}"


def _shrunk(status: FileStatus) -> Missing | None:
    """The file, if a version has retracted over half of its records."""
    if not (loss := status.shrinkage):
        return None
    cause = f"a version has retracted {loss.retracted:,} of its {loss.before:,} records"
    cure = (
        "If the archive's files hold only the latest passes, set arcs.rolling = true. "
        "To bring the records back, run dstec republish on a whole copy."
    )
    return Missing(status.file, status.source, "shrunk", loss.at, cause, cure)


def ignored(source: SourceState) -> list[Missing]:
    """A source's files that look like dSTEC data, but whose names are not understood."""
    cause, cure = "its name is not understood", f"Name it as {NAME_FORM}, or take it away."
    since = source.ignored_since or source.since
    return [Missing(name, source.label, "ignored", since, cause, cure) for name in source.ignored]


# The rules.


def bad_file(context: RuleContext) -> Iterator[Condition]:
    """A version was refused, or has been unfinished for `unfinished_after`.

    What was published before still stands. The alert gives the line and the cause. It resolves when
    a whole version comes, or the file is taken away.
    """
    for status in context.index.doubtful.values():
        if (found := broken(status)) and found.place not in context.gone:
            what, wait_s = "is refused", 0.0
            if found.problem == "unfinished":
                what = f"has been unfinished since {moment(found.since)}"
                wait_s = context.settings.unfinished_after
            condition = _about_missing("bad_file", status, context, found, what, wait_s)
            if found.source in context.followed or not condition.has_expired(context.now):
                ending = f"{status.name.spelt()} has been mended or taken away."
                yield replace(condition, ending=ending)


def file_withheld(context: RuleContext) -> Iterator[Condition]:
    """A version that was passed over has rows that the stream lacks.

    It fires after `stale_after`, and does not expire while the source of the rows is followed.
    """
    for status in context.index.doubtful.values():
        held = [each for each in _passed_over(status, context.gone) if each.problem == "withheld"]
        if found := min(held, key=lambda each: each.source not in context.followed, default=None):
            what = "has rows that the stream lacks, and is withheld"
            condition = _about_offer("file_withheld", status, context, found, what)
            lasting = found.source in context.followed
            yield replace(condition, expires=None) if lasting else condition


def file_stale(context: RuleContext) -> Iterator[Condition]:
    """For `stale_after`, the followed sources have had only versions that were passed over.

    An old copy of a file is an example.
    """
    for status in context.index.doubtful.values():
        stale = _passed_over(status, context.gone)
        backed = any(
            each.published and each.source in context.followed
            for each in status.offers
            if each.place not in context.gone
        )
        if stale and not backed and all(each.problem == "stale" for each in stale):
            what = "is passed over, and no source has the published version"
            condition = _about_offer("file_stale", status, context, stale[0], what)
            # The stream lacks nothing, so until then this is no problem either.
            yield condition if condition.due <= context.now else replace(condition, due=NOT_DUE)


def file_shrank(context: RuleContext) -> Iterator[Condition]:
    """A version has retracted over half of its file's records.

    It resolves when half of those are back. Its value is the number of records retracted.
    """
    for status in context.index.doubtful.values():
        if (found := _shrunk(status)) and status.shrinkage:
            condition = _about_missing("file_shrank", status, context, found, "has shrunk", 0)
            yield replace(condition, value=status.shrinkage.retracted)


def low_quality(context: RuleContext) -> Iterator[Condition]:
    """A file has too many bad rows, or is thin or dead beside its feed's usual.

    An empty file of a day that has ended counts too, if its feed has never had a row.
    Too many is over `rejected_share` or `flagged_share`. Thin or dead is under 60% of the usual
    rows an hour, sites that can be located, or values that change from row to row. Less is asked of
    part of a day, and nothing of its first 6 hours. The usual is the third best of the feed's 60
    files before. So a slow decline is caught, and a lasting change fires for two months: silence it
    if you accept it. It resolves once the file is a quarter clear of each threshold. Its value is a
    share from 0 to 1: of the rows that are bad, or of the usual that the file has.
    """
    for status, flaw in (each for feed in context.index.feeds for each in feed.flaws):
        if status.taken + context.settings.expire_after > context.now:
            start, due = status.name.start_unix_s, status.taken if flaw.excess > 1 else NOT_DUE
            if not (status.records or status.rejections) and context.now < status.name.end_unix_s:
                due = NOT_DUE  # Its rows may yet come.
            condition = _about_file("low_quality", status, context, flaw.text, start, due)
            fault = "loss" if flaw.code in ("rejected", "thin", "few_sites") else flaw.code
            yield replace(condition, fault=fault, value=flaw.share and round(flaw.share, 4))


def _about_offer(
    kind: str, status: FileStatus, context: RuleContext, found: Missing, what: str
) -> Condition:
    return replace(
        _about_missing(kind, status, context, found, what, context.settings.stale_after),
        ending=f"It is settled which version of {status.name.spelt()} stands.",
        expires=found.since + context.settings.expire_after,
    )


def _about_missing(
    kind: str, status: FileStatus, context: RuleContext, found: Missing, what: str, wait_s: float
) -> Condition:
    summary = f"{found.file} {what}: {found.cause}. It is in {found.source}."
    condition = _about_file(kind, status, context, summary, found.since, found.since + wait_s)
    return replace(condition, subject=found.file, cure=found.cure)


def _about_file(
    kind: str, status: FileStatus, context: RuleContext, summary: str, start: float, due: float
) -> Condition:
    name = status.name
    return Condition(
        kind=kind,
        key=token(name.key),
        severity="warning",
        summary=summary,
        ending=f"A good version of {name.spelt()} has arrived.",
        start=start,
        archival=context.is_archival(status),
        due=due,
        expires=status.taken + context.settings.expire_after,
        product=name.product,
        satellite=name.satellite,
        span=(name.start_unix_s, name.end_unix_s),
    )
