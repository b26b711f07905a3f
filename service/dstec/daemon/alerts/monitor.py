"""The I/O of alerting: reads the stream for the rules, commits their alerts, and runs senders."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import msgspec
import structlog
from prometheus_client import Counter

from dstec.config import AlertSettings, RemoteSettings, Settings
from dstec.daemon.alerts import replicas
from dstec.daemon.alerts.clocks import is_ahead, mend_silences
from dstec.daemon.alerts.context import AlertRule, Evaluator, RuleContext
from dstec.daemon.alerts.engine import LONGEST_CATCH_UP_S, AlertEngine, Snapshot
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.alerts.lifecycle import step
from dstec.daemon.alerts.notify import Sender, notifiers_of
from dstec.daemon.alerts.rules import RULES
from dstec.daemon.sources.source import SourceTracker
from dstec.errors import BrokerError
from dstec.messages import Alert
from dstec.stream.bus.batch import FenceLostError
from dstec.stream.bus.connection import Bus
from dstec.stream.state.activity import ActivityState
from dstec.stream.state.alerts import SILENCES, AlertState, Silences
from dstec.stream.state.archives import ALL_PROGRESS, Progress, unfetched
from dstec.stream.state.runners import RUNNERS, Runners
from dstec.stream.state.subjects import ACTIVITY_STATE, ALERT_STATE
from dstec.stream.state.tables import (
    Commit,
    StateTable,
    Statuses,
    change_state,
    read_state,
    write_state,
)

log = structlog.get_logger()

_SIGN_OUT_S = 1


async def thresholds_in_force(
    bus: Bus, own: AlertSettings, labels: Iterable[str] = ()
) -> AlertSettings:
    """The thresholds for a one-off command that follows the sources with these labels."""
    _, runners = await read_state(bus, RUNNERS, Runners)
    return replicas.thresholds_in_force(runners, own, labels, time.time())


class Monitor:
    """Reads the stream for an `AlertEngine`, and commits what its rules decide."""

    def __init__(
        self,
        bus: Bus,
        settings: AlertSettings,
        remote: RemoteSettings | None = None,
        rules: Mapping[str, AlertRule] = RULES,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._bus = bus
        self._engine = AlertEngine(settings, remote, rules)
        self._clock = clock
        self._rewinds = bus.history.rewinds
        self._activity = ActivityState()
        self._archives = StateTable(bus, ALL_PROGRESS, Progress)
        self.statuses = Statuses(bus, settings.gap_after)

    async def look(self) -> RuleContext:
        """The stream as it stands, with nothing committed. Raises BrokerError."""
        return (await self._look("status", (), catching_up=False))[2]

    async def evaluate(
        self,
        sources: Sequence[SourceTracker] = (),
        role: Evaluator = "daemon",
        catching_up: bool = False,
    ) -> RuleContext:
        """Run the rules, and commit their alerts. Raises BrokerError."""
        while True:
            try:
                sequence, before, context = await self._look(role, sources, catching_up)
                alerts = step(context, self._bus.settings.simulated)
                if msgspec.json.encode(context.state) != before:
                    await self._commit(alerts, context.state, sequence)
            except FenceLostError:
                continue
            if role == "daemon" or not alerts:  # One step has a limit, and there may be more.
                return context

    async def sign_out(self) -> None:
        """Say that this daemon has stopped, so that nobody waits for its lease to run out."""
        if heartbeat := self._engine.heartbeat:
            now = self._clock()
            await change_state(self._bus, RUNNERS, Runners, lambda it: heartbeat.sign_out(it, now))

    async def _look(
        self, role: Evaluator, sources: Sequence[SourceTracker], catching_up: bool
    ) -> tuple[int, bytes, RuleContext]:
        """The alert state's sequence and bytes, and a context that is at least as new.

        In that order no replica can undo an alert on older facts than those that raised it.
        """
        sequence, state = await read_state(self._bus, ALERT_STATE, AlertState)
        before = msgspec.json.encode(state)
        runners_at, runners = await read_state(self._bus, RUNNERS, Runners)
        _, silences = await read_state(self._bus, SILENCES, Silences)
        await self.statuses.catch_up()
        if self._activity.is_behind(self.statuses.position):
            _, self._activity = await read_state(self._bus, ACTIVITY_STATE, ActivityState)
        left = unfetched(await self._archives.refresh(), self.statuses.get)
        stream = Snapshot(state, runners, self.statuses.since, silences, self._activity, left)
        context = self._engine.look(stream, self._clock(), sources, role, catching_up)
        if self._engine.signed_in:
            # A daemon tries again in its next round, and a failure here holds up no alert.
            with contextlib.suppress(*([BrokerError] if role == "daemon" else [])):
                await write_state(self._bus, RUNNERS, runners, runners_at)
        is_misdated = any(is_ahead(each.start, context.now) for each in silences.silences)
        if is_misdated and role != "status" and not context.is_clock_behind:
            await change_state(
                self._bus, SILENCES, Silences, partial(mend_silences, now=context.now)
            )
        return sequence, before, context

    async def _commit(self, alerts: list[Alert], state: AlertState, replaces: int) -> None:
        """Publish alerts with their state in one batch, and log them."""
        commit = Commit(self._bus)
        for alert in alerts:
            commit.add([alert])
        commit.close_with(ALERT_STATE, state)
        await commit.send(replaces, self._rewinds)
        for alert in alerts:
            (log.warning if alert.state == "firing" else log.info)(
                f"alert_{alert.state}",
                kind=alert.kind,
                key=alert.key,
                archival=alert.archival,
                summary=alert.summary,
                **({"explained_by": alert.explained_by} if alert.explained_by else {}),
            )


class AlertRounds(Monitor):
    """A daemon's monitor and senders. `context` is the last round's, for the page and gauges."""

    def __init__(
        self,
        bus: Bus,
        settings: Settings,
        notifications: Counter,
        rules: Mapping[str, AlertRule],
        clock: Callable[[], float],
    ) -> None:
        super().__init__(bus, settings.alerts, settings.remote, rules, clock)
        self._senders = [Sender(bus, each, notifications) for each in notifiers_of(settings.notify)]
        self._started = False
        self._calm_at = time.monotonic()
        index = StatusIndex(settings.alerts)
        self.context = RuleContext(
            clock(), settings.alerts, index, AlertState(), rules, is_read=False, daemons=1
        )

    async def run_once(self, sources: Sequence[SourceTracker]) -> None:
        """For `run --once`: run the rules, and send what waits."""
        for sender in self._senders:
            await sender.register()
        self.context = await self.evaluate(sources, "once")
        for sender in self._senders:
            await sender.drain()

    async def turn(
        self, sources: Sequence[SourceTracker], busy: bool, tasks: asyncio.TaskGroup
    ) -> None:
        """One round. The first starts the notifiers in `tasks`. Raises BrokerError."""
        if not self._started:
            self._started = True
            for sender in self._senders:  # Before any alert is raised, for it to be kept.
                await sender.register()
                tasks.create_task(sender.run())
            tasks.create_task(self._sign_out_when_stopped())
        catching_up = busy and time.monotonic() - self._calm_at < LONGEST_CATCH_UP_S
        self.context = await self.evaluate(sources, "daemon", catching_up)
        if not busy:
            self._calm_at = time.monotonic()

    async def _sign_out_when_stopped(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(_SIGN_OUT_S):
                    await self.sign_out()
