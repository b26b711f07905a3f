"""What a rule is given (`RuleContext`), and what it reports (`Condition`).

An alert that goes to the notifiers is a *page*. A condition does not become one if

1. one of its `causes` has paged, or is itself held back by a page (`Explanations`), or
2. it is like another condition of its kind that has paged (`Condition.is_like`).

Both are asked again in every round, so what outlasts its explanation pages then.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from math import inf
from typing import Literal, NamedTuple

from msgspec import Struct, field

from dstec.config import DAY, MINUTE, AlertSettings
from dstec.daemon.alerts.feed import HISTORY_S, Watch, fin_watches, nrt_watches
from dstec.daemon.alerts.index import StatusIndex
from dstec.formats.checkpoint import FileStatus
from dstec.messages import Alert
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.alerts import AlertEntry, AlertState, EndedAlert, Silences
from dstec.stream.state.runners import Runner, SourceState

NOT_DUE = inf  # The `due` of a condition that only keeps alive an alert that is already firing.
GRACE_S = 15 * MINUTE
NEWS_CURE = "This is news, and there is nothing to mend."

_ENDED_KEPT = 100
# Who is looking. `status` commits nothing: it shows what is due while no daemon runs.
Evaluator = Literal["daemon", "once", "backfill", "status"]


class Cause(NamedTuple):
    """An alert that would explain a condition."""

    kind: str
    key: str
    # If given, the alert must have lasted for half of this period. It then explains for good.
    during: tuple[float, float] | None = None
    # If given, the alert must have begun in this period. That too explains for good.
    began: tuple[float, float] | None = None

    def fits(self, spell: EndedAlert) -> bool:
        """Whether one spell of its alert meets `during` and `began`."""
        if self.began and not self.began[0] <= spell.start <= self.began[1]:
            return False
        start, end = self.during or (spell.start, spell.end)
        return min(end, spell.end) - max(start, spell.start) >= (end - start) / 2


class Condition(Struct, frozen=True, kw_only=True, eq=False):
    """Something that is wrong now. Times are Unix seconds."""

    kind: str
    key: str
    severity: str
    summary: str
    ending: str  # The sentence for when it is put right.
    start: float
    end: float | None = None
    satellite: str | None = None
    value: float | None = None  # The figure that the rule judges, in the unit that it states.
    archival: bool = False
    due: float  # It fires once this time has come.
    expires: float | None = None
    ended: float | None = None  # It is over, so it fires if it has not yet, and then resolves.
    hold_s: float = 0.0  # It resolves only when no replica has seen it for this long.
    feed: str | None = None  # Holes of one feed that overlap are the same hole.
    causes: Sequence[Cause] = ()
    grace_s: float = GRACE_S  # At most how long it may outlast its explanation without paging.
    fault: str | None = None  # Conditions with the same fault and nearby spans are alike.
    span: tuple[float, float] = (0.0, 0.0)

    def is_like(self, other: "Condition") -> bool:
        """Whether both have one fault: at the same time, or within a day on one satellite."""
        if self.fault is None or self.fault != other.fault:
            return False
        apart_s = max(self.span[0] - other.span[1], other.span[0] - self.span[1])
        return apart_s < (DAY if self.satellite and self.satellite == other.satellite else 0)


class AlertRule(NamedTuple):
    """One kind of alert."""

    rule: Callable[["RuleContext"], Iterable[Condition]]
    # An alert about a source or a feed is raised only by a process that follows it, and is not
    # published if its cause has paged. Any other is always published.
    about: Literal["source", "feed", "data"]
    waits_for_backlog: bool  # A waiting file may bring what it misses, or change what it says.
    cure: str  # For `dstec status`, the page and the manual.


def name_of(alert: Alert | Condition | Cause) -> str:
    """An alert's kind and key, as in its subject and in `explained_by`."""
    return f"{alert.kind}.{alert.key}"


def last_expiry(expiries: Sequence[float | None]) -> float | None:
    """The latest of some times of expiry, where None stands for never."""
    return None if None in expiries else max(filter(None, expiries))


