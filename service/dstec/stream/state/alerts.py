"""The stored state of alerts, which is committed with them, and of silences and notifiers.

A release drops the fields that it does not know, so the rules must manage with any at its default.
Releases up to 1.2.0 also store records of holes, ended alerts and stops, which are not read. Times
are Unix seconds.
"""

from msgspec import Struct, field

from dstec.base.wording import counted, printable
from dstec.errors import DstecError
from dstec.formats.state import State
from dstec.messages import Alert

SILENCES = "dstec.state.silences"

_MAX_SILENCES = 200
_MAX_WHY = 300


class AlertEntry(Struct):
    """An alert that is firing, or one that has expired or ended and must not fire again."""

    alert: Alert
    ending: str  # The summary of its resolution.
    feed: str | None = None
    expires: float | None = None

    @property
    def firing(self) -> bool:
        return self.alert.state == "firing"

    @property
    def is_paging(self) -> bool:
        """Whether it is firing and goes to the notifiers."""
        return self.firing and not self.alert.archival


class AlertState(State, tag="alerts"):
    """All that one round of the rules hands on to the next, on any replica."""

    entries: list[AlertEntry] = []
    resolved: list[Alert] = []  # The last few, for the page.
    expected_since: dict[str, float] = {}  # By satellite.
    # A sequence and a time: when statuses up to there were seen to have times in the future.
    ceilings: list[tuple[int, float]] = []
    unnamed_sites: list[tuple[float, float]] = []  # Where each was first seen, for its label.

    def firing(self) -> list[Alert]:
        return [entry.alert for entry in self.entries if entry.firing]

    def find(self, kind: str, key: str) -> AlertEntry | None:
        """The last entry of this kind and key, whether it is firing or has expired."""
        found = (
            it for it in reversed(self.entries) if (it.alert.kind, it.alert.key) == (kind, key)
        )
        return next(found, None)


class Silence(Struct, frozen=True):
    """A time for which some alerts are not sent to notifiers."""

    kind: str
    key: str | None  # None stands for every alert of the kind.
    start: float
    until: float
    why: str


class Silences(State, tag="silences"):
    """Every silence that has been set."""

    silences: list[Silence] = []

    def in_force(self, now: float) -> list[Silence]:
        return [each for each in self.silences if now < each.until]

    def add(self, kind: str, key: str | None, length_s: float, why: str, now: float) -> None:
        """Silence one key of a kind, or every key, in place of any such silence."""
        others = [each for each in self.in_force(now) if (each.kind, each.key) != (kind, key)]
        if len(others) >= _MAX_SILENCES:
            raise DstecError(f"there are {counted(len(others), 'silence')} already: end some")
        self.silences = [
            *others,
            Silence(kind, key, now, now + length_s, printable(why)[:_MAX_WHY]),
        ]

    def end(self, kind: str, key: str | None, now: float) -> None:
        """End the silence of one key, or with no key every silence of the kind."""
        before = self.in_force(now)
        rest = [each for each in before if each.kind != kind or key not in (None, each.key)]
        if len(rest) == len(before):
            raise DstecError("there is no such silence: `dstec silence` lists them")
        self.silences = rest

    def cover(self, alert: Alert, now: float) -> bool:
        return any(
            each.kind == alert.kind and each.key in (None, alert.key) for each in self.in_force(now)
        )


class NotifierState(State, tag="notifier"):
    """What all replicas must know of one notifier, besides its consumer."""

    # Firing alerts that it has not been sent.
    unsent: list[Alert] = field(default_factory=list, name="untold")
    claimed: float = 0.0  # When a replica began to send the first of them.
    paused: tuple[float, float] = (0.0, 0.0)  # From when to when it has asked to be left alone.
    unregistered: bool = False  # Alerts may have been raised with no outbox to keep them.


def notifier_subject(notifier: str) -> str:
    return f"dstec.state.notifier.{notifier}"
