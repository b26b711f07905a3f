"""The state of the whole stream, as `dstec status` and /api/status give it."""

import copy
from collections.abc import Iterator
from datetime import datetime

from msgspec.structs import replace

from dstec.alerts import missing
from dstec.alerts.context import RuleContext
from dstec.alerts.feed import HISTORY_S, Feed, Watch
from dstec.alerts.lifecycle import step
from dstec.alerts.monitor import AlertRounds
from dstec.alerts.replicas import as_it_is_now
from dstec.alerts.rules.feed_rules import EVERY_SATELLITE
from dstec.bus.stream import StreamInfo
from dstec.config.values import DAY
from dstec.messages import Alert
from dstec.parsing.gpstime import utc
from dstec.state.runners import SourceState
from dstec.status.fields import (
    Expectation,
    FeedState,
    FileProblem,
    SatelliteStatus,
    SilenceStatus,
    SourceStatus,
    Status,
    StreamState,
)

__all__ = ["SatelliteStatus", "Status", "daemon_status", "is_well", "status_of"]

_FILES_LISTED = 100
_GRAVEST_FIRST = ("withheld", "refused", "unfinished", "ignored", "shrunk", "stale")


def daemon_status(alerts: AlertRounds, now: float, stream: StreamInfo | None) -> Status:
    """From the last round, with no I/O. The daemon's own sources are as they are at this moment."""
    sources = {each.label: each for each in alerts.context.sources}
    for health in alerts.sources:
        sources[health.label] = as_it_is_now(health, sources.get(health.label), now)
    return status_of(replace(alerts.context, now=now, sources=list(sources.values())), stream)


def status_of(context: RuleContext, stream: StreamInfo | None) -> Status:
    firing, now = context.state.firing(), context.now
    stream = stream or StreamInfo("", False, 0, 0, 0)
    rows = [_row(feed, firing, context) for feed in context.index.feeds]
    files = sorted(_problems(context), key=_by_gravity)
    return Status(
        time_utc=utc(now),
        simulated=stream.simulated,
        stream_bytes=stream.size_bytes,
        stream_limit_bytes=stream.limit_bytes,
        satellites=rows,
        alerts=firing,
        state=_stream_state(rows, context),
        sources=[_source(each, now) for each in context.sources],
        files=[
            FileProblem(it.file, it.source, it.problem, utc(it.since), it.cause, it.cure, archival)
            for it, archival in files[:_FILES_LISTED]
        ],
        files_left_out=len(files[_FILES_LISTED:]),
        silences=[
            SilenceStatus(each.kind, each.key, utc(each.until), each.why)
            for each in context.silences.in_force(now)
        ],
        daemons=context.daemons,
        unraised=_unraised(context),
    )


def is_well(status: Status, context: RuleContext, live_only: bool) -> bool:
    """A withheld file counts at once. Other troubles may pass, and count with their alert."""
    withheld = [
        each
        for each in status.files
        if each.problem == "withheld"
        and each.source in context.followed
        and "file_withheld" not in context.settings.off
    ]
    troubles: list[Alert | FileProblem] = [*status.alerts, *status.unraised, *withheld]
    return all(live_only and each.archival for each in troubles)


def _unraised(context: RuleContext) -> list[Alert]:
    """With no sources known, the stream is run by release 1.0.0 or not at all."""
    if context.daemons or not context.sources:
        return []
    trial = replace(context, state=copy.deepcopy(context.state))
    return [alert for alert in step(trial) if alert.state == "firing"]


def _stream_state(rows: list[SatelliteStatus], context: RuleContext) -> StreamState:
    if context.stopped:
        return "stopped"
    if any(source.failing for source in context.data_sources):
        return "source_failing"
    if not any(row.records for row in rows):
        return "no_data"
    states = {row.state for row in rows}
    if "late" in states or any(each.kind == "feed_silent" for each in context.state.firing()):
        return "late" if states != {"history"} else "history"
    return "live" if "live" in states else "history"


def _row(feed: Feed, firing: list[Alert], context: RuleContext) -> SatelliteStatus:
    watch = context.watches.get(feed.satellite) if feed.product == "NRT" else None
    state = _feed_state(watch, context) if watch else "history"
    return SatelliteStatus(
        satellite=feed.satellite,
        product=feed.product,
        newest=_time(feed.newest),
        age_s=round(context.now - feed.newest, 1) if feed.newest else None,
        last_arrival=_time(feed.latest.arrived if feed.latest else None),
        files=len(feed.files),
        records=feed.records,
        arcs=feed.arcs,
        flags=dict(+feed.flags),
        rejections=dict(+feed.rejections),
        alerts=sorted({alert.kind for alert in firing if _is_about(alert, feed, state)}),
        state=state,
        expected=_expectation(watch) if watch and state != "history" else None,
    )


def _feed_state(watch: Watch, context: RuleContext) -> FeedState:
    now, settings = context.now, context.settings
    age_s = now - (watch.feed.newest or watch.arrived)
    retired = now - watch.arrived > settings.retire_after and not any(
        context.state.find("feed_silent", key) for key in (watch.feed.satellite, EVERY_SATELLITE)
    )
    if retired or age_s > HISTORY_S:
        return "history"
    unexplained = age_s > settings.live_window + DAY and not watch.rhythm.proven
    overdue = now - watch.heard >= watch.silent_after_s
    return "late" if overdue or watch.lateness > 1 or unexplained else "live"


def _expectation(watch: Watch) -> Expectation:
    rhythm = watch.rhythm
    return Expectation(
        cadence=rhythm.cadence,
        every_s=rhythm.every_s and round(rhythm.every_s),
        lag_s=round(rhythm.usual_lag_s),
        next_due=_time(rhythm.every_s and rhythm.heard + rhythm.every_s),
        silent_at=utc(watch.heard + watch.silent_after_s),
        silent_after_s=round(watch.silent_after_s),
        late_after_s=round(watch.late_after_s),
    )


def _is_about(alert: Alert, feed: Feed, state: FeedState) -> bool:
    """The key of an alert about files begins with their product. The rest are about NRT."""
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


def _problems(context: RuleContext) -> Iterator[tuple[missing.Missing, bool]]:
    """Each with whether it is archival."""
    for status in context.index.doubtful.values():
        stale = missing.passed_over(status, context.gone)
        found = (missing.broken(status), missing.shrunk(status), *stale)
        yield from ((each, context.is_archival(status)) for each in found if each)
    for source in context.data_sources:
        yield from ((each, False) for each in missing.ignored(source))


def _by_gravity(problem: tuple[missing.Missing, bool]) -> tuple[int, bool, float]:
    found, archival = problem
    return _GRAVEST_FIRST.index(found.problem), archival, -found.since


def _time(unix_s: float | None) -> datetime | None:
    return utc(unix_s) if unix_s else None
