"""What the routes need of the daemon, which lies above this package."""

from typing import Protocol

from dstec.alerts.monitor import AlertRounds
from dstec.bus.connection import Bus
from dstec.bus.stream import StreamInfo
from dstec.config import Settings
from dstec.maps.live.service import LiveMaps
from dstec.status.report import Status


class Replica(Protocol):
    """A running daemon. Reading these waits for nothing."""

    settings: Settings
    bus: Bus
    stream: StreamInfo | None
    alerts: AlertRounds
    maps: LiveMaps

    def status(self, now: float) -> Status:
        """The stream as of the last round, with this replica's own problems."""
