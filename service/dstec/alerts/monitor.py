"""Runs the rules against the stream's state, and commits what they decide."""

import contextlib
import time
from collections.abc import Callable, Iterable, Sequence

import msgspec
import structlog

from dstec.alerts import roster
from dstec.alerts.clocks import is_ahead, mend_alert_state, mend_silences, trusted_statuses
from dstec.alerts.condition import Role, Situation
from dstec.alerts.lifecycle import step
from dstec.alerts.survey import Survey
from dstec.bus.batch import FenceLostError
from dstec.bus.connection import Bus
from dstec.config.alerts import AlertSettings
from dstec.errors import BrokerError
from dstec.messages import Alert
from dstec.sources.source import Health
from dstec.state.alerts import AlertState
from dstec.state.commit import Commit
from dstec.state.repair import settle
from dstec.state.runners import RUNNERS, Runners
from dstec.state.silences import SILENCES, Silences
from dstec.state.subjects import ALERT_STATE
from dstec.state.tables import Statuses, change_state, read_state, write_state

log = structlog.get_logger()


async def thresholds_in_force(
    bus: Bus, own: AlertSettings, labels: Iterable[str] = ()
) -> AlertSettings:
    """Those for a one-off command that follows the sources with these labels."""
    _, runners = await read_state(bus, RUNNERS, Runners)
    return roster.thresholds_in_force(runners, own, labels, time.time())


class Monitor:
    def __init__(
        self, bus: Bus, settings: AlertSettings, clock: Callable[[], float] = time.time
    ) -> None:
        self._bus = bus
        self._clock = clock
        self.statuses = Statuses(bus)
        self._attendance: roster.Attendance | None = None
        self._looked = 0.0
        self._rewinds = bus.history.rewinds
        self._settings = settings
        self._begin_survey()

    def _begin_survey(self) -> None:
        self._survey = Survey([], self._settings)
        self.statuses.bridge_s = self._settings.gap_after
        self._position = 0
        self._unsettled: int | None = None  # Statuses after it rest on a ceiling not yet stored.

    async def look(self, role: Role = "status") -> Situation:
        """The stream as it stands, with nothing committed. Raises BrokerError."""
        return (await self._look(role, (), catching_up=False))[2]

    async def evaluate(
        self, sources: Sequence[Health] = (), role: Role = "daemon", catching_up: bool = False
    ) -> Situation:
        """Raises BrokerError."""
        while True:
            try:
                sequence, before, situation = await self._look(role, sources, catching_up)
                alerts = step(situation, self._bus.settings.simulated)
                if msgspec.json.encode(situation.state) != before:
                    await self._commit(alerts, situation.state, sequence)
            except FenceLostError:
                continue
            self._unsettled = None
            if role == "daemon" or not alerts:  # One step has a limit, and there may be more.
                return situation

    async def sign_out(self) -> None:
        """Say that this daemon has stopped, so that nobody waits for its lease to run out."""
        if attendance := self._attendance:
            now = self._clock()
            await change_state(self._bus, RUNNERS, Runners, lambda it: attendance.sign_out(it, now))

    async def _look(
        self, role: Role, healths: Sequence[Health], catching_up: bool
    ) -> tuple[int, bytes, Situation]:
        """The alert state's sequence and bytes, and a situation that is at least as new.

        In that order no replica can undo an alert on older facts than those that raised it.
        """
        sequence, state = await read_state(self._bus, ALERT_STATE, AlertState)
        before = msgspec.json.encode(state)
        runners_at, runners = await read_state(self._bus, RUNNERS, Runners)
        silences = await self._silences(role)
        if role != "daemon" and not self._looked:
            labels, now = [health.label for health in healths], self._clock()
            self._settings = roster.thresholds_in_force(runners, self._settings, labels, now)
            self._begin_survey()
        await self.statuses.catch_up()
        now = self._clock()
        self._update_survey(state, now)
        own = []
        if role == "daemon" or (role == "once" and not roster.running(runners, now)):
            attendance = self._attendance = self._attendance or roster.Attendance(role == "daemon")
            attendance.observe(healths, runners, self._survey, now)
            own = attendance.sources
            if attendance.sign_in(runners, self._settings, now):
                await self._store(runners, runners_at, role)
        sources = {each.label: each for each in (*roster.sources_of(runners, now), *own)}
        situation = Situation(
            now=now,
            settings=self._settings,
            survey=self._survey,
            state=state,
            sources=list(sources.values()),
            own=frozenset(each.label for each in own),
            role=role,
            catching_up=catching_up,
            daemons=len(roster.running(runners, now)),
            stopped=roster.stopped_daemon(runners, now),
            silences=silences,
        )
        return sequence, before, situation

    def _update_survey(self, state: AlertState, now: float) -> None:
        if is_ahead(self._looked, now):  # Our own clock has been put back.
            self._begin_survey()
        self._looked = now
        mend_alert_state(state, self._settings, now)
        position = self._position if self._unsettled is None else self._unsettled
        ceilings = state.ceilings
        for status in trusted_statuses(self.statuses.since(position), state, now):
            self._survey.put(status)
        if state.ceilings != ceilings:
            self._unsettled = position
        self._position = self.statuses.position
        self._survey.forget(now)
        self._survey.label_sites(state.unnamed_sites)

    async def _silences(self, role: Role) -> Silences:
        _, silences = await read_state(self._bus, SILENCES, Silences)
        now = self._clock()
        if role != "status" and any(is_ahead(each.start, now) for each in silences.silences):
            return await change_state(
                self._bus, SILENCES, Silences, lambda it: mend_silences(it, now)
            )
        return silences

    async def _store(self, runners: Runners, replaces: int, role: Role) -> None:
        """A daemon tries again in its next round, and a failure here holds up no alert."""
        with contextlib.suppress(*([BrokerError] if role == "daemon" else [])):
            await write_state(self._bus, RUNNERS, runners, replaces)

    async def _commit(self, alerts: list[Alert], state: AlertState, replaces: int) -> None:
        await settle(self._bus)
        if self._bus.history.rewinds != self._rewinds:
            raise BrokerError("the broker has lost statuses on which these alerts may rest")
        commit = Commit(self._bus)
        for alert in alerts:
            commit.add([alert])
        commit.close_with(ALERT_STATE, state)
        await commit.send(replaces)
        for alert in alerts:
            (log.warning if alert.state == "firing" else log.info)(
                f"alert_{alert.state}",
                kind=alert.kind,
                key=alert.key,
                archival=alert.archival,
                summary=alert.summary,
            )
