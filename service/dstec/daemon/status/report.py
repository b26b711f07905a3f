"""The state of the whole stream, as `dstec status --json` and /api/status give it."""

import copy
from collections.abc import Iterable
from datetime import datetime
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from dstec.daemon.alerts.context import Condition, RuleContext
from dstec.daemon.alerts.feed import HISTORY_S, Feed
from dstec.daemon.alerts.lifecycle import step
from dstec.daemon.alerts.rhythm import Rhythm
from dstec.daemon.alerts.rules.feeds import EVERY_SATELLITE
from dstec.daemon.alerts.rules.files import Reason, missing_files
from dstec.daemon.status.problems import (
    Headline,
    Problem,
    find_problems,
    headline_of,
    present_conditions,
    stream_problems,
)
from dstec.formats.checkpoint import Cadence
from dstec.formats.parsing.gpstime import utc
from dstec.messages import STORM_ZONE, Activity, Alert
from dstec.stream.bus.stream import Replica, StreamInfo
from dstec.stream.state.runners import SourceState

StreamState = Literal["live", "late", "history", "no_data", "source_failing", "stopped"]
FeedState = Literal["live", "late", "history"]
_FILES_LISTED = 100
# `Status.state` has fewer values than there are headlines, and programs rely on them.
_STATES: dict[Headline, StreamState] = {
    Headline.BROKER_DOWN: "stopped",
    Headline.CANNOT_PUBLISH: "stopped",
    Headline.STOPPED: "stopped",
    Headline.DATA_LOST: "source_failing",
    Headline.FILE_BLOCKED: "source_failing",
    Headline.SOURCE_FAILING: "source_failing",
    Headline.STARTING: "no_data",
    Headline.NO_DATA: "no_data",
    Headline.LATE: "late",
    Headline.DATA_MISSING: "live",
    Headline.DEGRADED: "live",
    Headline.HISTORY: "history",
    Headline.LIVE: "live",
}
_FILE_CODES = ("bad_file", "file_withheld", "file_shrank", "files_ignored")  # These give "late".


class Expectation(Struct, frozen=True):
    """When a live NRT feed should deliver, and the thresholds that it is held to."""

    cadence: Cadence
    every_s: float | None  # The usual time between deliveries.
    lag_s: float  # The usual age of a delivery's newest record.
    next_due: datetime | None
    silent_at: datetime  # When feed_silent fires if nothing comes.
    silent_after_s: float
    late_after_s: float


class SatelliteStatus(Struct, frozen=True):
    """One product of one satellite. Counts are over every file that the stream has taken."""

    satellite: str
    product: str
    newest: datetime | None
    age_s: float | None
    last_arrival: datetime | None
    files: int
    records: int
    arcs: int
    flags: dict[str, int]
    rejections: dict[str, int]
    alerts: list[str]
    state: FeedState = "history"
    expected: Expectation | None = None


class SourceStatus(Struct, frozen=True):
    """A `SourceState` under its public field names. It is only shown, and never judged."""

    source: str
    polls: int
    errors: int
    failing: list[str]  # The causes, while any part of it fails.
    last_success: datetime | None = None
    last_error: str | None = None
    last_error_time: datetime | None = None
    has_given_files: bool = False


class FileProblem(Struct, frozen=True):
    """A file that a source holds, or held, and that the stream does not have as it is."""

    file: str
    source: str
    problem: Reason
    since: datetime
    cause: str
    cure: str
    archival: bool


class SilenceStatus(Struct, frozen=True):
    """A silence that is in force. With no key, it covers every alert of its kind."""

    kind: str
    key: str | None
    until: datetime
    why: str


class Ionosphere(Struct, frozen=True):
    """The newest activity outside the tropics, with its age, and the newest of every zone."""

    level: str = "unknown"
    activity: float | None = None
    time_utc: datetime | None = None
    age_s: float | None = None
    zones: list[Activity] = []


class Status(Struct, frozen=True):
    """The whole stream at one moment. `state` and `headline` follow from `problems`."""

    time_utc: datetime
    simulated: bool
    stream_bytes: int
    stream_limit_bytes: int
    satellites: list[SatelliteStatus]
    alerts: list[Alert]
    state: StreamState = "no_data"
    sources: list[SourceStatus] = []
    files: list[FileProblem] = []  # The gravest first, and no more than a hundred.
    files_left_out: int = 0
    silences: list[SilenceStatus] = []
    daemons: int = 0  # How many are running.
    unraised: list[Alert] = []  # What is due, while no daemon runs to raise it.
    headline: Headline = Headline.NO_DATA
    problems: list[Problem] = []  # The gravest first.
    ionosphere: Ionosphere = Ionosphere()
    producer: str = "CAS"
    stream_replicas: list[Replica] = []  # The broker's copies of the stream.


