"""An archive on a web server or in a bucket, as a source of the daemon and as a `Remote`."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from datetime import date, timedelta
from functools import partial
from typing import Literal

import structlog
from yarl import URL

from dstec.base.wording import excerpt, printable, without_secrets
from dstec.config import DAY, RemoteSettings
from dstec.daemon.sources.archive.protocols import Download, Holdings, ListedFile, Remote
from dstec.daemon.sources.archive.reconciler import Reconciler
from dstec.daemon.sources.archive.schedule import Rates, day_at, days_between
from dstec.daemon.sources.http import (
    FetchError,
    Reply,
    Tree,
    UnreadableListingError,
    label_of,
    open_http,
)
from dstec.daemon.sources.listing import MAX_LISTING_BYTES, Listing
from dstec.daemon.sources.source import SourceTracker, Take, looks_like_data
from dstec.formats.parsing.names import (
    NAME_FORM,
    PREFIXES,
    FileName,
    day_folder,
    is_temporary,
    parse_name,
)
from dstec.formats.parsing.unpack import GZIP_MAGIC, TOO_LARGE
from dstec.stream.state.archives import Seen
from dstec.stream.state.runners import SourceKind

log = structlog.get_logger()

_CLOCK_WAIT_S = 10
_MAX_FILES = 2000
_ALL_FORBIDDEN = (
    "the server forbids every name that was tried (HTTP 403); "
    "check the address, the password and remote.satellites"
)
_DATE = re.compile(rb"\d{4}\W\d\d\W\d\d")
_YEARS = 2  # How many year indexes are read.
_BLIND_DAYS = 800  # How far back an archive with no index is probed.
_STRIDE = 1.5


class ArchiveSource:
    """Follows the dSTEC files of an archive. A subclass may follow files of another kind."""

    kind = SourceKind.ARCHIVE

    def __init__(
        self,
        url: str,
        settings: RemoteSettings,
        take: Take,
        holdings: Holdings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._url = url
        self._settings = settings
        self._take = take
        self._holdings = holdings
        self._clock = clock
        self._rates = Rates.of(settings)
        self._reconciler: Reconciler | None = None
        self.health = SourceTracker.start(self.kind, label_of(url), clock())

    @property
    def busy(self) -> bool:
        return not self._reconciler or self._reconciler.busy

    async def run(self) -> None:
        async with self.open(check_clock=True) as reconciler:
            await reconciler.run()

    async def run_once(self) -> None:
        async with self.open(check_clock=True) as reconciler:
            await reconciler.run_once()

    @contextlib.asynccontextmanager
    async def open(self, check_clock: bool = False) -> AsyncIterator[Reconciler]:
        """A new reconciler, whose connections last as long as the context."""
        async with open_http(URL(self._url), self._settings) as http:
            tree = Tree(self._url, http)
            if check_clock and self._rates.history and self._settings.listings:
                await self._wait_for_clock(tree)
            remote = self._remote_of(tree)
            self._reconciler = Reconciler(
                remote, self._holdings, self._take, self._rates, self.health, self._clock
            )
            yield self._reconciler

    async def _wait_for_clock(self, tree: Tree) -> None:
        """On a first run, wait a moment for a clock that is far behind the server's to be set.

        That run takes its first day from the clock. The wait ends, as the server may be wrong.
        """
        if (await self._holdings.progress()).first:
            return
        with contextlib.suppress(TimeoutError, FetchError):
            async with asyncio.timeout(_CLOCK_WAIT_S):
                while True:
                    await tree.http.get(tree.day_url(day_at(self._clock())), MAX_LISTING_BYTES)
                    if (tree.http.skew_s or 0) < DAY:
                        return
                    await asyncio.sleep(1)

    def _remote_of(self, tree: Tree) -> Remote:
        return WebArchive(tree, self._settings, self.health)


class WebFolders(Remote):
    """The files in URL/YYYY/DDD/ of any kind. `name_of` gives None for one that is not wanted."""

    def __init__(self, tree: Tree, name_of: Callable[[str, date], FileName | None]) -> None:
        self._tree = tree
        self._name_of = name_of
        self._root = _place_of(tree.root / "").removesuffix("/") + "/"

    def folder(self, day: date) -> str:
        return f"{self._root}{day_folder(day)}/"

    async def list_day(self, day: date) -> list[ListedFile]:
        return self._entries(await self._tree.listing(self._tree.day_url(day)), day)

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        reply = await self._download(entry, seen)
        if reply.status != 200:
            return "unchanged" if reply.status == 304 else "absent"
        refusal = TOO_LARGE if reply.too_large else None
        return Download(reply.body, reply.modified, reply.validators, refusal)

    def _entries(self, listing: Listing | None, day: date) -> list[ListedFile]:
        files = listing.files.items() if listing else ()
        named = ((self._name_of(file, day), url) for file, url in files if not is_temporary(file))
        return [_entry(name, url) for name, url in named if name][:_MAX_FILES]

    async def _download(self, entry: ListedFile, seen: Seen | None) -> Reply:
        url = URL(entry.link, encoded=True)
        return await self._tree.download(url, seen.validators if seen else {})


class WebArchive(WebFolders):
    """An archive of dSTEC files. Where a day cannot be listed, the files are asked for by name."""

    def __init__(self, tree: Tree, settings: RemoteSettings, health: SourceTracker) -> None:
        super().__init__(tree, lambda file, day: _wanted_name(file, settings))
        self._settings = settings
        self._health = health
        self._guessing = False
        self._producer: str | None = None  # Once a name has worked, no other producer's is tried.
        self._names_work = False
        self._doubts: dict[date, str] = {}

    def doubt(self) -> str | None:
        """Doubt an absent name unless another works, since a bucket answers 403 for any."""
        return None if self._names_work else min(self._doubts.values(), default=None)

    async def list_day(self, day: date) -> list[ListedFile]:
        """List a day's files, and tell the tracker of them and of the names that are ignored."""
        listing = await self._listing(day)
        if isinstance(listing, list):
            return listing
        found, unrecognised = product_files(listing), unrecognised_in(listing)
        folder, places = self.folder(day), {_place_of(url) for _, url in found}
        if self._health.ignore(folder, unrecognised) and found:
            files = self._health.ignored
            log.warning("files_ignored", count=len(unrecognised), files=files, expected=NAME_FORM)
        _refuse_unknown_names(listing)
        if all(place.startswith(folder) for place in places):
            self._health.found_in(folder, places)
        return self._entries(listing, day)

    async def find_newest(self, product: str, last: date) -> date | None:
        requests_a_day = len(self._settings.satellites) if self._guessing else 1
        days, holds = await candidate_days(self._tree, last), partial(self._holds, product)
        return await newest_of(days, holds, self._settings.catch_up_days // requests_a_day)

    async def _holds(self, product: str, day: date) -> bool:
        """Whether a day has a wanted file of this product. Raises FetchError."""
        entries = await self._listing(day)
        if isinstance(entries, Listing):
            # Old days may have had other names. That matters only if no day is understood.
            if not self._health.newest_day:
                _refuse_unknown_names(entries)
            entries = self._entries(entries, day)
        for entry in entries:
            is_sought = (entry.name.product, entry.name.day) == (product, day)
            if is_sought and (not entry.guessed or await self.fetch(entry, None) != "absent"):
                return True
        return False

    async def _listing(self, day: date) -> Listing | list[ListedFile]:
        """A day's listing, or the names to try if it has none. Raises FetchError."""
        if not self._settings.listings:
            return self._by_name(day, "remote.listings is off")
        try:
            listing = await self._tree.listing(self._tree.day_url(day))
        except UnreadableListingError as error:
            guesses = self._by_name(day, str(error))
            self._doubts[day] = f"{error}, and no file of remote.satellites was found by name"
            return guesses
        except FetchError as error:
            if error.status != 403:
                raise
            return self._by_name(day, "the server forbids listings (HTTP 403)")
        self._doubts.pop(day, None)
        return listing or Listing("absent")

    def _by_name(self, day: date, why: str) -> list[ListedFile]:
        settings, folder = self._settings, self._tree.day_url(day)
        if not settings.satellites:
            raise FetchError(f"{why}; with remote.satellites set, files are fetched by name")
        self._guessing = True
        names = [
            (FileName(day, product, satellite, producer), generation)
            for producer, generation in PREFIXES
            if self._producer in (None, producer)
            for product in settings.products
            for satellite in settings.satellites
        ]
        return [_entry(name, folder / name.spelt(number), guessed=True) for name, number in names]

    async def _download(self, entry: ListedFile, seen: Seen | None) -> Reply:
        """Take a 403 for a guessed name as its absence, and note whether any name works."""
        try:
            reply = await super()._download(entry, seen)
        except FetchError as error:
            if not (entry.guessed and error.status == 403):
                raise
            self._doubts.setdefault(entry.name.day, _ALL_FORBIDDEN)
            reply = Reply(404, URL())
        if reply.status != 404:
            if entry.guessed:
                refuse_other_content(reply)
            self._names_work, self._producer = True, entry.name.producer
        elif seen:  # It was there before, so the others must show anew that names work.
            self._names_work = False
        return reply


def is_wanted(name: FileName, settings: RemoteSettings) -> bool:
    satellites = settings.satellites
    return name.product in settings.products and (not satellites or name.satellite in satellites)


def _wanted_name(file: str, settings: RemoteSettings) -> FileName | None:
    name = parse_name(file)
    return name if name and is_wanted(name, settings) else None


def product_files(listing: Listing) -> list[tuple[FileName, URL]]:
    """The dSTEC files in a listing, wanted or not."""
    named = (
        (parse_name(file), url) for file, url in listing.files.items() if not is_temporary(file)
    )
    return [(name, url) for name, url in named if name][:_MAX_FILES]


def unrecognised_in(listing: Listing) -> list[str]:
    """What seems to be data of a day, and is not read: other names, or folders such as H2C/."""
    folders = [each for each in listing.folders if re.fullmatch(r"[A-Z][A-Z0-9]{2}", each)]
    return [*filter(looks_like_data, listing.files), *(f"{each}/" for each in folders)]


def _refuse_unknown_names(listing: Listing) -> None:
    if (names := unrecognised_in(listing)) and not product_files(listing):
        raise FetchError(
            f"a day lists names such as {excerpt(names[0], 80)}, and only names like "
            f"{NAME_FORM} are understood; copy them to a drop folder under such names"
        )


def _entry(name: FileName, url: URL, guessed: bool = False) -> ListedFile:
    return ListedFile(name, printable(url.name), _place_of(url), str(url), guessed)


def _place_of(url: URL) -> str:
    return printable(without_secrets(str(URL(str(url)))))  # In one spelling, however it is linked.


def refuse_other_content(reply: Reply) -> None:
    """Raise FetchError if an answer is no dSTEC file.

    Some servers answer 200 to any name, with a blank page or a few words.
    """
    is_data = reply.body.startswith(GZIP_MAGIC) or _DATE.search(reply.body[:8192])
    if reply.status == 200 and not (is_data or reply.too_large):
        raise FetchError("the server answers a file's name with something that is no dSTEC file")


# Finding the newest day with few requests, whether or not the years can be listed


async def candidate_days(tree: Tree, last: date) -> list[date]:
    """The days that may have a folder, newest first: those in the year indexes, or else all."""
    years = [last.year - back for back in range(_YEARS)]
    if listed := await _numbered_folders(tree, tree.root / "", 4):
        years = sorted((each for each in listed if 1980 <= each <= last.year), reverse=True)
    indexes = {
        year: await _numbered_folders(tree, tree.root / f"{year}/", 3) for year in years[:_YEARS]
    }
    if not any(indexes.values()):
        end = min(last, date(max(indexes, default=last.year), 12, 31))
        return days_between(end - timedelta(_BLIND_DAYS), end)[::-1]
    return [
        day
        for year, numbers in indexes.items()
        for day in days_between(date(year, 1, 1), date(year, 12, 31))[::-1]
        if day <= last and (numbers is None or day.timetuple().tm_yday in numbers)
    ]


async def newest_of(
    days: Sequence[date], has_files: Callable[[date], Awaitable[bool]], one_by_one: int
) -> date | None:
    """The first of `days` that has files.

    Strides that grow find an unbroken run of days, and halving finds its end. Strides can step
    over a lone day, so if they find nothing, the first `one_by_one` days are each tried.
    """
    strides = _strides(len(days))
    for miss, hit in zip([-1, *strides], strides, strict=False):
        if await has_files(days[hit]):
            return days[await _edge(days, has_files, miss, hit)]
    for index, day in enumerate(days[:one_by_one]):
        if index not in strides and await has_files(day):
            return day
    return None


def _strides(count: int) -> list[int]:
    """Indexes below `count`, at growing distances."""
    indexes, index = [], 0
    while index < count - 1:
        indexes.append(index)
        index = max(index + 1, int(index * _STRIDE))
    return [*indexes, count - 1] if count else []


async def _edge(
    days: Sequence[date], has_files: Callable[[date], Awaitable[bool]], miss: int, hit: int
) -> int:
    """The first index after `miss` that has files, found by halving. `hit` has some."""
    while hit - miss > 1:
        middle = (hit + miss) // 2
        miss, hit = (miss, middle) if await has_files(days[middle]) else (middle, hit)
    return hit


async def _numbered_folders(tree: Tree, folder: URL, digits: int) -> set[int] | None:
    """The numbers of a folder's subfolders. None if it may be there, but cannot be listed."""
    try:
        listing = await tree.listing(folder)
    except FetchError:
        return None
    names = [*listing.folders, *listing.files] if listing else []
    return {int(name) for name in names if re.fullmatch(f"[0-9]{{{digits}}}", name)}
