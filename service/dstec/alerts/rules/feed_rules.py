"""Rules about the flow of data: feed_silent and feed_late. One cause gives one alert."""

from collections.abc import Iterator

from msgspec import Struct

from dstec.alerts.context import Condition, RuleContext, last_expiry
from dstec.alerts.index import HYSTERESIS
from dstec.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.alerts.rules.source_rules import source_key
from dstec.state.runners import SourceKind
from dstec.wording import duration, moment

FEED_KINDS = ("feed_silent", "feed_late")
EVERY_SATELLITE = "all-satellites"
BEHIND = "all-late"  # The key of the grace that follows a feed_late of all satellites.
_SATELLITES_TO_GROUP = 3


class Awaited(Struct):
    """A satellite that should deliver."""

    satellite: str
    heard: float
    after_s: float
    every_s: float = 0.0  # 0 where the rhythm is unknown, or the user has set the threshold.
    source: str | None = None
    expires: float | None = None

    def is_overdue(self, now: float) -> bool:
        return now - self.heard >= max(self.after_s / 2, 1.1 * self.every_s)


def awaited(context: RuleContext) -> list[Awaited]:
    settings, expected = context.settings, context.state.expected_since
    watches = context.watches.values()
    wait_s = settings.silent_after or max(
        (watch.silent_after_s for watch in watches), default=UNKNOWN_SILENCE_S
    )
    found = {name: Awaited(name, since, wait_s) for name, since in expected.items()}
    last_arrival = max((watch.arrived for watch in watches), default=0)
    for watch in watches:
        name, expires = watch.feed.satellite, watch.arrived + settings.retire_after
        # A satellite retires while others go on. An archive that has stopped has not retired.
        stopped = SourceKind.of_label(watch.source).is_archive and watch.source in context.followed
        stopped = stopped and last_arrival < watch.arrived + watch.silent_after_s
        found[name] = Awaited(
            name,
            watch.heard,
            watch.silent_after_s,
            0 if settings.silent_after else watch.rhythm.every_s or 0,
            watch.source,
            None if name in expected or stopped else expires,
        )
    return list(found.values())


def feed_silent(context: RuleContext) -> Iterator[Condition]:
    """The source's alert stands for its satellites', and so does one for all of them."""
    now, state, watched = context.now, context.state, awaited(context)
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
    due = [] if together else [each for each in unexplained if _is_due(each, context)]
    overdue = [each for each in unexplained if each.is_overdue(now)]
    many = len(unexplained) >= _SATELLITES_TO_GROUP
    grouped = bool(due) and many and len(overdue) == len(unexplained)
    if many and len(overdue) > 1:
        # Satellites that deliver in turn may all have stopped. The next in turn will tell.
        due = [each for each in due if last_heard >= each.heard + 0.95 * each.every_s]
    lasts = together and last_heard <= together.start.timestamp() + 0.001
    if grouped or (lasts and any(each.is_overdue(now) for each in watched)):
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
        if now - each.heard >= each.after_s:
            usually = f" It usually delivers every {duration(each.every_s)}." * bool(each.every_s)
            yield Condition(
                kind="feed_silent",
                key=each.satellite,
                severity="critical",
                summary=f"{each.satellite} has brought no new NRT data since "
                f"{moment(each.heard)}.{usually}",
                ending=f"NRT data from {each.satellite} is arriving again.",
                start=each.heard,
                satellite=each.satellite,
                may_fire=not grouped and each in due,
                expires=each.expires,
            )


def _is_due(watched: Awaited, context: RuleContext) -> bool:
    if context.now - watched.heard < watched.after_s or context.catching_up:
        return False
    out = _outages(context)
    if EVERY_SATELLITE in out:
        return False
    keys = {source_key(source.label): source for source in context.data_sources}
    if watched.source is None:
        empty = [key for key in keys if context.state.find("source_empty", key)]
        return not out & keys.keys() and not (empty and len(empty) == len(keys))
    # A mirror that works would have brought the data, if there were any.
    spare = any(source.kind.is_archive and key not in out for key, source in keys.items())
    return spare or source_key(watched.source) not in out


def _outages(context: RuleContext) -> set[str]:
    """The keys of the outages, present or just ended, that can explain a silence or a delay."""
    state, since = context.state, {}
    if "source_down" not in context.settings.off:  # Or nothing at all would be said.
        failing = (each for each in context.sources if each.failing_since)
        since = {source_key(each.label): each.failing_since or 0 for each in failing}
    since |= {
        each.key: each.start.timestamp() for each in state.firing() if each.kind == "source_down"
    }
    for watch in context.watches.values():
        # Data that came well after a failure began shows it to be of some other file.
        key = source_key(watch.source)
        if key in since and watch.arrived > since[key] + context.settings.down_after:
            del since[key]
    return {*since, *(key for key, until in state.grace_until.items() if until > context.now)}


def feed_late(context: RuleContext) -> Iterator[Condition]:
    """Lateness is measured when records arrive. A feed that just stops is silent, not late."""
    now, state, retire_s = context.now, context.state, context.settings.retire_after
    late = [watch for watch in context.watches.values() if watch.lateness > HYSTERESIS]
    if not late:
        return
    # The backlog that follows an outage has had its alert.
    out = _outages(context)
    current = [watch for watch in context.watches.values() if watch.arrived + retire_s > now]
    due = [
        watch
        for watch in current
        if watch.lateness > 1
        and not context.catching_up
        and not (watch.feed.latest and watch.feed.latest.unfinished_since)
        and not out & {EVERY_SATELLITE, BEHIND, watch.feed.satellite, source_key(watch.source)}
        and not state.find("feed_late", watch.feed.satellite)
    ]
    slipping = [watch for watch in current if watch.lateness > 0.5]
    widespread = len(slipping) >= _SATELLITES_TO_GROUP and len(slipping) > len(current) / 2
    grouped = bool(state.find("feed_late", EVERY_SATELLITE)) or (widespread and bool(due))
    if grouped and widespread:
        worst = max(late, key=lambda watch: watch.lateness)
        yield Condition(
            kind="feed_late",
            key=EVERY_SATELLITE,
            severity="warning",
            summary=f"The NRT data of {len(slipping)} satellites is late: what arrived from "
            f"{worst.feed.satellite} at {moment(worst.arrived)} was {duration(worst.lag_s)} old.",
            ending="The satellites' NRT data has caught up.",
            start=worst.arrived,
            expires=max(watch.arrived for watch in late) + retire_s,
        )
    for watch in late:
        name, usual_s = watch.feed.satellite, watch.usual_lag_s
        yield Condition(
            kind="feed_late",
            key=name,
            severity="warning",
            summary=f"{name}'s NRT data is late: what arrived at {moment(watch.arrived)} was "
            f"already {duration(watch.lag_s)} old."
            + f" It is usually {duration(usual_s)} old."
            * bool(usual_s),
            ending=f"{name} has caught up.",
            start=watch.arrived,
            satellite=name,
            may_fire=not grouped and watch in due,
            expires=watch.arrived + retire_s,
        )
