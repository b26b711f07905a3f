"""The table of alert kinds. Each has a rule: a function that says what is wrong now.

`make docs` turns each rule's docstring and each cure into docs/reference/alerts.md.
"""

from dstec.daemon.alerts.context import NEWS_CURE, AlertRule
from dstec.daemon.alerts.rules import feeds, files, measurements, sources

# In the order in which they run: a cause comes before what it can hold back.
_RULES = (
    AlertRule(sources.daemon_stopped, "Start it with dstec run."),
    AlertRule(
        sources.source_down,
        "It is tried again. If this lasts, check its address or path, and access to it.",
        "source",
    ),
    AlertRule(sources.files_ignored, "Rename them as the alert says, or take them away.", "source"),
    AlertRule(
        sources.source_empty,
        "Check its path, or its address with dstec doctor. If it is not needed, stop following it.",
        "source",
        waits_for_backlog=True,
    ),
    AlertRule(
        sources.not_fetched,
        "Run the dstec backfill that dstec status gives. Add --dismiss to do without them.",
        "source",
        waits_for_backlog=True,
    ),
    AlertRule(
        files.bad_file,
        "Fetch the file again, take it away, or tell its producer.",
        outlasts_alert=True,
    ),
    AlertRule(
        files.file_withheld,
        "Run dstec republish on the version that is right, or take the other away.",
        waits_for_backlog=True,
    ),
    AlertRule(
        files.file_stale,
        "If that version is right, run dstec republish on it. Otherwise replace it, or take "
        "it away.",
        waits_for_backlog=True,
    ),
    AlertRule(
        files.file_shrank,
        "If the files hold only the latest passes, set arcs.rolling. If the version is a "
        "mistake, run dstec republish on a whole copy.",
    ),
    AlertRule(
        files.low_quality,
        "Run dstec check on the file, and tell its producer. If every satellite has it at "
        "once, the format has probably changed.",
    ),
    AlertRule(
        feeds.feed_silent,
        "Look at the source's newest files. If they have stopped, tell their producer.",
        "feed",
        waits_for_backlog=True,
    ),
    AlertRule(
        feeds.feed_late,
        "Check this machine's clock. If that is right, the source has a backlog: tell its "
        "producer.",
        "feed",
        waits_for_backlog=True,
    ),
    AlertRule(
        feeds.data_gap,
        "Run dstec check on the day's file. If it has no such hole, run dstec backfill.",
        waits_for_backlog=True,
    ),
    AlertRule(
        measurements.beacon_silent,
        "The beacon is probably off, and the daemon needs no mending. With few satellites, "
        "raise alerts.beacon_silent_after.",
        waits_for_backlog=True,
    ),
    AlertRule(measurements.disturbance, NEWS_CURE),
)
RULES = {each.rule.__name__: each for each in _RULES}
