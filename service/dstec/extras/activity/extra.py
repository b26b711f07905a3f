"""Activity as a part of the daemon: its engine, its alert rules and its gauges."""

from typing import get_args

from dstec.daemon.extra import Extra
from dstec.daemon.state import DaemonState
from dstec.extras.activity.engine import ActivityEngine
from dstec.extras.activity.meter import ZONES, Level
from dstec.extras.activity.rules import RULES
from dstec.messages import STORM_ZONE


class ActivityExtra(Extra):
    """Publishes activity as files change."""

    rules = RULES

    def __init__(self, daemon: DaemonState) -> None:
        super().__init__(daemon)
        gauge = daemon.metrics.gauge
        self._activity = gauge("activity", "The newest activity. Absent while unknown.", "zone")
        self._level = gauge("activity_level", "1 for the newest level.", "zone", "level")
        self._tec_ratio = gauge(
            "tec_ratio", "The newest vertical TEC over the usual. Absent if unknown.", "hemisphere"
        )
        self._time = gauge(
            "activity_timestamp_seconds", "The time of the newest activity's data.", "zone"
        )

    def begin_stream(self) -> None:
        daemon = self.daemon
        live_window = daemon.settings.alerts.live_window
        self._engine = ActivityEngine(daemon.bus, daemon.alerts.statuses, live_window, daemon.now)

    async def run(self) -> None:
        await self._engine.run(self.daemon.settings.alerts.interval, lambda: self.daemon.is_busy())

    async def run_once(self) -> None:
        await self._engine.run_once()

    def update_gauges(self) -> None:
        by_zone = {each.zone: each for each in self.daemon.alerts.context.activity.latest}
        self._activity.clear()
        self._tec_ratio.clear()
        if newest := by_zone.get(STORM_ZONE):
            ratios = {"north": newest.tec_ratio_north, "south": newest.tec_ratio_south}
            for hemisphere, ratio in ratios.items():
                if ratio is not None:
                    self._tec_ratio.labels(hemisphere).set(ratio)
        for zone in ZONES:
            reading = by_zone.get(zone)
            for level in get_args(Level):
                is_level = level == (reading.level if reading else "unknown")
                self._level.labels(zone, level).set(is_level)
            if reading:
                self._time.labels(zone).set(reading.time_utc.timestamp())
                if reading.activity is not None:
                    self._activity.labels(zone).set(reading.activity)
