"""The planner's policy, from settings."""

from dstec.arcs.policy import Policy
from dstec.arcs.site_stats import Thresholds
from dstec.config.settings import Settings
from dstec.tables.sites import site_table

_LONGEST_BRIDGE_S = 600


def policy_of(settings: Settings, *, once: bool, force: bool) -> Policy:
    alerts = settings.alerts
    return Policy(
        sites=site_table(settings),
        quiet_after_s=settings.arcs.quiet_after,
        bridge_s=min(_LONGEST_BRIDGE_S, alerts.gap_after),
        disturbance=Thresholds(
            alerts.disturbance_roti, alerts.disturbance_irregularity, alerts.disturbance_ratio
        ),
        simulated=settings.nats.simulated,
        once=once,
        complete_all=once,
        force=force,
        rolling=settings.arcs.rolling,
    )
