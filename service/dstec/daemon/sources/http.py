"""Listing a web archive's folders and downloading its files, directly or through a proxy.

`Http` makes one polite GET, and turns every way in which it can fail into FetchError. `Tree` uses
it for a server's tree of days, URL/YYYY/DDD/, whatever kind of file that holds.
"""

import asyncio
import contextlib
import ipaddress
import netrc
import os
import re
import ssl
import time
import zlib
from collections.abc import AsyncIterator, Mapping
from datetime import date
from email.utils import parsedate_to_datetime
from urllib.parse import quote, unquote, urlencode

import aiohttp
from msgspec import Struct
from yarl import URL

from dstec.base.blocking import off_loop
from dstec.base.wording import printable, without_secrets
from dstec.config import RemoteSettings
from dstec.daemon.sources.listing import (
    MAX_LISTING_BYTES,
    Listing,
    NoListingError,
    read_bucket_page,
    read_listing,
    resolve,
)
from dstec.daemon.sources.source import NotTakenError
from dstec.errors import DstecError, describe
from dstec.formats.parsing.names import day_folder
from dstec.formats.parsing.preamble import other_product
from dstec.formats.parsing.unpack import GZIP_MAGIC, MAX_TEXT_BYTES
from dstec.redaction import register_setting
from dstec.version import __version__

USER_AGENT = f"doris-dstec/{__version__}"
MAX_CONNECTIONS = 4

_MAX_REDIRECTS = 5
_MAX_RETRY_AFTER_S = 3600
_TIMEOUTS_A_DOWNLOAD = 20  # A server that sends a byte now and then is given up in the end.

_Login = tuple[str, str | None] | None  # A user and a password.

_MOST_PAGES = 100
_MARKUP = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*<(?:!--|(?:head|body|meta|script|div|form|title|h1)\b)", re.I
)

_PROXY_PORTS = {"http": 1080, "https": 443}


class FetchError(NotTakenError):
    """A request failed. `status` is the HTTP status, if the server answered."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(printable(cause))
        self.status = status


class UnreachableError(FetchError):
    """No connection was made, so the server has not had the request."""


class OtherHostError(FetchError):
    """A redirect leads to a host that is not allowed."""

    def __init__(self, target: URL) -> None:
        super().__init__(
            f"a redirect to {target.host} is not followed; remote.redirect_hosts can allow it"
        )
        self.target = target


class BudgetSpentError(Exception):
    """As many requests have been made as were allowed."""


class Reply(Struct, frozen=True):
    """An answer that is no failure. `url` is where the redirects led."""

    status: int  # 200, 304, or 404 for what is not there yet.
    url: URL
    body: bytes = b""
    too_large: bool = False
    modified: float | None = None
    validators: dict[str, str] = {}  # Headers that make the next request conditional.
    gzip_encoded: bool = False
    etag: bool = False  # The server gave one, whether or not it can be relied on yet.
    from_bucket: bool = False  # It has the headers of S3.


class Http:
    """The requests to one archive: few at a time, and none while it asks for a pause."""

    def __init__(
        self, root: URL, settings: RemoteSettings, session: aiohttp.ClientSession, login: _Login
    ) -> None:
        self._root = root
        self._settings = settings
        self._session = session
        self._connections = asyncio.Semaphore(MAX_CONNECTIONS)
        self._quiet_until = 0.0
        self._login = login
        self.requests = 0  # Each redirect counts.
        self.budget: int | None = None
        self.skew_s: float | None = None  # How far the server's clock was last ahead of ours.
        self.cache_age_s: int | None = None  # The largest Age of an answer, which caches add.

    async def get(
        self,
        url: URL,
        limit: int,
        validators: dict[str, str] | None = None,
        *,
        redirects: bool = True,
    ) -> Reply:
        """Fetch up to `limit` bytes, unless the validators still hold. Raises FetchError.

        Without `redirects`, a redirect is an error like any other status.
        """
        async with self._connections:
            while (wait_s := self._quiet_until - time.monotonic()) > 0:
                if self.budget is not None:  # The doctor reports a pause, and does not sit it out.
                    raise FetchError("the server asks for a pause (Retry-After); try later")
                await asyncio.sleep(wait_s)
            try:
                return await self._follow(url, limit, validators or {}, redirects)
            except aiohttp.ConnectionTimeoutError:
                cause = f"the server stalled for {self._settings.timeout:g} s while connecting"
                raise UnreachableError(cause) from None
            except TimeoutError:
                cause = f"the server stalled for {self._settings.timeout:g} s, or was too slow"
            except aiohttp.ClientPayloadError:
                cause = "the body was cut short"
            except aiohttp.ClientSSLError as error:
                raise UnreachableError(f"TLS failed: {error}") from None
            except ssl.SSLError as error:
                cause = f"TLS failed: {error}"
            except aiohttp.ClientProxyConnectionError as error:
                raise UnreachableError(f"the proxy at {_unreachable(error)}") from None
            except aiohttp.ClientConnectorError as error:
                raise UnreachableError(_unreachable(error)) from None
            except aiohttp.ClientResponseError as error:
                cause = f"a bad answer, or a proxy's refusal: {error.status} {error.message[:100]}"
            except (aiohttp.ClientError, OSError, ValueError) as error:
                cause = describe(error)
            raise FetchError(cause)

    async def _follow(
        self, url: URL, limit: int, validators: dict[str, str], redirects: bool
    ) -> Reply:
        """Make the request, and follow its redirects."""
        for _ in range(_MAX_REDIRECTS + 1):
            if self.budget is not None and self.requests >= self.budget:
                raise BudgetSpentError
            self.requests += 1
            if self._login and url.origin() == self._root.origin():
                url = url.with_user(self._login[0]).with_password(self._login[1])
            async with self._session.get(
                url, headers=validators, allow_redirects=False, proxy=proxy_for(url)
            ) as response:
                url = url.with_user(None)
                self._note_clock(response)
                is_redirect = response.status in (301, 302, 303, 307, 308)
                if redirects and is_redirect and "Location" in response.headers:
                    url = self._redirect(url, response.headers["Location"])
                    continue
                if response.status in (404, 410) or (response.status == 304 and validators):
                    body = await _read(response, 2**16)  # Also frees the connection.
                    return Reply(304 if response.status == 304 else 404, url, body or b"")
                if response.status != 200:
                    until = time.monotonic() + retry_after_s(response)
                    self._quiet_until = max(self._quiet_until, until)
                    reason = (response.reason or "")[:60]
                    raise FetchError(f"HTTP {response.status} {reason}".strip(), response.status)
                return await _reply(url, response, limit)
        raise FetchError(f"more than {_MAX_REDIRECTS} redirects")

    def _note_clock(self, response: aiohttp.ClientResponse) -> None:
        """A cache keeps the origin's Date, and gives the seconds since then as Age."""
        age, age_s = response.headers.get("Age", "").strip(), 0
        if age.isdecimal() and len(age) <= 10:
            age_s = int(age)
            self.cache_age_s = max(age_s, self.cache_age_s or 0)
        if served := _time_of(response.headers.get("Date")):
            skew_s = served + 0.5 - time.time()
            # Some caches, such as nginx, write a Date of their own and pass on the Age.
            self.skew_s = min(skew_s + age_s, skew_s, key=abs)

    def _redirect(self, url: URL, location: str) -> URL:
        """The target of a redirect, if it may be followed."""
        try:
            target = resolve(url, location)
        except ValueError:
            raise FetchError("a redirect to a malformed address") from None
        if target.scheme not in ("https", url.scheme):
            raise FetchError(
                f"a redirect from {url.scheme} to {target.scheme[:10]} is not followed"
            )
        if target.host not in (self._root.host, *self._settings.redirect_hosts):
            raise OtherHostError(target)
        return target


