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
    "not_fetched",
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
    """[alerts]: the thresholds of the alerts."""

    gap_after: Period = Period(40 * MINUTE)
    """A longer hole is a `data_gap`. Over an ocean, a satellite sees no beacon for up to half an
    hour, so keep it above that."""
    gap_confirm: Seconds = Seconds(10 * MINUTE)
    """How long a hole must have been known before it fires."""
    gap_limit: Period = Period(30 * DAY)
    """Files further apart are separate campaigns, with no gap between them."""
    silent_after: AutoPeriod = AutoPeriod(0)
    """A longer wait for new records is `feed_silent`. With `"auto"` it follows the feed's
    rhythm."""
    expected: tuple[str, ...] = NO_ITEMS
    """Satellites that must deliver, even if they never have."""
    retire_after: Period = Period(7 * DAY)
    """A satellite or beacon that is silent this long is no longer missed, unless it is expected."""
    late_after: AutoPeriod = AutoPeriod(0)
    """Records that arrive older than this are `feed_late`. With `"auto"` it follows the feed's
    rhythm."""
    down_after: Seconds = Seconds(10 * MINUTE)
    """The wait before `source_down`, `source_empty` and `daemon_stopped`."""
    recover_after: Seconds = Seconds(5 * MINUTE)
    """How long a source must work to resolve `source_down`."""
    unfinished_after: Seconds = Seconds(30 * MINUTE)
    """How long a file may stay unfinished before it is a `bad_file`."""
    stale_after: Seconds = Seconds(30 * MINUTE)
    """The wait before `file_withheld`, `file_stale` and `files_ignored`."""
    rejected_share: Share = 0.01
    """A file with a greater share of rejected rows is of `low_quality`."""
    flagged_share: Share = 0.1
    """A file with a greater share of flagged rows is of `low_quality`."""
    beacon_silent_after: Period = Period(24 * HOUR)
    """A site that is unseen in this much data is `beacon_silent`. One satellite alone can miss a
    beacon for 16 h."""
    disturbance_roti: Level = 0.0
    """An arc with a greater ROTI, in TECU/min, is a `disturbance`. 0 is off. ROTI mostly measures
    the ray's changing slant, so prefer the next two."""
    disturbance_irregularity: Level = 0.0
    """An arc with a greater irregularity, in TECU/min, is a `disturbance`. 0 is off."""
    disturbance_ratio: Level = 0.0
    """The same, as a multiple of the site's median of 14 days, given five passes. 0 is off."""
    disturbance_hold: Period = Period(2 * HOUR)
    """How long a `disturbance` fires after the last such arc arrives."""
    expire_after: Period = Period(3 * DAY)
    """An alert about a file expires this long after the file's last version."""
    live_window: Period = Period(3 * DAY)
    """A day that ended longer ago is archival."""
    interval: Period = Period(2)
    """How often the rules run."""
    off: tuple[str, ...] = NO_ITEMS
    """Kinds of alert to switch off."""

    def __post_init__(self) -> None:
        for kind in self.off:
            if kind not in KINDS:
                raise DstecError(
                    f"alerts.off: there is no alert {excerpt(kind)}; the kinds are "
                    + ", ".join(KINDS)
                )


class NotifySettings(Section, frozen=True):
    """[notify]: who is told of alerts."""

    alertmanager: tuple[str, ...] = ()
    """The address of each replica of Alertmanager, and never of a load balancer."""
    webhook: str = ""
    """An address to post each alert to, as JSON."""
    resend: Period = Period(MINUTE)
    """How often firing alerts are sent to Alertmanager again. It keeps one for four times this, so
    under cron set it to the job's period."""

    def __repr__(self) -> str:
        return "NotifySettings(...)"  # A webhook's address is its password.
