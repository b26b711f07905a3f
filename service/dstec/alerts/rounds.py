"""All of a daemon's alerting: the rounds of the rules, and the notifiers."""

import asyncio
import time
from collections.abc import Sequence

from prometheus_client import Counter

from dstec.alerts.delivery import Delivery
from dstec.alerts.monitor import Monitor
from dstec.alerts.notifiers import notifiers_of
from dstec.alerts.survey import Survey
from dstec.bus.connection import Bus
from dstec.config.settings import Settings
from dstec.sources.source import Health
from dstec.state.alerts import AlertState

_LONGEST_CATCH_UP_S = 900  # After this, a backlog no longer holds alerts back.


class AlertRounds:
    """`survey` and `state` are those of the last round, for the page and the gauges."""

    def __init__(self, bus: Bus, settings: Settings, notifications: Counter) -> None:
        self._monitor = Monitor(bus, settings.alerts)
        self._unregistered = [
            Delivery(bus, each, notifications) for each in notifiers_of(settings.notify)
        ]
        self._calm_at = time.monotonic()
        self.statuses = self._monitor.statuses
        self.survey = Survey([], settings.alerts)
        self.state = AlertState()

    async def run_once(self, sources: Sequence[Health]) -> None:
        for delivery in self._unregistered:
            await delivery.register()
        await self._monitor.evaluate(sources, once=True)
        for delivery in self._unregistered:
            await delivery.drain()

    async def turn(self, sources: Sequence[Health], busy: bool, tasks: asyncio.TaskGroup) -> None:
        """One round. The first starts the notifiers in `tasks`. Raises BrokerError."""
        while self._unregistered:  # Before any alert is raised, or it would not be kept.
            await self._unregistered[0].register()
            tasks.create_task(self._unregistered.pop(0).run())
        catching_up = busy and time.monotonic() - self._calm_at < _LONGEST_CATCH_UP_S
        situation = await self._monitor.evaluate(sources, catching_up=catching_up)
        self.survey, self.state = situation.survey, situation.state
        if not busy:
            self._calm_at = time.monotonic()
