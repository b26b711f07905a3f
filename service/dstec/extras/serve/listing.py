"""Listing the days that files, a dataset or the stream have now. A listing reads no row."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import structlog

from dstec.base.wording import printable
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config import Settings
from dstec.daemon.sources.folder import Signature
from dstec.errors import BrokerError, DstecError
from dstec.extras.tables.dataset.store import Dataset, is_dataset
from dstec.extras.tables.days import TableSource
from dstec.extras.tables.file_days import Files
from dstec.extras.tables.files import dstec_files, matches_of, versions_by_day
from dstec.extras.tables.scan import is_broker
from dstec.extras.tables.stream_days import Stream
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import DERIVED, NAME_FORM, FileName, parse_name
from dstec.stream.bus.access import prepare_to_read
from dstec.stream.bus.connection import Bus
from dstec.stream.state.stored_file import horizon_of
from dstec.stream.state.tables import Statuses

log = structlog.get_logger()


def log_warning(text: str) -> None:
    """Log a warning that reading a file has given."""
    log.warning("file_warning", cause=text)


class Listing(NamedTuple):
    """A source, and the days that it has now."""

    source: TableSource
    signatures: Mapping[FileName, object]  # Each differs whenever its day may have changed.
    unlisted: Sequence[str] = ()  # A sentence for the files that are left out.
    in_bucket: bool = False  # Each request to it is paid for.


class Lister:
    """Lists the source that the user has named. Its methods raise DstecError.

    Unlike a command that ends, it never starts a broker, which would keep the daemon from its data
    folder.
    """

    def __init__(self, locations: Sequence[str], settings: Settings) -> None:
        if len(locations) > 1 and any(is_broker(each) or is_dataset(each) for each in locations):
            raise DstecError("a dataset or a broker is served alone: give no other source")
        self._locations = locations
        self._sites = site_table(settings)
        self._was_connected = False
        is_stream = not locations or is_broker(locations[0])
        self._bus = Bus(running_broker(settings)) if is_stream else None
        for path in [] if is_stream else self._paths():
            if not (is_dataset(path) or Path(path).exists()):
                raise DstecError(f"{printable(path)}: there is no such file or folder")

    def _paths(self) -> list[str]:
        return [each for location in self._locations for each in matches_of(location)]

    async def listing(self) -> Listing:
        """List the source. A folder that is empty at first may become a dataset, or get files."""
        if self._bus:
            return await self._list_stream(self._bus)
        paths = self._paths()
        if len(paths) > 1 or not is_dataset(paths[0]):
            return _list_files(paths, self._sites)
        dataset = Dataset(paths[0])
        if not (signatures := dataset.signatures()):
            raise DstecError(f"{dataset.label}: there is no dataset there")
        return Listing(dataset, signatures, in_bucket=not dataset.local)

    async def _list_stream(self, bus: Bus) -> Listing:
        if self._was_connected and not bus.connected:  # Say so before waiting for it.
            self._was_connected = False
            raise BrokerError(f"not connected to NATS at {bus.label}")
        info = await prepare_to_read(bus)
        self._was_connected = True
        stream, statuses = Stream(bus, self._sites, info.simulated), Statuses(bus)
        await statuses.catch_up()
        horizon = await horizon_of(bus)
        # A broker that has been away may have lost data, or have another stream.
        signatures = {
            status.name: (bus.connections, info.identity, at, horizon.has_reached(status, at))
            for at, status in statuses.rows.values()
        }
        return Listing(stream, {name: signatures.get(name) for name in await stream.names()})

    async def close(self) -> None:
        if self._bus:
            await self._bus.close()


def _list_files(places: Sequence[str], sites: SiteTable) -> Listing:
    """List files and folders. One misnamed file gives a warning, and stops no other."""
    named, unlisted = [], []
    for path in dstec_files(places):
        if parse_name(name := Path(path).name):
            named.append(path)
        else:
            unlisted.append(f"{printable(name)} is left out: name it like {NAME_FORM}")
    days = versions_by_day(named)
    if len({name.producer for name in days}) > 1:
        days = {name: paths for name, paths in days.items() if name.producer != DERIVED}
        unlisted.append("derived files are left out, as they repeat CAS's passes: serve them apart")
    return Listing(
        Files([path for paths in days.values() for path in paths], sites, log_warning, None),
        {name: list(map(Signature.at, paths)) for name, paths in days.items()},
        unlisted,
    )
