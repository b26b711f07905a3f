"""The table of alert kinds. Each has a rule: a function that says what is wrong now.

`make docs` turns each rule's docstring and each cure into docs/reference/alerts.md.
"""

from dstec.daemon.alerts.context import NEWS_CURE, AlertRule
from dstec.daemon.alerts.rules import feeds, files, measurements, sources

# In the order in which they run: a cause comes before what it can hold back.
RULES = {
    "daemon_stopped": AlertRule(
        sources.daemon_stopped,
        "data",
        waits_for_backlog=False,
        cure="Start it with dstec run.",
    ),
    "source_down": AlertRule(
        sources.source_down,
        "source",
        waits_for_backlog=False,
        cure="It is tried again. If this lasts, check its address or path, and access to it.",
    ),
    "files_ignored": AlertRule(
        sources.files_ignored,
        "source",
        waits_for_backlog=False,
        cure="Rename them as the alert says, or take them away.",
    ),
    "source_empty": AlertRule(
        sources.source_empty,
        "source",
        waits_for_backlog=True,
        cure="Check its path, or its address with dstec doctor. If it is not needed, stop "
        "following it.",
    ),
    "not_fetched": AlertRule(
        sources.not_fetched,
        "source",
        waits_for_backlog=True,
        cure="Run the dstec backfill that dstec status gives. Add --dismiss to do without them.",
    ),
    "bad_file": AlertRule(
        files.bad_file,
        "data",
        waits_for_backlog=False,
        cure="Fetch the file again, take it away, or tell its producer.",
        outlasts_alert=True,
    ),
    "file_withheld": AlertRule(
        files.file_withheld,
        "data",
        waits_for_backlog=True,
        cure="Run dstec republish on the version that is right, or take the other away.",
    ),
    "file_stale": AlertRule(
        files.file_stale,
        "data",
        waits_for_backlog=True,
        cure="If that version is right, run dstec republish on it. Otherwise replace it, or take "
        "it away.",
    ),
    "file_shrank": AlertRule(
        files.file_shrank,
        "data",
        waits_for_backlog=False,
        cure="If the files hold only the latest passes, set arcs.rolling. If the version is a "
        "mistake, run dstec republish on a whole copy.",
    ),
    "low_quality": AlertRule(
        files.low_quality,
        "data",
        waits_for_backlog=False,
        cure="Run dstec check on the file, and tell its producer. If every satellite has it at "
        "once, the format has probably changed.",
    ),
    "feed_silent": AlertRule(
        feeds.feed_silent,
        "feed",
        waits_for_backlog=True,
        cure="Look at the source's newest files. If they have stopped, tell their producer.",
    ),
    "feed_late": AlertRule(
        feeds.feed_late,
        "feed",
        waits_for_backlog=True,
        cure="Check this machine's clock. If that is right, the source has a backlog: tell its "
        "producer.",
    ),
    "data_gap": AlertRule(
        feeds.data_gap,
        "data",
        waits_for_backlog=True,
        cure="Run dstec check on the day's file. If it has no such hole, run dstec backfill.",
    ),
    "beacon_silent": AlertRule(
        measurements.beacon_silent,
        "data",
        waits_for_backlog=True,
        cure="The beacon is probably off, and the daemon needs no mending. With few satellites, "
        "raise alerts.beacon_silent_after.",
    ),
    "disturbance": AlertRule(
        measurements.disturbance,
        "data",
        waits_for_backlog=False,
        cure=NEWS_CURE,
    ),
}
