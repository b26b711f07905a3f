"""An archive of the product: finding a day's files, and taking a file that has changed."""

import contextlib
import time
from collections.abc import AsyncIterator, Callable
from datetime import date

import structlog
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.product.names import FileName, is_temporary, parse_name
from dstec.product.unpack import TOO_LARGE
from dstec.sources.http import FetchError, open_http
from dstec.sources.listing import Listing
from dstec.sources.source import Health, Outcome, Take, Version, digest_of, looks_like_data
from dstec.sources.tree import Seen, Tree, UnreadableListingError, label_of
from dstec.wording import printable, without_secrets

log = structlog.get_logger()

GENERATIONS = (0, 1)  # Other CAS directories have gone from CAS0 to CAS1.

Listed = list[tuple[FileName, URL]]

_MAX_FILES = 2000


def is_wanted(name: FileName, settings: RemoteSettings) -> bool:
    satellites = settings.satellites
    return name.product in settings.products and (not satellites or name.satellite in satellites)


def product_files(listing: Listing) -> Listed:
    named = (
        (parse_name(file), url) for file, url in listing.files.items() if not is_temporary(file)
    )
    return [(name, url) for name, url in named if name][:_MAX_FILES]


class Archive:
    def __init__(
        self,
        tree: Tree,
        settings: RemoteSettings,
        take: Take,
        clock: Callable[[], float],
        health: Health,
    ) -> None:
        self.label = health.label
        self.health = health
        self.tree = tree
        self._settings = settings
        self._take = take
        self._clock = clock
        self._offered: set[FileName] = set()

    def day_url(self, day: date) -> URL:
        return self.tree.day_url(day)

    async def list_day(self, day: date) -> Listed:
        """The wanted files of a day. One that is not there yet has none. Raises FetchError."""
        if not self._settings.listings:
            return self._by_name(day, "remote.listings is off")
        try:
            listing = await self.tree.listing(self.day_url(day))
        except UnreadableListingError as error:
            return self._by_name(day, str(error))
        except FetchError as error:
            if error.status != 403:
                raise
            return self._by_name(day, "the server forbids listings (HTTP 403)")
        found = product_files(listing) if listing else []
        strangers = list(filter(looks_like_data, listing.files)) if listing else []
        self.health.ignore(str(self.day_url(day)), strangers)
        return [(name, url) for name, url in found if is_wanted(name, self._settings)]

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
            reply = await self.tree.download(url, conditions)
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
                    place=printable(without_secrets(str(url))),
                    refusal=TOO_LARGE if reply.too_large else None,
                )
            return reply.status

        async def refetch() -> Version | None:
            await fetch(validators)
            return offered

        status = await fetch(seen.validators)
        if offered is None:
            return "known" if status == 304 else None
        self._offered.add(name)
        self.health.files = len(self._offered)
        self.health.saw(name)
        outcome: Outcome = "known"
        if seen.pending or offered.digest != seen.digest:
            outcome = await self._take(offered, refetch)
        seen.digest, seen.pending = offered.digest, outcome == "pending"
        seen.validators = {} if seen.pending else validators
        return outcome

    def _by_name(self, day: date, why: str) -> Listed:
        settings = self._settings
        if not settings.satellites:
            raise FetchError(f"{why}: set remote.satellites, and their files are fetched by name")
        names = [FileName(day, p, s) for p in settings.products for s in settings.satellites]
        return [
            (name, self.day_url(day) / name.spelt(generation))
            for name in names
            for generation in GENERATIONS
        ]


@contextlib.asynccontextmanager
async def open_archive(
    url: str,
    settings: RemoteSettings,
    take: Take,
    clock: Callable[[], float] = time.time,
    health: Health | None = None,
) -> AsyncIterator[Archive]:
    async with open_http(URL(url), settings) as http:
        yield Archive(
            Tree(url, http), settings, take, clock, health or Health(label_of(url), clock())
        )
