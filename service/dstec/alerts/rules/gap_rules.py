"""The rule about holes in a feed's data, and how long a hole may wait to be filled."""

from collections.abc import Iterator, Sequence

from dstec.alerts.conditions import Cause, Condition
from dstec.alerts.context import RuleContext
from dstec.alerts.feed import Feed, Hole
from dstec.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.alerts.rules.feed_rules import EVERY_SATELLITE, same_stop
from dstec.alerts.rules.file_rules import file_causes, gap_key
from dstec.alerts.rules.source_rules import source_key
from dstec.config import DAY, AlertSettings
from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName
from dstec.state.alerts import SeenHole, was_unwatched
from dstec.wording import duration, moment

_BACKFILL_PAUSE_S = 15  # A backfill commits neighbouring days in either order.
_HOLES_TRACKED = 200  # For each feed. Older ones count from when their file first came.
_FILLS_KEPT = 5
_DEFAULT_CONFIRM_S = AlertSettings().gap_confirm


def data_gap(context: RuleContext) -> Iterator[Condition]:
    """A feed has a hole over `gap_after`, in a file or between two.

    A hole that shrinks or splits stays one alert. It first waits for `gap_confirm`, and also for
    the next deliveries if those have filled most of the last holes, and at least two. `run --once`
    may be the only run, so it waits for `gap_confirm` only if that has been raised.
    """
    # Unlike the other rules, this writes to the state: when each hole appeared, and for how long.
    expire_s = context.settings.expire_after
    for feed in context.index.feeds:
        if not (feed.holes or feed.key in context.state.holes):
            continue
        holes = [
            (hole, _is_archival(hole, context))
            for _, holes in sorted(feed.holes.items())
            for hole in holes
            if hole.taken + expire_s > context.now
        ]
        if context.role != "backfill" and not context.catching_up:
            _track(feed, [hole for hole, archival in holes if not archival], context)
        seen = {(it.start, it.end): it.seen for it in context.state.holes.get(feed.key, ())}
        for hole, archival in holes:
            appeared = seen.get((hole.start, hole.end)) or _first_possible(hole)
            yield Condition(
                kind="data_gap",
                key=gap_key(hole),
                severity="warning",
                summary=f"{feed.satellite} has no {feed.product} data for "
                f"{duration(hole.end - hole.start)}, "
                f"from {moment(hole.start)} to {moment(hole.end)}.",
                ending=f"The gap in {feed.satellite}'s {feed.product} data from "
                f"{moment(hole.start)} is filled.",
                start=hole.start,
                end=hole.end,
                satellite=feed.satellite,
                archival=archival,
                due=appeared + _wait_s(feed, appeared, archival, context),
                expires=hole.taken + expire_s,
                feed=feed.key,
                causes=_causes(feed, hole, context),
                fault=feed.product,
                span=(hole.start, hole.end),
            )


def _is_archival(hole: Hole, context: RuleContext) -> bool:
    """The hole between a backfill and the first live day is archival too."""
    before, after = hole.files[0], hole.files[-1]
    return context.is_archival(after) or (after.live and not before.live)


def _causes(feed: Feed, hole: Hole, context: RuleContext) -> list[Cause]:
    """Trouble with the file that should hold the hole's data, or an outage while that was due."""
    inside = max((hole.start + hole.end) / 2, hole.end - DAY / 2)
    causes = list(file_causes(FileName(utc(inside).date(), feed.product, feed.satellite)))
    if feed.product == "NRT" and (watch := context.watches.get(feed.satellite)):
        for lag_s in (watch.rhythm.usual_lag_s, watch.rhythm.lag_s):  # It may lately have changed.
            during = (hole.start + lag_s, hole.end + lag_s)
            causes += [
                Cause("source_down", source_key(watch.source), during),
                Cause("feed_silent", EVERY_SATELLITE, during),
                Cause("feed_silent", feed.satellite, during),
            ]
        causes += same_stop(watch, hole.start, (hole.start, hole.end), context.watches.values())
    # A page that has expired can no longer be grouped with, but still stands for the same fault.
    for entry in context.state.entries:
        alert = entry.alert
        is_expired_page = entry.feed == feed.key and not (entry.firing or alert.archival)
        if is_expired_page and alert.end and 0 <= hole.start - alert.end.timestamp() < DAY:
            causes.append(Cause(alert.kind, alert.key))
    return causes


def _wait_s(feed: Feed, appeared: float, archival: bool, context: RuleContext) -> float:
    """How long a hole must last before it fires."""
    confirm_s: float = context.settings.gap_confirm
    if archival:
        return 0 if context.last_look else min(confirm_s, _BACKFILL_PAUSE_S)
    if context.last_look and confirm_s <= _DEFAULT_CONFIRM_S:
        confirm_s = 0  # This run may be the only one. A user who asks for longer runs it again.
    fill_s = 1.25 * _usual_fill_s(feed, context)
    if fill_s and all(status.taken <= appeared for status in feed.front):
        fill_s = max(fill_s, _next_delivery_s(feed))
    return max(confirm_s, min(fill_s, context.settings.expire_after / 2))


def _usual_fill_s(feed: Feed, context: RuleContext) -> float:
    """How long the feed's holes take to be filled, if its next deliveries fill most. Otherwise 0.

    A feed that has had fewer than two holes goes by those of all satellites.
    """
    fills = context.state.fills
    waits = fills.get(feed.key, [])
    if len(waits) < 2:
        waits = [wait for each in fills.values() for wait in each]
    prompt = [wait for wait in waits if wait <= _next_delivery_s(feed)]
    return max(prompt) if len(prompt) >= 2 and 2 * len(prompt) > len(waits) else 0


def _next_delivery_s(feed: Feed) -> float:
    """The longest that a delivery may be waited for."""
    return max(UNKNOWN_SILENCE_S, feed.watch.silent_after_s if feed.watch else 0)


def _track(feed: Feed, holes: Sequence[Hole], context: RuleContext) -> None:
    """Store when each live hole appeared, and how long those that have gone were open."""
    state, confirm_s = context.state, context.settings.gap_confirm
    before = state.holes.get(feed.key, [])
    spans = [(hole.start, hole.end) for hole in holes]
    if [(each.start, each.end) for each in before] == spans[-_HOLES_TRACKED:]:
        return
    lasted = {
        context.now - each.seen
        for each in before
        if not any(each.overlaps(*span) for span in spans) and context.now - each.seen > confirm_s
    }
    if lasted:
        state.fills[feed.key] = [*state.fills.get(feed.key, ()), *sorted(lasted)][-_FILLS_KEPT:]
    state.holes[feed.key] = [
        SeenHole(hole.start, hole.end, _appeared(hole, before, context))
        for hole in holes[-_HOLES_TRACKED:]
    ]
    if not holes:
        del state.holes[feed.key]


def _appeared(hole: Hole, known: Sequence[SeenHole], context: RuleContext) -> float:
    """When a hole appeared. One that was at the source before anyone looked is that much older."""
    if earlier := [each.seen for each in known if each.overlaps(hole.start, hole.end)]:
        return min(earlier)
    if was_unwatched(context.state.unwatched, hole.taken) and not context.last_look:
        ends = (hole.files[0], hole.files[-1])
        deliveries = (each for status in ends for each in status.deliveries[-1:])
        return max((each.modified or each.at for each in deliveries), default=hole.taken)
    return hole.taken


def _first_possible(hole: Hole) -> float:
    """When a hole that is not tracked could first be seen."""
    return max(hole.files[0].first_whole or 0, hole.files[-1].first_whole or 0)
