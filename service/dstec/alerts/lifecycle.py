"""From conditions to alerts that fire once and resolve once. Every such transition is here."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from dstec.alerts import feed_rules, file_rules
from dstec.alerts.condition import Condition, Situation, last_expiry
from dstec.messages import Alert
from dstec.product.gpstime import utc
from dstec.state.alerts import Entry
from dstec.wording import duration

RULES = (
    feed_rules.source_down,
    feed_rules.feed_silent,
    feed_rules.feed_late,
    file_rules.data_gap,
    file_rules.bad_file,
    file_rules.low_quality,
    file_rules.beacon_silent,
    file_rules.disturbance,
)
KINDS = tuple(rule.__name__ for rule in RULES)

# The state is one message. Archival alerts get half its room, so a backfill cannot fill it.
_MAX_ENTRIES = 800
_MAX_ALERTS_A_STEP = 500
_MAX_SUMMARY_BYTES = 400
_RESOLVED_KEPT = 20


def step(situation: Situation, simulated: bool = False, archival_only: bool = False) -> list[Alert]:
    """Bring `situation.state` up to date, in place, and give the alerts to commit with it.

    A backfill passes `archival_only`: it may run with other thresholds than the daemon's.
    """
    state, now = situation.state, situation.now
    if not archival_only:
        since = state.expected_since
        state.expected_since = {each: since.get(each, now) for each in situation.settings.expected}
    alerts: list[Alert] = []
    for rule, kind in zip(RULES, KINDS, strict=True):
        conditions = [each for each in rule(situation) if each.archival or not archival_only]
        groups = _grouped(conditions)
        for entry in [entry for entry in state.entries if entry.alert.kind == kind]:
            if len(alerts) < _MAX_ALERTS_A_STEP and (entry.alert.archival or not archival_only):
                same = [each for each in groups[_group(entry)] if _matches(entry, each)]
                alerts += _review(entry, same, situation)
        known = defaultdict(list)
        for entry in state.entries:
            if entry.alert.kind == kind:
                known[_group(entry)].append(entry)
        for condition in conditions:
            entries = known[condition.feed or condition.key]
            room = _MAX_ENTRIES // (2 if condition.archival else 1) > len(state.entries)
            if room and len(alerts) < _MAX_ALERTS_A_STEP and _is_new(condition, entries, now):
                entry = _fire(condition, now, simulated)
                entries.append(entry)
                state.entries.append(entry)
                alerts.append(entry.alert)
    return alerts


def _grouped(conditions: Iterable[Condition]) -> defaultdict[str, list[Condition]]:
    groups = defaultdict(list)
    for condition in conditions:
        groups[condition.feed or condition.key].append(condition)
    return groups


def _group(entry: Entry) -> str:
    return entry.feed or entry.alert.key


def _matches(entry: Entry, condition: Condition) -> bool:
    """Of an entry and a condition in the same group."""
    alert = entry.alert
    if alert.end and condition.end:  # A hole that shrinks, grows or splits is the same hole.
        return condition.start < alert.end.timestamp() and alert.start.timestamp() < condition.end
    return entry.firing or utc(condition.start) == alert.start


def _is_new(condition: Condition, entries: list[Entry], now: float) -> bool:
    current = condition.expires is None or condition.expires > now
    return condition.may_fire and current and not any(_matches(each, condition) for each in entries)


def _fire(condition: Condition, now: float, simulated: bool) -> Entry:
    alert = Alert(
        kind=condition.kind,
        key=condition.key,
        state="firing",
        severity=condition.severity,
        start=utc(condition.start),
        end=utc(condition.end) if condition.end else None,
        summary=_cut(condition.summary, _MAX_SUMMARY_BYTES),
        time_utc=utc(now),
        archival=condition.archival,
        satellite=condition.satellite,
        simulated=simulated,
    )
    return Entry(
        alert,
        _cut(condition.ending, _MAX_SUMMARY_BYTES // 2),
        condition.feed,
        condition.expires,
        now + condition.hold_s,
    )


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")


def _review(entry: Entry, conditions: list[Condition], situation: Situation) -> list[Alert]:
    state, now = situation.state, situation.now
    if not entry.firing:
        if now > (entry.expires or 0) + situation.settings.expire_after and not conditions:
            state.entries.remove(entry)
        return []
    if conditions:
        entry.expires = last_expiry([each.expires for each in conditions])
        hold_s = conditions[0].hold_s
        if hold_s and entry.held_until < now + hold_s * 2 / 3:  # Renewed thrice a hold, no more.
            entry.held_until = now + hold_s
    expired = entry.expires is not None and entry.expires <= now
    if not expired and (conditions or now < entry.held_until):
        return []
    return [_resolve(entry, situation, expired)]


def _resolve(entry: Entry, situation: Situation, expired: bool) -> Alert:
    alert, state, now = entry.alert, situation.state, situation.now
    if expired:
        waited = duration(now - alert.time_utc.timestamp())
        summary = f"No longer watched, after {waited} with no remedy: {alert.summary}"
        entry.alert = replace(alert, state="resolved", summary="")
    else:
        summary = entry.ending
        state.entries.remove(entry)
    if alert.kind == "source_down" or alert.key == feed_rules.EVERY_SATELLITE:
        # The longer the outage, the longer satellites may take to show that they are back.
        grace_s = min(now - alert.start.timestamp(), situation.settings.silent_after)
        current = {key: until for key, until in state.grace_until.items() if until > now}
        state.grace_until = current | {alert.key: now + grace_s}
    resolved = replace(
        alert,
        state="resolved",
        end=alert.end or utc(now),
        summary=summary,
        time_utc=utc(now),
        expired=expired,
    )
    state.resolved = [*state.resolved, resolved][-_RESOLVED_KEPT:]
    return resolved
