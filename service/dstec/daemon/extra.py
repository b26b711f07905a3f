"""The one protocol by which an extra runs inside the daemon. `cli/extras.py` lists them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from aiohttp import web

from dstec.daemon.alerts.context import AlertRule
from dstec.daemon.alerts.rules import RULES
from dstec.daemon.sources.source import SourceTracker

if TYPE_CHECKING:
    from dstec.daemon.state import DaemonState


class Extra:
    """A part that the core runs without knowing it. A subclass overrides only what it needs.

    It is made once, and registers its metrics then, in `daemon.metrics.registry`.
    """

    rules: ClassVar[Mapping[str, AlertRule]] = {}  # Its kinds of alert.

    def __init__(self, daemon: "DaemonState") -> None:
        self.daemon = daemon
        self.sources: Sequence[SourceTracker] = ()  # Alerts and `status` cover these too.

    def begin_stream(self) -> None:
        """Forget all that was read from the stream. Called first, and after the broker's losses."""

    async def add_routes(self, app: web.Application) -> None:
        """Add routes to the daemon's HTTP port."""

    async def run(self) -> None:
        """Work beside the daemon, until cancelled."""

    async def run_once(self) -> None:
        """Do what is due, after a one-off command has published its files."""


Extras = Sequence[type[Extra]]


def rules_with(extras: Iterable[type[Extra]]) -> dict[str, AlertRule]:
    """The core's alert rules, and then those of the extras, by kind."""
    return {**RULES, **{kind: rule for each in extras for kind, rule in each.rules.items()}}
