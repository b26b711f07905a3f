"""Is all well? The one list of problems that answers it. No I/O.

/readyz, the metrics, /api/status, `dstec status` with its exit code, and the page's header only
render this list. It holds the conditions of the alert rules, and judges nothing itself. So a new
kind of alert is a problem with no change here, unless it is news.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from dstec.base.wording import moment
from dstec.config import NEWS_KINDS
from dstec.daemon.alerts.clocks import SKEW_CURE, ClockWatch
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext, Severity
from dstec.daemon.alerts.lifecycle import entries_of, with_figures_of
from dstec.daemon.alerts.rules.sources import cure_for_empty, source_key
from dstec.errors import BrokerError
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, listed
from dstec.messages import Alert
from dstec.stream.bus.connection import Bus, OutageCode, outage_code_of
from dstec.stream.bus.stream import StreamInfo
from dstec.stream.state.runners import FailureCode

# The codes that can fail /readyz, which are the labels of the metric dstec_problem.
UNREADY_CODES = ("disconnected", "stream_unavailable", *get_args(OutageCode), "commit_failing")
_NEARLY_FULL = 0.85


class Headline(StrEnum):
    """The state of the stream in a word or two. If several hold, the first of these is given."""

    BROKER_DOWN = "Broker down"
    """The daemon cannot reach its broker or its stream."""
    CANNOT_PUBLISH = "Cannot publish"
    """The broker answers, but refuses what the daemon needs, as when the stream is full."""
    STOPPED = "Stopped"
    """No daemon is running, or its loop hangs."""
    DATA_LOST = "Data lost"
    """The broker has lost messages that it had stored."""
    FILE_BLOCKED = "File blocked"
    """One file cannot be committed. Others go on."""
    SOURCE_FAILING = "Source failing"
    """A source of dSTEC files cannot be read, or an archive has never given one."""
    STARTING = "Starting"
    """The daemon has not read the stream yet, or for up to 15 minutes is catching up on a stop."""
    NO_DATA = "No data yet"
    """The stream has no record."""
    LATE = "Late"
    """A satellite is overdue, or its data comes later than it should."""
    DATA_MISSING = "Data missing"
    """Data arrives, but there is a gap, or a file or days that the stream lacks."""
    DEGRADED = "Degraded"
    """Data arrives, but it is poor, or the broker or a source of maps needs attention."""
    HISTORY = "History"
    """The stream has only old data. This also stands in for the three above, and is then amber."""
    LIVE = "Live"
    """NRT data is arriving in its usual rhythm, and there is no fault."""


class Problem(Struct, frozen=True):
    """One thing that is wrong now."""

    code: str
    """The kind of alert that tells of it, a cause that fails `/readyz`, or one of `no_data`,
    `data_lost`, `catching_up`, `clock_skew`, `broker_restart_needed`, `replica_offline`,
    `replica_lagging`, `stream_nearly_full` and `daemon_stuck`."""
    severity: Severity
    """`critical` if it stops data from arriving, `warning`, or `info`, which is no fault."""
    subject: str
    """The broker, source, file or satellite that it is about."""
    cause: str
    """What is wrong. It names its subject, so that it can be shown alone."""
    cure: str
    """What to do."""
    headline: Headline
    """The headline that it gives, if it is the gravest. Only an `info` may give Live."""
    archival: bool = False
    """It is about old data."""
    unready: bool = False
    """It fails this replica's `/readyz`. A source outage or an alert never does."""
    alert_key: str | None = None
    """The key of the alert that tells of it, or will if it lasts. `dstec silence` takes it."""

    @property
    def sentence(self) -> str:
        """The cause and the cure."""
        stop = "" if self.cause.endswith((".", "?")) else "."
        return f"{self.cause}{stop} {self.cure}".rstrip()


