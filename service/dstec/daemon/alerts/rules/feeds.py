"""The rules about the flow of a feed's data: it has stopped, it is late, or it has a hole."""

from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from dstec.base.wording import duration, moment
from dstec.config import DAY, AlertSettings
from dstec.daemon.alerts.context import NOT_DUE, Cause, Condition, RuleContext, last_expiry
from dstec.daemon.alerts.feed import HYSTERESIS, Feed, Hole, Watch
from dstec.daemon.alerts.index import last_change
from dstec.daemon.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.daemon.alerts.rules.files import file_causes, gap_key
from dstec.daemon.alerts.rules.sources import source_key
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.stream.state.alerts import SeenHole, was_unwatched
from dstec.stream.state.runners import SourceKind

EVERY_SATELLITE = "all-satellites"
_SATELLITES_TO_GROUP = 3
_BACKFILL_PAUSE_S = 15  # A backfill commits neighbouring days in either order.
_HOLES_TRACKED = 200  # For each feed. Older ones count from when their file first came.
_FILLS_KEPT = 5
_DEFAULT_CONFIRM_S = AlertSettings().gap_confirm


def feed_key(product: str, satellite: str) -> str:
    """The key of an alert about a feed, or with EVERY_SATELLITE about all of a product's."""
    return satellite if product == "NRT" else f"{product}_{satellite}"


class _Awaited(Struct, eq=False):
    """A satellite that should deliver. It has no watch if it is expected, but has never come."""

    satellite: str
    heard: float
    after_s: float
    every_s: float = 0.0  # 0 where the rhythm is unknown, or the user has set the threshold.
    watch: Watch | None = None
    expires: float | None = None

    @property
    def overdue_at(self) -> float:
        """When it has missed a delivery, though it may not yet count as silent."""
        return self.heard + max(self.after_s / 2, 1.1 * self.every_s)


def feed_silent(context: RuleContext) -> Iterator[Condition]:
    """A feed, or all feeds of a product, have brought nothing new for longer than they should."""
    settings, expected = context.settings, context.state.expected_since
    nrt = _awaited(list(context.watches.values()), context)
    wait_s = settings.silent_after or max((it.after_s for it in nrt), default=UNKNOWN_SILENCE_S)
    never_came = (name for name in expected if name not in context.watches)
    nrt += (_Awaited(name, expected[name], wait_s) for name in never_came)
    yield from _silences("NRT", nrt, context)
    yield from _silences("FIN", _awaited(list(context.fin_watches.values()), context), context)


def _awaited(watches: Sequence[Watch], context: RuleContext) -> list[_Awaited]:
    """A satellite retires while others go on. An archive that has stopped has not retired."""
    last_arrival = max((watch.arrived for watch in watches), default=0)
    found = []
    for watch in watches:
        name, is_nrt = watch.feed.satellite, watch.feed.product == "NRT"
        lasting = (is_nrt and name in context.state.expected_since) or (
            last_arrival < watch.arrived + watch.silent_after_s
            and watch.source in context.followed
            and SourceKind.of_label(watch.source).is_archive
            and _is_fetched(watch, context)
        )
        every_s = 0 if is_nrt and context.settings.silent_after else watch.rhythm.every_s or 0
        expires = None if lasting else watch.retires_at
        found.append(_Awaited(name, watch.heard, watch.silent_after_s, every_s, watch, expires))
    return found


