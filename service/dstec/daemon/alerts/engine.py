"""One round of the alert rules, with no I/O and no clock. The monitor and simulations both run it.

    engine = AlertEngine(settings, products=("NRT", "FIN"))   # One for each process.
    context = engine.look(Snapshot(state, runners, statuses_since), now, trackers)
    alerts = step(context)

The caller then stores `state` with the alerts, and `runners` if `engine.signed_in`.
"""

from collections.abc import Callable, Mapping, Sequence

from msgspec import Struct, field
from msgspec.structs import replace

from dstec.config import AlertSettings
from dstec.daemon.alerts import replicas
from dstec.daemon.alerts.clocks import is_ahead, mend_alert_state, trusted_statuses
from dstec.daemon.alerts.context import AlertRule, Evaluator, RuleContext
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.rules import RULES
from dstec.daemon.sources.source import SourceTracker
from dstec.formats.checkpoint import FileStatus
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.alerts import AlertState, Silences
from dstec.stream.state.runners import Runners, Unfetched

LONGEST_CATCH_UP_S = 900  # After this, a backlog no longer holds alerts back.

_UNWATCHED_KEPT = 20


class Snapshot(Struct, frozen=True):
    """What a round reads from the stream. `state` and `runners` are changed in place."""

    state: AlertState
    runners: Runners
    # The newest status of each file that has changed after a sequence, with its own, in order.
    statuses_since: Callable[[int], list[tuple[int, FileStatus]]]
    silences: Silences = field(default_factory=Silences)
    activity: ActivityState = field(default_factory=ActivityState)
    unfetched: dict[str, list[Unfetched]] = {}  # By the label of an archive.


class AlertEngine:
    """What one process keeps between rounds: its index of the statuses, and its heartbeat."""

    def __init__(
        self,
        settings: AlertSettings,
        products: tuple[str, ...] = (),
        rules: Mapping[str, AlertRule] = RULES,
    ) -> None:
        """Begin with no facts. `products` are those that the process fetches from its archives."""
        self.settings = settings
        self.heartbeat: replicas.Heartbeat | None = None
        self.signed_in = False  # The last look has changed `runners`.
        self._products = products
        self._rules = rules
        self._looked = 0.0
        self._absence: tuple[float, float] | None = None  # From the last runner's end to our start.
        self._begin_index()

    def look(
        self,
        stream: Snapshot,
        now: float,
        trackers: Sequence[SourceTracker] = (),
        role: Evaluator = "daemon",
        catching_up: bool = False,
    ) -> RuleContext:
        """Take in what has changed, sign in, and give the context for `lifecycle.step`."""
        state, runners = stream.state, stream.runners
        self.start(runners, now, trackers, role)
        if is_ahead(self._looked, now):  # Our own clock has been put back.
            self._begin_index()
        self._looked = now
        mend_alert_state(state, self.settings, now)
        if role != "backfill":
            since = state.expected_since
            state.expected_since = {name: since.get(name, now) for name in self.settings.expected}
        self._note_unwatched(state, now, keeping_up=role == "daemon" and not catching_up)
        self._update_index(stream, now)
        own = []
        if self.heartbeat:
            self.heartbeat.observe(trackers, runners, self._index, now)
            self.signed_in = self.heartbeat.sign_in(runners, self.settings, now)
            own = self.heartbeat.sources
        sources = {each.label: each for each in (*replicas.sources_of(runners, now), *own)}
        for label in stream.unfetched.keys() & sources.keys():
            sources[label] = replace(sources[label], unfetched=stream.unfetched[label])
        daemons = replicas.running(runners, now)
        away_since, back = state.unwatched[-1] if state.unwatched else (0, 0)
        is_new = any(now - each.started < LONGEST_CATCH_UP_S for each in daemons)
        return RuleContext(
            now=now,
            settings=self.settings,
            index=self._index,
            state=state,
            sources=list(sources.values()),
            own=frozenset(each.label for each in own),
            role=role,
            catching_up=catching_up,
            daemons=len(daemons),
            behind_since=away_since if away_since and back is None and is_new else None,
            stopped=replicas.stopped_daemon(runners, now),
            silences=stream.silences,
            activity=stream.activity,
            products=self._products,
            rules=self._rules,
        )

    def start(
        self, runners: Runners, now: float, trackers: Sequence[SourceTracker], role: Evaluator
    ) -> None:
        """Settle whose thresholds hold, and whether this process is what runs the stream.

        The first `look` does this, unless the caller has needed `settings` sooner.
        """
        if self._looked:
            return
        self._looked = now
        if role != "daemon":
            labels = [tracker.label for tracker in trackers]
            self.settings = replicas.thresholds_in_force(runners, self.settings, labels, now)
            self._begin_index()
        alone = not replicas.running(runners, now)
        if role == "daemon" or (role == "once" and alone):
            self.heartbeat = replicas.Heartbeat(daemon=role == "daemon")
            if alone:
                last_seen = max((each.seen for each in runners.runners.values()), default=0)
                self._absence = min(last_seen, now), now

    def _note_unwatched(self, state: AlertState, now: float, keeping_up: bool) -> None:
        """Store the period from the last runner's end until a daemon has caught up.

        Under cron it stays open. A file that is taken within it may have waited at its source.
        """
        periods = state.unwatched
        last_start, last_end = periods[-1] if periods else (0, 0)
        if last_end is None:
            since, periods = last_start, periods[:-1]
        elif self._absence and last_end < self._absence[1]:
            since = self._absence[0]
        else:
            self._absence = None  # It is stored, if there was any.
            return
        state.unwatched = [*periods, (since, now if keeping_up else None)][-_UNWATCHED_KEPT:]

    def _begin_index(self) -> None:
        self._index = StatusIndex([], self.settings)
        self._position = 0
        # A ceiling that the last round added, and the position from which statuses rest on it.
        self._unconfirmed: tuple[tuple[int, float], int] | None = None

    def _update_index(self, stream: Snapshot, now: float) -> None:
        state, position = stream.state, self._position
        if self._unconfirmed and self._unconfirmed[0] not in state.ceilings:  # Its commit failed.
            position = self._unconfirmed[1]
        rows, ceilings = stream.statuses_since(position), state.ceilings
        for status in trusted_statuses(rows, state, now):
            self._index.put(status)
        self._unconfirmed = (state.ceilings[-1], position) if state.ceilings != ceilings else None
        self._position = rows[-1][0] if rows else position
        self._index.forget(now)
        self._index.label_sites(state)
        for feed in self._index.feeds:
            feed.set_unwatched(state.unwatched)
