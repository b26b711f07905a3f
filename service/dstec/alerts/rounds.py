"""All of a daemon's alerting: the rounds of the rules, and the notifiers."""

import asyncio
import contextlib
import time
from collections.abc import Sequence

from prometheus_client import Counter

from dstec.alerts.condition import Situation
from dstec.alerts.monitor import Monitor
from dstec.alerts.notify.delivery import Delivery
from dstec.alerts.notify.notifiers import notifiers_of
from dstec.alerts.survey import Survey
from dstec.bus.connection import Bus
from dstec.config.settings import Settings
from dstec.errors import BrokerError
from dstec.sources.source import Health
from dstec.state.alerts import AlertState

_LONGEST_CATCH_UP_S = 900  # After this, a backlog no longer holds alerts back.
_SIGN_OUT_S = 1


class AlertRounds:
    """`situation` is that of the last round, for the page and the gauges."""

    def __init__(self, bus: Bus, settings: Settings, notifications: Counter) -> None:
        self._monitor = Monitor(bus, settings.alerts)
        self._deliveries = [
            Delivery(bus, each, notifications) for each in notifiers_of(settings.notify)
        ]
        self._started = False
        self._calm_at = time.monotonic()
        self.statuses = self._monitor.statuses
        self.sources: Sequence[Health] = ()
        survey = Survey([], settings.alerts)
        self.situation = Situation(time.time(), settings.alerts, survey, AlertState(), daemons=1)

    @property
    def survey(self) -> Survey:
        return self.situation.survey

    @property
    def state(self) -> AlertState:
        return self.situation.state

    async def run_once(self, sources: Sequence[Health]) -> None:
        for delivery in self._deliveries:
            await delivery.register()
        self.situation = await self._monitor.evaluate(sources, "once")
        for delivery in self._deliveries:
            await delivery.drain()

    async def turn(self, sources: Sequence[Health], busy: bool, tasks: asyncio.TaskGroup) -> None:
        """One round. The first starts the notifiers in `tasks`. Raises BrokerError."""
        self.sources = sources
        if not self._started:
            self._started = True
            for delivery in self._deliveries:  # Before any alert is raised, for it to be kept.
                await delivery.register()
                tasks.create_task(delivery.run())
            tasks.create_task(self._sign_out_when_stopped())
        catching_up = busy and time.monotonic() - self._calm_at < _LONGEST_CATCH_UP_S
        self.situation = await self._monitor.evaluate(sources, "daemon", catching_up)
        if not busy:
            self._calm_at = time.monotonic()

    async def _sign_out_when_stopped(self) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(_SIGN_OUT_S):
                    await self._monitor.sign_out()
