"""One polite GET from an archive, with every way it can fail turned into FetchError."""

import asyncio
import contextlib
import netrc
import os
import ssl
import time
from collections.abc import AsyncIterator
from email.utils import parsedate_to_datetime

import aiohttp
from msgspec import Struct
from yarl import URL

from dstec.blocking import off_loop
from dstec.config import RemoteSettings
from dstec.errors import DstecError, describe
from dstec.sources.http.listing import resolve
from dstec.sources.http.proxy import proxy_for
from dstec.sources.source import NotTakenError
from dstec.version import __version__
from dstec.wording import printable

USER_AGENT = f"doris-dstec/{__version__}"
MAX_CONNECTIONS = 4

_MAX_REDIRECTS = 5
_MAX_RETRY_AFTER_S = 3600
_TIMEOUTS_A_DOWNLOAD = 20  # A server that sends a byte now and then is given up in the end.

_Login = tuple[str, str | None] | None  # A user and a password.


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

    @property
    def is_paused(self) -> bool:
        return self._quiet_until > time.monotonic()

    async def get(self, url: URL, limit: int, validators: dict[str, str] | None = None) -> Reply:
        """Fetch up to `limit` bytes, unless the validators still hold. Raises FetchError."""
        async with self._connections:
            while (wait_s := self._quiet_until - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            try:
                return await self._follow(url, limit, validators or {})
            except TimeoutError:
                cause = f"the server stalled for {self._settings.timeout:g} s, or was too slow"
            except aiohttp.ClientPayloadError:
                cause = "the body was cut short"
            except (aiohttp.ClientSSLError, ssl.SSLError) as error:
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

    async def _follow(self, url: URL, limit: int, validators: dict[str, str]) -> Reply:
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
                if response.status in (301, 302, 303, 307, 308) and "Location" in response.headers:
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
    login = (root.user, root.password) if root.user else await _netrc_login(root)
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


async def _netrc_login(root: URL) -> _Login:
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
