"""All that the page shows besides tracks."""

from collections import Counter
from datetime import timedelta

from msgspec import Struct

from dstec.alerts.feed import Feed
from dstec.config import NEWS_KINDS
from dstec.maps.catalogue import COMBINED
from dstec.parsing.content import merge_spans
from dstec.parsing.gpstime import utc
from dstec.parsing.names import SATELLITE_NAMES
from dstec.status.problems import Headline, Tone, tone_of
from dstec.status.report import Status
from dstec.web.replica import Replica
from dstec.web.time_range import TimeRange, days_around, newest_among, newest_of
from dstec.wording import capitalised, counted

_ALERTS_SHOWN = 50
_FILES_SHOWN = 20
_NOTICES_SHOWN = 3
_CANNOT_READ = (Headline.BROKER_DOWN, Headline.STARTING)
_GAP_DAYS = 30  # How far to look for the far end of a gap that reaches into the range.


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


def scope_of(daemon: Replica, shown: TimeRange) -> str:
    """Names the stream and the files in view. If it changes, a browser asks for every track."""
    stream = daemon.stream.identity if daemon.stream else ""
    days = Counter(status.name.day.isoformat() for status in shown.files())
    return f"{stream} {shown.product} {shown.day} {sorted(days.items())}"


def overview_of(daemon: Replica, shown: TimeRange, now: float) -> dict[str, object]:
    """The data of the header and of every panel."""
    status, files = daemon.status(now), shown.files()
    activity = daemon.alerts.context.activity
    firing = sorted(status.alerts, key=lambda alert: (alert.archival, -alert.time_utc.timestamp()))
    silent = {alert.key for alert in firing if alert.kind == "beacon_silent"}
    times = (shown.start, (shown.start + shown.end) / 2, shown.end)
    layers = {name for at in times for name in daemon.maps.names_at(at)}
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
                "lat": site.sighting.lat,
                "lon": site.sighting.lon,
                "last_seen": site.sighting.last_seen,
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
            for each in daemon.maps.standings()
        ],
        "layers": sorted(layers, key=lambda name: (name != COMBINED, name)),
        "combined": daemon.maps.combined() is not None,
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
