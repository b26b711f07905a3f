"""Following an archive of other files than the product's, such as maps."""

import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import date

from msgspec import Struct
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.parsing.names import is_temporary
from dstec.parsing.unpack import TOO_LARGE
from dstec.sources.archive.poller import Poller
from dstec.sources.archive.sweep import Sweep
from dstec.sources.archive.window import Window
from dstec.sources.http.client import FetchError, open_http
from dstec.sources.http.tree import Seen, Tree, label_of
from dstec.sources.source import Outcome, SourceTracker, digest_of
from dstec.state.runners import SourceKind

_PRODUCT = "other"


class Download(Struct, frozen=True):
    name: str  # One part of a path, and never a hidden one. It is foreign text.
    day: date  # Of the folder that listed it.
    data: bytes
    modified: float | None
    settled: bool  # The download before this one gave the same bytes.


# It gives False for bytes that may be half written. They are then fetched and offered again.
Receive = Callable[[Download], Awaitable[bool]]


class _Name(Struct, frozen=True):
    day: date
    product: str = _PRODUCT


class Downloads:
    """A source that hands over each new version of the files whose names are `wanted`.

    Of `settings`, only the time-out, the CA file and the hosts for redirects count. If `receive`
    raises NotTakenError, the source counts as failing and tries again.
    """

    def __init__(
        self,
        url: str,
        settings: RemoteSettings,
        wanted: Callable[[str], bool],
        receive: Receive,
        *,
        days_back: int,
        poll_s: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._url = url
        self._settings = settings
        self._wanted = wanted
        self._receive = receive
        self._window = Window(days_back, poll_s)
        self._clock = clock
        self._poller: Poller[_Name] | None = None
        self.health = SourceTracker.start(SourceKind.MAP_ARCHIVE, label_of(url), clock())

    @property
    def busy(self) -> bool:
        return self._poller.busy if self._poller else not self.health.polls

    async def run(self) -> None:
        async with self._open() as reader:
            self._poller = Poller(
                reader,
                {_PRODUCT: self._window},
                self.health,
                self._clock,
                poll_s=self._window.period_s,
                longest_sleep_days=0,
            )
            await self._poller.run()

    async def run_once(self) -> None:
        async with self._open() as reader:
            days = self._window.days(self._clock())
            await Sweep(reader, self.health, self._clock).run(days, lambda name: True)
        self.health.polls += 1

    @contextlib.asynccontextmanager
    async def _open(self) -> AsyncIterator["_Reader"]:
        async with open_http(URL(self._url), self._settings) as http:
            yield _Reader(Tree(self._url, http), self._wanted, self._receive, self.health)


class _Reader:
    def __init__(
        self, tree: Tree, wanted: Callable[[str], bool], receive: Receive, health: SourceTracker
    ) -> None:
        self._tree = tree
        self._wanted = wanted
        self._receive = receive
        self._health = health

    def day_url(self, day: date) -> URL:
        return self._tree.day_url(day)

    def doubt(self) -> None:
        return None

    async def list_day(self, day: date) -> list[tuple[_Name, URL]]:
        listing = await self._tree.listing(self.day_url(day))
        return [
            (_Name(day), url)
            for name, url in (listing.files.items() if listing else ())
            if not is_temporary(name) and self._wanted(name)
        ]

    async def poll_file(self, name: _Name, url: URL, seen: Seen) -> Outcome | None:
        reply = await self._tree.download(url, seen.validators)
        if reply.status != 200:
            return "known" if reply.status == 304 else None
        if reply.too_large:
            raise FetchError(f"{url.name}: {TOO_LARGE}")
        digest, whole = digest_of(reply.body), True
        if seen.pending or digest != seen.digest:
            settled = digest == seen.digest
            whole = await self._receive(
                Download(url.name, name.day, reply.body, reply.modified, settled)
            )
            self._health.files += seen.digest is None
        seen.digest, seen.pending = digest, not whole
        seen.validators = reply.validators if whole else {}
        return "accepted" if whole else "pending"
