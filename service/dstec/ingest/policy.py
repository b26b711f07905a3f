"""The planner's policy, from settings."""

from pathlib import Path

from dstec.arcs.policy import Policy
from dstec.arcs.sightings import Thresholds
from dstec.config.loading import read_text
from dstec.config.settings import Settings
from dstec.errors import DstecError, FileRefusedError
from dstec.ionosphere.sites import SiteTable, parse_sites

_LONGEST_BRIDGE_S = 600


def policy_of(settings: Settings, *, once: bool, force: bool) -> Policy:
    file, alerts = settings.arcs.sites, settings.alerts
    try:
        extra = parse_sites(file, read_text(Path(file).expanduser())) if file else []
    except FileRefusedError as error:
        raise DstecError(f"arcs.sites: {error}") from None
    return Policy(
        sites=SiteTable(extra),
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
