"""The thresholds of alerts, and who is told of them."""

from typing import Annotated

from msgspec import Meta

from dstec.config.values import (
    DAY,
    HOUR,
    MINUTE,
    NO_ITEMS,
    AutoPeriod,
    Period,
    Seconds,
    Section,
    Share,
)
from dstec.errors import DstecError
from dstec.wording import excerpt

# The names alone, for checking settings. alerts/rules has the table of kinds.
KINDS = (
    "daemon_stopped",
    "source_down",
    "files_ignored",
    "source_empty",
    "feed_silent",
    "feed_late",
    "data_gap",
    "bad_file",
    "file_withheld",
    "file_stale",
    "file_shrank",
    "low_quality",
    "beacon_silent",
    "disturbance",
    "storm",
)
# These tell of the ionosphere, and not of a fault. They change no health and no exit code.
NEWS_KINDS = ("disturbance", "storm")

Level = Annotated[float, Meta(ge=0)]


class AlertSettings(Section, frozen=True):
    """The section [alerts]."""

    gap_after: Period = Period(40 * MINUTE)
    gap_confirm: Seconds = Seconds(10 * MINUTE)
    gap_limit: Period = Period(30 * DAY)
    silent_after: AutoPeriod = AutoPeriod(0)
    expected: tuple[str, ...] = NO_ITEMS
    retire_after: Period = Period(7 * DAY)
    late_after: AutoPeriod = AutoPeriod(0)
    down_after: Seconds = Seconds(10 * MINUTE)
    recover_after: Seconds = Seconds(5 * MINUTE)
    unfinished_after: Seconds = Seconds(30 * MINUTE)
    stale_after: Seconds = Seconds(30 * MINUTE)
    rejected_share: Share = 0.01
    flagged_share: Share = 0.1
    beacon_silent_after: Period = Period(24 * HOUR)
    disturbance_roti: Level = 0.0
    disturbance_irregularity: Level = 0.0
    disturbance_ratio: Level = 0.0
    disturbance_hold: Period = Period(2 * HOUR)
    expire_after: Period = Period(3 * DAY)
    live_window: Period = Period(3 * DAY)
    interval: Period = Period(2)
    off: tuple[str, ...] = NO_ITEMS

    def __post_init__(self) -> None:
        for kind in self.off:
            if kind not in KINDS:
                raise DstecError(
                    f"alerts.off: there is no alert {excerpt(kind)}; the kinds are "
                    + ", ".join(KINDS)
                )


class NotifySettings(Section, frozen=True):
    """The section [notify]."""

    alertmanager: tuple[str, ...] = ()
    webhook: str = ""
    resend: Period = Period(MINUTE)

    def __repr__(self) -> str:
        return "NotifySettings(...)"  # A webhook's address is its password.
