"""One round of the alert rules, with no I/O and no clock. The monitor and simulations both run it.

    engine = AlertEngine(settings.alerts, settings.remote)   # One for each process.
    context = engine.look(Snapshot(state, runners, statuses_since), now, trackers)
    alerts = step(context)

The caller then stores `state` with the alerts, and `runners` if `engine.signed_in`.
"""

from collections.abc import Callable, Mapping, Sequence

from msgspec import Struct, field
from msgspec.structs import replace

from dstec.config import AlertSettings, RemoteSettings
from dstec.daemon.alerts import clocks, replicas
from dstec.daemon.alerts.context import AlertRule, Evaluator, RuleContext
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.rules import RULES
from dstec.daemon.sources.source import SourceTracker
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.alerts import AlertState, Silences
from dstec.stream.state.runners import Runners, Unfetched

LONGEST_CATCH_UP_S = 900  # After this, a backlog no longer holds alerts back.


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
        remote: RemoteSettings | None = None,
        rules: Mapping[str, AlertRule] = RULES,
    ) -> None:
        self.settings = settings
        self.heartbeat: replicas.Heartbeat | None = None
        self.signed_in = False  # The last look has changed `runners`.
        self._polling = replicas.polling_of(remote or RemoteSettings())
        self._rules = rules
        self._last_round = 0.0
        self._caught_up_at: float | None = None
        self._clock_behind_since: float | None = None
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
        runs_the_stream = role == "daemon" or (
            role == "once" and not replicas.running(runners, now)
        )
        if runs_the_stream and not self.heartbeat:
            self.heartbeat = replicas.Heartbeat(role == "daemon", self._polling)
        self._update_index(stream, now)
        heartbeat, is_clock_behind = self.heartbeat, self._is_clock_behind(stream, now, role)
        if role == "daemon" and not (self._caught_up_at or catching_up or is_clock_behind):
            self._caught_up_at = now
        self.signed_in = False
        if not is_clock_behind:
            clocks.mend_alert_state(state, now)
            if role != "backfill":
                since = state.expected_since
                expected = self.settings.expected
                state.expected_since = {name: min(since.get(name, now), now) for name in expected}
        if heartbeat and is_clock_behind:
            heartbeat.distrust_clock()
        elif heartbeat:
            heartbeat.observe(trackers, runners, self._index, now)
            self.signed_in = heartbeat.sign_in(runners, self.settings, now, catching_up)
        own = heartbeat.sources if heartbeat else []
        daemons = replicas.running(runners, now)
        return RuleContext(
            now=now,
            settings=self.settings,
            index=self._index,
            state=state,
            rules=self._rules,
            role=role,
            is_clock_behind=is_clock_behind,
            sources=[
                replace(each, unfetched=stream.unfetched.get(each.label, each.unfetched))
                for each in replicas.sources_of(runners, now, own)
            ],
            own=frozenset(each.label for each in own),
            polling=[each.polling for each in runners.runners.values()],
            catching_up=catching_up,
            caught_up_at=self._caught_up_at or 0,
            daemons=len(daemons),
            behind_since=min((each.behind_since or 0 for each in daemons), default=None),
            stopped=replicas.stopped_daemon(runners, now),
            silences=stream.silences,
            activity=stream.activity,
        )

    def _begin_index(self) -> None:
        self._index = StatusIndex(self.settings)
        self._position = 0
        self._future: dict[FileName, FileStatus] = {}  # The statuses with times in the future.

    def _update_index(self, stream: Snapshot, now: float) -> None:
        """Take in the statuses that have changed, and those whose times have come true."""
        if clocks.is_ahead(self._last_round, now):  # Our own clock has been put back.
            self._begin_index()
        self._last_round = now
        came_true = [it for it in self._future.values() if not clocks.is_from_the_future(it, now)]
        rows = stream.statuses_since(self._position)
        self._position = rows[-1][0] if rows else self._position
        for sequence, status in (*((0, each) for each in came_true), *rows):
            self._future.pop(status.name, None)
            if clocks.is_from_the_future(status, now):
                self._future[status.name] = status
                noticed = clocks.noticed_at(stream.state, sequence, self._position, now)
                status = clocks.no_later_than(status, noticed)
            self._index.put(clocks.without_future_data(status))
        self._index.forget(now)
        for site in self._index.sites:
            site.relabel(stream.state)

    def _is_clock_behind(self, stream: Snapshot, now: float, role: Evaluator) -> bool:
        """Whether the stream has times in the future, and alerts should still wait for that."""
        heartbeats = (each.seen for each in stream.runners.runners.values())
        if not (self._future or clocks.is_ahead(max(heartbeats, default=0), now)):
            self._clock_behind_since = None
            return False
        since = self._clock_behind_since or now
        if role != "daemon":  # Its wait began in an earlier run.
            since = clocks.noticed_at(stream.state, self._position, self._position, now)
        self._clock_behind_since = min(since, now)
        return now - self._clock_behind_since < clocks.wait_for_clock_s(self.settings)
