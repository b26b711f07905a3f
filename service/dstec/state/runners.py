"""Who runs the stream: each daemon and each `run --once`, with its thresholds and its sources."""

from msgspec import Struct

from dstec.state.format import State

RUNNERS = "dstec.state.runners"
MAPS = "maps "  # The labels of the sources of maps begin with this.

Thresholds = dict[str, float | tuple[str, ...]]  # The alert settings that have been set.


class SourceState(Struct):
    label: str
    since: float  # When it was first followed, restarts or not.
    polls: int = 0
    errors: int = 0
    failing: list[str] = []  # The causes, that of the oldest failure first.
    failing_since: float | None = None
    healthy_since: float = 0.0
    last_success: float | None = None
    last_error: tuple[float, str] | None = None
    has_given_files: bool = False
    ignored: list[str] = []
    ignored_since: float | None = None
    gone: list[str] = []  # The places of disputed files that it no longer has.

    @property
    def is_of_maps(self) -> bool:
        """The label of a source of dSTEC files is an address or an absolute path."""
        return self.label.startswith(MAPS)

    @property
    def is_remote(self) -> bool:
        return "://" in self.label


class Runner(Struct):
    daemon: bool
    started: float
    seen: float
    thresholds: Thresholds = {}
    sources: list[SourceState] = []
    stopped: bool = False


class Runners(State, tag="runners"):
    runners: dict[str, Runner] = {}