def status_of(
    context: RuleContext, stream: StreamInfo | None, others: Iterable[Problem] = ()
) -> Status:
    """Report on the stream, with no I/O. `others` are problems that the caller alone knows of."""
    stream, now = stream or StreamInfo("", False, 0, 0, 0), context.now
    others = [*others, *stream_problems(stream)]
    is_known = context.is_read and all(it.headline is not Headline.BROKER_DOWN for it in others)
    conditions, firing = present_conditions(context, is_known)
    problems = find_problems(context, conditions, others, is_known)
    rows = [_row(it, conditions, firing, context) for it in context.index.feeds]
    files = _files(context)
    headline = headline_of(problems, any(row.state != "history" for row in rows))
    lacks_a_file = any(each.code in _FILE_CODES for each in problems)
    return Status(
        time_utc=utc(now),
        simulated=stream.simulated,
        producer=stream.producer,
        stream_bytes=stream.size_bytes,
        stream_limit_bytes=stream.limit_bytes,
        stream_replicas=list(stream.replicas),
        satellites=rows,
        alerts=firing,
        state="late" if headline is Headline.DATA_MISSING and lacks_a_file else _STATES[headline],
        sources=[_source(each, now) for each in context.sources],
        files=files[:_FILES_LISTED],
        files_left_out=len(files[_FILES_LISTED:]),
        silences=[
            SilenceStatus(each.kind, each.key, utc(each.until), each.why)
            for each in context.silences.in_force(now)
        ],
        daemons=context.daemons,
        unraised=_unraised(context),
        headline=headline,
        problems=problems,
        ionosphere=_ionosphere(context),
    )


def _ionosphere(context: RuleContext) -> Ionosphere:
    zones = context.activity.latest
    newest = next((each for each in zones if each.zone == STORM_ZONE), None)
    if newest is None:
        return Ionosphere()
    age_s = round(context.now - newest.time_utc.timestamp(), 1)
    return Ionosphere(newest.level, newest.activity, newest.time_utc, age_s, zones)


def _unraised(context: RuleContext) -> list[Alert]:
    """The alerts that would fire if a daemon were running.

    With no sources known, nothing says what the stream is run with, and none is due.
    """
    if context.daemons or not context.sources:
        return []
    trial = replace(context, state=copy.deepcopy(context.state))
    return [alert for alert in step(trial) if alert.state == "firing"]


def _row(
    feed: Feed, conditions: list[Condition], firing: list[Alert], context: RuleContext
) -> SatelliteStatus:
    rhythm = context.awaited.get(feed) if feed.product == "NRT" else None
    state = _state_of(feed, rhythm, conditions, context.now) if rhythm else "history"
    return SatelliteStatus(
        satellite=feed.satellite,
        product=feed.product,
        newest=_time(feed.newest),
        age_s=round(context.now - feed.newest, 1) if feed.newest else None,
        last_arrival=_time(feed.latest.arrived if feed.latest else None),
        files=len(feed.files),
        **feed.totals,
        alerts=sorted({alert.kind for alert in firing if _is_about(alert, feed, state)}),
        state=state,
        expected=_expectation(rhythm) if rhythm and state != "history" else None,
    )


def _state_of(feed: Feed, rhythm: Rhythm, conditions: list[Condition], now: float) -> FeedState:
    """Whether an awaited NRT feed delivers on time, is overdue or behind, or has only old data."""
    if now - (feed.newest or now) > HISTORY_S:
        return "history"
    keys = {each.key for each in conditions if each.kind in ("feed_silent", "feed_late")}
    if keys & {feed.satellite, EVERY_SATELLITE}:
        return "late"
    return "history" if now >= rhythm.silent_at else "live"  # Silent with no condition is retired.


def _expectation(rhythm: Rhythm) -> Expectation:
    return Expectation(
        cadence=rhythm.cadence,
        every_s=rhythm.every_s and round(rhythm.every_s),
        lag_s=round(rhythm.usual_lag_s),
        next_due=_time(rhythm.every_s and rhythm.delivered_at + rhythm.every_s),
        silent_at=utc(rhythm.silent_at),
        silent_after_s=round(rhythm.silent_after_s),
        late_after_s=round(rhythm.late_after_s),
    )


def _is_about(alert: Alert, feed: Feed, state: FeedState) -> bool:
    """Whether an alert is about a feed. It is about NRT, unless its key names FIN files."""
    if alert.key == EVERY_SATELLITE:
        return state == "late"
    product = "FIN" if alert.key.startswith("FIN_") else "NRT"
    return (alert.satellite, product) == (feed.satellite, feed.product)


def _source(source: SourceState, now: float) -> SourceStatus:
    failed, error = source.last_error or (None, None)
    return SourceStatus(
        source=source.label,
        polls=source.polls,
        errors=source.errors,
        failing=sorted(source.failing),
        last_success=_time(source.last_success and min(source.last_success, now)),
        last_error=error,
        last_error_time=_time(failed and min(failed, now)),
        has_given_files=source.has_given_files,
    )


def _files(context: RuleContext) -> list[FileProblem]:
    """The files that the stream does not have as their sources do, the gravest first."""
    files = []
    for it, status in missing_files(context):
        archival = bool(status and context.is_archival(status))
        files.append(
            FileProblem(it.file, it.source, it.problem, utc(it.since), it.cause, it.cure, archival)
        )
    order = get_args(Reason)
    return sorted(
        files, key=lambda it: (order.index(it.problem), it.archival, -it.since.timestamp())
    )


def _time(unix_s: float | None) -> datetime | None:
    return utc(unix_s) if unix_s else None
