"""What a rule is given, and what it says."""

from functools import cached_property
from typing import Literal

from msgspec import Struct, field

from dstec.alerts.feed import HISTORY_S, Watch, watches_of
from dstec.alerts.index import StatusIndex
from dstec.config.alerts import AlertSettings
from dstec.state.alerts import AlertState
from dstec.state.runners import Runner, SourceState
from dstec.state.silences import Silences
from dstec.state.status import FileStatus

# Who is looking. `status` commits nothing: it shows what is due while no daemon runs.
Role = Literal["daemon", "once", "backfill", "status"]


def last_expiry(expiries: list[float | None]) -> float | None:
    """None stands for never, which outlasts any time."""
    return None if None in expiries else max(filter(None, expiries))


class RuleContext(Struct, frozen=True, dict=True):
    now: float
    settings: AlertSettings
    index: StatusIndex
    state: AlertState
    sources: list[SourceState] = []  # All that the stream is being run with.
    own: frozenset[str] = frozenset()  # The labels of those that this process answers for.
    role: Role = "daemon"
    catching_up: bool = False  # Files may be waiting, so an absence of data proves nothing.
    daemons: int = 0  # How many are running.
    stopped: Runner | None = None  # The last daemon, if nothing has taken over from it.
    silences: Silences = field(default_factory=Silences)

    @property
    def last_look(self) -> bool:
        """No later look is coming, so there is no use in waiting for one."""
        return self.role == "backfill" or (self.role == "once" and not self.daemons)

    @property
    def data_sources(self) -> list[SourceState]:
        return [source for source in self.sources if not source.kind.is_of_maps]

    @cached_property
    def followed(self) -> frozenset[str]:
        return frozenset(source.label for source in self.sources)

    @cached_property
    def gone(self) -> frozenset[str]:
        return frozenset(place for source in self.sources for place in source.gone)

    @cached_property
    def watches(self) -> dict[str, Watch]:
        return watches_of(self.index.feeds, self.sources, self.settings)

    def is_archival(self, status: FileStatus) -> bool:
        """For a feed that runs late, the live window begins when its files usually come."""
        name, window_s = status.name, float(self.settings.live_window)
        watch = self.watches.get(name.satellite) if name.product == "NRT" else None
        if watch is None or watch.rhythm.usual_lag_s > HISTORY_S:
            return not status.live or self.now - name.end_unix_s > window_s
        came_late = status.source in self.followed and status.taken - name.end_unix_s > window_s
        window_s += watch.rhythm.usual_lag_s
        return not (status.live or came_late) or self.now - name.end_unix_s > window_s


class Condition(Struct, frozen=True, kw_only=True):
    """Something that is wrong now. Times are Unix seconds."""

    kind: str
    key: str
    severity: str
    summary: str
    ending: str  # The sentence for when it is put right.
    start: float
    end: float | None = None
    satellite: str | None = None
    archival: bool = False
    may_fire: bool = True  # If not, it only keeps alive an alert that is already firing.
    expires: float | None = None
    hold_s: float = 0.0
    feed: str | None = None  # Holes of one feed that overlap are the same hole.
