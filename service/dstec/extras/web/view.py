"""What a browser looks at: its stretch of time, and all that the page shows of it besides tracks.

Nothing here walks the whole history, so a poll costs the same after two years as after two days.
"""

import asyncio
from bisect import bisect_left
from collections import Counter
from datetime import date, timedelta
from itertools import groupby

from msgspec import Raw, Struct, json

from dstec.base.wording import capitalised, counted
from dstec.config import DAY, NEWS_KINDS
from dstec.daemon.alerts.feed import Feed
from dstec.daemon.state import DaemonState
from dstec.daemon.status.problem import Headline
from dstec.daemon.status.problems import Tone, tone_of
from dstec.daemon.status.report import Status
from dstec.extras.activity.meter import USUAL_OVER_S, WINDOW_S
from dstec.extras.maps.catalogue import COMBINED
from dstec.extras.maps.live.extra import MapsExtra
from dstec.extras.tables.activity import FileArcs, arcs_in_levels, pass_ratios
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import SATELLITE_NAMES, FileName
from dstec.messages import Activity
from dstec.stream.state.activity import DayReadings, FileLevels
from dstec.stream.state.subjects import levels_subject, readings_subject, status_subject
from dstec.stream.state.tables import read_state

_CLOCK_SLACK_S = 300
_LEAP_S = 60  # A file's day is one of GPS time, which runs a little ahead of UTC.

_ALERTS_SHOWN = 50
_FILES_SHOWN = 20
_NOTICES_SHOWN = 3
_CANNOT_READ = (Headline.BROKER_DOWN, Headline.STARTING)
_GAP_DAYS = 30  # How far to look for the far end of a gap that reaches into the range.

_HISTORY = timedelta(days=1, seconds=USUAL_OVER_S)
_MAX_KEPT = 60  # Each is one satellite's ratios in one view, about 10 kB.


# The stretch of time, and the files that hold it


class TimeRange(Struct, frozen=True):
    """A day of one product, or with no `day` the 24 hours up to its newest record. Unix seconds."""

    product: str
    day: date | None
    start: float
    end: float
    feeds: list[Feed]  # Those of the product.

    def files(self, days: int = 0) -> list[FileStatus]:
        """The files that the range touches, or those of so many days that end with it."""
        last = self.day or utc(self.end + _LEAP_S).date()
        first = last - timedelta(days - 1) if days else self.day or utc(self.start).date()
        return [status for feed in self.feeds for status in feed.between(first, last)]


def time_range_of(
    feeds: list[Feed], product: str | None, day: date | None, now: float
) -> TimeRange:
    """The range that a browser asks for. By default it is of NRT, unless only FIN has data."""
    if product is None:
        held = [feed.product for feed in feeds if _has_data(feed, day, now)]
        product = "FIN" if held and "NRT" not in held else "NRT"
    feeds = [feed for feed in feeds if feed.product == product]
    if day:
        start = FileName(day, product, "").start_unix_s
        return TimeRange(product, day, start, start + DAY, feeds)
    end = newest_among(feeds, now) or now
    return TimeRange(product, None, end - DAY, end, feeds)


def newest_of(feed: Feed, now: float) -> float | None:
    """A feed's newest time that is not in the future, as one stored by release 1.0.0 may be."""
    if feed.newest is None or feed.newest <= now + _CLOCK_SLACK_S:
        return feed.newest
    ends = (
        end
        for status in reversed(feed.files)
        for _, end in reversed(status.coverage)
        if end <= now + _CLOCK_SLACK_S
    )
    return next(ends, None)


def newest_among(feeds: list[Feed], now: float) -> float | None:
    return max(filter(None, (newest_of(feed, now) for feed in feeds)), default=None)


def days_around(shown: TimeRange) -> dict[str, date | None]:
    """The first and last days that have a file, and the nearest on each side of the range."""
    day = shown.day or utc(shown.end).date()
    earlier: list[FileStatus] = []
    later: list[FileStatus] = []
    for feed in shown.feeds:
        earlier += feed.files[max(0, (place := _place(feed, day)) - 1) : place]
        later += feed.files[(place := _place(feed, day + timedelta(1))) : place + 1]
    return {
        "first": min((feed.files[0].name.day for feed in shown.feeds), default=None),
        "last": max((feed.files[-1].name.day for feed in shown.feeds), default=None),
        "previous": max((status.name.day for status in earlier), default=None),
        "next": min((status.name.day for status in later), default=None),
    }


