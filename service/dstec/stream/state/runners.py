"""The one model of a source, and the stored list of the processes that follow sources.

A runner is a daemon or a `run --once`. Older releases drop the fields that they do not know when
they rewrite the list, so `SourceState` derives its failure codes if they are absent.
"""

from datetime import date
from enum import StrEnum
from typing import NamedTuple, Self

from msgspec import Struct

from dstec.formats.state import State

RUNNERS = "dstec.state.runners"
MAPS_PREFIX = "maps "  # Of the label of a source of maps. Labels are public, in metrics and JSON.
BLOCKED_PREFIX = "it cannot be committed: "  # In the cause of a failure whose code is BLOCKED.

Thresholds = dict[str, float | tuple[str, ...]]  # The alert settings that have been set.


class SourceKind(StrEnum):
    """Where a source is (a remote archive or a local folder), and what it gives."""

    ARCHIVE = "archive"
    FOLDER = "folder"
    MAP_ARCHIVE = "map_archive"
    MAP_FOLDER = "map_folder"

    @classmethod
    def of_label(cls, label: str) -> "SourceKind":
        """The kind of the source with this label."""
        remote = "://" in label  # The label of a folder is a normalised path.
        if label.startswith(MAPS_PREFIX):
            return cls.MAP_ARCHIVE if remote else cls.MAP_FOLDER
        return cls.ARCHIVE if remote else cls.FOLDER

    @property
    def is_archive(self) -> bool:
        return self in (SourceKind.ARCHIVE, SourceKind.MAP_ARCHIVE)

    @property
    def is_of_maps(self) -> bool:
        return self in (SourceKind.MAP_ARCHIVE, SourceKind.MAP_FOLDER)


class FailureCode(StrEnum):
    """Why part of a source is failing."""

    UNREADABLE = "unreadable"  # A folder or a file cannot be listed, fetched or read.
    BLOCKED = "blocked"  # A file was read, but cannot be committed, and no retry would help.

    @classmethod
    def _missing_(cls, value: object) -> Self:
        return cls("unreadable")  # A later release has stored it.


class Failure(NamedTuple):
    code: FailureCode
    cause: str


class Unfetched(Struct, frozen=True):
    """Files that an archive lists, that the stream lacks, and that the daemon will not fetch."""

    product: str
    first_day: date
    last_day: date
    files: int
    cause: str
    cure: str  # The command that fetches them.


class SourceState(Struct):
    """What is known of one source. Times are Unix seconds."""

    label: str
    since: float  # When it was first followed, restarts or not.
    polls: int = 0
    errors: int = 0
    failing: list[str] = []  # The causes, that of the oldest failure first.
    failure_codes: list[FailureCode] = []  # One for each of `failing`.
    failing_since: float | None = None
    healthy_since: float = 0.0
    last_success: float | None = None
    last_error: tuple[float, str] | None = None  # It stays after a recovery.
    has_given_files: bool = False
    ignored: list[str] = []  # A few names that look like dSTEC data, but are not understood.
    ignored_since: float | None = None
    gone: list[str] = []  # The places of disputed files that it no longer has.
    unfetched: list[Unfetched] | None = None  # Filled in from state/archives.py in each round.

    def __post_init__(self) -> None:
        """Derive what an older release has not stored."""
        if len(self.failure_codes) != len(self.failing):
            self.failure_codes = [
                FailureCode.BLOCKED if BLOCKED_PREFIX in cause else FailureCode.UNREADABLE
                for cause in self.failing
            ]

    @property
    def kind(self) -> SourceKind:
        return SourceKind.of_label(self.label)

    @property
    def address(self) -> str:
        """Its URL or path."""
        return self.label.removeprefix(MAPS_PREFIX) if self.kind.is_of_maps else self.label

    @property
    def failures(self) -> list[Failure]:
        return list(map(Failure, self.failure_codes, self.failing))


class Polling(Struct, frozen=True):
    """How a runner polls its archives, which bounds how soon a file can be seen."""

    products: tuple[str, ...] = ()
    window_s: float = 0.0  # NRT days of this age are polled promptly.
    older_s: float = 0.0  # Older ones, and FIN days, are polled within this time.


class Runner(Struct):
    """A daemon or a `run --once`, as of its last heartbeat."""

    daemon: bool
    started: float
    seen: float
    thresholds: Thresholds = {}
    sources: list[SourceState] = []
    stopped: bool = False
    polling: Polling = Polling()
    behind_since: float | None = None  # Nothing ran from then until its start. It is catching up.


class Runners(State, tag="runners"):
    runners: dict[str, Runner] = {}  # By a random name that each process takes.
