"""An archive of the product: finding a day's files, and taking a file that has changed."""

import contextlib
import re
import time
from collections.abc import AsyncIterator, Callable
from datetime import date

import structlog
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.parsing.names import NAME_FORM, PREFIXES, FileName, is_temporary, parse_name
from dstec.parsing.unpack import GZIP_MAGIC, TOO_LARGE
from dstec.sources.http.client import FetchError, Reply, open_http
from dstec.sources.http.listing import Listing
from dstec.sources.http.tree import Seen, Tree, UnreadableListingError, label_of
from dstec.sources.source import Outcome, SourceTracker, Take, Version, digest_of, looks_like_data
from dstec.state.runners import SourceKind
from dstec.wording import excerpt, printable, without_secrets

log = structlog.get_logger()

Listed = list[tuple[FileName, URL]]

_MAX_FILES = 2000
_ALL_FORBIDDEN = (
    "the server forbids every name that was tried (HTTP 403); "
    "check the address, the password and remote.satellites"
)
_DATE = re.compile(rb"\d{4}\W\d\d\W\d\d")


def is_wanted(name: FileName, settings: RemoteSettings) -> bool:
    satellites = settings.satellites
    return name.product in settings.products and (not satellites or name.satellite in satellites)


def product_files(listing: Listing) -> Listed:
    named = (
        (parse_name(file), url) for file, url in listing.files.items() if not is_temporary(file)
    )
    return [(name, url) for name, url in named if name][:_MAX_FILES]


def strangers_in(listing: Listing) -> list[str]:
    """What seems to be data of a day, and is not read: other names, or folders such as H2C/."""
    folders = [each for each in listing.folders if re.fullmatch(r"[A-Z][A-Z0-9]{2}", each)]
    return [*filter(looks_like_data, listing.files), *(f"{each}/" for each in folders)]


class UnknownNamesError(FetchError):
    """A day seems to have data, but under no name that is understood."""


