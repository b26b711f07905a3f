"""The table of alert kinds. Each has a rule: a function that says what is wrong now."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from dstec.alerts.conditions import Condition
from dstec.alerts.context import RuleContext
from dstec.alerts.rules import (
    feed_rules,
    file_rules,
    gap_rules,
    site_rules,
    source_rules,
    storm_rules,
)


class Kind(NamedTuple):
    """One kind of alert."""

    rule: Callable[[RuleContext], Iterable[Condition]]
    # An alert about a source or a feed is raised only by a process that follows it, and is not
    # published if its cause has paged. Any other is always published.
    about: Literal["source", "feed", "data"]
    waits_for_backlog: bool  # A waiting file may bring what it misses, or change what it says.


# In the order in which they run: a cause comes before what it can explain.
RULES = {
    "daemon_stopped": Kind(source_rules.daemon_stopped, "data", waits_for_backlog=False),
    "source_down": Kind(source_rules.source_down, "source", waits_for_backlog=False),
    "files_ignored": Kind(source_rules.files_ignored, "source", waits_for_backlog=False),
    "source_empty": Kind(source_rules.source_empty, "source", waits_for_backlog=True),
    "bad_file": Kind(file_rules.bad_file, "data", waits_for_backlog=False),
    "file_withheld": Kind(file_rules.file_withheld, "data", waits_for_backlog=True),
    "file_stale": Kind(file_rules.file_stale, "data", waits_for_backlog=True),
    "file_shrank": Kind(file_rules.file_shrank, "data", waits_for_backlog=False),
    "low_quality": Kind(file_rules.low_quality, "data", waits_for_backlog=False),
    "feed_silent": Kind(feed_rules.feed_silent, "feed", waits_for_backlog=True),
    "feed_late": Kind(feed_rules.feed_late, "feed", waits_for_backlog=True),
    "data_gap": Kind(gap_rules.data_gap, "data", waits_for_backlog=True),
    "beacon_silent": Kind(site_rules.beacon_silent, "data", waits_for_backlog=True),
    "disturbance": Kind(site_rules.disturbance, "data", waits_for_backlog=False),
    "storm": Kind(storm_rules.storm, "data", waits_for_backlog=True),
}
