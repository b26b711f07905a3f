"""A server's tree of days, URL/YYYY/DDD/, whatever kind of file it holds."""

import asyncio
import re
import zlib
from datetime import date
from urllib.parse import quote, urlencode

from yarl import URL

from dstec.parsing.names import day_folder
from dstec.parsing.preamble import other_product
from dstec.parsing.unpack import GZIP_MAGIC, MAX_TEXT_BYTES
from dstec.sources.http.client import FetchError, Http, Reply
from dstec.sources.http.listing import (
    MAX_LISTING_BYTES,
    Listing,
    NoListingError,
    read_bucket_page,
    read_listing,
)
from dstec.wording import without_secrets

_MOST_PAGES = 100
_MARKUP = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*<(?:!--|(?:head|body|meta|script|div|form|title|h1)\b)", re.I
)


class UnreadableListingError(FetchError):
    """The server answered, but with something else than a listing."""


def label_of(url: str) -> str:
    """An archive's address as it is shown and stored."""
    return without_secrets(url).rstrip("/")


class Tree:
    """Lists the folders of one archive, and downloads its files."""

    def __init__(self, url: str, http: Http) -> None:
        self.root = URL(url).with_user(None).with_query(None).with_fragment(None)
        self.http = http
        self._bucket: URL | None = None  # The top of the S3 bucket that it lies in, once known.
        self._has_listings = False

    def day_url(self, day: date) -> URL:
        return self.root / f"{day_folder(day)}/"

    async def listing(self, folder: URL) -> Listing | None:
        """What is in a folder. None if the server has no such folder. Raises FetchError."""
        if self._bucket:
            return await self._list_by_prefix(self._bucket, folder)
        reply = await self.http.get(folder, MAX_LISTING_BYTES)
        # A bucket has no folders, or only empty objects that stand for them.
        no_key = reply.status == 404 and b"<Code>NoSuchKey</Code>" in reply.body
        if (no_key or (reply.from_bucket and not reply.body)) and not self._has_listings:
            return await self._find_bucket(folder)
        if reply.status == 404:
            if b"<Code>NoSuchBucket</Code>" in reply.body:
                raise FetchError("the server has no such bucket", 404)
            return None
        try:
            listing = await asyncio.to_thread(read_listing, _page_of(reply), folder, reply.url)
        except NoListingError as error:
            raise UnreadableListingError(str(error)) from None
        self._has_listings = True
        return listing

    async def _find_bucket(self, folder: URL) -> Listing | None:
        """List a folder of a bucket that is named by the path's first part, or else by the host."""
        origin, first_part = self.root.origin() / "", self.root.parts[1:2]
        for top in [*(origin / part / "" for part in first_part if part), origin]:
            try:
                listing = await self._list_by_prefix(top, folder)
            except UnreadableListingError:
                continue
            except FetchError as error:
                if error.status not in (400, 403):
                    raise
            else:
                self._bucket = top
                return listing
        raise UnreadableListingError("the server is an S3 bucket that cannot be listed")

    async def _list_by_prefix(self, top: URL, folder: URL) -> Listing | None:
        """Ask the bucket at `top` for the keys in a folder, page by page."""
        prefix, whole = folder.path.removeprefix(top.path), Listing("S3 XML")
        query = {"list-type": "2", "delimiter": "/", "prefix": prefix}
        paging: dict[str, str] = {}
        for _ in range(_MOST_PAGES):
            encoded = urlencode(query | paging, quote_via=quote)
            reply = await self.http.get(URL(f"{top}?{encoded}", encoded=True), MAX_LISTING_BYTES)
            try:
                page, paging = await asyncio.to_thread(
                    read_bucket_page, _page_of(reply), prefix, folder
                )
            except NoListingError as error:
                raise UnreadableListingError(str(error)) from None
            whole.files |= page.files
            whole.folders |= page.folders
            if not paging:
                return whole if whole.files or whole.folders else None
        raise UnreadableListingError(
            f"the listing has over {_MOST_PAGES} pages, which is the limit"
        )

    async def download(self, url: URL, conditions: dict[str, str]) -> Reply:
        """Fetch a file. An error page is the server's fault, and says nothing about the file."""
        reply = await self.http.get(url, MAX_TEXT_BYTES, conditions)
        body = reply.body
        start = _inflate(body[:4096], 1024) if body.startswith(GZIP_MAGIC) else body[:1024]
        what = other_product(start.decode(errors="replace"))
        if not what and _MARKUP.match(start):
            what = "an HTML page"
        if what and what.split()[1] in ("HTML", "XML", "JSON"):
            raise FetchError(f"the server sent {what} in place of the file")
        return reply


def _page_of(reply: Reply) -> str:
    """The text of a listing. Raises UnreadableListingError if it is too large."""
    body = _inflate(reply.body, MAX_LISTING_BYTES + 1) if reply.gzip_encoded else reply.body
    if reply.too_large or len(body) > MAX_LISTING_BYTES:
        raise UnreadableListingError("the listing is larger than 8 MiB, which is the limit")
    return body.decode(errors="replace")


def _inflate(body: bytes, limit: int) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(body, limit)
    except zlib.error:
        return body
