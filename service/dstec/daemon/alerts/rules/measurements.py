"""The rules about what the records show: a beacon that is off, or a disturbance."""

from collections.abc import Iterator

from dstec.base.wording import duration, moment
from dstec.config import DAY, AlertSettings
from dstec.daemon.alerts.context import Condition, RuleContext
from dstec.daemon.alerts.index import Site, site_at
from dstec.formats.checkpoint import Disturbance, SiteStats


def beacon_silent(context: RuleContext) -> Iterator[Condition]:
    """No satellite has seen a known site in `beacon_silent_after` of data.

    A site is known after three passes. Only the satellites that reach it count. It is news, and
    does not make the feed unwell. Its value is the seconds of data that lack the site.
    """
    settings, index = context.settings, context.index
    firing = {each.key: each for each in context.state.firing() if each.kind == "beacon_silent"}
    for site in index.sites:
        last_seen = site.latest.last_seen
        alert = firing.get(site.key) if firing else None
        overdue = site.established and site.unseen_s >= settings.beacon_silent_after
        if overdue or (alert and last_seen <= alert.start.timestamp() + 1):
            retired = site.unseen_s >= settings.retire_after
            newest = index.files_with_sites[-1]
            yield Condition(
                kind="beacon_silent",
                key=site.key,
                severity="warning",
                summary=f"No satellite has seen the beacon at {site.label} since "
                f"{moment(last_seen)}, in {duration(site.unseen_s)} of data.",
                ending=f"The beacon at {site.label} has been seen again.",
                start=last_seen,
                archival=context.is_archival(newest),
                due=min(last_seen + settings.beacon_silent_after, context.now),
                expires=context.now if retired else newest.taken + settings.retire_after,
                value=round(site.unseen_s),
                span=(last_seen, last_seen + settings.beacon_silent_after),
                grace_s=max(settings.beacon_silent_after, 1.5 * DAY),  # Files may come daily.
            )


def disturbance(context: RuleContext) -> Iterator[Condition]:
    """An arc of the last `disturbance_hold` is over one of the user's thresholds.

    The thresholds are off until they are set, and apply to arcs that complete afterwards. Its value
    is the arc's irregularity in TECU/min, or its ROTI if that is what is over its threshold.
    """
    settings = context.settings
    recent = [
        (status, each)
        for status in context.index.doubtful.values()
        for each in status.disturbances
        if context.now - each.taken < settings.disturbance_hold
    ]
    for status, each in sorted(recent, key=lambda pair: -pair[1].start):
        site = _site_of(each, context)
        if measured := _excess(each, site, settings):
            yield Condition(
                kind="disturbance",
                key=site.key,
                severity="info",
                summary=f"{status.name.satellite} measured {measured} over {site.label} "
                f"at {moment(each.start)}.",
                ending=f"No further disturbance has been measured over {site.label}.",
                start=each.start,
                value=each.roti if each.irregularity is None else each.irregularity,
                satellite=status.name.satellite,
                archival=context.is_archival(status),
                due=min(each.taken, context.now),
            )


def _site_of(arc: Disturbance, context: RuleContext) -> Site:
    """The site of an arc. That of an old day's arc is not in the index, and is made here."""
    site = site_at(arc, context.index.sites)
    if site is None:
        site = Site(SiteStats(arc.name, arc.lat, arc.lon, 1, arc.start))
        site.relabel(context.state)
    return site


def _excess(arc: Disturbance, site: Site, settings: AlertSettings) -> str | None:
    """What was over its threshold, in words."""
    level = arc.irregularity
    if level is None:
        over = 0 < settings.disturbance_roti < arc.roti
        return f"a ROTI of {arc.roti:.1f} TECU/min" if over else None
    measured, usual = f"an irregularity of {level:.2f} TECU/min", site.usual_irregularity
    if usual and 0 < settings.disturbance_ratio < level / usual:
        return f"{measured}, {level / usual:.1f} times the site's median,"
    return measured if 0 < settings.disturbance_irregularity < level else None