def broker_problems(
    bus: Bus, stream_failure: BrokerError | None, commit_failures: Iterable[BrokerError]
) -> list[Problem]:
    """Why a replica cannot read or write the stream. Those with a known cure come first."""

    def problem(code: str, headline: Headline, cause: str, cure: str) -> Problem:
        return Problem(code, "critical", bus.label, cause, cure, headline, unready=True)

    if not bus.connected:
        if bus.own_server and not bus.own_server.has_room:
            advice = bus.own_server.disk_advice
            return [problem("disk_full", Headline.BROKER_DOWN, advice, _RESUMES)]
        cause = f"cannot connect to NATS at {bus.label}: {bus.last_errors}"
        cure = "Check that the server runs, and that nats.url names it."
        cause = f"the broker is not answering: {cause}"
        return [problem("disconnected", Headline.BROKER_DOWN, cause, cure)]
    found = []
    by_code = {
        outage_code_of(error): error for error in (stream_failure, *commit_failures) if error
    }
    for code, error in by_code.items():
        if code:
            blocked = code == "file_blocked"
            headline = Headline.FILE_BLOCKED if blocked else Headline.CANNOT_PUBLISH
            found.append(problem(code, headline, str(error), UNBLOCK_CURE if blocked else _RESUMES))
    if stream_failure and not outage_code_of(stream_failure):
        cause = f"the stream is not available ({stream_failure})"
        cure = (
            "If this lasts, check that JetStream is on, and that most servers of a cluster can "
            "reach each other."
        )
        headline = Headline.CANNOT_PUBLISH if found else Headline.BROKER_DOWN
        found.append(problem("stream_unavailable", headline, cause, cure))
    elif unknown := by_code.get(None):
        cause, cure = f"commits are failing ({unknown})", "See the broker's log."
        found.append(problem("commit_failing", Headline.CANNOT_PUBLISH, cause, cure))
    return found


_RESUMES = "Once that is done, the daemon goes on by itself."
UNBLOCK_CURE = "Other files go on. Mend that cause, or take the file away."
_LOSS_CURE = (
    "Check its disk. Then run dstec backfill {days}, with --remote or --drop for a source that has "
    "these files. If the broker came back empty and no source has them, add --dismiss."
)


STARTING = Problem(
    code="stream_unavailable",
    severity="warning",
    subject="daemon",
    cause="the daemon has not read the stream yet",
    cure="If this lasts, see its log.",
    headline=Headline.STARTING,
    unready=True,
)
STUCK = Problem(
    code="daemon_stuck",
    severity="critical",
    subject="daemon",
    cause="the alert loop has stopped turning",
    cure="Restart the daemon.",
    headline=Headline.STOPPED,
)


def clock_problems(clock: ClockWatch) -> Iterator[Problem]:
    """The problem of a clock that disagrees with the broker's. It is an info, as data flows."""
    if clock.warning:
        yield Problem("clock_skew", "info", "clock", clock.warning, SKEW_CURE, Headline.LIVE)


# The problems of the stream, which are the same wherever they are asked for.


def stream_problems(stream: StreamInfo) -> Iterator[Problem]:
    """What the stream's own info shows: a copy that is offline or behind, or little room left.

    None of these fails a probe, since data still flows.
    """
    current = sum(each.state == "current" for each in stream.replicas)
    copies = f"{current} of {len(stream.replicas)} copies are current"
    for each in stream.replicas:
        if each.state == "offline":
            cause = f"The stream's copy on the NATS server {each.server} is offline: {copies}."
            cure = "Bring that server back. The stream stops unless most of its copies are online."
        elif each.state == "lagging":
            cause = (
                f"The stream's copy on the NATS server {each.server} is {each.lag:,} writes "
                f"behind: {copies}."
            )
            cure = "It catches up by itself after a restart. If not, check its disk and network."
        else:
            continue
        yield Problem(
            f"replica_{each.state}", "warning", each.server, cause, cure, Headline.DEGRADED
        )
    if 0 < _NEARLY_FULL * stream.limit_bytes < stream.size_bytes:
        cause = (
            f"The stream is {stream.size_bytes / stream.limit_bytes:.0%} full, and will refuse "
            f"new data at {stream.limit_bytes:,} bytes."
        )
        cure = "Raise nats.max_bytes if the broker's disk has room, or shorten nats.retention."
        yield Problem("stream_nearly_full", "warning", "stream", cause, cure, Headline.DEGRADED)
    if stream.restart_advice:  # It is an info, as no data is missing.
        cure = "Do that once no replica of release 1.1.0 is left."
        yield Problem(
            "broker_restart_needed", "info", "broker", stream.restart_advice, cure, Headline.LIVE
        )


def loss_problems(lost: Sequence[FileName]) -> list[Problem]:
    """One problem for each run of days that the broker has lost messages of. `lost` is in order."""
    runs: list[list[FileName]] = []
    for name in lost:
        if not runs or (name.day - runs[-1][-1].day).days > 1:
            runs.append([])
        runs[-1].append(name)
    return [
        Problem(
            code="data_lost",
            severity="critical",
            subject="stream",
            cause=f"The broker has lost data that it had stored, of {listed(names)}.",
            cure=_LOSS_CURE.format(days=f"--from {names[0].day} --to {names[-1].day}"),
            headline=Headline.DATA_LOST,
        )
        for names in runs
    ]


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
    problem = Problem(
        code=kind,
        severity="info" if kind in context.settings.off else condition.severity,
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
