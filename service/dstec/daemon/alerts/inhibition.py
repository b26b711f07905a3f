"""Which alerts hold back which, as in Alertmanager's inhibition rules.

A *page* is an alert that goes to the notifiers. A condition does not become one while a page for
the same cause is firing. A cause that `INHIBITIONS` does not describe simply pages again.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from dstec.config import DAY
from dstec.daemon.alerts.context import GRACE_S, Condition, RuleContext
from dstec.stream.state.alerts import AlertEntry

# Each test takes the condition that may be held back, and then the one that has fired.
Match = Callable[[Condition, Condition], bool]


def _same_source(held: Condition, by: Condition) -> bool:
    return held.sources == by.sources


def _same_fault(held: Condition, by: Condition) -> bool:
    return (held.product, held.fault, held.severity) == (by.product, by.fault, by.severity)


def _same_feed(held: Condition, by: Condition) -> bool:
    """An alert about all satellites has none of its own, and matches each."""
    return held.product == by.product and by.satellite in (None, held.satellite)


def _same_data(held: Condition, by: Condition) -> bool:
    return _seconds_between(held, by) < 0


def _within_a_day(held: Condition, by: Condition) -> bool:
    return _seconds_between(held, by) < DAY


def _began_together(held: Condition, by: Condition) -> bool:
    """Feeds that stop at one moment last delivered up to a usual wait apart: 2/3 of their grace."""
    return abs(held.start - by.start) <= min(held.grace_s, by.grace_s) * 2 / 3


def _nothing_came_since(held: Condition, by: Condition) -> bool:
    """A feed that has delivered since a source's trouble began is not stopped by that trouble."""
    return held.start < by.start + GRACE_S


def _seconds_between(one: Condition, other: Condition) -> float:
    """The time between the data of two conditions. It is negative if they overlap."""
    return max(one.span[0] - other.span[1], other.span[0] - one.span[1])


class Inhibition(NamedTuple):
    """An alert of one of the kinds `by` holds back one of kind `held`, if all of `when` match."""

    held: str
    by: tuple[str, ...]
    when: tuple[Match, ...]
    publish: bool = True  # Whether subscribers still get it, as archival.


_OF_FILES = ("bad_file", "file_withheld", "file_stale", "file_shrank", "low_quality")
_OF_SOURCES = ("source_down", "files_ignored", "source_empty")

INHIBITIONS = (
    # A cause holds back its effects.
    Inhibition("source_empty", ("source_down", "files_ignored"), (_same_source,), publish=False),
    Inhibition("feed_silent", _OF_SOURCES, (_same_source, _nothing_came_since), publish=False),
    Inhibition("feed_silent", ("bad_file", "file_withheld"), (_same_feed, _same_data), False),
    Inhibition("feed_late", ("feed_silent",), (_same_feed,), publish=False),
    Inhibition("data_gap", _OF_FILES, (_same_feed, _same_data)),
    Inhibition("data_gap", ("not_fetched",), (_same_feed, _same_data)),
    Inhibition("low_quality", ("file_shrank",), (_same_feed, _same_data)),
    Inhibition("beacon_silent", ("low_quality",), (_same_data,)),
    # The first alert of a fault holds back the rest of its kind: those that began with it, those
    # of other satellites at the same time, and those of the next day.
    *(
        Inhibition(kind, (kind,), (_same_fault, _began_together))
        for kind in ("source_down", "feed_silent", "feed_late", "beacon_silent")
    ),
    *(
        Inhibition(kind, (kind,), when)
        for kind in (*_OF_FILES, "data_gap")
        for when in ((_same_fault, _same_data), (_same_fault, _same_feed, _within_a_day))
    ),
)


def can_hold_back(by: str, held: str) -> bool:
    """Whether some alert of one kind may hold back some alert of another."""
    return any(row.held == held and by in row.by for row in INHIBITIONS)


class Inhibitor:
    """Looks up which page holds back a condition. It is built anew for each round."""

    def __init__(self, context: RuleContext) -> None:
        self._context = context
        self._firing: defaultdict[str, list[tuple[Condition, str]]] = defaultdict(list)

    def add(self, condition: Condition, page: str) -> None:
        """Note a firing condition, with its page: itself, or the one that holds it back."""
        self._firing[condition.kind].append((condition, page))

    def find(self, held: Condition) -> tuple[str, Inhibition] | None:
        """The name of the page that holds back a condition, and the row by which it does."""
        for row in (each for each in INHIBITIONS if each.held == held.kind):
            for by, page in (each for kind in row.by for each in self._firing[kind]):
                if all(match(held, by) for match in row.when):
                    return page, row
        return None

    def is_in_grace(self, held: Condition, entry: AlertEntry | None) -> bool:
        """Whether a page that may have held back a condition has only just resolved.

        The effects of a fault end a little after it, and its satellites come back one by one.
        This also keeps two replicas that disagree from paging in every round.
        """
        start, due = held.start, held.due
        if entry:  # A condition's own times may move on with each delivery.
            start, due = entry.alert.start.timestamp(), entry.alert.time_utc.timestamp()
        for page in self._context.state.resolved:
            began, ended = page.start.timestamp(), page.time_utc.timestamp()
            is_related = page.kind == held.kind or can_hold_back(page.kind, held.kind)
            if is_related and began <= due < ended and not (page.archival or page.expired):
                is_alike = (page.kind, page.severity) == (held.kind, held.severity)
                is_one_fault = is_alike and abs(began - start) <= held.grace_s
                if self._context.now < ended + (held.grace_s if is_one_fault else GRACE_S):
                    return True
        return False