def _has_data(feed: Feed, day: date | None, now: float) -> bool:
    return bool(feed.between(day, day) if day else newest_of(feed, now))


def _place(feed: Feed, day: date) -> int:
    return bisect_left(feed.files, day, key=lambda status: status.name.day)


# The header and the panels


class Notice(Struct, frozen=True):
    tone: Tone
    text: str


class Header(Struct, frozen=True):
    """The state in the page's header, and the notices under it."""

    state: Headline
    tone: Tone
    notices: list[Notice]


def header_of(status: Status) -> Header:
    """Render the problems."""
    notices = [
        Notice("bad" if each.severity == "critical" else "warn", capitalised(each.sentence))
        for each in status.problems[:_NOTICES_SHOWN]
    ]
    if more := len(status.problems[_NOTICES_SHOWN:]):
        notices.append(Notice("warn", f"dstec status lists {counted(more, 'more problem')}."))
    return Header(status.headline, tone_of(status.headline, status.problems), notices)


def scope_of(daemon: DaemonState, shown: TimeRange) -> str:
    """Names the stream and the files in view. If it changes, a browser asks for every track."""
    stream = daemon.stream.identity if daemon.stream else ""
    days = Counter(status.name.day.isoformat() for status in shown.files())
    return f"{stream} {shown.product} {shown.day} {sorted(days.items())}"


def overview_of(daemon: DaemonState, shown: TimeRange, now: float) -> dict[str, object]:
    """The data of the header and of every panel."""
    status, files = daemon.status(now), shown.files()
    activity, maps = daemon.alerts.context.activity, daemon.extra(MapsExtra).maps
    firing = sorted(status.alerts, key=lambda alert: (alert.archival, -alert.time_utc.timestamp()))
    silent = {alert.key for alert in firing if alert.kind == "beacon_silent"}
    times = (shown.start, (shown.start + shown.end) / 2, shown.end)
    layers = {name for at in times for name in maps.names_at(at)}
    timelines = (_timeline(feed, shown, status, now) for feed in shown.feeds)
    return {
        "now": now,
        "scope": scope_of(daemon, shown),
        "product": shown.product,
        "day": shown.day,
        "start": shown.start,
        "end": shown.end,
        "days": days_around(shown),
        "headline": header_of(status),
        "ionosphere": status.ionosphere.zones,
        # A browser asks for the readings and ratios again when this changes.
        "activity_version": f"{activity.through}.{len(activity.pending)}",
        "satellite_names": SATELLITE_NAMES,
        "newest": newest_among(shown.feeds, now),
        "simulated": daemon.settings.nats.simulated,
        "producer": status.producer,
        "readable": not any(each.headline in _CANNOT_READ for each in status.problems),
        "gap_after": float(daemon.settings.alerts.gap_after),
        "feeds": [each for each in timelines if each],
        "firing": firing[:_ALERTS_SHOWN],
        "firing_count": len(firing),
        "news_kinds": NEWS_KINDS,
        "resolved": daemon.alerts.state.resolved[::-1],
        "silences": status.silences,
        "sources": status.sources,
        "file_problems": status.files[:_FILES_SHOWN],
        "file_problem_count": len(status.files) + status.files_left_out,
        "files": len(files),
        "records": sum(each.records for each in files),
        "flags": sum((Counter(each.flags) for each in files), Counter()),
        "rejections": sum((Counter(each.rejections) for each in files), Counter()),
        "sites": [
            {
                "name": site.label,
                "lat": site.latest.lat,
                "lon": site.latest.lon,
                "last_seen": site.latest.last_seen,
                "silent": site.key in silent,
            }
            for site in daemon.alerts.index.sites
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
            for each in maps.standings()
        ],
        "layers": sorted(layers, key=lambda name: (name != COMBINED, name)),
        "combined": maps.combined() is not None,
    }


