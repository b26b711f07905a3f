"""Storms, severe storms and depletions: episodes in which readings are beyond a threshold.

The engine stores each day's readings as runs. The alert rules join the runs into episodes, and
raise one alert for each. Times are those of the data, in Unix seconds.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import date
from itertools import groupby
from typing import Literal, NamedTuple

from msgspec.structs import replace

from dstec.base.wording import moment
from dstec.daemon.alerts.context import NEWS_CURE, NOT_DUE, AlertRule, Condition, RuleContext
from dstec.extras.activity.meter import DAY_S, DEPLETION, SEVERE_STORM, STEP_S
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Activity, Alert
from dstec.stream.state.activity import Run

LULL_S = 12 * 3600  # A storm ends once readings that add up to this have been calm.
LONGEST_WAIT_S = 3 * DAY_S  # Readings this long after an episode say nothing more about it.

_RUNS_KEPT = 120
_SITES_NAMED = 3
_IRREGULARITY = "irregularity outside the tropics reached {peak:.1f} times the usual at {time}"
_CONTENT = "electron content fell to {peak:.2f} times the usual at {time}"
_SITES = ", most of all over {sites}"


class Threshold(NamedTuple):
    """What one sort of episode is, in terms of the extratropical readings."""

    value: Callable[[Activity], float | None]  # None if the reading cannot tell.
    is_passed: Callable[[Activity, float], bool]  # Of a reading and its value.
    sign: int = 1  # -1 if lower values are worse.
    lull_s: float = LULL_S


def _depletion(ratio_of: Callable[[Activity], float | None]) -> Threshold:
    """It takes a whole calm day to end, since the loss differs between day and night."""
    return Threshold(ratio_of, lambda _, ratio: ratio <= DEPLETION, sign=-1, lull_s=DAY_S)


THRESHOLDS = {
    "storm": Threshold(lambda it: it.activity, lambda it, _: it.level == "storm"),
    "severe_storm": Threshold(
        lambda it: it.activity, lambda it, value: it.level == "storm" and value >= SEVERE_STORM
    ),
    "north": _depletion(lambda it: it.tec_ratio_north),
    "south": _depletion(lambda it: it.tec_ratio_south),
}


class Episode(NamedTuple):
    """Runs beyond a threshold, with no lull between them."""

    first: float
    last: float
    worst: Run
    calm_due_s: float  # How much more calm would end it. Time with no reading is not calm.


def with_day(
    runs: Iterable[Run], day: date, readings: Iterable[Activity], threshold: Threshold
) -> list[Run]:
    """Replace one day's runs by those of its readings, and drop the runs that no episode needs."""
    known = [(it, value) for it in readings if (value := threshold.value(it)) is not None]
    every = [run for run in runs if utc(run.first).date() != day]
    for is_beyond, group in groupby(known, lambda each: threshold.is_passed(*each)):
        own = list(group)
        run = Run(own[0][0].time_utc.timestamp(), own[-1][0].time_utc.timestamp(), len(own))
        if is_beyond:
            worst, peak = max(own, key=lambda each: threshold.sign * each[1])
            sites = tuple(f"{it.name} ({it.ratio:.1f})" for it in worst.sites[:_SITES_NAMED])
            run = replace(run, peak=peak, peak_at=worst.time_utc.timestamp(), sites=sites)
        every.append(run)
    kept, needed_until = [], 0.0
    for run in sorted(every, key=lambda run: run.first):
        if run.is_beyond:
            needed_until = run.last + LONGEST_WAIT_S
        if run.first <= needed_until:
            kept.append(run)
    return kept[-_RUNS_KEPT:]


def episodes_in(runs: Iterable[Run], threshold: Threshold) -> list[Episode]:
    """Join runs, which are in order."""
    found: list[Episode] = []
    for run in runs:
        last = found[-1] if found else None
        if not last or last.calm_due_s <= 0 or run.first > last.last + LONGEST_WAIT_S:
            if run.is_beyond:
                found.append(Episode(run.first, run.last, run, threshold.lull_s))
        elif run.is_beyond:
            worst = max(last.worst, run, key=lambda each: threshold.sign * each.peak)
            found[-1] = Episode(last.first, run.last, worst, threshold.lull_s)
        else:
            found[-1] = last._replace(calm_due_s=last.calm_due_s - run.readings * STEP_S)
    return found


class _News(NamedTuple):
    """How the episodes of one threshold are alerted."""

    kind: str
    severity: Literal["critical", "warning"]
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
        severity=news.severity,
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
