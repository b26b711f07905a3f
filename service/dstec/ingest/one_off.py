"""The set-up of a command that writes to the stream and then ends.

`run --once`, `backfill`, `republish` and `silence` all start here.
"""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from dstec.activity.engine import ActivityEngine
from dstec.alerts.monitor import thresholds_in_force
from dstec.arcs.policy import Policy
from dstec.bus.access import Role, open_bus, outlasting_election, prepare_to_read, prepare_to_write
from dstec.bus.connection import Bus
from dstec.config.settings import Settings
from dstec.ingest.pipeline import policy_of
from dstec.state.tables import Statuses


class OneOff(NamedTuple):
    """A connection to the stream, and the settings with the alert thresholds in force there."""

    bus: Bus
    settings: Settings

    def policy_for_chosen_files(self, force: bool) -> Policy:
        """The policy for files that someone has asked for, by name or by day.

        Messages that have expired are published again. Arcs of today's file are still growing,
        and are left for the daemon to complete.
        """
        policy = policy_of(self.settings, once=True, force=force)
        return replace(policy, complete_all=False, restore=True)

    async def publish_activity(self) -> None:
        """Bring activity up to date with the files that the command has published."""
        live_window = self.settings.alerts.live_window
        await ActivityEngine(self.bus, Statuses(self.bus), live_window).run_once()


@contextlib.asynccontextmanager
async def one_off(
    settings: Settings, role: Role, sources: Sequence[str] = (), make_stream: bool = True
) -> AsyncIterator[OneOff]:
    """Connect, check the stream, and learn its thresholds. Gives up if the broker is away.

    `sources` are the labels of the sources that the command follows, as a daemon would.
    """
    async with open_bus(settings, role) as bus:
        await (prepare_to_write(bus, patient=False) if make_stream else prepare_to_read(bus))
        alerts = await outlasting_election(
            lambda: thresholds_in_force(bus, settings.alerts, sources)
        )
        yield OneOff(bus, replace(settings, alerts=alerts))
