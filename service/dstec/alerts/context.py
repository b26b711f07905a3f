"""All that a rule may look at in one round."""

from functools import cached_property
from typing import Literal

from msgspec import Struct, field

from dstec.alerts.conditions import Explanations
from dstec.alerts.feed import HISTORY_S, Watch, fin_watches, nrt_watches
from dstec.alerts.index import StatusIndex
from dstec.config import AlertSettings
from dstec.state.activity import ActivityState
from dstec.state.alerts import AlertState, Silences
from dstec.state.checkpoint import FileStatus
from dstec.state.runners import Runner, SourceState

# Who is looking. `status` commits nothing: it shows what is due while no daemon runs.
Role = Literal["daemon", "once", "backfill", "status"]


class RuleContext(Struct, frozen=True, dict=True):
    """The stream and its sources at one moment, as one process sees them."""

    now: float
    settings: AlertSettings
    index: StatusIndex
    state: AlertState
    sources: list[SourceState] = []  # All that the stream is being run with.
    own: frozenset[str] = frozenset()  # The labels of those that this process answers for.
    role: Role = "daemon"
    catching_up: bool = False  # Files may be waiting, so an absence of data proves nothing.
    daemons: int = 0  # How many are running.
    behind_since: float | None = None  # No daemon ran from then, and a new one is catching up.
    stopped: Runner | None = None  # The last daemon, if nothing has taken over from it.
    silences: Silences = field(default_factory=Silences)
    activity: ActivityState = field(default_factory=ActivityState)
    products: tuple[str, ...] = ()  # Those that this process fetches from its archives.

    @property
    def last_look(self) -> bool:
        """Whether this is a one-off command, and no daemon will look after it."""
        return self.role == "backfill" or (self.role == "once" and not self.daemons)

    @cached_property
    def data_sources(self) -> list[SourceState]:
        """The sources of dSTEC files, as opposed to maps."""
        return [source for source in self.sources if not source.kind.is_of_maps]

    @cached_property
    def followed(self) -> frozenset[str]:
        """The labels of `sources`."""
        return frozenset(source.label for source in self.sources)

    @cached_property
    def gone(self) -> frozenset[str]:
        """The places from which a disputed file has been taken away."""
        return frozenset(place for source in self.sources for place in source.gone)

    @cached_property
    def watches(self) -> dict[str, Watch]:
        """The NRT feeds that are expected to deliver, by satellite."""
        return nrt_watches(self.index.feeds, self.data_sources, self.settings)

    @cached_property
    def fin_watches(self) -> dict[str, Watch]:
        """The FIN feeds that are expected to deliver, by satellite."""
        return fin_watches(self.index.feeds, self.data_sources)

    @cached_property
    def explanations(self) -> Explanations:
        return Explanations(self.state, self.now)

    def is_archival(self, status: FileStatus) -> bool:
        """Whether a file is too old to page for. A late feed's window begins when files come."""
        name, window_s = status.name, float(self.settings.live_window)
        watch = self.watches.get(name.satellite) if name.product == "NRT" else None
        day_end = name.end_unix_s
        if watch is None or watch.rhythm.usual_lag_s > HISTORY_S:
            return not status.live or self.now - day_end > window_s
        came_late = status.source in self.followed and status.taken - day_end > window_s
        window_s += watch.rhythm.usual_lag_s
        return not (status.live or came_late) or self.now - day_end > window_s
