"""The alert rules about the ionosphere. Each raises one alert for each episode of its kind."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from dstec.base.wording import moment
from dstec.daemon.alerts.context import NEWS_CURE, NOT_DUE, AlertRule, Condition, RuleContext
from dstec.extras.activity.episodes import LONGEST_WAIT_S, LULL_S, THRESHOLDS, Episode, episodes_in
from dstec.extras.activity.meter import STEP_S
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert

_IRREGULARITY = "irregularity outside the tropics reached {peak:.1f} times the usual at {time}"
_CONTENT = "electron content fell to {peak:.2f} times the usual at {time}"
_SITES = ", most of all over {sites}"


class _News(NamedTuple):
    """How the episodes of one threshold are alerted."""

    kind: str
    severity: str
    noun: str
    size: str  # A template for the worst reading.
    hemisphere: str = ""


def storm(context: RuleContext) -> Iterator[Condition]:
    """Activity outside the tropics has reached the level of a storm.

    The key is the time at which that was detected, such as `20240510T1930`, and `value` is the
    highest activity so far. Times are those of the data, which may be a day behind. It resolves,
    with its peak, once 12 h of readings have been below that level. So neither a short lull nor a
    hole in the data splits a storm. It also resolves if revised data takes the storm away. It
    expires if no level is known for `expire_after`, or 3 days of data do not show its end. One that
    is over when its data comes fires and resolves at once. Alertmanager is then left to let it
    lapse, or it would tell nobody.
    """
    return _alerted(context, _News("storm", "warning", "ionospheric storm", _IRREGULARITY + _SITES))


def severe_storm(context: RuleContext) -> Iterator[Condition]:
    """A storm's activity has reached 5.

    It comes as well as `storm`, and its key, value and ending follow the same rules.
    """
    news = _News("severe_storm", "critical", "severe ionospheric storm", _IRREGULARITY + _SITES)
    return _alerted(context, news)


def depletion(context: RuleContext) -> Iterator[Condition]:
    """A hemisphere's electron content has fallen to 0.6 times the usual, or less.

    That lowers the frequencies that HF radio can use, and may last for days after a storm. The key
    is the hemisphere and the time of detection, such as `north_20240511T0700`, and `value` is the
    lowest ratio so far. It ends as `storm` does, but after 24 h of higher ratios.
    """
    for side in ("north", "south"):
        noun = f"depletion of the {side}ern ionosphere"
        yield from _alerted(context, _News("depletion", "warning", noun, _CONTENT, side))


def _alerted(context: RuleContext, news: _News) -> Iterator[Condition]:
    """A condition for each alert that there is, and for each episode that needs one.

    Revisions can move an episode's times. So an alert belongs to whatever episode lies within a
    lull of it, and its entry outlasts it, so that the episode cannot fire again.
    """
    activity, name = context.activity, news.hemisphere or news.kind
    episodes = episodes_in((activity.runs or {}).get(name, ()), THRESHOLDS[name])
    stored = (entry.alert for entry in context.state.entries)
    alerts = [it for it in stored if it.kind == news.kind and it.key.startswith(news.hemisphere)]
    for alert in alerts:
        start = alert.start.timestamp()
        if own := [each for each in episodes if _is_about(alert, each)]:
            condition = _condition(own[-1], news, context)
            if not condition.ended and activity.known > own[-1].last + LONGEST_WAIT_S:
                condition = replace(condition, expires=context.now)
            ended = condition.ended and max(condition.ended, start + STEP_S)
            yield replace(
                condition, key=alert.key, start=start, ended=ended, archival=alert.archival
            )
        elif not activity.is_settled or start <= activity.known < start + LULL_S:
            yield _undecided(alert, news, context)
    for each in episodes:
        condition = _condition(each, news, context)
        if not (earlier := [alert for alert in alerts if _is_about(alert, each)]):
            yield condition
        elif all(it.archival for it in earlier) and not (condition.archival or condition.ended):
            yield replace(condition, key=f"{condition.key}_live")  # It began in a backfill.


def _is_about(alert: Alert, episode: Episode) -> bool:
    start = alert.start.timestamp()
    end = alert.end.timestamp() if alert.end else start + STEP_S
    return episode.first - end < LULL_S and start - episode.last <= LULL_S


def _is_archival(episode: Episode, context: RuleContext) -> bool:
    """Whether all the files that hold the episode's last reading are too old to page for."""
    day = utc(episode.last - STEP_S).date()
    files = (it for feed in context.index.feeds for it in feed.files if it.name.day == day)
    return all(map(context.is_archival, files))


def _condition(episode: Episode, news: _News, context: RuleContext) -> Condition:
    activity, worst = context.activity, episode.worst
    has_ended = activity.is_settled and episode.calm_due_s <= 0
    size = news.size.format(
        peak=worst.peak, time=moment(worst.peak_at), sites=", ".join(worst.sites)
    )
    first, last = moment(episode.first), moment(episode.last)
    return Condition(
        kind=news.kind,
        key=f"{news.hemisphere}_{utc(episode.first):%Y%m%dT%H%M}".lstrip("_"),
        severity=news.severity,
        summary=f"{news.noun.capitalize()} detected at {first}: {size}. "
        f"The newest data is from {moment(activity.known)}.",
        ending=f"The {news.noun} of {first} to {last} has ended. At its worst, {size}."
        if has_ended
        else _revised_away(news),
        start=episode.first,
        value=worst.peak,
        ended=episode.last + STEP_S if has_ended else None,
        archival=_is_archival(episode, context),
        due=min(activity.heard, context.now) if activity.is_settled else NOT_DUE,
        expires=None if has_ended else activity.heard + context.settings.expire_after,
    )


def _undecided(alert: Alert, news: _News, context: RuleContext) -> Condition:
    """Keep an alert whose episode has been revised away, while the next data may bring it back."""
    return Condition(
        kind=alert.kind,
        key=alert.key,
        severity=alert.severity,
        summary=alert.summary,
        ending=_revised_away(news),
        start=alert.start.timestamp(),
        value=alert.value,
        archival=alert.archival,
        due=NOT_DUE,
        expires=context.activity.heard + context.settings.expire_after,
    )


def _revised_away(news: _News) -> str:
    return f"Revised data no longer shows this {news.kind.replace('_', ' ')}."


RULES = {
    rule.__name__: AlertRule(rule, NEWS_CURE, waits_for_backlog=True)
    for rule in (storm, severe_storm, depletion)
}
