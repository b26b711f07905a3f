"""The set-up of a command that writes to the stream and then ends, and `dstec republish`.

`run --once`, `backfill` and `silence` start here too.
"""

import contextlib
import sys
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from dstec.base.wording import printable
from dstec.config import Settings
from dstec.daemon.alerts.monitor import thresholds_in_force
from dstec.daemon.extra import Extras
from dstec.daemon.ingest.pipeline import Pipeline, policy_of
from dstec.daemon.metrics import Metrics
from dstec.daemon.sources.folder import read_version
from dstec.daemon.sources.source import NotTakenError, Outcome, Version, no_refetch
from dstec.daemon.state import DaemonState
from dstec.errors import DstecError, FileRefusedError
from dstec.formats.arcs.transition import Policy
from dstec.formats.parsing.names import NAME_FORM, FileName, parse_name
from dstec.formats.parsing.parser import name_in_header, parse
from dstec.stream.bus.access import (
    Role,
    open_bus,
    outlasting_election,
    prepare_to_read,
    prepare_to_write,
)
from dstec.stream.bus.connection import Bus
from dstec.stream.state.audit import update_index

log = structlog.get_logger()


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

    async def run_extras(self, extras: Extras) -> None:
        """Let the extras work on the files that the command has published."""
        for extra in DaemonState(self.settings, self.bus, Metrics(), extras).extras:
            await extra.run_once()

    async def index_files(self) -> None:
        """End the command's writing with the index by which lost versions are found."""
        await outlasting_election(lambda: update_index(self.bus))


@contextlib.asynccontextmanager
async def one_off(
    settings: Settings, role: Role, sources: Sequence[str] = (), make_stream: bool = True
) -> AsyncIterator[OneOff]:
    """Connect, check the stream, and learn its thresholds. Gives up if the broker is away.

    `sources` are the labels of the sources that the command follows, as a daemon would.
    """
    async with open_bus(settings, role) as bus:
        if role != "reader":
            _name_the_broker(bus, settings, as_log=bool(sources))
        await (prepare_to_write(bus, patient=False) if make_stream else prepare_to_read(bus))
        alerts = await outlasting_election(
            lambda: thresholds_in_force(bus, settings.alerts, sources)
        )
        yield OneOff(bus, replace(settings, alerts=alerts))


def _name_the_broker(bus: Bus, settings: Settings, as_log: bool) -> None:
    """Say on standard error which broker is used, so that a write to the wrong one is noticed.

    A command that follows sources logs it, since programs read its standard error as JSON.
    """
    broker = f"the broker at {bus.label}"
    if bus.own_server:
        store = Path(settings.embedded.data_dir).expanduser().absolute()
        broker = f"a broker that this command started itself, as none is named, on {store}"
    if as_log:
        log.info("broker_used", broker=broker)
    else:
        print(f"dstec: using {printable(broker)}", file=sys.stderr)


async def republish(
    settings: Settings, paths: Sequence[Path], extras: Extras
) -> list[tuple[str, Outcome, int]]:
    """Publish the files, and give each one's name, outcome and count of records published.

    One bad file stops them all.
    """
    chosen: dict[FileName, Path] = {}
    for path in dict.fromkeys(each.expanduser().absolute() for each in paths):
        version = await _read(path)
        if unfinished := parse(version.file, [version.data]).unfinished:
            raise FileRefusedError(version.place, f"it is unfinished: {unfinished}")
        if other := chosen.get(version.name):
            raise DstecError(f"{other} and {path} are versions of one file: choose one")
        chosen[version.name] = path
    metrics, results = Metrics(), []
    async with one_off(settings, "writer") as run:
        policy = run.policy_for_chosen_files(force=True)
        pipeline = Pipeline(run.bus, policy, metrics, run.settings.alerts.live_window)
        for path in chosen.values():
            version, before = await _read(path), metrics.published["records"]
            try:
                outcome = await pipeline.take(version, no_refetch)
            except NotTakenError as error:
                raise FileRefusedError(version.place, str(error)) from None
            results.append((version.file, outcome, metrics.published["records"] - before))
        await run.run_extras(extras)
        await run.index_files()
    return results


async def _read(path: Path) -> Version:
    """Read a chosen file. Raises FileRefusedError."""
    shown, name = printable(str(path)), parse_name(path.name)
    if name is None:
        raise FileRefusedError(shown, f"it must be a file with a name of the form {NAME_FORM}")
    try:
        found = await read_version(
            str(path), name, printable(str(path.parent)), time.time(), lambda _: True
        )
    except OSError as error:
        raise FileRefusedError(shown, error.strerror or "it cannot be read") from None
    if found is None:
        raise FileRefusedError(shown, "there is no such file")
    if found[0].refusal:
        raise FileRefusedError(shown, found[0].refusal)
    return replace(found[0], name=name_in_header(name, [found[0].data]))
