"""From conditions to alerts that fire once and resolve once. Every such transition is here."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from dstec.alerts.clocks import mend_alert_state
from dstec.alerts.context import Condition, RuleContext, last_expiry
from dstec.alerts.rhythm import UNKNOWN_SILENCE_S
from dstec.alerts.rules import feed_rules, file_rules, site_rules, source_rules
from dstec.alerts.rules.source_rules import SOURCE_KINDS, source_key
from dstec.config.alerts import KINDS
from dstec.messages import Alert
from dstec.parsing.gpstime import utc
from dstec.state.alerts import Entry
from dstec.wording import duration

__all__ = ["KINDS", "step"]

_MODULES = (source_rules, feed_rules, file_rules, site_rules)
_RULES: dict[str, Callable[[RuleContext], Iterable[Condition]]] = {
    kind: next(getattr(each, kind) for each in _MODULES if hasattr(each, kind)) for kind in KINDS
}

# The state is one message. Archival alerts get half its room, so a backfill cannot fill it.
_MAX_ENTRIES = 800
_MAX_ALERTS_A_STEP = 500
_MAX_SUMMARY_BYTES = 600
_MAX_ENDING_BYTES = 160
_RESOLVED_KEPT = 20


def step(context: RuleContext, simulated: bool = False) -> list[Alert]:
    """Bring `context.state` up to date, in place, and give the alerts to commit with it."""
    state, now, settings = context.state, context.now, context.settings
    mend_alert_state(state, settings, now)
    context.index.label_sites(state)
    if context.role != "backfill":
        since = state.expected_since
        state.expected_since = {each: since.get(each, now) for each in settings.expected}
    alerts: list[Alert] = []
    for kind, rule in _RULES.items():
        conditions = [] if kind in settings.off else list(rule(context))
        conditions = [each for each in conditions if _is_ours(each, context)]
        groups = _grouped(conditions)
        for entry in [entry for entry in state.entries if entry.alert.kind == kind]:
            if len(alerts) < _MAX_ALERTS_A_STEP and _is_ours(entry.alert, context):
                same = [each for each in groups[_group(entry)] if _matches(entry, each)]
                alerts += _review(entry, same, context)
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


def _is_ours(alert: Alert | Condition, context: RuleContext) -> bool:
    """Whether this process may raise or resolve it. Nobody speaks of another's source."""
    role, own = context.role, context.own
    if role == "backfill":
        return alert.archival
    if role == "once" and context.daemons:
        return alert.kind not in (*SOURCE_KINDS, *feed_rules.FEED_KINDS)
    others = context.followed - own
    if alert.kind in SOURCE_KINDS:
        return all(source_key(label) != alert.key for label in others)
    if role == "once" and alert.kind in feed_rules.FEED_KINDS:
        sources = {
            watch.source
            for name, watch in context.watches.items()
            if alert.key in (name, feed_rules.EVERY_SATELLITE)
        }
        return not sources & others or bool(sources & own)
    return True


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
        _cut(condition.ending, _MAX_ENDING_BYTES),
        condition.feed,
        condition.expires,
        now + condition.hold_s,
    )


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")


def _review(entry: Entry, conditions: list[Condition], context: RuleContext) -> list[Alert]:
    state, now = context.state, context.now
    if not entry.firing:
        if now > (entry.expires or 0) + context.settings.expire_after and not conditions:
            state.entries.remove(entry)
        return []
    if conditions:
        entry.expires = last_expiry([each.expires for each in conditions])
        hold_s = conditions[0].hold_s
        if hold_s and entry.held_until < now + hold_s * 2 / 3:  # Renewed thrice a hold, no more.
            entry.held_until = now + hold_s
    expired = entry.expires is not None and entry.expires <= now
    if entry.alert.kind in context.settings.off:
        return [_resolve(entry, context, expired=True)]
    if not expired and (conditions or now < entry.held_until):
        return []
    return [_resolve(entry, context, expired)]


def _resolve(entry: Entry, context: RuleContext, expired: bool) -> Alert:
    alert, state, now = entry.alert, context.state, context.now
    if alert.kind in context.settings.off:
        summary = f"No longer watched, since it is in alerts.off: {alert.summary}"
        state.entries.remove(entry)
    elif expired:
        waited = duration(now - alert.time_utc.timestamp())
        summary = f"No longer watched, after {waited} with no remedy: {alert.summary}"
        entry.alert = replace(alert, state="resolved", summary="")
    else:
        summary = entry.ending
        state.entries.remove(entry)
    if not expired:
        _give_grace(alert, context)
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


def _give_grace(ended: Alert, context: RuleContext) -> None:
    """The longer the outage, the longer satellites may take to show that they are back."""
    state, now = context.state, context.now
    key = ended.key if ended.kind in ("source_down", "feed_silent") else None
    if (ended.kind, ended.key) == ("feed_late", feed_rules.EVERY_SATELLITE):
        key = feed_rules.BEHIND
    if key:
        longest_s = max((each.after_s for each in feed_rules.awaited(context)), default=0)
        limit_s = longest_s or context.settings.silent_after or UNKNOWN_SILENCE_S
        current = {key: until for key, until in state.grace_until.items() if until > now}
        state.grace_until = current | {key: now + min(now - ended.start.timestamp(), limit_s)}
