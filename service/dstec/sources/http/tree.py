"""A server's tree of days, URL/YYYY/DDD/, whatever kind of file it holds."""

import asyncio
import re
import zlib
from datetime import date
from typing import Protocol, TypeVar

from msgspec import Struct
from yarl import URL

from dstec.parsing.names import day_folder
from dstec.parsing.preamble import other_product
from dstec.parsing.unpack import GZIP_MAGIC, MAX_TEXT_BYTES
from dstec.sources.http.client import FetchError, Http, Reply
from dstec.sources.http.listing import MAX_LISTING_BYTES, Listing, NoListingError, read_listing
from dstec.sources.source import Dated, Outcome
from dstec.wording import without_secrets

N = TypeVar("N", bound=Dated)

_MARKUP = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*<(?:!--|(?:head|body|meta|script|div|form|title|h1)\b)", re.I
)


class Seen(Struct):
    """What is known of one address from its last fetch."""

    digest: str | None = None
    pending: bool = False
    broken: bool = False  # It was unfinished, or refused.
    validators: dict[str, str] = {}


class Reader(Protocol[N]):
    """What a poller or a sweep needs to know about one kind of file."""

    def day_url(self, day: date) -> URL: ...

    async def list_day(self, day: date) -> list[tuple[N, URL]]:
        """The wanted files of a day. One that is not there yet has none. Raises NotTakenError."""

    async def poll_file(self, name: N, url: URL, seen: Seen) -> Outcome | None:
        """Offer the file if it has changed. None if it is not there. Raises NotTakenError."""

    def doubt(self) -> str | None:
        """Why it cannot be believed that files are absent, once all days have been looked at."""


class UnreadableListingError(FetchError):
    """The server answered, but with something else than a listing."""


def label_of(url: str) -> str:
    return without_secrets(url).rstrip("/")


class Tree:
    def __init__(self, url: str, http: Http) -> None:
        self.root = URL(url).with_user(None).with_query(None).with_fragment(None)
        self.http = http

    def day_url(self, day: date) -> URL:
        return self.root / f"{day_folder(day)}/"

    async def listing(self, folder: URL) -> Listing | None:
        """None if the server has no such folder. Raises FetchError."""
        reply = await self.http.get(folder, MAX_LISTING_BYTES)
        if reply.status == 404:
            return None
        body = _inflate(reply.body, MAX_LISTING_BYTES + 1) if reply.gzip_encoded else reply.body
        if reply.too_large or len(body) > MAX_LISTING_BYTES:
            raise UnreadableListingError("the listing is larger than 8 MiB, which is the limit")
        try:
            page = body.decode(errors="replace")
            return await asyncio.to_thread(read_listing, page, folder, reply.url)
        except NoListingError as error:
            raise UnreadableListingError(str(error)) from None

    async def download(self, url: URL, conditions: dict[str, str]) -> Reply:
        """An error page is the server's fault, and says nothing about the file."""
        reply = await self.http.get(url, MAX_TEXT_BYTES, conditions)
        body = reply.body
        start = _inflate(body[:4096], 1024) if body.startswith(GZIP_MAGIC) else body[:1024]
        what = other_product(start.decode(errors="replace"))
        if not what and _MARKUP.match(start):
            what = "an HTML page"
        if what and what.split()[1] in ("HTML", "XML", "JSON"):
            raise FetchError(f"the server sent {what} in place of the file")
        return reply


def _inflate(body: bytes, limit: int) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(body, limit)
    except zlib.error:
        return body
