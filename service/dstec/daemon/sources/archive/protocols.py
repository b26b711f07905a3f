"""What the reconciler compares: an archive (`Remote`) and the stream (`Holdings`)."""

from collections.abc import Callable
from datetime import date
from typing import Literal, NamedTuple, Protocol

from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.stream.state.archives import Progress, Seen


class ListedFile(NamedTuple):
    """One file in the listing of a day."""

    name: FileName
    file: str  # As it is spelt there.
    place: str  # Its address, in one spelling and with no secret.
    link: str = ""  # What the remote needs to fetch it, if that is more.
    guessed: bool = False  # The day cannot be listed, so it may well not be there.


class Download(NamedTuple):
    """The bytes of a file, and the validators with which to ask whether it has changed."""

    data: bytes
    modified: float | None
    validators: dict[str, str]
    refusal: str | None = None  # Why it was not read.


class Remote(Protocol):
    """An archive on any kind of server. A request that fails raises NotTakenError.

    One that keeps many days in a folder may answer them all from one listing. A subclass needs
    only the first three methods.
    """

    def folder(self, day: date) -> str:
        """The address of a day's folder, for logs and errors."""

    async def list_day(self, day: date) -> list[ListedFile]:
        """List the wanted files of a day. A day that is not there yet has none."""

    async def fetch(
        self, entry: ListedFile, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        """Download a file, unless the validators of `seen` still hold."""

    async def find_newest(self, product: str, last: date) -> date | None:
        """Search for the newest day with a file, no later than `last`."""
        return None

    def doubt(self) -> str | None:
        """The reason, if any, not to believe the archive when it says that files are absent."""
        return None


class Holdings:
    """The files that the stream holds, and what it remembers of this archive.

    This base holds and remembers nothing, as suits maps and other files that go to no stream.
    """

    def status(self, name: FileName) -> FileStatus | None:
        """A file's status, or None if the stream has never had it."""
        return None

    def is_lost(self, name: FileName) -> bool:
        """Whether the broker has lost some of the file's messages before they expired."""
        return False

    async def refresh(self) -> list[FileStatus]:
        """The statuses that have changed, or been lost, since the last call. At first, all."""
        return []

    async def recall(self, day: date) -> dict[str, Seen]:
        """What a day's files gave when they were last fetched, by place."""
        return {}

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        """Add to what `recall` gives for a day."""
        return

    async def progress(self) -> Progress:
        """How far earlier processes have come."""
        return Progress()

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        """Apply `change` in place to the newest progress, store it, and return it."""
        change(progress := Progress())
        return progress