def _silences(product: str, feeds: list[_Awaited], context: RuleContext) -> Iterator[Condition]:
    """One condition for each silent feed of a product, and one for all if all have stopped."""
    now, state = context.now, context.state
    if not any(now - each.heard >= each.after_s or now >= each.overdue_at for each in feeds):
        return
    last_heard = max(each.heard for each in feeds)
    silent = {it: _silence_causes(it, context) for it in feeds if now - it.heard >= it.after_s}
    untold = [
        each
        for each in feeds
        if (each.expires is None or each.expires > now)
        and not state.find("feed_silent", feed_key(product, each.satellite))
    ]
    overdue = [each for each in untold if now >= each.overdue_at]
    many = len(untold) >= _SATELLITES_TO_GROUP
    group = Cause("feed_silent", feed_key(product, EVERY_SATELLITE))
    due = {
        each: each.heard + each.after_s
        for each, causes in silent.items()
        if each in untold
        and _is_fetched(each.watch, context)
        and not context.explanations.covers([*causes, group], each.after_s)
    }
    severity, unseen = "critical" if product == "NRT" else "warning", _nobody_looked(context)
    together = state.find(group.kind, group.key)
    lasts = together and last_heard <= together.start.timestamp() + 0.001
    if lasts or (due and many and len(overdue) == len(untold)):
        yield Condition(
            kind=group.kind,
            key=group.key,
            severity=severity,
            summary=f"No satellite has brought new {product} data since {moment(last_heard)}."
            + unseen,
            ending=f"{product} data is arriving again.",
            start=last_heard,
            due=min(due.values(), default=NOT_DUE),
            expires=last_expiry([each.expires for each in feeds]),
        )
    for each, causes in silent.items():
        # Satellites that deliver in turn may all have stopped. The next in turn will tell.
        too_soon = many and len(overdue) > 1 and last_heard < each.heard + 0.95 * each.every_s
        usually = f" It usually delivers every {duration(each.every_s)}." if each.every_s else ""
        yield Condition(
            kind="feed_silent",
            key=feed_key(product, each.satellite),
            severity=severity,
            summary=f"{each.satellite} has brought no new {product} data since "
            f"{moment(each.heard)}.{usually}{unseen}",
            ending=f"{product} data from {each.satellite} is arriving again.",
            start=each.heard,
            satellite=each.satellite,
            due=NOT_DUE
            if too_soon or not _is_fetched(each.watch, context)
            else each.heard + each.after_s,
            expires=each.expires,
            causes=[*causes, group],
            grace_s=each.after_s,
            fault=product,
            span=(each.heard, each.overdue_at),
        )


def _is_fetched(watch: Watch | None, context: RuleContext) -> bool:
    """Whether more of a feed is expected from its source.

    It is not, of FIN files that were backfilled from an archive which is polled for NRT alone.
    """
    if watch is None or watch.feed.product in ("NRT", *context.products):
        return True
    return not SourceKind.of_label(watch.source).is_archive


def _nobody_looked(context: RuleContext) -> str:
    """A sentence for `status` with no daemon, where it may be the cron job that has stopped."""
    looks = [source.last_success for source in context.data_sources if source.last_success]
    if context.role != "status" or not looks:
        return ""
    return f" The sources were last read at {moment(max(looks))}: check what runs dstec."


def _silence_causes(awaited: _Awaited, context: RuleContext) -> list[Cause]:
    """The alerts that would explain a silence: about the source, or about a file that came."""
    watch, sources = awaited.watch, context.data_sources
    if watch is None:
        fed = any(source.has_given_files for source in sources)
        kinds = ("source_down",) if fed else ("source_down", "source_empty")
        return [Cause(kind, source_key(source.label)) for source in sources for kind in kinds]
    causes = _source_causes(watch, context)
    if watch.feed.product == "FIN":  # With no NRT data, there will be none that is final.
        causes += (Cause("feed_silent", key) for key in (awaited.satellite, EVERY_SATELLITE))
    elif watch.feed.newest:
        due_until = context.now - watch.rhythm.usual_lag_s
        overdue = (due_until - awaited.after_s, due_until)
        causes += _same_stop(watch, watch.feed.newest, overdue, _missed_sooner(watch, context))
    for status in watch.feed.front:
        # A bad file stands for the silence until the next day's file is overdue as well.
        next_expected = max(last_change(status), status.name.end_unix_s + watch.rhythm.usual_lag_s)
        if last_change(status) > watch.arrived and context.now < next_expected + awaited.after_s:
            causes += file_causes(status.name)
    return causes


def _missed_sooner(watch: Watch, context: RuleContext) -> Iterator[Watch]:
    """The other feeds whose silence may explain this one's: prompter ones, and those that are back.

    A silence that began with this one and still lasts is grouped with it instead.
    """
    for other in context.watches.values():
        ahead_s = watch.rhythm.usual_lag_s - other.rhythm.usual_lag_s
        is_over = context.now - other.heard < other.silent_after_s
        if other is not watch and (ahead_s > watch.silent_after_s / 4 or is_over):
            yield other


def _same_stop(
    watch: Watch, stop: float, lacking: tuple[float, float], others: Iterable[Watch]
) -> Iterator[Cause]:
    """The silences of other satellites whose data has the same `stop`, and lacks the same time.

    A day that the archive skips is missed on each satellite at a time that depends on its lag.
    """
    slack_s = watch.silent_after_s / 2
    for other in others:
        lag_s = other.rhythm.usual_lag_s
        began = (stop + lag_s - slack_s, stop + lag_s + slack_s)
        during = (lacking[0] + lag_s, lacking[1] + lag_s)
        yield Cause("feed_silent", other.feed.satellite, during, began)
        yield Cause("feed_silent", EVERY_SATELLITE, during)


