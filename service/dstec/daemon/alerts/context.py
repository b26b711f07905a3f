"""What a rule is given (`RuleContext`), and what it reports (`Condition`)."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from math import inf
from typing import Literal, NamedTuple

from msgspec import Struct, field

from dstec.config import MINUTE, AlertSettings
from dstec.daemon.alerts.feed import HISTORY_S, Feed, awaited_feeds
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.rhythm import Rhythm
from dstec.formats.checkpoint import FileStatus
from dstec.messages import Alert
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.alerts import AlertState, Silences
from dstec.stream.state.runners import Polling, Runner, SourceState

NOT_DUE = inf  # The `due` of a condition that only keeps alive an alert that is already firing.
GRACE_S = 15 * MINUTE
NEWS_CURE = "This is news, and there is nothing to mend."

# The kind of process that runs the rules. `status` commits nothing.
Evaluator = Literal["daemon", "once", "backfill", "status"]
Severity = Literal["critical", "warning", "info"]


class Condition(Struct, frozen=True, kw_only=True, eq=False):
    """Something that is wrong now. Times are Unix seconds.

    `dstec status` lists it at once, and it becomes an alert when it is due.
    """

    kind: str
    key: str
    severity: Severity
    summary: str  # It is stored whenever it changes, so it must not depend on the clock.
    ending: str  # The summary of its resolution.
    start: float
    end: float | None = None
    value: float | None = None  # The figure that the rule judges, in the unit that it states.
    archival: bool = False  # It is about old data, and notifies nobody.
    subject: str = ""  # The file or source that it is about, for `dstec status`.
    cure: str = ""  # What to do, if there is more to say than the rule's cure.
    due: float  # It fires once this time has come.
    expires: float | None = None
    ended: float | None = None  # It is over, so it fires if it has not yet, and then resolves.
    feed: str | None = None  # Holes of one feed that overlap are the same hole.
    # What inhibition.py compares.
    product: str | None = None
    satellite: str | None = None
    sources: frozenset[str] = frozenset()  # The labels of those that should bring its data.
    fault: str | None = None  # Tells apart the faults that share a kind.
    span: tuple[float, float] = (0.0, 0.0)  # The period of data that it affects.
    grace_s: float = GRACE_S  # How far apart alerts of its kind begin or end, if one cause has all.

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and self.expires <= now


class AlertRule(NamedTuple):
    """One kind of alert."""

    rule: Callable[["RuleContext"], Iterable[Condition]]
    cure: str  # For `dstec status`, the page and the manual.
    # A one-off command raises an alert about a source or a feed only if it follows that source.
    about: Literal["source", "feed", "data"] = "data"
    waits_for_backlog: bool = False  # A waiting file may bring what it misses, or change it.
    outlasts_alert: bool = False  # `dstec status` lists its conditions after they expire, too.


def name_of(alert: Alert | Condition) -> str:
    """An alert's kind and key, as in its subject and in `explained_by`."""
    return f"{alert.kind}.{alert.key}"


def last_expiry(conditions: Iterable[Condition]) -> float | None:
    """When the last of some conditions expires. None stands for never."""
    times = [each.expires for each in conditions]
    return None if None in times else max(filter(None, times))


class RuleContext(Struct, frozen=True, dict=True):
    """The stream and its sources at one moment, as one process sees them."""

    now: float
    settings: AlertSettings
    index: StatusIndex
    state: AlertState
    rules: Mapping[str, AlertRule] = {}  # By kind: those of the core, and then of the extras.
    role: Evaluator = "daemon"
    is_read: bool = True  # False until the stream has been read, when nothing is known of it.
    is_clock_behind: bool = False  # The stream has times in the future, so alerts wait.
    sources: list[SourceState] = []  # All that the stream is being run with.
    own: frozenset[str] = frozenset()  # The labels of those that this process follows.
    polling: list[Polling] = []  # That of each process that runs the stream.
    catching_up: bool = False  # Files may be waiting, so an absence of data proves nothing.
    caught_up_at: float = 0.0  # When this daemon had taken the files that it found at its start.
    daemons: int = 0  # How many are running.
    behind_since: float | None = None  # No daemon ran from then, and a new one is catching up.
    stopped: Runner | None = None  # The last daemon, if nothing has taken over from it.
    silences: Silences = field(default_factory=Silences)
    activity: ActivityState = field(default_factory=ActivityState)

    @property
    def is_last_round(self) -> bool:
        """Whether this is a one-off command, and no daemon will run the rules after it."""
        return self.role == "backfill" or (self.role == "once" and not self.daemons)

    @cached_property
    def data_sources(self) -> list[SourceState]:
        """The sources of dSTEC files, as opposed to maps."""
        return [source for source in self.sources if not source.kind.is_of_maps]

    @cached_property
    def followed(self) -> frozenset[str]:
        """The labels of `sources`."""
        return frozenset(source.label for source in self.sources)

    @cached_property
    def gone(self) -> frozenset[str]:
        """The places from which a broken or disputed file has been taken away."""
        return frozenset(place for source in self.sources for place in source.gone)

    @cached_property
    def awaited(self) -> dict[Feed, Rhythm]:
        """The feeds that are expected to deliver."""
        return awaited_feeds(self.index.feeds, self.data_sources, self.polling, self.settings)

    def is_archival(self, status: FileStatus) -> bool:
        """Whether a file is too old to page for. A late feed's window begins when files come."""
        name, window_s = status.name, float(self.settings.live_window)
        feed, day_end = self.index.feed_of(name), name.end_unix_s
        rhythm = self.awaited.get(feed) if name.product == "NRT" else None
        if rhythm is None or rhythm.usual_lag_s > HISTORY_S:
            return not status.live or self.now - day_end > window_s
        came_late = status.source in self.followed and status.taken - day_end > window_s
        window_s += rhythm.usual_lag_s
        return not (status.live or came_late) or self.now - day_end > window_s
