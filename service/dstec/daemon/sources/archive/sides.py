"""What the reconciler compares: an archive (`Remote`) and the stream (`Holdings`)."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from datetime import date
from email.utils import formatdate
from functools import partial
from typing import Literal, NamedTuple, Protocol, TypeVar

from dstec.base.retry import Retry
from dstec.daemon.sources.source import NotTakenError
from dstec.errors import BrokerError
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.formats.state import load_state
from dstec.stream.bus.connection import Bus
from dstec.stream.state.archives import (
    FetchedDay,
    Progress,
    Seen,
    fetched_subject,
    progress_subject,
)
from dstec.stream.state.subjects import status_subject
from dstec.stream.state.tables import Statuses, change_state, read_state

T = TypeVar("T")

_PATIENCE_S = 60  # How long a command that must end waits for a failing broker.
_SETTLED_S = 2  # A file that was this old when it was fetched cannot change within its second.


# The archive, whatever kind of server it is on


class ListedFile(NamedTuple):
    """A file that a day lists."""

    name: FileName
    file: str  # As it is spelt there.
    place: str  # Its address, in one spelling and with no secret.
    link: str = ""  # What the remote needs to fetch it, if that is more.
    guessed: bool = False  # The day cannot be listed, so it may well not be there.


class Download(NamedTuple):
    """The bytes of a file, and the validators by which the remote can tell that they still hold."""

    data: bytes
    modified: float | None
    validators: dict[str, str]
    refusal: str | None = None  # Why it was not read.


class Search(NamedTuple):
    """The result of a search for a product's newest day."""

    newest: date | None
    requests: int
    error: NotTakenError | None = None


class Remote(Protocol):
    """An archive. One that keeps many days in a folder may answer them all from one listing."""

    def folder(self, day: date) -> str:
        """Where a day's files lie, for people."""

    async def list_day(self, day: date) -> list[ListedFile]:
        """The wanted files of a day. One that is not there yet has none. Raises NotTakenError."""

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        """Download a file, unless the validators of `seen` still hold. Raises NotTakenError."""

    async def find_newest(self, product: str, last: date, after: date | None) -> Search:
        """Search for the newest day with a file, later than `after` and no later than `last`."""

    def doubt(self) -> str | None:
        """Why it cannot be believed that files are absent, once all days have been looked at."""


# The stream, and a stand-in for files that go elsewhere


class Holdings(Protocol):
    """The stream: what it holds, and what it remembers of this archive."""

    def status(self, name: FileName) -> FileStatus | None:
        """A file's status, or None if the stream has never had it."""

    def is_lost(self, name: FileName) -> bool:
        """Whether the broker has lost some of the file's messages before their time."""

    async def refresh(self) -> list[FileStatus]:
        """The statuses that have changed, or been lost, since the last call. At first, all."""

    async def recall(self, day: date, entries: list[ListedFile]) -> dict[str, Seen]:
        """What these files gave when they were last fetched, by place."""

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        """Add to what `recall` gives for a day."""

    async def progress(self) -> Progress:
        """How far earlier processes have come."""

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        """Apply `change` in place to the newest progress, store it, and give it."""


class StreamHoldings:
    """What the stream holds of the archive with this label. Validators are read when needed.

    `selection` names the products and satellites that are followed. `lost` gives the files that
    the broker is known to have lost. Unless it is `patient`, it raises BrokerError in the end.
    """

    def __init__(
        self,
        bus: Bus,
        statuses: Statuses,
        label: str,
        selection: Iterable[str] = (),
        lost: Callable[[], Collection[FileName]] = tuple,
        patient: bool = False,
    ) -> None:
        self._bus = bus
        self._statuses = statuses
        self._label = label
        self._subject = progress_subject(label, selection)
        self._find_lost = lost
        self._patience_s = None if patient else _PATIENCE_S
        self._lost: dict[str, FileName] = {}  # By key.
        self._position = 0

    def status(self, name: FileName) -> FileStatus | None:
        return self._statuses.get(name)

    def is_lost(self, name: FileName) -> bool:
        return bool(self._lost) and name.key in self._lost

    async def refresh(self) -> list[FileStatus]:
        await self._ask(self._statuses.catch_up)
        changed = [status for _, status in self._statuses.since(self._position)]
        before, self._lost = self._lost, {name.key: name for name in self._find_lost()}
        self._position = self._statuses.position
        lost = [self._lost[key] for key in self._lost.keys() - before.keys()]
        return changed + [self.status(name) or FileStatus(name, 0) for name in lost]

    async def recall(self, day: date, entries: list[ListedFile]) -> dict[str, Seen]:
        subject = fetched_subject(self._label, day)
        stored = (await self._ask(partial(read_state, self._bus, subject, FetchedDay)))[1].files
        known = {}
        for entry in entries:
            if seen := stored.get(entry.place) or await self._from_status(entry):
                known[entry.place] = seen
        return known

    async def _from_status(self, entry: ListedFile) -> Seen | None:
        """For a file with no stored validators, use the time of the version that is published.

        The table of statuses drops the offers of old days, so the stream is asked.
        """
        if not self.status(entry.name):
            return None
        stored = await self._ask(partial(self._bus.get, last_by_subj=status_subject(entry.name)))
        status = load_state(stored.payload, FileStatus) if stored else None
        for offer in status.offers if status and not status.problem else ():
            if offer.place == entry.place and offer.published:
                validators = {}
                if offer.modified and offer.since - offer.modified >= _SETTLED_S:
                    validators["If-Modified-Since"] = formatdate(offer.modified, usegmt=True)
                return Seen(offer.digest, validators)
        return None

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        subject = fetched_subject(self._label, day)
        await self._ask(
            lambda: change_state(self._bus, subject, FetchedDay, lambda it: it.files.update(files))
        )

    async def progress(self) -> Progress:
        return (await self._ask(partial(read_state, self._bus, self._subject, Progress)))[1]

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        def labelled(progress: Progress) -> None:
            progress.label = self._label
            change(progress)

        return await self._ask(lambda: change_state(self._bus, self._subject, Progress, labelled))

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        retry = Retry(0.25, 5, patience_s=self._patience_s, sleep=self._bus.wait_to_retry)
        return await retry.call(request, on=BrokerError)


class NoHoldings:
    """Holdings that are always empty, for maps and other files that do not go to the stream.

    Each process fetches those once.
    """

    def status(self, name: FileName) -> FileStatus | None:
        return None

    def is_lost(self, name: FileName) -> bool:
        return False

    async def refresh(self) -> list[FileStatus]:
        return []

    async def recall(self, day: date, entries: list[ListedFile]) -> dict[str, Seen]:
        return {}

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        pass

    async def progress(self) -> Progress:
        return Progress()

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        change(progress := Progress())
        return progress
