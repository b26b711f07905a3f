"""Runs the rules against the stream's state, and commits what they decide."""

import time
from collections.abc import Callable, Sequence

import msgspec
import structlog

from dstec.alerts.condition import Situation
from dstec.alerts.lifecycle import step
from dstec.alerts.survey import Survey
from dstec.bus.batch import FenceLostError
from dstec.bus.connection import Bus
from dstec.config.alerts import AlertSettings
from dstec.sources.source import Health
from dstec.state.alerts import AlertState
from dstec.state.commit import Commit
from dstec.state.format import load_state
from dstec.state.subjects import ALERT_STATE
from dstec.state.tables import Statuses

log = structlog.get_logger()


class Monitor:
    def __init__(
        self, bus: Bus, settings: AlertSettings, clock: Callable[[], float] = time.time
    ) -> None:
        self._bus = bus
        self._settings = settings
        self._clock = clock
        self.statuses = Statuses(bus)
        self._survey = (0, Survey([], settings))

    async def look(self) -> tuple[int, AlertState, Survey]:
        """The alert state with its sequence, and a survey that is at least as new.

        In that order no replica can undo an alert on older facts than those that raised it.
        """
        sequence, state = await read_alert_state(self._bus)
        statuses = await self.statuses.refresh()
        if self._survey[0] != self.statuses.position:
            self._survey = self.statuses.position, Survey(statuses, self._settings)
        return sequence, state, self._survey[1]

    async def evaluate(
        self,
        sources: Sequence[Health] = (),
        *,
        catching_up: bool = False,
        once: bool = False,
        archival_only: bool = False,
    ) -> Situation:
        """Raises BrokerError."""
        while True:
            sequence, state, survey = await self.look()
            before = msgspec.json.encode(state)
            situation = Situation(
                self._clock(), self._settings, survey, state, list(sources), catching_up, once
            )
            alerts = step(situation, self._bus.settings.simulated, archival_only)
            if msgspec.json.encode(state) == before:
                return situation
            commit = Commit(self._bus)
            for alert in alerts:
                commit.add([alert])
            commit.close_with(ALERT_STATE, state)
            try:
                await commit.send(sequence)
            except FenceLostError:
                continue
            for alert in alerts:
                (log.warning if alert.state == "firing" else log.info)(
                    f"alert_{alert.state}",
                    kind=alert.kind,
                    key=alert.key,
                    archival=alert.archival,
                    summary=alert.summary,
                )
            if not (once and alerts):  # One step has a limit, and there may be more.
                return situation


async def read_alert_state(bus: Bus) -> tuple[int, AlertState]:
    stored = await bus.get(last_by_subj=ALERT_STATE)
    return (
        (stored.sequence, load_state(stored.payload, AlertState)) if stored else (0, AlertState())
    )
