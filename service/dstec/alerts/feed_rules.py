"""Rules about the flow of data: source_down, feed_silent and feed_late."""

from collections.abc import Iterator

from msgspec import Struct

from dstec.alerts.condition import HYSTERESIS, Condition, Situation, last_expiry
from dstec.bus.subjects import token
from dstec.wording import duration, moment

EVERY_SATELLITE = "all-satellites"
_SATELLITES_TO_GROUP = 3


class _Watched(Struct):
    satellite: str
    heard: float
    source: str | None
    expires: float | None


def source_key(label: str) -> str:
    return token(label.partition("://")[2] or "drop" + label[-90:])


def source_down(situation: Situation) -> Iterator[Condition]:
    now, settings = situation.now, situation.settings
    for source in situation.sources:
        failure = source.failure
        if failure or now - source.healthy_since < settings.recover_after:
            since, cause = failure or (now, "")
            yield Condition(
                kind="source_down",
                key=source_key(source.label),
                severity="critical",
                summary=f"The source {source.label} has been failing since {moment(since)}: "
                f"{cause}.",
                ending=f"The source {source.label} works again.",
                start=since,
                may_fire=bool(failure) and now - since >= settings.down_after,
                hold_s=settings.recover_after if failure else 0,
            )


def feed_silent(situation: Situation) -> Iterator[Condition]:
    """One cause gives one alert: the source's if it is down, or else one for all satellites."""
    now, state, after_s = situation.now, situation.state, situation.settings.silent_after
    watched = _watched(situation)
    if not watched:
        return
    last_heard = max(each.heard for each in watched)
    together = state.find("feed_silent", EVERY_SATELLITE)
    unexplained = [
        each
        for each in watched
        if (each.expires is None or each.expires > now)
        and not state.find("feed_silent", each.satellite)
    ]
    due = [] if together else [each for each in unexplained if _is_due(each, situation)]
    grouped = bool(due) and len(unexplained) >= _SATELLITES_TO_GROUP
    grouped = grouped and now - last_heard >= after_s / 2
    if grouped or (together and last_heard <= together.start.timestamp() + 0.001):
        yield Condition(
            kind="feed_silent",
            key=EVERY_SATELLITE,
            severity="critical",
            summary=f"No satellite has brought new NRT data since {moment(last_heard)}.",
            ending="NRT data is arriving again.",
            start=last_heard,
            expires=last_expiry([each.expires for each in watched]),
        )
    for each in watched:
        if now - each.heard >= after_s:
            yield Condition(
                kind="feed_silent",
                key=each.satellite,
                severity="critical",
                summary=f"{each.satellite} has brought no new NRT data since {moment(each.heard)}.",
                ending=f"NRT data from {each.satellite} is arriving again.",
                start=each.heard,
                satellite=each.satellite,
                may_fire=not grouped and each in due,
                expires=each.expires,
            )


def _watched(situation: Situation) -> list[_Watched]:
    settings, expected = situation.settings, situation.state.expected_since
    found = {name: _Watched(name, since, None, None) for name, since in expected.items()}
    for feed in situation.survey.feeds:
        name, latest = feed.satellite, feed.latest
        if feed.product == "NRT" and feed.was_live and latest and latest.arrived:
            expires = None if name in expected else latest.arrived + settings.retire_after
            found[name] = _Watched(name, latest.arrived, latest.source, expires)
    return list(found.values())


def _is_due(watched: _Watched, situation: Situation) -> bool:
    if situation.now - watched.heard < situation.settings.silent_after or situation.catching_up:
        return False
    out = _outages(situation)
    if EVERY_SATELLITE in out or watched.source is None:
        return not out
    # A mirror that works would have brought the data, if there were any.
    spare = any(
        "://" in source.label and source_key(source.label) not in out
        for source in situation.sources
    )
    return spare or source_key(watched.source) not in out


def _outages(situation: Situation) -> set[str]:
    """The keys of the outages, present or just ended, that can explain a silence."""
    state = situation.state
    since = {source_key(each.label): each.failure[0] for each in situation.sources if each.failure}
    since |= {
        each.key: each.start.timestamp() for each in state.firing() if each.kind == "source_down"
    }
    for feed in situation.survey.feeds:
        # Data that came well after a failure began shows it to be of some other file.
        if feed.product == "NRT" and feed.latest and feed.latest.arrived:
            key = source_key(feed.latest.source)
            if key in since and feed.latest.arrived > since[key] + situation.settings.down_after:
                del since[key]
    return {*since, *(key for key, until in state.grace_until.items() if until > situation.now)}


def feed_late(situation: Situation) -> Iterator[Condition]:
    """Lateness is measured when records arrive. A feed that just stops is silent, not late."""
    settings = situation.settings
    for feed in situation.survey.feeds:
        latest = feed.latest
        if feed.product != "NRT" or not (feed.was_live and feed.newest and latest):
            continue
        arrived = latest.arrived or 0
        lag_s = arrived - feed.newest
        if lag_s > HYSTERESIS * settings.late_after:
            yield Condition(
                kind="feed_late",
                key=feed.satellite,
                severity="warning",
                summary=f"{feed.satellite}'s NRT data is late: what arrived at {moment(arrived)} "
                f"was already {duration(lag_s)} old.",
                ending=f"{feed.satellite} has caught up.",
                start=arrived,
                satellite=feed.satellite,
                may_fire=lag_s > settings.late_after
                and not situation.catching_up
                and not latest.unfinished_since,
                expires=arrived + settings.retire_after,
            )
