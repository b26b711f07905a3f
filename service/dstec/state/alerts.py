"""What the stream remembers of alerts. It is committed with them, like a checkpoint."""

from msgspec import Struct

from dstec.messages import Alert
from dstec.state.format import State


class Entry(Struct):
    """An alert that is firing, or one that has expired and must not fire again."""

    alert: Alert
    ending: str
    feed: str | None = None
    expires: float | None = None
    held_until: float = 0.0  # Some replica saw the trouble lately, so no other may resolve it.

    @property
    def firing(self) -> bool:
        return self.alert.state == "firing"


class AlertState(State, tag="alerts"):
    entries: list[Entry] = []
    resolved: list[Alert] = []  # The last few, for the page.
    expected_since: dict[str, float] = {}
    grace_until: dict[str, float] = {}  # By the key of an outage that has ended.
    # All that was stored up to each sequence had happened by each time, whatever it says itself.
    ceilings: list[tuple[int, float]] = []
    unnamed_sites: list[tuple[float, float]] = []  # Where each was first seen, for its label.

    def firing(self) -> list[Alert]:
        return [entry.alert for entry in self.entries if entry.firing]

    def find(self, kind: str, key: str) -> Alert | None:
        return next((each for each in self.firing() if (each.kind, each.key) == (kind, key)), None)
