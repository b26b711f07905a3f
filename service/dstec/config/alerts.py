"""The thresholds of alerts, and who is told of them."""

from typing import Annotated

from msgspec import Meta

from dstec.config.values import DAY, HOUR, MINUTE, Period, Seconds, Section, Share


class AlertSettings(Section, frozen=True):
    gap_after: Period = Period(40 * MINUTE)
    gap_confirm: Seconds = Seconds(10 * MINUTE)
    gap_limit: Period = Period(30 * DAY)
    silent_after: Period = Period(6 * HOUR)
    expected: tuple[str, ...] = ()
    retire_after: Period = Period(7 * DAY)
    late_after: Period = Period(12 * HOUR)
    down_after: Seconds = Seconds(10 * MINUTE)
    recover_after: Seconds = Seconds(5 * MINUTE)
    unfinished_after: Seconds = Seconds(30 * MINUTE)
    rejected_share: Share = 0.01
    flagged_share: Share = 0.1
    beacon_silent_after: Period = Period(24 * HOUR)
    disturbance_roti: Annotated[float, Meta(ge=0)] = 0.0
    disturbance_hold: Period = Period(2 * HOUR)
    expire_after: Period = Period(3 * DAY)
    live_window: Period = Period(3 * DAY)
    interval: Period = Period(2)


class NotifySettings(Section, frozen=True):
    alertmanager: tuple[str, ...] = ()
    webhook: str = ""
    resend: Period = Period(MINUTE)

    def __repr__(self) -> str:
        return "NotifySettings(...)"  # A webhook's address is its password.
