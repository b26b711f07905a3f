"""What every source shares: the versions that it offers, and the tracking of its health."""

import hashlib
import re
from collections.abc import Awaitable, Callable, Mapping
from datetime import date
from typing import Literal, Protocol, Self

from msgspec import Struct

from dstec.base.wording import printable
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, day_folder, is_temporary, parse_name
from dstec.stream.state.runners import (
    BLOCKED_PREFIX,
    MAPS_PREFIX,
    Failure,
    FailureCode,
    SourceKind,
    SourceState,
)

_FEW = 5

# "pending" means that the bytes may still be changing: offer them again once they are settled.
# "withheld" is stale, though the version has rows that the stream has never held.
Outcome = Literal[
    "accepted", "unchanged", "unfinished", "refused", "stale", "known", "pending", "withheld"
]


class NotTakenError(Exception):
    """A file could not be fetched or committed. Its source counts as failing, and tries again."""

    code = FailureCode.UNREADABLE


class BlockedError(NotTakenError):
    """A file cannot be committed until someone mends the broker's set-up, its state or a bug."""

    code = FailureCode.BLOCKED

    def __init__(self, cause: str) -> None:
        super().__init__(BLOCKED_PREFIX + cause)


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
    restore: bool = False  # The broker has lost some of the file, so that must be published again.


Refetch = Callable[[], Awaitable[Version | None]]
Take = Callable[[Version, Refetch], Awaitable[Outcome]]


async def no_refetch() -> None:
    """The Refetch of a version that was chosen as it is, whatever becomes of its file."""


def looks_like_data(name: str) -> bool:
    """Whether a name that is not understood may yet be that of a dSTEC file."""
    worded = re.search(r"d[-_]?stec|_DRS_|(CAS|DRV)\d?OPS.*_ION", name, re.I)
    alike = worded and re.search(r"\d{5}", name)
    alike = alike or re.search(r"\.dstec(\.\w{1,4})?$", name, re.I)
    aside = re.search(r"\.(md5|sha\d*|sig|asc|png|jpe?g|pdf|html?|log|json|xml)(sum)?$", name, re.I)
    return bool(alike) and not (aside or is_temporary(name) or parse_name(name))


def digest_of(data: bytes) -> str:
    """A short SHA-256, which identifies a version."""
    return hashlib.sha256(data).hexdigest()[:24]


def is_urgent(name: FileName, now: float) -> bool:
    """True for today's and yesterday's NRT files, which go ahead of any backlog."""
    return name.product == "NRT" and (utc(now).date() - name.day).days <= 1


class SourceTracker(SourceState, dict=True):
    """The `SourceState` of a source that this process follows, which the source keeps up to date.

    It covers this run alone: `alerts/replicas.py` joins it to the stored past. Failures are kept
    for each path, so a source that fails now here, now there, is not taken to be down.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.healthy_since = self.since  # Nothing is known of the time before the start.
        self.files = 0  # Files offered since the start, each counted once.
        self.newest_day: dict[str, date] = {}  # Of each product that the source has been seen with.
        self._failing: dict[str, tuple[float, Failure]] = {}  # By path, with since when.
        self._ignored: dict[str, list[str]] = {}  # By folder.
        self._places: dict[str, set[str]] = {}  # By folder.

    @classmethod
    def start(cls, kind: SourceKind, address: str, now: float) -> Self:
        """Begin to track the source at a URL or a path."""
        return cls((MAPS_PREFIX if kind.is_of_maps else "") + printable(address), now)

    def ignore(self, folder: str, names: list[str]) -> bool:
        """Replace what is ignored in one folder. True if nothing was ignored anywhere before."""
        news = bool(names) and not self._ignored
        self._ignored.pop(folder, None)
        if names:
            self._ignored[folder] = [printable(name[:200]) for name in sorted(names)[-_FEW:]]
        self.ignored = sorted({name for each in self._ignored.values() for name in each})[-_FEW:]
        return news

    def ignores(self, folder: str) -> bool:
        return folder in self._ignored

    def drop_listing(self, folder: str) -> None:
        """Forget a folder's listing, to free its memory."""
        self._places.pop(folder, None)

    def found_in(self, folder: str, places: set[str]) -> None:
        """Remember a folder's complete listing: the paths or addresses of its dSTEC files."""
        self._places[folder.rstrip("/") + "/"] = places

    def has_listed(self, place: str) -> bool:
        """Whether the listing of a folder that `place` lies in is remembered."""
        return any(place.startswith(folder) for folder in self._places)

    def is_gone(self, place: str) -> bool:
        """Whether the source is known to have no file any more at a version's `place`."""
        listings = [places for folder, places in self._places.items() if place.startswith(folder)]
        return bool(listings) and not any(place in places for places in listings)

    def has_files(self, days: Mapping[str, date]) -> dict[str, bool]:
        """Whether the source has each file, given by name with its day.

        A file is left out if no listing of its folder is remembered.
        """
        if not (days and self._places):
            return {}
        names = {place.rpartition("/")[2] for places in self._places.values() for place in places}
        listed = {"/".join(folder.split("/")[-3:-1]) for folder in self._places}  # As YYYY/DDD.
        return {
            file: file in names
            for file, day in days.items()
            if not self.kind.is_archive or day_folder(day) in listed
        }

    def saw(self, name: FileName) -> None:
        """Note that the source has a file of this product and day."""
        self.newest_day[name.product] = max(name.day, self.newest_day.get(name.product, name.day))

    def failed(
        self, path: str, cause: str, now: float, code: FailureCode = FailureCode.UNREADABLE
    ) -> bool:
        """Note that a path fails. True if the cause is new, so that an outage is logged once."""
        cause = printable(cause)
        self.errors += 1
        self.last_error = (now, cause)
        news = cause not in self.failing
        since = self._failing[path][0] if path in self._failing else now
        self._failing[path] = (since, Failure(code, cause))
        self._sum_up_failures()
        return news

    def is_failing(self, path: str) -> bool:
        return path in self._failing

    def worked(self, path: str, now: float) -> None:
        """Note that a path has been read, which ends its failure."""
        self.last_success = now
        self.forget(path, now)

    def forget(self, path: str, now: float) -> None:
        """End a path's failure, with no claim that the source works."""
        if self._failing.pop(path, None):
            self.healthy_since = now
            self._sum_up_failures()

    def keep_only(self, wanted: Callable[[str], bool], now: float) -> None:
        """End the failures of the paths that are no longer wanted."""
        for path in [path for path in self._failing if not wanted(path)]:
            self.forget(path, now)

    def _sum_up_failures(self) -> None:
        oldest_first = sorted(self._failing.values())
        codes = {failure.cause: failure.code for _, failure in oldest_first}
        self.failing, self.failure_codes = list(codes), list(codes.values())
        self.failing_since = oldest_first[0][0] if oldest_first else None


class Source(Protocol):
    """A drop folder or an archive, as the daemon sees it."""

    health: SourceTracker

    @property
    def busy(self) -> bool:
        """Whether files may be there that have not been taken yet."""

    async def run(self) -> None:
        """Follow the source for ever."""

    async def run_once(self) -> None:
        """Take what is there now."""
