"""The rules about the flow of a feed's data: it has stopped, it is late, or it has a hole."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from dstec.base.wording import duration, moment
from dstec.config import AlertSettings
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext, last_expiry
from dstec.daemon.alerts.feed import Feed, Hole
from dstec.daemon.alerts.quality import HYSTERESIS
from dstec.daemon.alerts.rhythm import UNKNOWN_SILENCE_S, Rhythm
from dstec.formats.checkpoint import DELIVERIES_KEPT, FileStatus
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import PRODUCTS

EVERY_SATELLITE = "all-satellites"
_SATELLITES_TO_GROUP = 3
_BACKFILL_PAUSE_S = 15  # A backfill commits neighbouring days in either order.
_DEFAULT_CONFIRM_S = AlertSettings().gap_confirm


def feed_silent(context: RuleContext) -> Iterator[Condition]:
    """A feed, or all feeds of a product, have brought nothing new for longer than they should.

    Its value is the longest wait that is no fault, in seconds. The silence is counted from `start`.
    """
    for product in PRODUCTS:
        feeds = {it: rhythm for it, rhythm in context.awaited.items() if it.product == product}
        waits = {_silence(feed, feeds, context): rhythm for feed, rhythm in feeds.items()}
        if product == "NRT":
            waits |= _never_came(feeds, context)
        silent = [each for each in waits if each.due <= context.now]
        current = [each for each in waits if not each.has_expired(context.now)]
        new = [it for it in silent if it in current and not context.state.find(it.kind, it.key)]
        # All have stopped if each has missed a delivery by the time that one falls silent.
        all_overdue_at = max((_overdue_at(waits[each]) for each in current), default=0)
        last_to_stop = [each for each in new if each.due >= all_overdue_at]
        key = _key(product, EVERY_SATELLITE)
        are_many = len(current) >= _SATELLITES_TO_GROUP or context.state.find("feed_silent", key)
        if last_to_stop and are_many:
            start = max(each.start for each in current)
            yield replace(
                _for_all_satellites(last_to_stop, key),
                summary=f"No satellite has brought new {product} data since {moment(start)}."
                + _when_last_read(context),
                ending=f"{product} data is arriving again.",
                start=start,
                expires=_retires_at(list(feeds), key, feeds, context),
            )
            silent = [each for each in silent if each not in new]
        yield from silent


def _silence(feed: Feed, feeds: dict[Feed, Rhythm], context: RuleContext) -> Condition:
    """The condition of a feed that stays silent until it is due. `feeds` are all of its product."""
    rhythm = feeds[feed]
    condition = _silence_of(feed.product, feed.satellite, rhythm, context)
    # The data that is overdue by now. A bad file explains a silence only while that is its own.
    overdue = (feed.newest or 0) + context.now - rhythm.silent_at
    archives = (each.label for each in context.data_sources if each.kind.is_archive)
    return replace(
        condition,
        expires=_retires_at([feed], condition.key, feeds, context),
        sources=frozenset([feed.source, *archives]),
        span=(overdue, overdue + rhythm.silent_after_s),
    )


def _never_came(feeds: dict[Feed, Rhythm], context: RuleContext) -> dict[Condition, Rhythm]:
    """The silences of the satellites in `alerts.expected` that have no live NRT feed."""
    longest_s = max((each.silent_after_s for each in feeds.values()), default=UNKNOWN_SILENCE_S)
    wait_s, found = context.settings.silent_after or longest_s, {}
    for satellite, since in context.state.expected_since.items():
        if all(feed.satellite != satellite for feed in feeds):
            # Its alert must not end because the other feeds have become slower.
            entry = context.state.find("feed_silent", satellite)
            fired_s = entry.alert.time_utc.timestamp() - since if entry else wait_s
            rhythm = Rhythm("unknown", None, since, min(wait_s, fired_s), is_proven=False)
            found[_silence_of("NRT", satellite, rhythm, context)] = rhythm
    return found


def _silence_of(product: str, satellite: str, rhythm: Rhythm, context: RuleContext) -> Condition:
    usually = f" It usually delivers every {duration(rhythm.every_s)}." if rhythm.every_s else ""
    return Condition(
        kind="feed_silent",
        key=_key(product, satellite),
        severity="critical" if product == "NRT" else "warning",
        summary=f"{satellite} has brought no new {product} data since "
        f"{moment(rhythm.delivered_at)}.{usually}{_when_last_read(context)}",
        ending=f"{product} data from {satellite} is arriving again.",
        start=rhythm.delivered_at,
        value=round(rhythm.silent_after_s),
        due=rhythm.silent_at,
        product=product,
        satellite=satellite,
        sources=frozenset(each.label for each in context.data_sources),
        grace_s=rhythm.silent_after_s,
    )


def _overdue_at(rhythm: Rhythm) -> float:
    """When a feed has missed a delivery, though it may not yet count as silent."""
    wait_s = max(rhythm.every_s or 0, rhythm.silent_after_s / 2)
    return min(rhythm.delivered_at + wait_s, rhythm.silent_at)


def _retires_at(
    silent: Sequence[Feed], key: str, feeds: dict[Feed, Rhythm], context: RuleContext
) -> float | None:
    """When silent feeds are no longer missed. None if that is never, or is not known yet.

    A feed retires only after its alert has fired, and only while its archive's others go on.
    """
    settings, entry = context.settings, context.state.find("feed_silent", key)
    can_fire = "feed_silent" not in settings.off and (context.daemons or context.role != "status")
    last_delivery_at = max((each.delivered_at for each in feeds.values()), default=0)
    for feed in silent:
        source = next((it for it in context.data_sources if it.label == feed.source), None)
        if (
            (feed.product == "NRT" and feed.satellite in context.state.expected_since)
            or (source and source.kind.is_archive and last_delivery_at < feeds[feed].silent_at)
            or (source and can_fire and not entry)
        ):
            return None
    fired = [entry.alert.time_utc.timestamp() + settings.expire_after] if entry else []
    return max((*fired, *(it.last_file_at + settings.retire_after for it in silent)), default=None)


def _when_last_read(context: RuleContext) -> str:
    """A sentence for `status` with no daemon, where it may be the cron job that has stopped."""
    times = [source.last_success for source in context.data_sources if source.last_success]
    if context.role != "status" or context.daemons or not times:
        return ""
    return f" The sources were last read at {moment(max(times))}: check what runs dstec."


def feed_late(context: RuleContext) -> Iterator[Condition]:
    """An NRT feed's last records were already too old when they came, or most feeds' were.

    Its value is their age then, in seconds.
    """
    settings, late, slipping, current = context.settings, [], 0, 0
    for feed, rhythm in context.awaited.items():
        if feed.product != "NRT":
            continue
        usual_s = 0 if settings.late_after else rhythm.usual_lag_s
        lateness = (rhythm.lag_s - usual_s) / (rhythm.late_after_s - usual_s)  # 1 is the threshold.
        condition = _lateness_of(feed, rhythm, lateness > 1, context)
        late += [condition] if lateness > HYSTERESIS else []
        if not condition.has_expired(context.now):
            current, slipping = current + 1, slipping + (lateness > 0.5)
    new = [each for each in late if not context.state.find(each.kind, each.key)]
    if new and slipping >= _SATELLITES_TO_GROUP and slipping > current / 2:
        group = _for_all_satellites(new, EVERY_SATELLITE)
        summary = f"The NRT data of {slipping} satellites is late. For one, {group.summary}"
        ending = f"The satellites' NRT data has caught up{_or_learnt(settings)}."
        yield replace(group, summary=summary, ending=ending, expires=last_expiry(new))
        late = [each for each in late if each not in new]
    yield from late


def _lateness_of(feed: Feed, rhythm: Rhythm, is_late: bool, context: RuleContext) -> Condition:
    settings, name, came = context.settings, feed.satellite, rhythm.delivered_at
    usually = "" if settings.late_after else f" It is usually {duration(rhythm.usual_lag_s)} old."
    is_unfinished = feed.latest and feed.latest.unfinished_since  # Its newest rows may yet come.
    return Condition(
        kind="feed_late",
        key=name,
        severity="warning",
        summary=f"{name}'s NRT data is late: what arrived at {moment(came)} was already "
        f"{duration(rhythm.lag_s)} old.{usually}",
        ending=f"{name} has caught up{_or_learnt(settings)}.",
        start=came,
        value=round(rhythm.lag_s),
        due=came if is_late and not is_unfinished else NOT_DUE,
        expires=came + settings.retire_after,
        product="NRT",
        satellite=name,
        sources=frozenset([feed.source]),
        grace_s=rhythm.silent_after_s,
    )


def _or_learnt(settings: AlertSettings) -> str:
    return "" if settings.late_after else ", or the new lag has become the usual"


def _for_all_satellites(conditions: Sequence[Condition], key: str) -> Condition:
    """One condition in place of several, which is due with the first of them."""
    first = min(conditions, key=lambda each: each.due)
    sources = frozenset(label for each in conditions for label in each.sources)
    return replace(first, key=key, satellite=None, sources=sources)


def _key(product: str, satellite: str) -> str:
    return satellite if product == "NRT" else f"{product}_{satellite}"


def data_gap(context: RuleContext) -> Iterator[Condition]:
    """A feed has a hole over `gap_after`, in a file or between two.

    `dstec status` shows it at once, and the alert fires after `gap_confirm`. `run --once` may be
    the only run, so it waits only if `gap_confirm` has been raised. A hole that shrinks or splits
    stays one alert. Its value is the hole's length in seconds.
    """
    expire_s = context.settings.expire_after
    for feed in context.index.feeds:
        for hole in (each for each in feed.holes if each.taken + expire_s > context.now):
            archival, length_s = _is_archival(hole, context), hole.end - hole.start
            yield Condition(
                kind="data_gap",
                key=f"{feed.product}_{feed.satellite}_{utc(hole.start):%Y%m%dT%H%M%S}",
                severity="warning",
                summary=f"{feed.satellite} has no {feed.product} data for {duration(length_s)}, "
                f"from {moment(hole.start)} to {moment(hole.end)}.",
                ending=f"The gap in {feed.satellite}'s {feed.product} data from "
                f"{moment(hole.start)} is filled.",
                start=hole.start,
                end=hole.end,
                value=round(length_s),
                archival=archival,
                due=_confirmed_at(hole, archival, context),
                expires=hole.taken + expire_s,
                feed=f"{feed.product}.{feed.satellite}",
                product=feed.product,
                satellite=feed.satellite,
                span=(hole.start, hole.end),
            )


def _is_archival(hole: Hole, context: RuleContext) -> bool:
    """Whether a hole is in old data, or lies between a backfill and the first live day.

    One that has just been found after a live day is not, however long the daemon was away.
    """
    before, after = hole.files[0], hole.files[-1]
    is_new = context.now - (after.first_whole or 0) < context.settings.live_window
    if before.live and is_new and hole.was_followed:
        return False
    return context.is_archival(after) or (after.live and not before.live)


def _confirmed_at(hole: Hole, archival: bool, context: RuleContext) -> float:
    """When a hole has lasted long enough to fire. An unfinished file in it may yet fill it."""
    settings, wait_s = context.settings, float(context.settings.gap_confirm)
    if context.is_last_round and (archival or wait_s <= _DEFAULT_CONFIRM_S):
        wait_s = 0
    elif archival:
        wait_s = min(wait_s, _BACKFILL_PAUSE_S)
    ends = (hole.files[0], hole.start), (hole.files[-1], hole.end)
    appeared = max(_reached_at(status, time, context) for status, time in ends)
    unfinished = (it.unfinished_since for it in hole.files if it.unfinished_since)
    return max((appeared + wait_s, *(since + settings.unfinished_after for since in unfinished)))


def _reached_at(status: FileStatus, time: float, context: RuleContext) -> float:
    """When a file first had data up to a time, or when it was last revised if that is later."""
    deliveries = status.deliveries
    first = next((each for each in deliveries if each.newest >= time - 1), None)
    if first is None or status.taken > deliveries[-1].at:
        return status.taken
    # A file that was there before the daemon started has had its hole since it was written.
    at = first.modified if first.modified and first.at <= context.caught_up_at else first.at
    is_forgotten = first is deliveries[0] and len(deliveries) >= DELIVERIES_KEPT
    return at - (first.newest - time) if is_forgotten else at
