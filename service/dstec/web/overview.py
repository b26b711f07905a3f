"""All that the page shows besides tracks."""

from collections import Counter

from dstec.alerts.file_rules import site_key
from dstec.alerts.survey import Feed
from dstec.arcs.sightings import site_label
from dstec.product.content import merge_spans
from dstec.telemetry.daemon_state import DaemonState
from dstec.web.tracks import WINDOW_S

_ALERTS_SHOWN = 50


def overview_of(daemon: DaemonState, now: float) -> dict[str, object]:
    survey, state = daemon.alerts.survey, daemon.alerts.state
    ends = [feed.newest for feed in survey.feeds if feed.newest and feed.newest < now + WINDOW_S]
    newest = max(ends, default=now)
    # A stream of old data is shown as it was on its last day.
    end = max(newest, now) if now - newest < WINDOW_S else newest
    start = min(end, newest) - WINDOW_S
    files = [status for status in survey.files if status.name.end_unix_s > start]
    firing = sorted(state.firing(), key=lambda alert: (alert.archival, -alert.time_utc.timestamp()))
    silent = {alert.key for alert in firing if alert.kind == "beacon_silent"}
    return {
        "now": now,
        "start": start,
        "end": end,
        "stream": daemon.stream.identity if daemon.stream else None,
        "simulated": daemon.settings.nats.simulated,
        "ready": daemon.ready,
        "gap_after": float(daemon.settings.alerts.gap_after),
        "feeds": [_feed(feed, start) for feed in survey.feeds if _is_shown(feed, start)],
        "firing": firing[:_ALERTS_SHOWN],
        "firing_count": len(firing),
        "resolved": state.resolved[::-1],
        "files": len(files),
        "records": sum(status.records for status in files),
        "flags": sum((Counter(status.flags) for status in files), Counter()),
        "rejections": sum((Counter(status.rejections) for status in files), Counter()),
        "sites": [
            {
                "name": site_label(site.sighting),
                "lat": site.sighting.lat,
                "lon": site.sighting.lon,
                "last_seen": site.sighting.last_seen,
                "silent": site_key(site.sighting) in silent,
            }
            for site in survey.sites
        ],
        "scores": daemon.maps.leaderboard(),
    }


def _is_shown(feed: Feed, start: float) -> bool:
    return feed.product == "NRT" or (feed.newest or 0) > start


def _feed(feed: Feed, start: float) -> dict[str, object]:
    # The last span before the window is kept too, since a gap may begin at its end.
    recent = [status for status in feed.files if status.name.end_unix_s > start - 30 * WINDOW_S]
    spans = merge_spans([span for status in recent for span in status.coverage], 60)
    first = max(0, sum(end < start for _, end in spans) - 1)
    return {
        "satellite": feed.satellite,
        "product": feed.product,
        "newest": feed.newest,
        "coverage": spans[first:],
    }