def _timeline(feed: Feed, shown: TimeRange, status: Status, now: float) -> dict[str, object] | None:
    """One satellite's coverage, with the spans on either side, where a gap may begin or end."""
    first, last = utc(shown.start).date(), utc(shown.end).date()
    before = feed.between(first - timedelta(_GAP_DAYS), first - timedelta(1))
    after = feed.between(last + timedelta(1), last + timedelta(_GAP_DAYS))
    files = [*before[-1:], *feed.between(first, last), *after[:1]]
    rows = {(row.satellite, row.product): row for row in status.satellites}
    row = rows[feed.satellite, feed.product]
    if not files and (shown.day or row.state != "late"):
        return None
    spans = merge_spans([span for each in files for span in each.coverage if span[0] < now], 60)
    low = max(0, sum(end < shown.start for _, end in spans) - 1)
    high = sum(start <= shown.end for start, _ in spans) + 1
    return {
        "satellite": feed.satellite,
        "newest": newest_of(feed, now),
        "late": row.state == "late",
        "due": row.expected.next_due if row.expected else None,
        "coverage": [(round(start), round(end)) for start, end in spans[low:high]],
    }


# Activity: the published readings, and each pass's ratio to the usual. Both come from what the
# activity engine has stored, so they outlast the arcs' messages.


async def readings_in(daemon: DaemonState, shown: TimeRange) -> list[Activity]:
    """The readings that hold at some time of a range, in order. Raises BrokerError."""
    since, until = shown.start - WINDOW_S, shown.end + 60  # A GPS day ends before midnight.
    day, found = utc(since).date(), []
    while day <= utc(until).date():
        _, stored = await read_state(daemon.bus, readings_subject(day), DayReadings)
        found += [each for each in stored.readings if since <= each.time_utc.timestamp() <= until]
        day += timedelta(1)
    return found


class PassRatios:
    """Each pass's irregularity over its site's usual level, worked out once for all browsers."""

    def __init__(self, daemon: DaemonState) -> None:
        self._daemon = daemon
        self._lock = asyncio.Lock()
        # By the files in view: the sequences that the answer rests on, and the answer.
        self._kept: dict[tuple[FileName, ...], tuple[list[int], Raw]] = {}

    async def of(self, shown: TimeRange) -> list[Raw]:
        """For each satellite, the ratios by arc prefix and label. Raises BrokerError."""
        names = (status.name for status in shown.files())
        async with self._lock:
            return [
                await self._of_satellite(tuple(own))
                for _, own in groupby(names, lambda name: name.satellite)
            ]

    async def _of_satellite(self, names: tuple[FileName, ...]) -> Raw:
        alerts, first = self._daemon.alerts, names[0]
        earlier = [
            status.name
            for feed in alerts.index.feeds
            if feed.satellite == first.satellite
            for status in feed.between(first.day - _HISTORY, first.day - timedelta(1))
        ]
        rows, through = alerts.statuses.rows, alerts.context.activity.through
        sequences = [min(rows[status_subject(it)][0], through) for it in (*earlier, *names)]
        kept = self._kept.pop(names, None)
        if kept is None or kept[0] != sequences:
            kept = sequences, Raw(json.encode(await self._work_out(names, earlier)))
        self._kept[names] = kept
        if len(self._kept) > _MAX_KEPT:
            del self._kept[next(iter(self._kept))]
        return kept[1]

    async def _work_out(
        self, names: tuple[FileName, ...], earlier: list[FileName]
    ) -> dict[str, dict[str, float]]:
        async def read(name: FileName) -> FileArcs:
            return arcs_in_levels(name, await self._levels(name))

        ratios = {}
        for name in names:
            found, prefix = await pass_ratios(name, [*earlier, *names], read), arc_prefix(name)
            ratios[prefix] = {arc.removeprefix(prefix): it.ratio for arc, it in found.items()}
        return ratios

    async def _levels(self, name: FileName) -> FileLevels:
        return (await read_state(self._daemon.bus, levels_subject(name), FileLevels))[1]
