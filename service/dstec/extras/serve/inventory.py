"""What the source has and lacks, kept current, so that it can be told before any row is sent.

Files, a dataset or the stream are listed again and again, which reads no row. Each day is read
once to check it, and again only when it has changed.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple, cast

import structlog
from msgspec.structs import replace

from dstec.base.wording import counted, duration, printable
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config import Settings
from dstec.daemon.sources.folder import Signature
from dstec.errors import BrokerError, DstecError, FileRefusedError
from dstec.extras.tables.columns import Kind, TableKind
from dstec.extras.tables.dataset.store import Dataset, StorageError, is_dataset
from dstec.extras.tables.days import (
    EXPIRED,
    Day,
    DayRows,
    MissingReason,
    TableSource,
    describe_missing,
)
from dstec.extras.tables.file_days import Files
from dstec.extras.tables.files import dstec_files, matches_of, versions_by_day
from dstec.extras.tables.query import Query
from dstec.extras.tables.scan import is_broker
from dstec.extras.tables.stream_days import Stream
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import DERIVED, NAME_FORM, FileName, best_products, parse_name
from dstec.stream.bus.access import prepare_to_read
from dstec.stream.bus.connection import Bus
from dstec.stream.state.stored_file import horizon_of
from dstec.stream.state.tables import Statuses

log = structlog.get_logger()

REFUSED = MissingReason("the file is refused or cannot be read", "the server's log has the cause")

_PAUSE_S, _LONGEST_PAUSE_S = 1, 30  # Between two listings.
_LISTING_SHARE = 0.05  # Of its time that the server spends listing a large source.
_CHECKING_S = 0.5  # How long days that nobody has asked for are checked, after each listing.
_ARC_FILES_KEPT = 200  # Three weeks of nine satellites.
_STALE_S = 300
_HUNG_S = 900


def log_warning(text: str) -> None:
    """Log what reading a file has to say."""
    log.warning("file_warning", cause=text)


class SourceContents(NamedTuple):
    """A source as it is now."""

    source: TableSource
    signatures: dict[FileName, object]  # Each differs whenever its day may have changed.
    unlisted: Sequence[str] = ()  # A sentence for the files that are left out.
    in_bucket: bool = False  # Each request to it is paid for.


def lister_of(locations: Sequence[str], settings: Settings) -> "Lister":
    """What lists the days of these locations.

    Raises DstecError for a source that cannot be meant. Unlike a command that ends, it never starts
    a broker, which would keep the daemon from its data folder.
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

    async def list(self) -> SourceContents:
        places = [each for location in self.locations for each in matches_of(location)]
        if len(places) > 1 or not is_dataset(places[0]):
            return _list_files(places, self.sites)
        dataset = Dataset(places[0])
        if not (signatures := dataset.signatures()):
            raise DstecError(f"{dataset.label}: there is no dataset there")
        return SourceContents(dataset, dict(signatures), in_bucket=not dataset.local)

    async def close(self) -> None:
        pass