class Explanations:
    """Finds the page behind a cause. It lives for one round, which keeps it up to date."""

    def __init__(self, state: AlertState, now: float) -> None:
        self._state = state
        self._now = now
        self.pending: set[str] = set()  # Conditions that will fire if they last.
        self.unpublished: dict[str, str] = {}  # Conditions that are held back, with their pages.
        self._entries: dict[str, AlertEntry] = {}
        for entry in state.entries:
            self.add(entry)

    def add(self, entry: AlertEntry) -> None:
        """Note an entry of the state. An expired one still explains: nothing has mended it."""
        if not entry.alert.is_about_old_data:
            self._entries[name_of(entry.alert)] = entry
        self.pending.discard(name_of(entry.alert))

    def remove(self, entry: AlertEntry, remember: bool) -> None:
        """Note that an entry has left the state. With `remember` it goes into `state.ended`."""
        if self._entries.get(name_of(entry.alert)) is entry:
            del self._entries[name_of(entry.alert)]
            if remember:
                self._state.ended = [*self._state.ended, self._so_far(entry)][-_ENDED_KEPT:]

    def page_for(self, causes: Iterable[Cause], grace_s: float) -> str | None:
        """The page behind the first of the causes that holds."""
        return next(filter(None, (self._page_for(cause, grace_s) for cause in causes)), None)

    def is_pending(self, causes: Iterable[Cause]) -> bool:
        """Whether one of the causes is about to fire, and so is worth waiting for."""
        return any(name_of(it) in self.pending for it in causes if not (it.during or it.began))

    def covers(self, causes: Sequence[Cause], grace_s: float) -> bool:
        """Whether one of the causes holds, or is about to."""
        return self.is_pending(causes) or self.page_for(causes, grace_s) is not None

    def stands(self, page: str, grace_s: float) -> bool:
        """Whether a page is unresolved, or has only just ended."""
        entry = self._entries.get(page)
        if entry and not entry.alert.explained_by:
            return True
        return self._just_ended(page, grace_s) == page

    def _page_for(self, cause: Cause, grace_s: float) -> str | None:
        name = name_of(cause)
        entry = self._entries.get(name)
        if cause.during or cause.began:
            spells = [each for each in self._state.ended if each.name == name]
            for spell in (*spells, *([self._so_far(entry)] if entry else [])):
                if cause.fits(spell):
                    return spell.page
            return None
        if entry:
            page = entry.alert.explained_by or name
            return page if self.stands(page, grace_s) else None
        return self.unpublished.get(name) or self._just_ended(name, grace_s)

    def _just_ended(self, name: str, grace_s: float) -> str | None:
        """The page of an alert that is in its grace: as long as it lasted, up to `grace_s`."""
        for each in reversed(self._state.ended):
            if each.name == name:
                in_grace = self._now - each.end < min(grace_s, each.end - each.start)
                return each.page if in_grace else None
        return None

    def _so_far(self, entry: AlertEntry) -> EndedAlert:
        alert, name = entry.alert, name_of(entry.alert)
        return EndedAlert(name, alert.explained_by or name, alert.start.timestamp(), self._now)


class RuleContext(Struct, frozen=True, dict=True):
    """The stream and its sources at one moment, as one process sees them."""

    now: float
    settings: AlertSettings
    index: StatusIndex
    state: AlertState
    sources: list[SourceState] = []  # All that the stream is being run with.
    own: frozenset[str] = frozenset()  # The labels of those that this process answers for.
    role: Evaluator = "daemon"
    catching_up: bool = False  # Files may be waiting, so an absence of data proves nothing.
    daemons: int = 0  # How many are running.
    behind_since: float | None = None  # No daemon ran from then, and a new one is catching up.
    stopped: Runner | None = None  # The last daemon, if nothing has taken over from it.
    silences: Silences = field(default_factory=Silences)
    activity: ActivityState = field(default_factory=ActivityState)
    rules: Mapping[str, AlertRule] = {}  # By kind: those of the core, and then of the extras.
    products: tuple[str, ...] = ()  # Those that this process fetches from its archives.

    @property
    def last_look(self) -> bool:
        """Whether this is a one-off command, and no daemon will look after it."""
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
        """The places from which a disputed file has been taken away."""
        return frozenset(place for source in self.sources for place in source.gone)

    @cached_property
    def watches(self) -> dict[str, Watch]:
        """The NRT feeds that are expected to deliver, by satellite."""
        return nrt_watches(self.index.feeds, self.data_sources, self.settings)

    @cached_property
    def fin_watches(self) -> dict[str, Watch]:
        """The FIN feeds that are expected to deliver, by satellite."""
        return fin_watches(self.index.feeds, self.data_sources)

    @cached_property
    def explanations(self) -> Explanations:
        return Explanations(self.state, self.now)

    def is_archival(self, status: FileStatus) -> bool:
        """Whether a file is too old to page for. A late feed's window begins when files come."""
        name, window_s = status.name, float(self.settings.live_window)
        watch = self.watches.get(name.satellite) if name.product == "NRT" else None
        day_end = name.end_unix_s
        if watch is None or watch.rhythm.usual_lag_s > HISTORY_S:
            return not status.live or self.now - day_end > window_s
        came_late = status.source in self.followed and status.taken - day_end > window_s
        window_s += watch.rhythm.usual_lag_s
        return not (status.live or came_late) or self.now - day_end > window_s
