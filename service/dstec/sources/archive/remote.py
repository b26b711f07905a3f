"""What the reconciler asks of an archive, whatever kind of server it is on."""

from datetime import date
from typing import Literal, NamedTuple, Protocol

from dstec.parsing.names import FileName
from dstec.sources.source import NotTakenError
from dstec.state.archives import Seen


class Entry(NamedTuple):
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

    async def list_day(self, day: date) -> list[Entry]:
        """The wanted files of a day. One that is not there yet has none. Raises NotTakenError."""

    async def fetch(
        self, entry: Entry, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        """Download a file, unless the validators of `seen` still hold. Raises NotTakenError."""

    async def find_newest(self, product: str, last: date, after: date | None) -> Search:
        """Search for the newest day with a file, later than `after` and no later than `last`."""

    def doubt(self) -> str | None:
        """Why it cannot be believed that files are absent, once all days have been looked at."""