def retry_after_s(response: aiohttp.ClientResponse) -> float:
    """How long a 429 or a 503 asks to be left alone, within reason. Otherwise 0."""
    value = response.headers.get("Retry-After", "").strip()
    if response.status not in (429, 503):
        return 0
    now = _time_of(response.headers.get("Date")) or time.time()
    wait_s = float(value) if value.isdecimal() else (_time_of(value) or now) - now
    return min(max(wait_s, 0), _MAX_RETRY_AFTER_S)


@contextlib.asynccontextmanager
async def open_http(root: URL, settings: RemoteSettings) -> AsyncIterator[Http]:
    """Open a session for the archive at `root`. Raises DstecError for a bad CA file."""
    tls: ssl.SSLContext | bool = True
    if settings.ca_file:
        try:
            tls = await off_loop(settings.ca_file, _trusting, settings.ca_file)
        except OSError as error:
            raise DstecError(
                f"remote.ca_file {settings.ca_file} cannot be loaded: {error}"
            ) from None
    login = (root.user, root.password) if root.user else await netrc_login(root)
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=MAX_CONNECTIONS, ssl=tls),
        timeout=aiohttp.ClientTimeout(
            total=settings.timeout * _TIMEOUTS_A_DOWNLOAD,
            sock_connect=settings.timeout,
            sock_read=settings.timeout,
        ),
        headers={
            "User-Agent": USER_AGENT,
            "Accept-Encoding": "identity",
            "Cache-Control": "no-cache",
        },
        # Some servers call a .gz file "Content-Encoding: gzip". Decoding it here would hide
        # a missing trailer, by which an unfinished version is known.
        auto_decompress=False,
    ) as session:
        yield Http(root, settings, session, login)


def _unreachable(error: aiohttp.ClientConnectorError) -> str:
    cause = error.os_error
    is_system = (cause.errno or 0) > 0 and not isinstance(error, aiohttp.ClientConnectorDNSError)
    why = os.strerror(cause.errno or 0) if is_system else cause.strerror or describe(cause)
    return f"{error.host}:{error.port} cannot be reached: {why}"


