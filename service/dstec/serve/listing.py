"""Listing the days of files, a dataset or the stream, again and again, with no row read."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import structlog

from dstec.bus.access import prepare_to_read
from dstec.bus.connection import Bus
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config import Settings
from dstec.errors import BrokerError, DstecError
from dstec.ionosphere.sites import SiteTable
from dstec.parsing.names import DERIVED, NAME_FORM, FileName, parse_name
from dstec.sources.folder import Signature
from dstec.state.stored_file import horizon_of
from dstec.state.tables import Statuses
from dstec.tables.dataset.store import Dataset, is_dataset
from dstec.tables.days import TableSource
from dstec.tables.inputs.file_days import Files
from dstec.tables.inputs.files import dstec_files, matches_of, versions_by_day
from dstec.tables.inputs.stream_days import Stream
from dstec.tables.scan import is_broker
from dstec.wording import printable

log = structlog.get_logger()


def log_warning(text: str) -> None:
    """Log what reading a file has to say."""
    log.warning("file_warning", cause=text)


class Listing(NamedTuple):
    """A source as it is now."""

    source: TableSource
    signatures: dict[FileName, object]  # Each differs whenever its day may have changed.
    unlisted: Sequence[str] = ()  # A sentence for the files that are left out.
    in_bucket: bool = False  # Each request to it is paid for.


class Lister(Protocol):
    """Lists one source."""

    async def list(self) -> Listing:
        """Raises DstecError."""

    async def close(self) -> None: ...


def lister_of(locations: Sequence[str], settings: Settings) -> Lister:
    """Raises DstecError for a source that cannot be meant.

    Unlike a command that ends, it never starts a broker, which would keep the daemon from its
    data folder.
    """
    sites = site_table(settings)
    if len(locations) > 1 and any(is_broker(each) or is_dataset(each) for each in locations):
        raise DstecError("a dataset or a broker is served alone: give no other source")
    if not locations or is_broker(locations[0]):
        return _StreamLister(Bus(running_broker(settings)), sites)
    for path in (each for location in locations for each in matches_of(location)):
        if not (is_dataset(path) or Path(path).exists()):
            raise DstecError(f"{printable(path)}: there is no such file or folder")
    return _StorageLister(locations, sites)


class _StorageLister(NamedTuple):
    """Lists a dataset or files. A folder that is empty at first may become either."""

    locations: Sequence[str]
    sites: SiteTable

    async def list(self) -> Listing:
        places = [each for location in self.locations for each in matches_of(location)]
        if len(places) > 1 or not is_dataset(places[0]):
            return _list_files(places, self.sites)
        dataset = Dataset(places[0])
        if not (signatures := dataset.signatures()):
            raise DstecError(f"{dataset.label}: there is no dataset there")
        return Listing(dataset, dict(signatures), in_bucket=not dataset.local)

    async def close(self) -> None:
        pass


def _list_files(places: Sequence[str], sites: SiteTable) -> Listing:
    """List files and folders. One misnamed file is told of, and does not stop the others."""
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


class _StreamLister:
    """Lists the stream. While nothing changes, that takes only a few small requests."""

    def __init__(self, bus: Bus, sites: SiteTable) -> None:
        self._bus = bus
        self._sites = sites
        self._history: object = None
        self._statuses = Statuses(bus)
        self._listing: Listing | None = None
        self._stored: dict[FileName, object] = {}

    async def list(self) -> Listing:
        bus = self._bus
        if self._listing and not bus.connected:  # Say so before waiting for it.
            self._listing = None
            raise BrokerError(f"not connected to NATS at {bus.label}")
        info = await prepare_to_read(bus)
        # A broker that has been away may have lost data, or have another stream.
        history = (bus.client, bus.client.stats["reconnects"], info.identity)
        if history != self._history:
            self._history, self._statuses, self._listing = history, Statuses(bus), None
        await self._statuses.catch_up()
        horizon = await horizon_of(bus)
        stored: dict[FileName, object] = {
            status.name: (history, sequence, horizon.has_reached(status, sequence))
            for sequence, status in self._statuses.rows.values()
        }
        if not self._listing or stored != self._stored:
            stream = Stream(bus, self._sites, info.simulated)
            signatures = {name: stored.get(name) for name in await stream.names()}
            self._listing, self._stored = Listing(stream, signatures), stored
        return self._listing

    async def close(self) -> None:
        await self._bus.close()
