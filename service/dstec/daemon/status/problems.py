"""Is all well? The one list of problems that answers it. No I/O.

/readyz, the metrics, /api/status, `dstec status` with its exit code, and the page's header only
render this list. It holds the conditions of the alert rules, and judges nothing itself. So a new
kind of alert is a problem with no change here, unless it is news.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, get_args

from msgspec.structs import replace

from dstec.base.wording import moment
from dstec.config import NEWS_KINDS
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext
from dstec.daemon.alerts.lifecycle import entries_of, with_figures_of
from dstec.daemon.alerts.rules.sources import cure_for_empty, source_key
from dstec.daemon.status.broker import UNBLOCK_CURE
from dstec.daemon.status.problem import Headline, Problem, Severity
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.state.runners import FailureCode

Tone = Literal["good", "info", "warn", "bad"]

_RANKS = {headline: rank for rank, headline in enumerate(Headline)}
# Any other kind gives DEGRADED.
_HEADLINES = {
    "daemon_stopped": Headline.STOPPED,
    **dict.fromkeys(("source_down", "source_empty"), Headline.SOURCE_FAILING),
    **dict.fromkeys(("feed_silent", "feed_late"), Headline.LATE),
    **dict.fromkeys(
        ("data_gap", "not_fetched", "bad_file", "file_withheld", "file_shrank", "files_ignored"),
        Headline.DATA_MISSING,
    ),
}


def present_conditions(context: RuleContext, is_known: bool) -> tuple[list[Condition], list[Alert]]:
    """What is wrong now, whether or not its alert is due, and the firing alerts as they are now.

    An alert waits only so as to page nobody for what may pass. `is_known` is False while the stream
    cannot be read, when no absence of data is concluded.
    """
    found = [it for rule in context.rules.values() for it in rule.rule(context)]
    firing = [entry for entry in context.state.entries if entry.firing]
    entries, alerts = entries_of(found, firing), {id(entry): entry.alert for entry in firing}
    for condition, entry in reversed(entries.items()):
        alert = with_figures_of(entry.alert, condition)
        if condition.end:
            alert = replace(alert, start=utc(condition.start), end=utc(condition.end))
        alerts[id(entry)] = alert

    def counts(condition: Condition) -> bool:
        rule = context.rules[condition.kind]
        is_current = rule.outlasts_alert or not condition.has_expired(context.now)
        return condition.due < NOT_DUE and is_current and (is_known or not rule.waits_for_backlog)

    conditions = [
        replace(it, key=entries[it].alert.key, archival=entries[it].alert.is_about_old_data)
        if it in entries
        else it
        for it in found
        if it in entries or counts(it)
    ]
    # A daemon of another release, or on another machine, may know more. Under cron, an alert with
    # no condition only waits for the next run to resolve it.
    if context.daemons or not context.sources:
        explained = {id(entry) for entry in entries.values()}
        conditions += (_as_stored(it.alert) for it in firing if id(it) not in explained)
    return conditions, list(alerts.values())


def _as_stored(alert: Alert) -> Condition:
    return Condition(
        kind=alert.kind,
        key=alert.key,
        severity="critical" if alert.severity == "critical" else "warning",
        summary=alert.summary,
        ending="",
        start=alert.start.timestamp(),
        archival=alert.is_about_old_data,
        due=0,
        satellite=alert.satellite,
    )


def find_problems(
    context: RuleContext, conditions: Iterable[Condition], others: Iterable[Problem], is_known: bool
) -> list[Problem]:
    """Every problem, the gravest first.

    `others` are those that the caller alone can know, such as a replica's trouble with its broker.
    """
    found = [*others, *_waits(context), *(_no_data(context) if is_known else ())]
    for condition in conditions:
        if condition.kind not in NEWS_KINDS:
            found += _problems_of(condition, context)
    severities = get_args(Severity)
    return sorted(
        found, key=lambda it: (_RANKS[it.headline], severities.index(it.severity), it.archival)
    )


def is_well(problems: Iterable[Problem], live_only: bool = False) -> bool:
    """Whether none of the problems is a fault. `live_only` leaves out those about old data."""
    return all(each.severity == "info" or (live_only and each.archival) for each in problems)


def headline_of(problems: Sequence[Problem], has_live_feed: bool) -> Headline:
    """The headline of the gravest problem. With no live feed it is History, whatever is missing."""
    gravest = problems[0].headline if problems else Headline.LIVE
    return gravest if has_live_feed or _RANKS[gravest] < _RANKS[Headline.LATE] else Headline.HISTORY


def tone_of(headline: Headline, problems: Iterable[Problem]) -> Tone:
    """The colour of a headline, on the page and in a terminal. Only "Live" is green."""
    if headline is Headline.LIVE:
        return "good"
    if _RANKS[headline] <= _RANKS[Headline.SOURCE_FAILING]:
        return "bad"
    return "info" if all(each.headline is Headline.LIVE for each in problems) else "warn"


def _problems_of(condition: Condition, context: RuleContext) -> Iterator[Problem]:
    """Render a condition. One whose kind is in `alerts.off` is an info."""
    kind, rule = condition.kind, context.rules.get(condition.kind)
    severities: dict[str, Severity] = {each: each for each in get_args(Severity)}
    problem = Problem(
        code=kind,
        severity="info" if kind in context.settings.off else severities[condition.severity],
        subject=condition.subject or condition.satellite or condition.key,
        cause=condition.summary,
        cure=condition.cure or (rule.cure if rule else ""),
        headline=_HEADLINES.get(kind, Headline.DEGRADED),
        archival=condition.archival,
        alert_key=condition.key,
    )
    source = next((it for it in context.sources if source_key(it.label) == condition.key), None)
    if source and problem.headline is Headline.SOURCE_FAILING:
        # An archive that has nothing at all most likely has a wrong address. A folder may be spare.
        if source.kind.is_of_maps or (kind == "source_empty" and not source.kind.is_archive):
            problem = replace(problem, headline=Headline.DEGRADED)
        # To the rules, a blocked file is a failure of its source. It also makes a replica unready.
        blocked = [it.cause for it in source.failures if it.code is FailureCode.BLOCKED]
        if blocked and kind == "source_down":
            yield Problem(
                code="file_blocked",
                severity="critical",
                subject=source.label,
                cause=f"a file is blocked: {blocked[0]}",
                cure=UNBLOCK_CURE,
                headline=Headline.FILE_BLOCKED,
                unready=source.label in context.own,
                alert_key=condition.key,
            )
            if len(blocked) == len(source.failures):
                return
    yield problem


def _waits(context: RuleContext) -> Iterator[Problem]:
    """The problems of a daemon that has yet to catch up after a stop, or to trust its clock."""
    since, cure = context.behind_since, "This ends by itself."
    if since and context.now - since >= context.settings.down_after:
        cause = f"The daemon is still fetching what came after it stopped at {moment(since)}."
        yield Problem("catching_up", "warning", "daemon", cause, cure, Headline.STARTING)
    if context.is_clock_behind:
        cause = "This clock is behind the times in the stream, so alerts wait for a few minutes."
        cure = "Check the time service (NTP)."
        yield Problem("clock_skew", "info", "clock", cause, cure, Headline.LIVE)


def _no_data(context: RuleContext) -> Iterator[Problem]:
    """The problem that the stream is empty. It is an info: if that lasts, `source_empty` fires."""
    if not any(feed.totals["records"] for feed in context.index.feeds):
        sources = context.data_sources
        cause = (
            f"No record has come from {' or '.join(it.label for it in sources) or 'any source'}."
        )
        cure = " ".join(map(cure_for_empty, sources)) or "Follow a source with dstec run."
        yield Problem("no_data", "info", "stream", cause, cure, Headline.NO_DATA)