def _source_causes(watch: Watch, context: RuleContext) -> list[Cause]:
    """The alerts about a feed's source that would explain why it is silent or late."""
    source = next((each for each in context.data_sources if each.label == watch.source), None)
    if source is None:
        return []
    causes, key = [], source_key(source.label)
    if (source.ignored_since or 0) > watch.arrived:
        causes.append(Cause("files_ignored", key))
    # Data that came well after a failure began shows that the failure is of some other file.
    failing_since = source.failing_since or context.now
    elsewhere = watch.arrived > failing_since + context.settings.down_after
    # A mirror that works would have brought the data, if there were any.
    has_mirror = any(
        not context.explanations.covers(
            [Cause("source_down", source_key(each.label))], watch.silent_after_s
        )
        for each in context.data_sources
        if each.kind.is_archive and each is not source
    )
    return causes if elsewhere or has_mirror else [*causes, Cause("source_down", key)]


def feed_late(context: RuleContext) -> Iterator[Condition]:
    """An NRT feed's last records were already too old when they came, or most feeds' were."""
    now, state, retire_s = context.now, context.state, context.settings.retire_after
    late = [watch for watch in context.watches.values() if watch.lateness > HYSTERESIS]
    if not late:
        return
    group = Cause("feed_late", EVERY_SATELLITE)
    conditions = [_late(watch, group, context) for watch in late]
    due = [
        each.due
        for each in conditions
        if each.due <= now < each.start + retire_s
        and not state.find(each.kind, each.key)
        and not context.explanations.covers(each.causes, each.grace_s)
    ]
    current = [watch for watch in context.watches.values() if watch.arrived + retire_s > now]
    slipping = sum(watch.lateness > 0.5 for watch in current)
    widespread = slipping >= _SATELLITES_TO_GROUP and slipping > len(current) / 2
    if widespread:
        worst = max(late, key=lambda watch: watch.lateness)
        yield Condition(
            kind=group.kind,
            key=group.key,
            severity="warning",
            summary=f"The NRT data of {slipping} satellites is late: what arrived from "
            f"{worst.feed.satellite} at {moment(worst.arrived)} was {duration(worst.lag_s)} old.",
            ending=f"The satellites' NRT data has caught up{_or_learnt(context)}.",
            start=worst.arrived,
            due=min(due, default=NOT_DUE),
            expires=max(watch.arrived for watch in late) + retire_s,
        )
    yield from conditions


def _or_learnt(context: RuleContext) -> str:
    return "" if context.settings.late_after else ", or the new lag has become the usual"


def _late(watch: Watch, group: Cause, context: RuleContext) -> Condition:
    """The condition of one late feed. The backlog after an outage has had its page.

    So has a feed that fell behind in one silence, however long it stays behind.
    """
    name, usual_s, latest = watch.feed.satellite, watch.usual_lag_s, watch.feed.latest
    usually = f" It is usually {duration(usual_s)} old." if usual_s else ""
    is_late = watch.lateness > 1 and not (latest and latest.unfinished_since)
    rhythm = watch.rhythm
    behind_s = max(0, rhythm.lag_s - rhythm.usual_lag_s)
    slip = (rhythm.behind_since - max(behind_s, rhythm.slipped_s), rhythm.behind_since)
    causes = _source_causes(watch, context)
    if rhythm.waited_s > behind_s / 2:  # After an outage, an old day may be fetched first.
        causes.append(Cause("source_down", source_key(watch.source)))
    for key in (name, EVERY_SATELLITE):
        causes += (Cause("feed_silent", key), Cause("feed_silent", key, slip))
    if behind_s < 2 * watch.silent_after_s:  # A silence so short may have shown only on others.
        began = (slip[0] - 1.5 * watch.silent_after_s, slip[0])
        keys = (EVERY_SATELLITE, *(each for each in context.watches if each != name))
        causes += (Cause("feed_silent", key, began=began) for key in keys)
    return Condition(
        kind="feed_late",
        key=name,
        severity="warning",
        summary=f"{name}'s NRT data is late: what arrived at {moment(watch.arrived)} was "
        f"already {duration(watch.lag_s)} old.{usually}",
        ending=f"{name} has caught up{_or_learnt(context)}.",
        start=watch.arrived,
        satellite=name,
        due=watch.arrived if is_late else NOT_DUE,
        expires=watch.arrived + context.settings.retire_after,
        causes=[*causes, group],
        grace_s=watch.silent_after_s,
        fault="NRT",
        span=(watch.arrived, watch.arrived + watch.silent_after_s / 2),
    )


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
    """Whether a hole is in old data, or lies between a backfill and the first live day."""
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
        causes += _same_stop(watch, hole.start, (hole.start, hole.end), context.watches.values())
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
