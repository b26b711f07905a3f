"""A remote archive laid out as URL/YYYY/DDD/: listing a day, and taking a file that has changed."""

import contextlib
import time
import zlib
from collections.abc import AsyncIterator, Callable, Sequence
from datetime import date

import structlog
from msgspec import Struct
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.product.names import FileName, day_folder
from dstec.product.preamble import other_product
from dstec.product.unpack import GZIP_MAGIC, MAX_TEXT_BYTES, TOO_LARGE
from dstec.sources.http import FetchError, Http, open_http
from dstec.sources.listing import MAX_LISTING_BYTES, files_in
from dstec.sources.source import Outcome, Take, Version, digest_of
from dstec.wording import printable, without_secrets

log = structlog.get_logger()

_GENERATIONS = (0, 1)  # Other CAS directories have gone from CAS0 to CAS1.

Listed = list[tuple[FileName, URL]]


class Seen(Struct):
    """What is known of one address from its last fetch."""

    digest: str | None = None
    pending: bool = False
    validators: dict[str, str] = {}


def label_of(url: str) -> str:
    return without_secrets(url).rstrip("/")


def is_wanted(name: FileName, settings: RemoteSettings) -> bool:
    satellites = settings.satellites
    return name.product in settings.products and (not satellites or name.satellite in satellites)


class Archive:
    def __init__(
        self, url: str, settings: RemoteSettings, http: Http, take: Take, clock: Callable[[], float]
    ) -> None:
        self.label = label_of(url)
        self._root = URL(self.label)
        self._settings = settings
        self._http = http
        self._take = take
        self._clock = clock
        self._may_be_empty = True  # No file has been found, and no warning given.

    def day_url(self, day: date) -> URL:
        return self._root / f"{day_folder(day)}/"

    def warn_if_empty(self, day: date) -> None:
        """One missing day is normal. With all missing, the address is probably wrong."""
        if self._may_be_empty:
            self._may_be_empty = False
            hint = "the address must be that of the folder which holds the years"
            log.warning(
                "no_files_found", source=self.label, tried=str(self.day_url(day)), hint=hint
            )

    async def list_day(self, day: date) -> Listed:
        """The wanted files of a day. One that is not there yet has none. Raises FetchError."""
        if not self._settings.listings:
            return self._by_name(day, "remote.listings is off")
        try:
            reply = await self._http.get(self.day_url(day), MAX_LISTING_BYTES)
        except FetchError as error:
            if error.status != 403:
                raise
            return self._by_name(day, "the server forbids listings (HTTP 403)")
        body = _inflate(reply.body, MAX_LISTING_BYTES + 1) if reply.gzip_encoded else reply.body
        if reply.too_large or len(body) > MAX_LISTING_BYTES:
            raise FetchError("the listing is larger than 8 MiB, which is the limit")
        found = files_in(body.decode(errors="replace"), reply.url)
        if found is None:
            raise FetchError("the server sent an error page in place of a listing")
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
            reply = await self._http.get(url, MAX_TEXT_BYTES, conditions)
            if reply.status == 200:
                self._may_be_empty = False
                _refuse_error_page(reply.body)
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
        outcome: Outcome = "known"
        if seen.pending or offered.digest != seen.digest:
            outcome = await self._take(offered, refetch)
        seen.digest, seen.pending = offered.digest, outcome == "pending"
        seen.validators = {} if seen.pending else validators
        return outcome

    def _by_name(self, day: date, why: str) -> Listed:
        if not self._settings.satellites:
            raise FetchError(f"{why}: set remote.satellites, and their files are fetched by name")
        return [
            (name, self.day_url(day) / name.spelt(generation))
            for name in _names(day, self._settings.products, self._settings.satellites)
            for generation in _GENERATIONS
        ]


@contextlib.asynccontextmanager
async def open_archive(
    url: str, settings: RemoteSettings, take: Take, clock: Callable[[], float] = time.time
) -> AsyncIterator[Archive]:
    async with open_http(URL(url), settings) as http:
        yield Archive(url, settings, http, take, clock)


def _names(day: date, products: Sequence[str], satellites: Sequence[str]) -> list[FileName]:
    return [FileName(day, product, satellite) for product in products for satellite in satellites]


def _inflate(body: bytes, limit: int) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(body, limit)
    except zlib.error:
        return body


def _refuse_error_page(body: bytes) -> None:
    """An error page is the server's fault, and says nothing about the file."""
    start = _inflate(body[:4096], 1024) if body.startswith(GZIP_MAGIC) else body[:1024]
    what = other_product(start.decode(errors="replace"))
    if what and what.split()[1] in ("HTML", "XML", "JSON"):
        raise FetchError(f"the server sent {what} in place of the file")
