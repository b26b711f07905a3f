"""What the source has and lacks, kept current, so that an answer can say so before its rows.

The source is listed again and again. Each day is read once to check it, and again when it changes.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import structlog
from msgspec.structs import replace

from dstec.base.wording import duration, printable
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config import Settings
from dstec.daemon.sources.folder import Signature
from dstec.errors import BrokerError, DstecError, FileRefusedError
from dstec.extras.activity.meter import readings
from dstec.extras.tables.activity import arcs_in_table
from dstec.extras.tables.column_table import KINDS, TIME_COLUMN, Kind, TableKind
from dstec.extras.tables.dataset.store import Dataset, StorageError, is_dataset
from dstec.extras.tables.days import (
    EXPIRED,
    Day,
    DayRows,
    MissingReason,
    Query,
    TableSource,
    describe_missing,
    hours_in,
    stands_in,
)
from dstec.extras.tables.files import Files, dstec_files, matches_of, versions_by_day
from dstec.extras.tables.scan import arcs_for_activity, is_broker
from dstec.extras.tables.stream_days import Stream
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import DERIVED, NAME_FORM, FileName, best_products, parse_name
from dstec.stream.bus.access import prepare_to_read
from dstec.stream.bus.connection import Bus
from dstec.stream.state.stored_file import horizon_of
from dstec.stream.state.tables import Statuses

log = structlog.get_logger()
Span = tuple[float, float]  # The first and the last time, in Unix seconds.

REFUSED = MissingReason("the file is refused or cannot be read", "the server's log has the cause")

_PAUSE_S, _LONGEST_PAUSE_S = 1, 30  # Between two listings.
_LISTING_SHARE = 0.05  # Of its time that the server spends listing a large source.
_ARC_FILES_KEPT = 400  # Three weeks of both products of nine satellites.
_STALE_S = 300
_HUNG_S = 900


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


class DayCheck(NamedTuple):
    """What reading a day has shown."""

    signature: object
    spans: dict[TableKind, Span]  # Of each table that has rows.
    missing: dict[Kind, MissingReason]
    hours: int = 0  # That have a record.
    simulated: bool = False


class _CachedDay(NamedTuple):
    """As much of a Day as a scan reads, with its arcs in memory."""

    signature: object
    arcs: DayRows
    doubt: MissingReason | None
    simulated: bool
    reopen: Callable[[], Awaitable[Day]]

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        return self.arcs if kind == "arc" else await (await self.reopen()).rows(kind, query)


class Inventory:
    """The newest listing of the source, and the checks of its days.

    Its coroutines run on the loop that reads. Any thread may call the other methods, which never
    wait: they only look up single keys, and go through collections that are replaced whole.
    """

    def __init__(self) -> None:
        self.listing: Listing | None = None
        self.listed_at = time.time()
        self._checks: dict[FileName, DayCheck] = {}
        self._cached: dict[FileName, _CachedDay] = {}  # The last used is last.
        self._failure: str | None = "the source has not been listed yet"
        self._answered_at = time.monotonic()

    def why_dead(self) -> str | None:
        return self._silent_for(_HUNG_S)

    def why_not_ready(self) -> str | None:
        return self._silent_for(_STALE_S) or self._failure

    def _silent_for(self, seconds: float) -> str | None:
        silent = time.monotonic() - self._answered_at > seconds
        return f"the source has not answered for {duration(seconds)}" if silent else None

    @property
    def names(self) -> list[FileName]:
        return sorted(self.listing.signatures) if self.listing else []

    def warnings(self) -> list[str]:
        """A sentence for each kind of data that the source is known to lack."""
        return self.describe(self.reasons(self.names)) if self.names else ["there is no data yet"]

    def current(self) -> Listing:
        """The listing to answer from. Raises DstecError if it may be out of date."""
        if (problem := self.why_not_ready()) or not self.listing:
            raise DstecError(problem)
        return self.listing

    async def follow(self, lister: Lister, on_listed: Callable[[], object]) -> None:
        """Keep the inventory current for ever. `on_listed` is called even if a listing fails."""
        while True:
            began, pause_s = time.monotonic(), float(_PAUSE_S)
            try:
                listing = await lister.listing()
                pause_s = max(pause_s, (time.monotonic() - began) / _LISTING_SHARE)
                pause_s = _LONGEST_PAUSE_S if listing.in_bucket else min(pause_s, _LONGEST_PAUSE_S)
                await self._adopt(listing)
                on_listed()
                # The other days are checked for a third of the time, newest first.
                until = time.monotonic() + pause_s / 2
                for name in [] if listing.in_bucket else self.unchecked(self.names)[::-1]:
                    if time.monotonic() < until:
                        await self.check(listing, name)
            except DstecError as error:
                if str(error) != self._failure:
                    log.error("source_unavailable", cause=str(error))
                self._failure, self._answered_at = str(error), time.monotonic()
                on_listed()
            await asyncio.sleep(pause_s)

    async def _adopt(self, listing: Listing) -> None:
        """Answer from a new listing, once the days at both ends of each feed are checked."""
        feeds = defaultdict[tuple[str, str], list[FileName]](list)
        for name in sorted(listing.signatures):
            feeds[name.product, name.satellite].append(name)
        # A file may have rows from just outside its day, so the day beside it counts too.
        for name in {each for names in feeds.values() for each in names[:2] + names[-2:]}:
            await self.check(listing, name)
        if self._failure:
            log.info("source_listed", files=len(listing.signatures))
        self.listing, self.listed_at = listing, time.time()
        self._failure, self._answered_at = None, time.monotonic()

    async def check(self, listing: Listing, name: FileName, retry: bool = False) -> None:
        """Read a day, unless that has been done since it changed. `retry` is for a refused one."""
        check, known = DayCheck(listing.signatures[name], {}, {}), self._checks.get(name)
        again = retry and known and REFUSED in known.missing.values()
        if known and known.signature == check.signature and not again:
            return
        await asyncio.sleep(0)  # Reading a file does not wait, so give other requests a turn.
        day = None
        for kind in KINDS:
            try:
                day = day or await listing.source.day(name)
                rows = await (arcs_for_activity(day) if kind == "arc" else day.rows(kind, Query()))
                hours = hours_in(rows.table, kind) if kind == "record" else check.hours
                check = check._replace(simulated=day.simulated, hours=hours)
            except (FileRefusedError, StorageError) as error:
                if not again and REFUSED not in check.missing.values():
                    log.warning("day_unreadable", file=name.spelt(), cause=str(error))
                check.missing[kind] = REFUSED
                continue
            if reason := rows.missing or day.doubt:
                check.missing[kind] = reason
            times: dict[TableKind, list[float]] = {
                kind: (rows.table.numbers[TIME_COLUMN[kind]] / 1e6).tolist()
            }
            if kind == "arc":
                arcs = sorted(arcs_in_table(name, rows.table, whole=True).arcs)
                times["activity"] = [each.time_utc.timestamp() for each in readings(arcs)]
            check.spans.update({key: (it[0], it[-1]) for key, it in times.items() if it})
        self._checks[name], self._answered_at = check, time.monotonic()

    async def day_of_arcs(self, listing: Listing, name: FileName) -> Day:
        """Open a day through the cache. Each request for arcs or activity reads 14 days of them."""
        if isinstance(listing.source, Stream):  # It stores a summary of each day's arcs.
            return await listing.source.day(name)
        signature, cached = listing.signatures[name], self._cached.pop(name, None)
        if not cached or cached.signature != signature:
            day = await listing.source.day(name)
            arcs = await arcs_for_activity(day)
            cached = _CachedDay(
                signature, arcs, day.doubt, day.simulated, partial(self._reopen, name)
            )
        self._cached[name] = cached
        if len(self._cached) > _ARC_FILES_KEPT:
            del self._cached[next(iter(self._cached))]
        return cast(Day, cached)

    async def _reopen(self, name: FileName) -> Day:
        return await self.current().source.day(name)

    def note_missing(self, name: FileName, kind: Kind, missing: MissingReason) -> None:
        """Keep what a request has found, which the day's check had not."""
        if known := self._checks.get(name):
            self._checks[name] = known._replace(missing=known.missing | {kind: missing})

    def _checked(self, names: Iterable[FileName]) -> dict[FileName, DayCheck]:
        return {name: check for name in names if (check := self._checks.get(name))}

    def unchecked(self, names: Sequence[FileName]) -> list[FileName]:
        """Those of some days that have not been read since they changed."""
        listed, checks = self.listing.signatures if self.listing else {}, self._checked(names)
        return [it for it in names if it not in checks or checks[it].signature != listed.get(it)]

    def used(self, names: Sequence[FileName], query: Query) -> list[FileName]:
        """The days that a query reads. NRT may stand in for a FIN day that is short."""
        admitted = set(filter(query.admits_file, names))
        if not query.best:
            return sorted(admitted)
        best = best_products(admitted)
        short = [name for name, it in self._checked(best).items() if stands_in(24, it.hours)]
        return sorted({*best, *(replace(name, product="NRT") for name in short)} & admitted)

    def reasons(
        self, names: Iterable[FileName], kinds: Sequence[TableKind] = KINDS
    ) -> dict[FileName, MissingReason]:
        """Why some tables of these days are not all there, as far as they have been checked."""
        return {
            name: reason
            for name, check in self._checked(names).items()
            for kind in kinds
            if (reason := check.missing.get(stored_kind(kind)))
            and (kind, reason) != ("activity", EXPIRED)  # Its levels outlive the arcs.
        }

    def describe(self, reasons: dict[FileName, MissingReason]) -> list[str]:
        """Sentences for those reasons, and for the files that belong to no day."""
        return [*describe_missing(reasons), *(self.listing.unlisted if self.listing else ())]

    def simulated(self, names: Iterable[FileName]) -> bool:
        return any(check.simulated for check in self._checked(names).values())

    def spans(self, names: Iterable[FileName], kind: TableKind) -> dict[FileName, Span]:
        """The times of the first and last row of each of these days that is known to have any."""
        return {
            name: it.spans[kind] for name, it in self._checked(names).items() if kind in it.spans
        }

    def extent(self, names: Sequence[FileName]) -> Span:
        """The times of some days' first and last record. A day with none known counts whole."""
        known = self.spans(names, "record")
        spans = [known.get(it) or (it.start_unix_s, it.end_unix_s - 1) for it in names]
        return min(spans)[0], max(last for _, last in spans)


def stored_kind(kind: TableKind) -> Kind:
    """The table of a day that a kind of row comes from."""
    return "record" if kind == "record" else "arc"
