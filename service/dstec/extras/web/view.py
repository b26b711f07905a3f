"""The span of time that a browser looks at, and all that the page shows of it besides tracks.

Nothing here walks the whole history, so a poll costs the same after two years as after two days.
"""

import asyncio
import math
from bisect import bisect_left
from collections import Counter
from datetime import date, timedelta

from msgspec import Raw, Struct, json

from dstec.base.wording import capitalised, counted
from dstec.config import DAY, NEWS_KINDS
from dstec.daemon.alerts.feed import Feed
from dstec.daemon.state import DaemonState
from dstec.daemon.status.problems import Headline, tone_of
from dstec.daemon.status.report import Status
from dstec.extras.activity.meter import DEPLETION
from dstec.extras.maps.catalogue import COMBINED
from dstec.extras.maps.live.service import MapsExtra
from dstec.extras.tables.activity import FileArcs, arcs_in_levels, history_of, pass_ratios
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import SATELLITE_NAMES, FileName
from dstec.messages import Activity
from dstec.stream.state.activity import DayReadings, FileLevels
from dstec.stream.state.subjects import levels_subject, readings_subject, status_subject
from dstec.stream.state.tables import read_state

_ALERTS_SHOWN = 50
_FILES_SHOWN = 20
_NOTICES_SHOWN = 3
_STOPPED_FEED_SHOWN = timedelta(days=30)  # After its last file.
_SEARCHED = timedelta(days=30)  # More than any file's history, and less than the whole stream.
_MAX_KEPT = 120  # Files, each of about 15 kB.


class Span(Struct, frozen=True):
    """A stretch of one product's data, in Unix seconds."""

    product: str
    start: float
    end: float
    feeds: list[Feed]  # Those of the product.

    @property
    def days(self) -> tuple[date, date]:
        """Its first and last UTC days. Midnight is the end of the day before."""
        return utc(self.start).date(), utc(self.end - 1).date()

    def files(self) -> list[FileStatus]:
        return [status for feed in self.feeds for status in feed.between(*self.days)]


def span_of(
    feeds: list[Feed], product: str | None, until: float | None, length_s: float, now: float
) -> Span:
    """Work out the span that a browser asks for.

    With no `until` it ends with the newest record. With no `product` it is of NRT, unless only
    FIN has a file in it.
    """
    if product is None:
        nrt, fin = (span_of(feeds, each, until, length_s, now) for each in ("NRT", "FIN"))
        return fin if fin.files() and not nrt.files() else nrt
    feeds = [feed for feed in feeds if feed.product == product]
    end = until or _next_minute(newest_among(feeds) or now)
    if not now < end < now + DAY:
        return Span(product, end - length_s, end, feeds)
    # No span ends later today than now. One of whole days still begins at midnight.
    is_whole_days = end % DAY == length_s % DAY == 0
    start = (end if is_whole_days else _next_minute(now)) - length_s
    return Span(product, start, _next_minute(now), feeds)


def newest_among(feeds: list[Feed]) -> float | None:
    return max(filter(None, (feed.newest for feed in feeds)), default=None)


def neighbours(feed: Feed, first: date, last: date) -> tuple[list[FileStatus], list[FileStatus]]:
    """The feed's nearest file before some days and its nearest after them, where it has one."""
    low, high = (
        bisect_left(feed.files, day, key=lambda status: status.name.day)
        for day in (first, last + timedelta(1))
    )
    return feed.files[max(0, low - 1) : low], feed.files[high : high + 1]


def days_around(span: Span) -> dict[str, date | None]:
    """The nearest days that have a file, on each side of the span's last day."""
    day = span.days[1]
    found = [neighbours(feed, day, day) for feed in span.feeds]
    return {
        "previous": max((it.name.day for earlier, _ in found for it in earlier), default=None),
        "next": min((it.name.day for _, later in found for it in later), default=None),
    }


def _next_minute(unix_s: float) -> float:
    """Round up, since an address holds times to the minute."""
    return 60 * math.ceil(unix_s / 60)


def header_of(status: Status) -> dict[str, object]:
    """The state in the page's header, and the gravest problems as notices under it."""
    notices = [
        {"tone": "bad" if it.severity == "critical" else "warn", "text": capitalised(it.sentence)}
        for it in status.problems[:_NOTICES_SHOWN]
    ]
    if more := len(status.problems[_NOTICES_SHOWN:]):
        text = f"dstec status lists {counted(more, 'more problem')}."
        notices.append({"tone": "warn", "text": text})
    tone = tone_of(status.headline, status.problems)
    return {"state": status.headline, "tone": tone, "notices": notices}


def scope_of(daemon: DaemonState, span: Span) -> str:
    """Names the stream and the files in view. If it changes, a browser asks for every track."""
    stream = daemon.stream.identity if daemon.stream else ""
    days = Counter(status.name.day.isoformat() for status in span.files())
    return f"{stream} {span.product} {sorted(days.items())}"


