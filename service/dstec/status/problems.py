"""Is all well? The one list of problems that answers it. No I/O.

/readyz, the metrics, /api/status, `dstec status` with its exit code, and the page's header only
render this list. To add a kind of problem, write a function that yields `Problem`s and call it from
`find_problems`. A new kind of alert is a problem with no change here, unless it is news.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from enum import StrEnum
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from dstec.alerts.context import RuleContext
from dstec.alerts.feed import HISTORY_S, Watch
from dstec.alerts.rules import RULES
from dstec.alerts.rules.feeds import EVERY_SATELLITE
from dstec.alerts.rules.files import missing_files
from dstec.alerts.rules.sources import source_key
from dstec.bus.connection import Bus, OutageCode, outage_code_of
from dstec.bus.stream import StreamInfo
from dstec.bus.subjects import token
from dstec.config import DAY, NEWS_KINDS
from dstec.errors import BrokerError
from dstec.messages import Alert
from dstec.parsing.names import FileName, listed
from dstec.state.runners import FailureCode, SourceState
from dstec.telemetry.clock import SKEW_CURE, ClockWatch
from dstec.wording import counted, duration, moment

Severity = Literal["critical", "warning", "info"]
Tone = Literal["good", "info", "warn", "bad"]
FeedState = Literal["live", "late", "history"]

# The codes that can fail /readyz, which are the labels of the metric dstec_problem.
UNREADY_CODES = ("disconnected", "stream_unavailable", *get_args(OutageCode), "commit_failing")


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
    """A satellite is overdue, or the stream lacks data of a file that a source has offered."""
    DATA_MISSING = "Data missing"
    """Data arrives, but there is a gap, or days that the stream lacks."""
    DEGRADED = "Degraded"
    """Data arrives, but another alert is firing, or a source of maps is failing."""
    HISTORY = "History"
    """The stream has only old data. This also stands in for the three above, and is then amber."""
    LIVE = "Live"
    """NRT data is arriving in its usual rhythm, and there is no fault."""


class Problem(Struct, frozen=True):
    """One thing that is wrong now."""

    code: str
    """The kind of alert that tells of it, a cause that fails `/readyz`, or one of `no_data`,
    `data_lost`, `catching_up`, `clock_skew`, `broker_restart_needed` and `daemon_stuck`."""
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


# The problems of one replica.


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
            found.append(problem(code, headline, str(error), _UNBLOCK if blocked else _RESUMES))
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
_UNBLOCK = "Other files go on. Mend that cause, or take the file away."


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
    """The problem of a broker that still compresses. It is an info, as no data is missing."""
    if stream.restart_advice:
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
            cure=f"Check its disk. Then run dstec backfill --from {names[0].day} "
            f"--to {names[-1].day}.",
            headline=Headline.DATA_LOST,
        )
        for names in runs
    ]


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
            cure=_UNBLOCK,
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
        cure=RULES[alert.kind].cure if alert.kind in RULES else "",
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