def _trusting(ca_file: str) -> ssl.SSLContext:
    """A TLS context that trusts this file as well as the system's authorities."""
    context = ssl.create_default_context()
    context.load_verify_locations(ca_file)
    return context


async def netrc_login(root: URL) -> _Login:
    """The user and password that ~/.netrc, or the file in NETRC, has for a host."""
    path = os.environ.get("NETRC")
    try:
        entries = await off_loop(path or "~/.netrc", netrc.netrc, path)
        entry = entries.authenticators(root.host or "")
    except (OSError, ValueError, netrc.NetrcParseError):
        return None
    return (entry[0], entry[2]) if entry else None


async def _reply(url: URL, response: aiohttp.ClientResponse, limit: int) -> Reply:
    """Read an answer with the status 200."""
    headers = response.headers
    modified = _time_of(headers.get("Last-Modified"))
    served = _time_of(headers.get("Date")) or time.time() // 1
    validators = {}
    # A file can change again within the second of its Last-Modified, and nginx makes its ETag
    # from that second. Neither proves anything until the second is over.
    if modified is None or served - modified >= 1:
        if modified is not None:
            validators["If-Modified-Since"] = headers["Last-Modified"]
        if headers.get("ETag", "").isascii() and "ETag" in headers:
            validators["If-None-Match"] = headers["ETag"]
    body = None if (response.content_length or 0) > limit else await _read(response, limit)
    return Reply(
        status=200,
        url=url,
        body=body or b"",
        too_large=body is None,
        modified=modified,
        validators=validators,
        etag="ETag" in headers,
        from_bucket="x-amz-request-id" in headers or "x-amzn-requestid" in headers,
        gzip_encoded="gzip" in headers.get("Content-Encoding", ""),
    )


async def _read(response: aiohttp.ClientResponse, limit: int) -> bytes | None:
    """The body, or None if it is longer than `limit`."""
    chunks, size = [], 0
    async for chunk in response.content.iter_any():
        chunks.append(chunk)
        size += len(chunk)
        if size > limit:
            return None
    return b"".join(chunks)


def _time_of(header: str | None) -> float | None:
    try:
        return parsedate_to_datetime(header).timestamp() if header else None
    except (ValueError, OverflowError):
        return None


# Folders and files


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


# Which proxy an address goes through, by curl's rules for the proxy variables


class ProxyError(ValueError):
    """A proxy variable cannot be used. The text names it, and never quotes its value."""


def proxy_for(url: URL, environment: Mapping[str, str] = os.environ) -> URL | None:
    """The proxy for an address, or None to go directly. Raises ProxyError.

    Unlike curl, this also reads HTTP_PROXY in capitals, which is unsafe only under CGI.
    """
    if _is_exempt(url, _proxy_variable("no_proxy", environment)[1]):
        return None
    for wanted in (f"{url.scheme}_proxy", "all_proxy"):
        name, value = _proxy_variable(wanted, environment)
        if value:
            register_setting(name, value)
            return _parse_proxy(name, value)
    return None


def _proxy_variable(name: str, environment: Mapping[str, str]) -> tuple[str, str]:
    """The name that counts, and its value. An empty variable is as one that is not set."""
    name = name if environment.get(name, "").strip() else name.upper()
    return name, environment.get(name, "").strip()


def _parse_proxy(name: str, value: str) -> URL:
    """A variable's value as the address of a proxy."""
    named = re.match(r"([a-z][a-z0-9]{1,9})://", value, re.I)
    scheme = named[1].lower() if named else "http"
    if scheme not in _PROXY_PORTS:
        raise ProxyError(
            f"{name} names a {scheme} proxy, and only http and https proxies can be used; "
            "name one of those, or list the host in no_proxy"
        )
    login, _, place = value[named.end() if named else 0 :].rpartition("@")
    user, _, password = login.partition(":")
    try:
        given = URL(f"{scheme}://{place}")
        port = given.explicit_port or _PROXY_PORTS[scheme]
        proxy = given.origin().with_port(port)
        return proxy.with_user(unquote(user)).with_password(unquote(password)) if user else proxy
    except (ValueError, IndexError):
        raise ProxyError(f"{name} must have the form [http://][USER:PASSWORD@]HOST:PORT") from None


def _is_exempt(url: URL, no_proxy: str) -> bool:
    host = (url.raw_host or "").lower().rstrip(".")
    entries = no_proxy.lower().replace(",", " ").split()
    return no_proxy == "*" or any(_covers(host, url.port, entry) for entry in entries)


def _covers(host: str, port: int | None, entry: str) -> bool:
    """Whether one entry of no_proxy covers a host."""
    if with_port := re.fullmatch(r"([^:]+|\[.+\]):(\d{1,5})", entry, re.ASCII):
        return int(with_port[2]) == port and _covers(host, port, with_port[1])
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        domain = entry.strip(".")
        return host == domain or host.endswith(f".{domain}")
    try:
        return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return False
