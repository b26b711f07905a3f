"""The alert rules about the ionosphere's activity."""

from collections.abc import Iterator
from math import inf

from dstec.base.wording import moment
from dstec.daemon.alerts.context import NEWS_CURE, NOT_DUE, AlertRule, Condition, RuleContext
from dstec.extras.activity.meter import STEP_S
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.state.activity import STORM_LULL_S, Storm

_REVISED_AWAY = "Revised data no longer shows this storm."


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


RULES = {"storm": AlertRule(storm, "data", waits_for_backlog=True, cure=NEWS_CURE)}
