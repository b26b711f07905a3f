"""Rules about sources, and about the daemon that should be looking at them."""

from collections.abc import Iterator

from dstec.base.wording import counted, excerpt, moment
from dstec.daemon.alerts.context import NOT_DUE, Cause, Condition, RuleContext
from dstec.daemon.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.daemon.alerts.rules.files import ignored
from dstec.formats.parsing.names import FileName
from dstec.stream.bus.subjects import token
from dstec.stream.state.runners import MAPS_PREFIX, SourceKind, SourceState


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
            severity="critical",
            summary=f"No daemon has run since {moment(last.seen)}, so no file is taken and no "
            "alert is sent. Start it with dstec run.",
            ending="A daemon is running again.",
            start=min(last.seen, context.now),
            due=context.now if is_due else NOT_DUE,
        )


def source_down(context: RuleContext) -> Iterator[Condition]:
    """Part of a source has failed for `down_after`, and has not yet worked for `recover_after`.

    That is an archive, a drop folder or a source of maps. A file that the broker's set-up blocks
    counts as a failure. The log's `source_error` gives the path.
    """
    now, settings = context.now, context.settings
    for source in (each for each in context.sources if each.label in context.own):
        since = source.failing_since
        recovering = not context.last_look and now - source.healthy_since < settings.recover_after
        if since or recovering:
            severity, start = "warning" if source.kind.is_of_maps else "critical", since or now
            yield Condition(
                kind="source_down",
                key=source_key(source.label),
                severity=severity,
                summary=f"The source {source.label} has been failing since {moment(start)}: "
                f"{source.failing[0] if source.failing else ''}.",
                ending=f"The source {source.label} works again.",
                start=start,
                due=since + settings.down_after if since else NOT_DUE,
                hold_s=settings.recover_after if since else 0,
                fault=severity,
                span=(start, start + settings.down_after),
            )


def files_ignored(context: RuleContext) -> Iterator[Condition]:
    """A source has files that look like dSTEC data, but whose names are not understood."""
    for source in _own(context):
        found, wait_s = ignored(source), float(context.settings.stale_after)
        if not source.has_given_files:  # This alert then stands in for source_empty.
            wait_s = min(wait_s, _empty_after_s(source, context))
        # A daemon that has just started has not yet seen what it will ignore.
        if found or context.catching_up:
            since = found[0].since if found else context.now
            yield Condition(
                kind="files_ignored",
                key=source_key(source.label),
                severity="warning",
                summary=f"The source {source.label} has {counted(len(found), 'file')} that the "
                f"stream lacks, such as {excerpt(found[0].file, 120)}: {found[0].cause}. "
                f"{found[0].cure}"
                if found
                else "",
                ending=f"The source {source.label} has no file that is not understood.",
                start=since,
                due=since + wait_s if found else NOT_DUE,
            )


def source_empty(context: RuleContext) -> Iterator[Condition]:
    """A source has never given a file.

    An archive has `down_after` to do so, and a folder `silent_after` or 6 h. If another source
    works, the alert about a folder expires.
    """
    fed = any(source.has_given_files for source in context.data_sources)
    for source in _own(context):
        if source.has_given_files:
            continue
        key = source_key(source.label)
        cure = "Check its path, and what should write to it."
        if source.kind.is_archive:
            cure = f"Check the address: dstec doctor --remote {source.label}"
        due = source.since + _empty_after_s(source, context)
        spare = fed and not source.kind.is_archive  # A folder may be kept for files given by hand.
        yield Condition(
            kind="source_empty",
            key=key,
            severity="warning" if fed else "critical",
            summary=f"The source {source.label} has never given a file, though it has been "
            f"followed since {moment(source.since)}. {cure}",
            ending=f"The source {source.label} has given a file, or is no longer followed.",
            start=source.since,
            due=due,
            expires=due + context.settings.expire_after if spare else None,
            causes=[Cause("source_down", key), Cause("files_ignored", key)],
        )


def not_fetched(context: RuleContext) -> Iterator[Condition]:
    """An archive lists files that the stream lacks, and that are too old to catch up on."""
    for source in _own(context):
        if left := source.unfetched:
            first, last = min(it.first_day for it in left), max(it.last_day for it in left)
            start = FileName(first, left[0].product, "").start_unix_s
            yield Condition(
                kind="not_fetched",
                key=source_key(source.label),
                severity="warning",
                summary=f"The stream lacks {counted(sum(it.files for it in left), 'file')} of "
                f"{source.label}, from {first} to {last}: {left[0].cause} The command that "
                "fetches or dismisses them is shown by dstec status.",
                ending=f"The old files of {source.label} are fetched, dismissed or gone.",
                start=start,
                due=start,
            )


def _empty_after_s(source: SourceState, context: RuleContext) -> float:
    """How long a source may have no file. An archive has old ones; a folder waits for its first."""
    settings = context.settings
    waits = (settings.down_after, settings.silent_after or UNKNOWN_SILENCE_S)
    return min(waits) if source.kind.is_archive else max(waits)


def _own(context: RuleContext) -> Iterator[SourceState]:
    return (source for source in context.data_sources if source.label in context.own)
