"""Rules about sources, and about the daemon that should be polling them."""

from collections.abc import Iterator

from msgspec.structs import replace

from dstec.base.wording import counted, duration, excerpt, moment
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext
from dstec.daemon.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.daemon.alerts.rules.files import ignored
from dstec.formats.parsing.names import NAME_FORM, FileName
from dstec.stream.bus.subjects import token
from dstec.stream.state.runners import MAPS_PREFIX, FailureCode, SourceKind, SourceState


def source_key(label: str) -> str:
    """The key of the alerts about a source."""
    if SourceKind.of_label(label).is_of_maps:
        return token(MAPS_PREFIX + label.removeprefix(MAPS_PREFIX).rpartition("://")[2][-90:])
    return token(label.partition("://")[2] or "drop" + label[-90:])


def daemon_stopped(context: RuleContext) -> Iterator[Condition]:
    """No daemon has run for `down_after`. Nobody is left to publish it, so `status` shows it.

    One that was killed is missed after 6 minutes at the soonest.
    """
    last = context.stopped
    if last and context.role == "status":
        # A time in the future was written by a clock that ran ahead.
        is_due = abs(context.now - last.seen) >= context.settings.down_after
        yield Condition(
            kind="daemon_stopped",
            key="daemon",
            severity="critical" if is_due else "info",  # A restart is no fault.
            summary=f"No daemon has run since {moment(last.seen)}, so no file is taken and no "
            "alert is sent.",
            ending="A daemon is running again.",
            start=min(last.seen, context.now),
            due=context.now if is_due else last.seen + context.settings.down_after,
        )


def source_down(context: RuleContext) -> Iterator[Condition]:
    """Part of a source has failed for `down_after`, and has not yet worked for `recover_after`.

    That is an archive, a drop folder or a source of maps, on any replica. A file that the broker's
    set-up blocks counts as a failure. The log's `source_error` gives the path.
    """
    now, settings = context.now, context.settings
    for source in context.sources:
        if since := source.failing_since:
            cause = min(source.failures, key=lambda it: it.code is FailureCode.BLOCKED).cause
            what, due = (
                f"has been failing since {moment(since)}: {cause}",
                since + settings.down_after,
            )
        elif now - source.healthy_since < settings.recover_after and not context.is_last_round:
            what = f"works again, but has not yet done so for {duration(settings.recover_after)}"
            since, due = source.healthy_since, NOT_DUE
        else:
            continue
        condition = _about_source("source_down", source, what, "works again", since, due)
        yield replace(condition, severity="warning" if source.kind.is_of_maps else "critical")


def files_ignored(context: RuleContext) -> Iterator[Condition]:
    """A source has files that look like dSTEC data, but whose names are not understood.

    Its value is the number of such files, of which only a few are counted.
    """
    for source in context.data_sources:
        if found := ignored(source):
            first, wait_s = found[0], float(context.settings.stale_after)
            if not source.has_given_files:  # This alert then stands in for source_empty.
                wait_s = min(wait_s, _empty_after_s(source, context))
            what = (
                f"has {counted(len(found), 'file')} that the stream lacks, such as "
                f"{excerpt(first.file, 120)}: {first.cause}"
            )
            ending, since = "has no file that is not understood", first.since
            condition = _about_source("files_ignored", source, what, ending, since, since + wait_s)
            yield replace(condition, subject=first.file, cure=first.cure, value=len(found))


def source_empty(context: RuleContext) -> Iterator[Condition]:
    """A source has never given a file.

    An archive has `down_after` to do so, and a folder `silent_after` or 6 h. If another source
    works, the alert about a folder expires.
    """
    fed = any(source.has_given_files for source in context.data_sources)
    for source in context.data_sources:
        due = source.since + _empty_after_s(source, context)
        if source.has_given_files or context.now < due:
            continue
        what = f"has never given a file, though it has been followed since {moment(source.since)}"
        ending = "has given a file, or is no longer followed"
        spare = fed and not source.kind.is_archive  # A folder may be kept for files given by hand.
        yield replace(
            _about_source("source_empty", source, what, ending, source.since, due),
            severity="warning" if fed else "critical",
            cure=cure_for_empty(source),
            expires=due + context.settings.expire_after if spare else None,
        )


def not_fetched(context: RuleContext) -> Iterator[Condition]:
    """An archive lists files that the stream lacks, and that are too old to catch up on.

    Its value is the number of those files.
    """
    for source in context.data_sources:
        for each in source.unfetched or ():
            what = (
                f"has {counted(each.files, f'{each.product} file')} that the stream lacks, "
                f"from {each.first_day} to {each.last_day}: {each.cause.rstrip('.')}"
            )
            ending = "has no old files left to fetch"
            start = FileName(each.first_day, each.product, "").start_unix_s
            yield replace(
                _about_source("not_fetched", source, what, ending, start, start),
                cure=each.cure,
                value=sum(it.files for it in source.unfetched or ()),
                product=each.product,
                span=(start, FileName(each.last_day, each.product, "").end_unix_s),
            )


def cure_for_empty(source: SourceState) -> str:
    """What to do about a source that has given no file."""
    if source.kind.is_archive:
        return f"If this lasts, check the address: dstec doctor --remote {source.label}"
    return f"Put a dSTEC file in {source.label}, named as {NAME_FORM}."


def _empty_after_s(source: SourceState, context: RuleContext) -> float:
    """How long a source may have no file. An archive has old ones; a folder waits for its first."""
    settings = context.settings
    waits = (settings.down_after, settings.silent_after or UNKNOWN_SILENCE_S)
    return min(waits) if source.kind.is_archive else max(waits)


def _about_source(
    kind: str, source: SourceState, what: str, ending: str, start: float, due: float
) -> Condition:
    return Condition(
        kind=kind,
        key=source_key(source.label),
        severity="warning",
        summary=f"The source {source.label} {what}.",
        ending=f"The source {source.label} {ending}.",
        start=start,
        subject=source.label,
        due=due,
        sources=frozenset([source.label]),
    )