def _list_files(places: Sequence[str], sites: SiteTable) -> SourceContents:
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
    return SourceContents(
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
        self._listing: SourceContents | None = None
        self._stored: dict[FileName, object] = {}

    async def list(self) -> SourceContents:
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
            self._listing, self._stored = SourceContents(stream, signatures), stored
        return self._listing

    async def close(self) -> None:
        await self._bus.close()


Lister = _StorageLister | _StreamLister  # Its `list` raises DstecError.


class DayCheck(NamedTuple):
    """What reading a day has shown."""

    signature: object
    span: tuple[float, float] | None  # Of its records, in Unix seconds. None if it has none.
    missing: MissingReason | None
    simulated: bool = False


class _KeptArcs(NamedTuple):
    """As much of a Day as activity reads."""

    signature: object
    arcs: DayRows
    doubt: MissingReason | None
    simulated: bool

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        return self.arcs


class Inventory:
    """The newest listing of the source, and the checks of its days.

    Its coroutines run on the loop that reads. Any thread may call the other methods, which never
    wait: they only look up single keys, and go through collections that are replaced whole.
    """

    def __init__(self) -> None:
        self.listing: SourceContents | None = None
        self.listed_at = time.time()
        self._checks: dict[FileName, DayCheck] = {}
        self._kept_arcs: dict[FileName, _KeptArcs] = {}  # The last used is last.
        self._failure: str | None = "the source has not been listed yet"
        self._answered_at = time.monotonic()

    def why_dead(self) -> str | None:
        hung = time.monotonic() - self._answered_at > _HUNG_S
        return f"the source has not answered for {duration(_HUNG_S)}" if hung else None

    def why_not_ready(self) -> str | None:
        stale = time.monotonic() - self._answered_at > _STALE_S
        return f"the source has not answered for {duration(_STALE_S)}" if stale else self._failure

    @property
    def names(self) -> list[FileName]:
        return sorted(self.listing.signatures) if self.listing else []

    def warnings(self) -> list[str]:
        """A sentence for each kind of data that the source is known to lack."""
        return self.describe(self.reasons(self.names)) if self.names else ["there is no data yet"]

    def current(self) -> SourceContents:
        """The listing to answer from. Raises DstecError if it may be out of date."""
        if (problem := self.why_not_ready()) or not self.listing:
            raise DstecError(problem)
        return self.listing

    async def follow(self, lister: Lister, on_first_listing: Callable[[], None]) -> None:
        """Keep the inventory current for ever. The first listing counts even if it fails."""
        listing_s = await self._list(lister)
        on_first_listing()
        while True:
            pause_s = 0 if self._failure else min(listing_s / _LISTING_SHARE, _LONGEST_PAUSE_S)
            if self.listing and self.listing.in_bucket:
                pause_s = _LONGEST_PAUSE_S
            for _ in range(1 + int(pause_s / _PAUSE_S)):
                await self._check_some()
                await asyncio.sleep(_PAUSE_S)
            listing_s = await self._list(lister)

    async def _list(self, lister: Lister) -> float:
        """List the source, and check the days at its ends. Gives how long the listing took."""
        began = time.monotonic()
        try:
            listing = await lister.list()
            listing_s = time.monotonic() - began
            await self._check_ends(listing)
        except DstecError as error:
            self._note_failure(str(error))
            return time.monotonic() - began
        self._checks = {k: v for k, v in self._checks.items() if k in listing.signatures}
        self.listing, self.listed_at = listing, time.time()
        self._note_failure(None)
        return listing_s

    def _note_failure(self, cause: str | None) -> None:
        if cause and cause != self._failure:
            log.error("source_unavailable", cause=cause)
        elif self._failure and not cause:
            log.info("source_listed", files=len(self.names))
        self._failure, self._answered_at = cause, time.monotonic()

    async def _check_ends(self, listing: SourceContents) -> None:
        """Check the days that may hold the first or the last record of each feed."""
        feeds = defaultdict[tuple[str, str], list[FileName]](list)
        for name in sorted(listing.signatures):
            feeds[name.product, name.satellite].append(name)
        for names in feeds.values():
            # A file may have rows from just outside its day, so the day beside it counts too.
            for name in {*names[:2], *names[-2:]}:
                await self.check(listing, name)

    async def _check_some(self) -> None:
        """Check a few more days, newest first. A bucket is read only as requests need it."""
        listing, until = self.listing, time.monotonic() + _CHECKING_S
        if self._failure or not listing or listing.in_bucket:
            return
        try:
            for name in reversed(self.unchecked(listing.signatures)):
                await self.check(listing, name)
                if time.monotonic() > until:
                    return
        except DstecError as error:
            self._note_failure(str(error))

    async def check(self, listing: SourceContents, name: FileName, retry: bool = False) -> None:
        """Read a day, unless that has been done since it changed. `retry` is for a refused one."""
        signature, known = listing.signatures[name], self._checks.get(name)
        if known and known.signature == signature and not (retry and known.missing == REFUSED):
            return
        await asyncio.sleep(0)  # Reading a file does not wait, so give other requests a turn.
        try:
            day = await listing.source.day(name)
            table, missing = await day.rows("record", Query())
            times = table.numbers["time_utc"] / 1e6
            span = (float(times.min()), float(times.max())) if table.rows else None
            check = DayCheck(signature, span, missing or day.doubt, day.simulated)
        except (FileRefusedError, StorageError) as error:
            check = DayCheck(signature, None, REFUSED)
            if check != known:
                log.warning("day_unreadable", file=name.spelt(), cause=str(error))
        self._checks[name], self._answered_at = check, time.monotonic()

    async def day_of_arcs(self, listing: SourceContents, name: FileName) -> Day:
        """A day for activity, which needs the same arcs in one request after another."""
        if isinstance(listing.source, Stream):  # It stores what activity needs.
            return await listing.source.day(name)
        signature, kept = listing.signatures[name], self._kept_arcs.pop(name, None)
        if not kept or kept.signature != signature:
            day = await listing.source.day(name)
            kept = _KeptArcs(signature, await day.rows("arc", Query()), day.doubt, day.simulated)
        self._kept_arcs[name] = kept
        if len(self._kept_arcs) > _ARC_FILES_KEPT:
            del self._kept_arcs[next(iter(self._kept_arcs))]
        return cast(Day, kept)

    def note_missing(self, name: FileName, missing: MissingReason) -> None:
        """Keep what a request has found, which the day's check had not."""
        if known := self._checks.get(name):
            self._checks[name] = known._replace(missing=missing)

    def unchecked(self, names: Iterable[FileName]) -> list[FileName]:
        """Those of some days that have not been read since they changed, in order."""
        signatures = self.listing.signatures if self.listing else {}
        return sorted(
            name
            for name in names
            if not (known := self._checks.get(name)) or known.signature != signatures.get(name)
        )

    def used(self, names: Sequence[FileName], query: Query) -> list[FileName]:
        """The days that a query reads. NRT stands in for a FIN day that has no record."""
        admitted = set(filter(query.admits_file, names))
        if not query.best:
            return sorted(admitted)
        best = best_products(admitted)
        empty = [name for name in best if (known := self._checks.get(name)) and not known.span]
        return sorted({*best, *(replace(name, product="NRT") for name in empty)} & admitted)

    def reasons(
        self, names: Iterable[FileName], kind: TableKind = "record"
    ) -> dict[FileName, MissingReason]:
        """Why some of these days are not all there, as far as they have been checked."""
        harmless = EXPIRED if kind == "activity" else None  # Its levels outlive the records.
        found = {name: known.missing for name in names if (known := self._checks.get(name))}
        return {name: reason for name, reason in found.items() if reason and reason != harmless}

    def describe(self, reasons: dict[FileName, MissingReason]) -> list[str]:
        """Sentences for those reasons, and for the files that belong to no day."""
        return [*describe_missing(reasons), *(self.listing.unlisted if self.listing else ())]

    def simulated(self, names: Iterable[FileName]) -> bool:
        return any((known := self._checks.get(name)) and known.simulated for name in names)

    def spans(self, names: Iterable[FileName]) -> list[tuple[float, float]]:
        """The times of each day's first and last record. Where none is known, its own ends."""
        known = ((name, self._checks.get(name)) for name in names)
        return [(it and it.span) or (name.start_unix_s, name.end_unix_s - 1) for name, it in known]


def absent_days(names: Sequence[FileName], first_s: float, last_s: float) -> list[str]:
    """Sentences for the past days of a time range that have no file.

    A satellite is missed only between its own first and last day.
    """
    # A file's day is of GPS time, and so begins some seconds before that of UTC.
    ends = (first_s + 60, max(last_s - 1, first_s + 60))
    first, last = (utc(min(max(each, 0), time.time() + 86_400)).date() for each in ends)
    last = min(last, utc(time.time()).date())
    days = [first + timedelta(each) for each in range((last - first).days + 1)]
    held = defaultdict[str, set[date]](set)
    for name in names:
        held[name.satellite].add(name.day)
    any_held = set[date]().union(*held.values())
    absent = {"": [day for day in days if day not in any_held]}
    for satellite, own in sorted(held.items()):
        low, high = max(first, min(own)), min(last, max(own))
        absent[f" of {satellite}"] = sorted(day for day in any_held - own if low <= day <= high)
    return [
        f"there is no file{whose} for {counted(len(each), 'day')}, from {each[0]} to {each[-1]}"
        for whose, each in absent.items()
        if each
    ]
