"""The silences that people have set, and what each notifier has been spared by them."""

from msgspec import Struct

from dstec.messages import Alert
from dstec.state.format import State

SILENCES = "dstec.state.silences"


class Silence(Struct, frozen=True):
    kind: str
    key: str | None  # None stands for every alert of the kind.
    start: float
    until: float
    why: str


class Silences(State, tag="silences"):
    silences: list[Silence] = []

    def in_force(self, now: float) -> list[Silence]:
        return [each for each in self.silences if now < each.until]

    def cover(self, alert: Alert, now: float) -> bool:
        return any(
            each.kind == alert.kind and each.key in (None, alert.key) for each in self.in_force(now)
        )


class NotifierState(State, tag="notifier"):
    """What all replicas must know of one notifier, besides its consumer."""

    untold: list[Alert] = []  # Firing alerts that it has not been sent.
    claimed: float = 0.0  # When a replica began to send the first of them.
    paused: tuple[float, float] = (0.0, 0.0)  # From when to when it has asked to be left alone.
    unregistered: bool = False  # Alerts may have been raised with no outbox to keep them.


def notifier_subject(notifier: str) -> str:
    return f"dstec.state.notifier.{notifier}"