class Archive:
    def __init__(
        self,
        tree: Tree,
        settings: RemoteSettings,
        take: Take,
        clock: Callable[[], float],
        health: SourceTracker,
    ) -> None:
        self.label = health.label
        self.health = health
        self.tree = tree
        self._settings = settings
        self._take = take
        self._clock = clock
        self._offered: set[FileName] = set()
        self._recent: dict[date, tuple[float, set[str]]] = {}  # When listed, and its products.
        self._guessed: set[URL] = set()
        self._answering: set[str] = set()  # Files that were there when last asked for.
        self._names_work = False
        self._doubts: dict[date, str] = {}

    @property
    def guesses_a_day(self) -> int:
        """How many requests it takes to tell whether a day has a product."""
        return max(1, len(self._settings.satellites) * bool(self._guessed))

    def doubt(self) -> str | None:
        """A bucket says 403 for an absent name. That is believed only while other names work."""
        return None if self._names_work else min(self._doubts.values(), default=None)

    def day_url(self, day: date) -> URL:
        return self.tree.day_url(day)

    async def list_day(self, day: date) -> Listed:
        """The wanted files of a day. One that is not there yet has none. Raises FetchError."""
        return await self._list(day, followed=True)

    async def holds(self, day: date, product: str) -> bool:
        """Whether a day has a wanted file of this product. Raises FetchError."""
        listed_at, products = self._recent.get(day, (None, set()))
        if listed_at is not None and time.monotonic() - listed_at < self._settings.poll:
            return product in products
        for name, url in await self._list(day, followed=False):
            if (name.product, name.day) == (product, day) and (
                url not in self._guessed or (await self._download(name, url, {})).status == 200
            ):
                return True
        return False

    async def _list(self, day: date, followed: bool) -> Listed:
        if not self._settings.listings:
            return self._by_name(day, "remote.listings is off")
        try:
            listing = await self.tree.listing(self.day_url(day))
        except UnreadableListingError as error:
            guesses = self._by_name(day, str(error))
            self._doubts[day] = f"{error}, and no file of remote.satellites was found by name"
            return guesses
        except FetchError as error:
            if error.status != 403:
                raise
            return self._by_name(day, "the server forbids listings (HTTP 403)")
        self._doubts.pop(day, None)
        return self._wanted_in(listing or Listing("absent"), day, followed)

    def _wanted_in(self, listing: Listing, day: date, followed: bool) -> Listed:
        found, strangers = product_files(listing), strangers_in(listing)
        wanted = [(name, url) for name, url in found if is_wanted(name, self._settings)]
        folder = _place_of(self.day_url(day))
        if followed and self.health.ignore(folder, strangers) and found:
            files = self.health.ignored
            log.warning("files_ignored", count=len(strangers), files=files, expected=NAME_FORM)
        if strangers and not found:
            raise UnknownNamesError(
                f"a day lists names such as {excerpt(strangers[0], 80)}, and only names like "
                f"{NAME_FORM} are understood; copy them to a drop folder under such names"
            )
        if followed and all(_place_of(url).startswith(folder) for _, url in found):
            self.health.found_in(folder, {_place_of(url) for _, url in found})
        self._guessed.difference_update(url for _, url in found)
        names = [name for name, _ in wanted if name.day == day]
        for name in names if followed else ():
            self.health.saw(name)
        self._recent[day] = (time.monotonic(), {name.product for name in names})
        return wanted

    async def poll_file(self, name: FileName, url: URL, seen: Seen) -> Outcome | None:
        """Offer the file if it has changed. None if it is not there. Raises FetchError.

        A download can catch a file half written or half replaced. So what cannot be taken as
        whole is "pending", and is judged only when a second download gives the same bytes.
        """
        offered: Version | None = None
        validators = seen.validators

        async def fetch(conditions: dict[str, str]) -> int:
            nonlocal offered, validators
            detected = self._clock()
            reply = await self._download(name, url, conditions)
            if reply.status == 200:
                digest, validators = digest_of(reply.body), reply.validators
                offered = Version(
                    name=name,
                    file=printable(url.name),
                    source=self.label,
                    data=reply.body,
                    digest=digest,
                    modified=reply.modified,
                    detected=offered.detected if offered else detected,
                    settled=reply.too_large or digest == seen.digest,
                    place=_place_of(url),
                    refusal=TOO_LARGE if reply.too_large else None,
                )
            return reply.status

        async def refetch() -> Version | None:
            await fetch(validators)
            return offered

        status = await fetch(seen.validators)
        if offered is None:
            if status == 404 and seen.digest is None and url not in self._guessed:
                raise FetchError("a file is listed, but the server does not have it (HTTP 404)")
            seen.pending = False
            return "known" if status == 304 else None
        self._offered.add(name)
        self.health.files = len(self._offered)
        if url in self._guessed:
            self.health.saw(name)
        outcome: Outcome = "known"
        if seen.pending or offered.digest != seen.digest:
            outcome = await self._take(offered, refetch)
            seen.broken = outcome in ("pending", "unfinished", "refused") and not offered.refusal
        seen.digest, seen.pending = offered.digest, outcome == "pending"
        # A mirror gives the whole file its source's time, which is earlier than the half's.
        seen.validators = {} if seen.broken else validators
        return outcome

    async def _download(self, name: FileName, url: URL, conditions: dict[str, str]) -> Reply:
        guessed = url in self._guessed
        try:
            reply = await self.tree.download(url, conditions)
        except FetchError as error:
            if not (guessed and error.status == 403):
                raise
            self._doubts.setdefault(name.day, _ALL_FORBIDDEN)
            reply = Reply(404, url)
        if reply.status == 404:
            if url.path in self._answering:  # The others must show anew that names work.
                self._answering.discard(url.path)
                self._names_work = False
            return reply
        if guessed:
            refuse_other_content(reply)
        self._answering.add(url.path)
        self._names_work = True
        return reply

    def _by_name(self, day: date, why: str) -> Listed:
        settings = self._settings
        if not settings.satellites:
            raise FetchError(f"{why}; with remote.satellites set, files are fetched by name")
        names = [
            (FileName(day, product, satellite, producer), generation)
            for producer, generation in PREFIXES
            for product in settings.products
            for satellite in settings.satellites
        ]
        guesses = [(name, self.day_url(day) / name.spelt(generation)) for name, generation in names]
        self._guessed.update(url for _, url in guesses)
        return guesses


def _place_of(url: URL) -> str:
    return printable(without_secrets(str(URL(str(url)))))  # In one spelling, however it is linked.


def refuse_other_content(reply: Reply) -> None:
    """Some servers answer 200 to any name, with a blank page or a few words."""
    is_data = reply.body.startswith(GZIP_MAGIC) or _DATE.search(reply.body[:8192])
    if reply.status == 200 and not (is_data or reply.too_large):
        raise FetchError("the server answers a file's name with something that is no dSTEC file")


@contextlib.asynccontextmanager
async def open_archive(
    url: str,
    settings: RemoteSettings,
    take: Take,
    clock: Callable[[], float] = time.time,
    health: SourceTracker | None = None,
) -> AsyncIterator[Archive]:
    async with open_http(URL(url), settings) as http:
        yield Archive(
            Tree(url, http),
            settings,
            take,
            clock,
            health or SourceTracker.start(SourceKind.ARCHIVE, label_of(url), clock()),
        )
