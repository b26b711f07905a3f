"""Every metric that a daemon has, with those of its extras."""

from dstec.cli.extras import daemon_extras
from dstec.config import Settings
from dstec.daemon.metrics import Metrics
from dstec.daemon.state import DaemonState
from dstec.stream.bus.connection import Bus


def daemon_registry():
    settings = Settings()
    return DaemonState(settings, Bus(settings.nats), Metrics(), daemon_extras()).metrics.registry
