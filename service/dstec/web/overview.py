"""All that the page shows besides tracks."""

from collections import Counter
from datetime import timedelta

from dstec.alerts.feed import Feed
from dstec.maps.catalogue import COMBINED
from dstec.parsing.content import merge_spans
from dstec.parsing.gpstime import utc
from dstec.status.daemon_state import DaemonState
from dstec.status.fields import Status
from dstec.status.report import daemon_status
from dstec.web.headline import headline_of
from dstec.web.window import Window, days_around, newest_among, newest_of

_ALERTS_SHOWN = 50
_FILES_SHOWN = 20
_GAP_DAYS = 30  # How far to look for the far end of a gap that reaches into the window.


def scope_of(daemon: DaemonState, window: Window) -> str:
    """When this changes, a browser's position means nothing, and it asks for every track again."""
    stream = daemon.stream.identity if daemon.stream else ""
    days = Counter(status.name.day.isoformat() for status in window.files())
    return f"{stream} {window.product} {window.day} {sorted(days.items())}"


def overview_of(daemon: DaemonState, window: Window, now: float) -> dict[str, object]:
    status, files = daemon_status(daemon.alerts, now, daemon.stream), window.files()
    firing = sorted(status.alerts, key=lambda alert: (alert.archival, -alert.time_utc.timestamp()))
    silent = {alert.key for alert in firing if alert.kind == "beacon_silent"}
    most_rejected = daemon.settings.alerts.rejected_share
    times = (window.start, (window.start + window.end) / 2, window.end)
    layers = {name for at in times for name in daemon.maps.names_at(at)}
    timelines = (_timeline(feed, window, status, now) for feed in window.feeds)
    return {
        "now": now,
        "scope": scope_of(daemon, window),
        "product": window.product,
        "day": window.day,
        "start": window.start,
        "end": window.end,
        "days": days_around(window),
        "headline": headline_of(status, window, daemon.problem, most_rejected),
        "clock_warning": daemon.clock.warning,
        "newest": newest_among(window.feeds, now),
        "simulated": daemon.settings.nats.simulated,
        "ready": daemon.ready,
        "gap_after": float(daemon.settings.alerts.gap_after),
        "feeds": [each for each in timelines if each],
        "firing": firing[:_ALERTS_SHOWN],
        "firing_count": len(firing),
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
                "usual": site.usual_irregularity,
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


def _timeline(feed: Feed, window: Window, status: Status, now: float) -> dict[str, object] | None:
    """The spans just outside the window are kept too, since a gap may reach from or to them."""
    first, last = utc(window.start).date(), utc(window.end).date()
    before = feed.between(first - timedelta(_GAP_DAYS), first - timedelta(1))
    after = feed.between(last + timedelta(1), last + timedelta(_GAP_DAYS))
    files = [*before[-1:], *feed.between(first, last), *after[:1]]
    rows = {(row.satellite, row.product): row for row in status.satellites}
    row = rows[feed.satellite, feed.product]
    if not files and (window.day or row.state != "late"):
        return None
    spans = merge_spans([span for each in files for span in each.coverage if span[0] < now], 60)
    low = max(0, sum(end < window.start for _, end in spans) - 1)
    high = sum(start <= window.end for start, _ in spans) + 1
    return {
        "satellite": feed.satellite,
        "newest": newest_of(feed, now),
        "late": row.state == "late",
        "due": row.expected.next_due if row.expected else None,
        "coverage": [(round(start), round(end)) for start, end in spans[low:high]],
    }
