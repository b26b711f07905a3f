"""What every source has in common."""

import asyncio
import hashlib
import re
from collections.abc import Awaitable, Callable
from datetime import date
from typing import Literal, Protocol

from msgspec import Struct

from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName, is_temporary, parse_name
from dstec.wording import printable

BLOCKED = "it cannot be committed"  # As a source's cause for a file that no retry would help.
_FEW = 5

# "pending" means that the bytes may still be changing: offer them again once they are settled.
# "withheld" is stale, though the version has rows that the stream has never held.
Outcome = Literal[
    "accepted", "unchanged", "unfinished", "refused", "stale", "known", "pending", "withheld"
]


class NotTakenError(Exception):
    """A file could not be fetched or committed. Its source counts as failing, and tries again."""


class Version(Struct, frozen=True):
    """The bytes of a file at one moment. Times are Unix seconds."""

    name: FileName
    file: str
    source: str
    data: bytes
    digest: str
    modified: float | None
    detected: float
    settled: bool  # The bytes have stopped changing.
    refusal: str | None = None  # Why the source did not even read it.
    place: str = ""  # Its path or address.
    appeared: float | None = None  # When it was put there, if that is not when it was modified.


Refetch = Callable[[], Awaitable[Version | None]]
Take = Callable[[Version, Refetch], Awaitable[Outcome]]


def looks_like_data(name: str) -> bool:
    """Whether a name that is not understood may yet be that of a dSTEC file."""
    alike = re.search(r"d[-_]?stec|_DRS_|CAS\d?OPS.*_ION", name, re.I) and re.search(r"\d{5}", name)
    alike = alike or re.search(r"\.dstec(\.\w{1,4})?$", name, re.I)
    aside = re.search(r"\.(md5|sha\d*|sig|asc|png|jpe?g|pdf|html?|log|json|xml)(sum)?$", name, re.I)
    return bool(alike) and not (aside or is_temporary(name) or parse_name(name))


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


class Dated(Protocol):
    """As much of a file's name as says when to look for it."""

    @property
    def day(self) -> date: ...

    @property
    def product(self) -> str: ...


def is_urgent(name: Dated, now: float) -> bool:
    """Today's and yesterday's NRT files go ahead of any backlog."""
    return name.product == "NRT" and (utc(now).date() - name.day).days <= 1


class Lanes:
    """Bounds the files that a source holds in memory, and keeps room for the urgent ones."""

    def __init__(self, urgent: int, backlog: int) -> None:
        self._lanes = {True: asyncio.Semaphore(urgent), False: asyncio.Semaphore(backlog)}

    def of(self, name: Dated, now: float) -> asyncio.Semaphore:
        return self._lanes[is_urgent(name, now)]


class Health:
    """Failures are kept for each path: a source that fails now here, now there, is not down."""

    def __init__(self, label: str, now: float) -> None:
        self.label = printable(label)
        self.polls = 0
        self.errors = 0
        self.healthy_since = now  # Nothing is known of the time before the start.
        self.last_success: float | None = None
        self.last_error: tuple[float, str] | None = None  # It stays after a recovery.
        self.files = 0  # Product files offered since the start, each counted once.
        self.newest_day: dict[str, date] = {}  # Of each product that the source has been seen with.
        self._failing: dict[str, tuple[float, str]] = {}
        self._ignored: dict[str, list[str]] = {}
        self._places: dict[str, set[str]] = {}

    @property
    def ignored(self) -> list[str]:
        """A few names that are there now and look like dSTEC data, but are not understood."""
        return sorted({name for names in self._ignored.values() for name in names})[-_FEW:]

    def ignore(self, folder: str, names: list[str]) -> bool:
        """Replace what is ignored in one folder. True if nothing was ignored anywhere before."""
        news = bool(names) and not self._ignored
        self._ignored.pop(folder, None)
        if names:
            self._ignored[folder] = [printable(name[:200]) for name in sorted(names)[-_FEW:]]
        return news

    def found_in(self, folder: str, places: set[str]) -> None:
        """Note all the places of product files that a whole look at one folder has found."""
        self._places[folder.rstrip("/") + "/"] = places

    def is_gone(self, place: str) -> bool:
        """Whether the source is known to have no file any more at a version's `place`."""
        looks = [places for folder, places in self._places.items() if place.startswith(folder)]
        return bool(looks) and not any(place in places for places in looks)

    def saw(self, name: Dated) -> None:
        self.newest_day[name.product] = max(name.day, self.newest_day.get(name.product, name.day))

    @property
    def failure(self) -> tuple[float, str] | None:
        """Since when the longest-failing path has failed, and its latest cause."""
        return min(self._failing.values(), default=None)

    def failed(self, path: str, cause: str, now: float) -> bool:
        """True if nothing was failing for this cause, so that an outage is logged once."""
        cause = printable(cause)
        self.errors += 1
        self.last_error = (now, cause)
        news = cause not in self.causes()
        self._failing[path] = (self._failing.get(path, (now,))[0], cause)
        return news

    def causes(self) -> list[str]:
        return sorted({cause for _, cause in self._failing.values()})

    def is_failing(self, path: str) -> bool:
        return path in self._failing

    def worked(self, path: str, now: float) -> None:
        self.last_success = now
        self.forget(path, now)

    def forget(self, path: str, now: float) -> None:
        if self._failing.pop(path, None):
            self.healthy_since = now

    def keep_only(self, wanted: Callable[[str], bool], now: float) -> None:
        for path in [path for path in self._failing if not wanted(path)]:
            self.forget(path, now)


class Source(Protocol):
    health: Health

    @property
    def busy(self) -> bool:
        """Whether files may be there that have not been taken yet."""

    async def run(self) -> None:
        """Follow the source for ever."""

    async def run_once(self) -> None:
        """Take what is there now."""
