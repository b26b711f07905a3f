"""Every metric that a daemon has, with those of its extras."""

from dstec.cli.extras import daemon_extras
from dstec.config import Settings
from dstec.daemon.gauges import add_gauges
from dstec.daemon.metrics import Metrics
from dstec.daemon.state import DaemonState
from dstec.stream.bus.connection import Bus


def daemon_registry():
    settings = Settings()
    daemon = DaemonState(settings, Bus(settings.nats), Metrics(), daemon_extras())
    add_gauges(daemon)
    return daemon.metrics.registry
