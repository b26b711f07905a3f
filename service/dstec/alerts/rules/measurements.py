"""The rules about what the records show: a beacon that is off, a disturbance, or a storm."""

from collections.abc import Iterator
from math import inf

from dstec.alerts.context import NOT_DUE, Cause, Condition, RuleContext
from dstec.alerts.index import SiteRecord
from dstec.bus.subjects import token
from dstec.config import DAY, AlertSettings
from dstec.ionosphere.activity import STEP_S
from dstec.messages import Alert
from dstec.parsing.gpstime import utc
from dstec.state.activity import STORM_LULL_S, Storm
from dstec.state.checkpoint import Disturbance, SiteStats
from dstec.wording import duration, moment

_REVISED_AWAY = "Revised data no longer shows this storm."


def beacon_silent(context: RuleContext) -> Iterator[Condition]:
    """No satellite has seen a known site in `beacon_silent_after` of data.

    A site is known after three passes. Only the satellites that reach it count.
    """
    settings, index = context.settings, context.index
    firing = {each.key: each for each in context.state.firing() if each.kind == "beacon_silent"}
    for site in index.sites:
        last_seen = site.latest.last_seen
        alert = firing.get(site.key) if firing else None
        overdue = site.established and site.unseen_s >= settings.beacon_silent_after
        if overdue or (alert and last_seen <= alert.start.timestamp() + 1):
            retired = site.unseen_s >= settings.retire_after
            newest = index.site_index.newest_file
            yield Condition(
                kind="beacon_silent",
                key=site.key,
                severity="warning",
                summary=f"No satellite has seen the beacon at {site.label} since "
                f"{moment(last_seen)}, in {duration(site.unseen_s)} of data.",
                ending=f"The beacon at {site.label} has been seen again.",
                start=last_seen,
                archival=context.is_archival(newest),
                due=min(newest.taken, context.now),
                expires=context.now if retired else newest.taken + settings.retire_after,
                causes=_poor_files(context),
                grace_s=settings.beacon_silent_after + DAY,  # Daily files bring it back no sooner.
                fault="silent",
                span=(last_seen, last_seen + settings.beacon_silent_after / 2),
            )


def _poor_files(context: RuleContext) -> list[Cause]:
    """The alerts about files of the last days that are of low quality."""
    newest_day = context.index.site_index.newest_file.name.day
    return [
        Cause("low_quality", token(status.name.key))
        for feed in context.index.feeds
        for status, flaw in feed.flaws(context.now - context.settings.expire_after)
        if flaw.excess > 1 and (newest_day - status.name.day).days <= 1
    ]


def disturbance(context: RuleContext) -> Iterator[Condition]:
    """An arc of the last `disturbance_hold` is over one of the user's thresholds.

    The thresholds are off until they are set, and apply to arcs that complete afterwards.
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
                satellite=status.name.satellite,
                archival=context.is_archival(status),
                due=min(each.taken, context.now),
            )


def _site_of(arc: Disturbance, context: RuleContext) -> SiteRecord:
    """The site of an arc. That of an old day's arc is not in the index, and is made here."""
    site = context.index.site_index.at(arc)
    if site is None:
        site = SiteRecord(SiteStats(arc.name, arc.lat, arc.lon, 1, arc.start), "")
        site.relabel(context.state)
    return site


def _excess(arc: Disturbance, site: SiteRecord, settings: AlertSettings) -> str | None:
    """What was over its threshold, in words."""
    level = arc.irregularity
    if level is None:
        over = 0 < settings.disturbance_roti < arc.roti
        return f"a ROTI of {arc.roti:.1f} TECU/min" if over else None
    measured, usual = f"an irregularity of {level:.2f} TECU/min", site.usual_irregularity
    if usual and 0 < settings.disturbance_ratio < level / usual:
        return f"{measured}, {level / usual:.1f} times the site's median,"
    return measured if 0 < settings.disturbance_irregularity < level else None


def storm(context: RuleContext) -> Iterator[Condition]:
    """Activity outside the tropics has reached the level of a storm.

    The key is the time at which it began, such as `20240510T1930`. Its times are those of the data,
    which may be a day behind. It resolves when the data shows 12 h with no such reading, so a lull
    does not split a storm, or when revisions take it away. It expires if no level is known for
    `expire_after`. One that is over when its data comes fires and resolves at once. Alertmanager is
    then left to let it lapse, or it would tell nobody.
    """
    # Revisions can move a storm's times. So an alert belongs to whatever storm lies within a lull
    # of it, and its entry outlasts it, so that the storm cannot fire again.
    activity = context.activity
    storms = Storm.joined(activity.storms)
    alerts = [entry.alert for entry in context.state.entries if entry.alert.kind == "storm"]
    for alert in alerts:
        start = alert.start.timestamp()
        if own := Storm.joined((each for each in storms if _is_about(alert, each)), inf):
            yield _condition(own[0], alert.key, start, alert.archival, context)
        elif activity.pending or start <= activity.known < start + STORM_LULL_S:
            # A revision has taken it just below the threshold, and the next may bring it back.
            yield _condition(Storm(start, start, 0, ()), alert.key, start, alert.archival, context)
    for each in storms:
        told = [alert for alert in alerts if _is_about(alert, each)]
        if told and (_has_ended(each, context) or not all(alert.archival for alert in told)):
            continue
        archival = _is_archival(each, context)
        if not (told and archival):  # One that began in a backfill pages when it goes on live.
            key = f"{utc(each.first):%Y%m%dT%H%M}" + ("_live" if told else "")
            yield _condition(each, key, each.first, archival, context)


def _is_about(alert: Alert, storm: Storm) -> bool:
    start = alert.start.timestamp()
    end = alert.end.timestamp() if alert.end else start + STEP_S
    return storm.first - end < STORM_LULL_S and start - storm.last <= STORM_LULL_S


def _has_ended(storm: Storm, context: RuleContext) -> bool:
    """Whether data has shown its end. Neither the clock nor an unknown level can."""
    return not context.activity.pending and context.activity.known >= storm.last + STORM_LULL_S


def _is_archival(storm: Storm, context: RuleContext) -> bool:
    """Whether all the files that hold the storm's last reading are too old to page for."""
    day = utc(storm.last - STEP_S).date()
    files = (it for feed in context.index.feeds for it in feed.files if it.name.day == day)
    return all(map(context.is_archival, files))


def _condition(
    storm: Storm, key: str, start: float, archival: bool, context: RuleContext
) -> Condition:
    activity, ended = context.activity, _has_ended(storm, context)
    size = f"{storm.peak:.1f} times the usual irregularity"
    ending = f"The storm of {moment(storm.first)} to {moment(storm.last)} has ended, after {size}."
    return Condition(
        kind="storm",
        key=key,
        severity="warning",
        summary=f"An ionospheric storm began at {moment(storm.first)}. Outside the tropics it has "
        f"reached {size}, most of all over {', '.join(storm.sites)}. The newest data is from "
        f"{moment(activity.known)}.",
        ending=ending if ended else _REVISED_AWAY,
        start=start,
        ended=max(start, storm.last) + STEP_S if ended else None,
        archival=archival,
        due=NOT_DUE if activity.pending else min(activity.heard, context.now),
        expires=None if ended else activity.heard + context.settings.expire_after,
    )
