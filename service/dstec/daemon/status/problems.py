"""Is all well? The one list of problems that answers it. No I/O.

/readyz, the metrics, /api/status, `dstec status` with its exit code, and the page's header only
render this list. To add a kind of problem, write a function that yields `Problem`s and call it from
`find_problems`. A new kind of alert is a problem with no change here, unless it is news.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Literal, get_args

from msgspec.structs import replace

from dstec.base.wording import counted, duration, moment
from dstec.config import DAY, NEWS_KINDS
from dstec.daemon.alerts.context import RuleContext
from dstec.daemon.alerts.feed import HISTORY_S, Watch
from dstec.daemon.alerts.rules import RULES
from dstec.daemon.alerts.rules.feeds import EVERY_SATELLITE
from dstec.daemon.alerts.rules.files import missing_files
from dstec.daemon.alerts.rules.sources import source_key
from dstec.daemon.status.broker import UNBLOCK_CURE
from dstec.daemon.status.problem import Headline, Problem, Severity
from dstec.messages import Alert
from dstec.stream.bus.subjects import token
from dstec.stream.state.runners import FailureCode, SourceState

Tone = Literal["good", "info", "warn", "bad"]
FeedState = Literal["live", "late", "history"]


def find_problems(
    context: RuleContext, alerts: Sequence[Alert], others: Iterable[Problem] = ()
) -> list[Problem]:
    """Every problem, the gravest first.

    `alerts` are those that are firing or due, and `others` what the caller alone can know, such as
    a replica's trouble with its broker. What is seen directly counts at once: an alert waits only
    so as to page nobody for what may pass. A problem whose alert is in `alerts.off` is an info.
    """
    faults = [alert for alert in alerts if alert.kind not in NEWS_KINDS]
    seen = [
        *_stopped_daemon(context, faults),
        *(each for source in context.sources for each in source_problems(source, context.own)),
        *_catching_up(context),
        *_no_data(context),
        *_late_feeds(context, faults),
        *_file_problems(context, faults),
    ]
    # To the alert rules, a blocked file is a failure of its source.
    told = {("source_down" if it.code == "file_blocked" else it.code, it.alert_key) for it in seen}
    # A backfill cures this at once, though under cron only the next run resolves its alert.
    told |= {("not_fetched", source_key(label)) for label in context.followed}
    found = [
        *others,
        *(replace(it, severity="info") if it.code in context.settings.off else it for it in seen),
        *(_alert_problem(it, context) for it in faults if (it.kind, it.key) not in told),
    ]
    return sorted(found, key=_gravity)


def is_well(problems: Iterable[Problem], live_only: bool = False) -> bool:
    """Whether none of the problems is a fault. `live_only` leaves out those about old data."""
    return all(each.severity == "info" or (live_only and each.archival) for each in problems)


def headline_of(problems: Sequence[Problem], context: RuleContext) -> Headline:
    """The headline of the gravest problem.

    A stream with no live feed is history, whatever it lacks.
    """
    gravest = problems[0].headline if problems else Headline.LIVE
    if _RANKS[gravest] < _RANKS[Headline.LATE]:
        return gravest
    states = {feed_state(watch, context) for watch in context.watches.values()}
    return gravest if states - {"history"} else Headline.HISTORY


def tone_of(headline: Headline, problems: Iterable[Problem]) -> Tone:
    """The colour of a headline, on the page and in a terminal. Only "Live" is green."""
    if headline is Headline.LIVE:
        return "good"
    if _RANKS[headline] <= _RANKS[Headline.SOURCE_FAILING]:
        return "bad"
    return "info" if all(each.headline is Headline.LIVE for each in problems) else "warn"


_RANKS = {headline: rank for rank, headline in enumerate(Headline)}


def _gravity(problem: Problem) -> tuple[int, int, bool]:
    return _RANKS[problem.headline], get_args(Severity).index(problem.severity), problem.archival


def source_problems(source: SourceState, own: Container[str] = ()) -> Iterator[Problem]:
    """What a source cannot give. `own` has the labels of the sources of this replica."""
    label, of_maps = source.label, source.kind.is_of_maps
    blocked = [each.cause for each in source.failures if each.code is FailureCode.BLOCKED]
    failing = [each.cause for each in source.failures if each.code is not FailureCode.BLOCKED]
    if blocked:
        yield Problem(
            code="file_blocked",
            severity="critical",
            subject=label,
            cause=f"a file is blocked: {blocked[0]}",
            cure=UNBLOCK_CURE,
            headline=Headline.FILE_BLOCKED,
            unready=label in own,
            alert_key=source_key(label),
        )
    if failing:
        yield Problem(
            code="source_down",
            severity="warning" if of_maps else "critical",
            subject=label,
            cause=f"The source {label} is failing: {failing[0]}",
            cure=RULES["source_down"].cure,
            headline=Headline.DEGRADED if of_maps else Headline.SOURCE_FAILING,
            alert_key=source_key(label),
        )
    for each in source.unfetched or ():
        yield Problem(
            code="not_fetched",
            severity="warning",
            subject=label,
            cause=f"The stream lacks {counted(each.files, f'{each.product} file')} of {label}, "
            f"from {each.first_day} to {each.last_day}: {each.cause}",
            cure=each.cure,
            headline=Headline.DATA_MISSING,
            alert_key=source_key(label),
        )


def _stopped_daemon(context: RuleContext, alerts: Sequence[Alert]) -> Iterator[Problem]:
    """The problem that no daemon runs.

    A restart is no fault, so this is an info until its alert is due.
    """
    if context.stopped:
        due = any(alert.kind == "daemon_stopped" for alert in alerts)
        yield Problem(
            code="daemon_stopped",
            severity="critical" if due else "info",
            subject="daemon",
            cause=f"No daemon has run since {moment(context.stopped.seen)}, so no file is taken "
            "and no alert is sent.",
            cure=RULES["daemon_stopped"].cure,
            headline=Headline.STOPPED,
            alert_key="daemon",
        )


def _catching_up(context: RuleContext) -> Iterator[Problem]:
    """The problem that a daemon has yet to read its sources again, after a long stop."""
    since = context.behind_since
    if since and context.now - since >= context.settings.down_after:
        cause = f"The daemon is still fetching what came after it stopped at {moment(since)}."
        cure = "This ends by itself."
        yield Problem("catching_up", "warning", "daemon", cause, cure, Headline.STARTING)


def _no_data(context: RuleContext) -> Iterator[Problem]:
    """The problem that the stream is empty.

    It is an info. If the stream stays empty, `source_empty` fires.
    """
    if not any(feed.records for feed in context.index.feeds):
        sources = context.data_sources
        cure = "Check the path, and what should write there."
        if any(source.kind.is_archive for source in sources):
            cure = "If this lasts, check the address with dstec doctor --remote URL."
        labels = " or ".join(source.label for source in sources)
        cause = f"No record has come from {labels or 'any source'}."
        cure = cure if sources else "Follow a source with dstec run."
        yield Problem("no_data", "info", "stream", cause, cure, Headline.NO_DATA)


def feed_state(watch: Watch, context: RuleContext) -> FeedState:
    """Whether an NRT feed delivers on time, is overdue or behind, or has only old data."""
    now, settings = context.now, context.settings
    age_s = now - (watch.feed.newest or watch.arrived)
    retired = now > watch.retires_at and not any(
        context.state.find("feed_silent", key) for key in (watch.feed.satellite, EVERY_SATELLITE)
    )
    if retired or age_s > HISTORY_S:
        return "history"
    unexplained = age_s > settings.live_window + DAY and not watch.rhythm.proven
    return "late" if _is_overdue(watch, now) or watch.lateness > 1 or unexplained else "live"


def _is_overdue(watch: Watch, now: float) -> bool:
    return now - watch.heard >= watch.silent_after_s


def _late_feeds(context: RuleContext, alerts: Sequence[Alert]) -> Iterator[Problem]:
    """The late feeds that no alert tells of: one problem for the silent, and one for the rest."""
    told = {alert.key for alert in alerts if alert.kind in ("feed_silent", "feed_late")}
    late: dict[str, list[Watch]] = {}
    for watch in context.watches.values():
        untold = not told & {watch.feed.satellite, EVERY_SATELLITE}
        if untold and feed_state(watch, context) == "late":
            code = "feed_silent" if _is_overdue(watch, context.now) else "feed_late"
            late.setdefault(code, []).append(watch)
    for code, watches in late.items():
        names = ", ".join(watch.feed.satellite for watch in watches)
        age_s = context.now - max(watch.feed.newest or watch.arrived for watch in watches)
        cause = f"Data from {names} is late. Its newest record is {duration(age_s)} old."
        yield Problem(code, "warning", names, cause, RULES[code].cure, Headline.LATE)


def _file_problems(context: RuleContext, alerts: Sequence[Alert]) -> Iterator[Problem]:
    """The files that the stream lacks, while a followed source has them or their alert fires."""
    firing = {(alert.kind, alert.key) for alert in alerts}
    for each, status in missing_files(context):
        code = _FILE_CODES.get(each.problem)
        key = token(status.name.key) if status else source_key(each.source)
        held = each.source in context.followed and each.place not in context.gone
        if code and (held or (code, key) in firing):
            yield Problem(
                code=code,
                severity="warning",
                subject=each.file,
                cause=f"The stream lacks data of {each.file} ({each.problem}), in {each.source}. "
                f"Cause: {each.cause}",
                cure=each.cure,
                headline=Headline.LATE,
                archival=bool(status and context.is_archival(status)),
                alert_key=key,
            )


# A stale file has nothing that the stream lacks, and a shrunk one is left to its alert.
_FILE_CODES = {
    "withheld": "file_withheld",
    "refused": "bad_file",
    "unfinished": "bad_file",
    "ignored": "files_ignored",
}


def _alert_problem(alert: Alert, context: RuleContext) -> Problem:
    """A firing alert that nothing seen directly stands for. It is a fault at any severity."""
    headline = _ALERT_HEADLINES.get(alert.kind, Headline.DEGRADED)
    source = next((it for it in context.sources if source_key(it.label) == alert.key), None)
    if source and headline is Headline.SOURCE_FAILING:
        # An archive that has nothing at all most likely has a wrong address. A folder may be spare.
        spare = alert.kind == "source_empty" and not source.kind.is_archive
        if spare or source.kind.is_of_maps:
            headline = Headline.DEGRADED
    return Problem(
        code=alert.kind,
        severity="critical" if alert.severity == "critical" else "warning",
        subject=source.label if source else alert.satellite or alert.key,
        cause=alert.summary,
        cure=context.rules[alert.kind].cure if alert.kind in context.rules else "",
        headline=headline,
        archival=alert.is_about_old_data,
        alert_key=alert.key,
    )


# Any other kind gives DEGRADED.
_ALERT_HEADLINES = {
    "source_down": Headline.SOURCE_FAILING,
    "source_empty": Headline.SOURCE_FAILING,
    "feed_silent": Headline.LATE,
    "feed_late": Headline.LATE,
    "file_shrank": Headline.LATE,
    "data_gap": Headline.DATA_MISSING,
}