def overview_of(daemon: DaemonState, span: Span) -> dict[str, object]:
    """The data of the header and of every panel."""
    now = daemon.now()
    status, files = daemon.status(now), span.files()
    activity, maps = daemon.alerts.context.activity, daemon.extra(MapsExtra).maps
    # Silent beacons are listed by name, and not among the alerts.
    silent = {alert.key for alert in status.alerts if alert.kind == "beacon_silent"}
    firing = [alert for alert in status.alerts if alert.kind != "beacon_silent"]
    firing.sort(key=lambda alert: (alert.archival, -alert.time_utc.timestamp()))
    known = daemon.alerts.context.is_read
    spoilt = [each for each in files if each.rejections][:_FILES_SHOWN]
    times = (span.start, (span.start + span.end) / 2, span.end)
    layers = {name for at in times for name in maps.names_at(at)}
    timelines = (_timeline(feed, span, status, now) for feed in span.feeds)
    return {
        "now": now,
        "scope": scope_of(daemon, span),
        "product": span.product,
        "start": span.start,
        "end": span.end,
        "days": days_around(span),
        "headline": header_of(status),
        "ionosphere": status.ionosphere.zones,
        # A browser asks for the readings and ratios again when this changes.
        "activity_version": f"{activity.through}.{len(activity.pending)}",
        "activity_pending": is_pending(daemon, span),
        "depletion": DEPLETION,
        "satellite_names": SATELLITE_NAMES,
        "newest": newest_among(span.feeds),
        "simulated": daemon.settings.nats.simulated,
        "producer": status.producer,
        "readable": known and status.headline is not Headline.BROKER_DOWN,
        "known": known,
        "gap_after": float(daemon.settings.alerts.gap_after),
        "feeds": [each for each in timelines if each],
        "firing": firing[:_ALERTS_SHOWN],
        "firing_count": len(status.alerts),
        "silent_count": len(silent),
        "news_kinds": NEWS_KINDS,
        "resolved": daemon.alerts.context.state.resolved[::-1],
        "silences": status.silences,
        "sources": status.sources,
        "file_problems": status.files[:_FILES_SHOWN],
        "file_problem_count": len(status.files) + status.files_left_out,
        "files": len(files),
        "records": sum(each.records for each in files),
        "flags": sum((Counter(each.flags) for each in files), Counter()),
        "rejections": sum((Counter(each.rejections) for each in files), Counter()),
        "spoilt_files": [
            {"file": it.file, "count": sum(it.rejections.values()), "lines": it.rejected_lines}
            for it in spoilt
        ],
        "stream": {
            "bytes": status.stream_bytes,
            "limit_bytes": status.stream_limit_bytes,
            "replicas": daemon.stream.replicas if daemon.stream else (),
        },
        "sites": [
            {
                "name": site.label,
                "lat": site.latest.lat,
                "lon": site.latest.lon,
                "last_seen": site.latest.last_seen,
                "silent": site.key in silent,
            }
            for site in daemon.alerts.context.index.sites
        ],
        "standings": [
            {
                "series": each.series,
                "fitted_rms": each.fitted_rms,
                "skill": each.skill,
                "in_sample": each.latest.in_sample,
                "weights": each.latest.weights,
                "days": [(day.day, day.skill) for day in each.days if day.skill is not None],
            }
            for each in maps.standings
        ],
        "layers": sorted(layers, key=lambda name: (name != COMBINED, name)),
        "combined": maps.combined() is not None,
    }


def _timeline(feed: Feed, span: Span, status: Status, now: float) -> dict[str, object] | None:
    """One satellite's coverage, with the stretch on either side, where a gap may begin or end."""
    first, last = span.days
    rows = {(row.satellite, row.product): row for row in status.satellites}
    row = rows[feed.satellite, feed.product]
    has_stopped = row.state == "history" and feed.files[-1].name.day < first - _STOPPED_FEED_SHOWN
    if has_stopped or feed.files[0].name.day > last:
        return None
    before, after = neighbours(feed, first, last)
    files = [*before, *feed.between(first, last), *after]
    covered = merge_spans([it for each in files for it in each.coverage if it[0] < now], 60)
    low = max(0, sum(end < span.start for _, end in covered) - 1)
    high = sum(start <= span.end for start, _ in covered) + 1
    return {
        "satellite": feed.satellite,
        "newest": feed.newest,
        "late": row.state == "late",
        "expected": row.expected,
        "coverage": [(round(start), round(end)) for start, end in covered[low:high]],
    }


async def readings_in(daemon: DaemonState, span: Span) -> list[Activity]:
    """The readings of a span's days, up to its end, in order. Raises BrokerError."""
    day, found = span.days[0], []
    while day <= utc(span.end).date():
        _, stored = await read_state(daemon.bus, readings_subject(day), DayReadings)
        found += [each for each in stored.readings if each.time_utc.timestamp() <= span.end]
        day += timedelta(1)
    return found


def is_pending(daemon: DaemonState, span: Span) -> bool:
    """Whether the activity engine has yet to finish with a span's files."""
    state, rows = daemon.alerts.context.activity, daemon.alerts.statuses.rows
    return any(
        name.day in state.pending or rows[status_subject(name)][0] > state.through
        for name in (status.name for status in span.files())
    )


class PassRatios:
    """A cache of each pass's ratio and usual level, worked out once for all browsers."""

    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._lock = asyncio.Lock()
        # By file: the stream sequences that the answer rests on, and the answer.
        self._kept: dict[FileName, tuple[list[int], Raw]] = {}

    async def of(self, name: FileName) -> Raw:
        """One file's ratios and usual levels, by arc id. Raises BrokerError."""
        alerts = self._daemon.alerts
        own = (feed for feed in alerts.context.index.feeds if feed.satellite == name.satellite)
        recent = (it.name for feed in own for it in feed.between(name.day - _SEARCHED, name.day))
        names = [*history_of(name, recent), name]
        rows, through = alerts.statuses.rows, alerts.context.activity.through
        sequences = [min(rows[status_subject(each)][0], through) for each in names]
        async with self._lock:
            kept = self._kept.pop(name, None)
            if kept is None or kept[0] != sequences:
                kept = sequences, Raw(json.encode(await pass_ratios(name, names, self._read)))
            self._kept[name] = kept
            if len(self._kept) > _MAX_KEPT:
                del self._kept[next(iter(self._kept))]
        return kept[1]

    async def _read(self, name: FileName) -> FileArcs:
        _, levels = await read_state(self._daemon.bus, levels_subject(name), FileLevels)
        return arcs_in_levels(name, levels)
