"""Turns the rules' conditions into alerts that fire once and resolve once.

Every transition of an alert is here. A firing alert is a page, which goes to the notifiers, or is
published as archival, because it is about old data or is held back.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from dstec.base.wording import counted, duration
from dstec.daemon.alerts.context import Condition, RuleContext, last_expiry, name_of
from dstec.daemon.alerts.inhibition import Inhibitor, can_hold_back
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.state.alerts import AlertEntry

# The state is one message, and a step's alerts are one batch, so both have limits.
_MAX_CONDITIONS = 600
_MAX_ALERTS_A_STEP = 500  # The rest wait for the next step, unless they page.
_MAX_SUMMARY_BYTES = 600
_MAX_ENDING_BYTES = 240
_RESOLVED_KEPT = 20


def step(context: RuleContext, simulated: bool = False) -> list[Alert]:
    """Run every rule once. Changes `context.state` in place, and gives the alerts to publish."""
    return [] if context.is_clock_behind else _Step(context, simulated).run()


def entries_of(
    conditions: Iterable[Condition], entries: Iterable[AlertEntry]
) -> dict[Condition, AlertEntry]:
    """Find the stored entry of each condition that has one. Several may share an entry."""
    candidates = defaultdict(list)
    for entry in entries:
        candidates[entry.alert.kind, entry.feed or entry.alert.key].append(entry)
    return {
        condition: entry
        for condition in conditions
        for entry in candidates[condition.kind, condition.feed or condition.key]
        if _is_same_trouble(condition, entry)
    }


def _is_same_trouble(condition: Condition, entry: AlertEntry) -> bool:
    alert = entry.alert
    if alert.end and condition.end:  # A hole that shrinks, grows or splits is the same hole.
        return condition.start < alert.end.timestamp() and alert.start.timestamp() < condition.end
    return entry.firing or utc(condition.start) <= max(alert.start, alert.time_utc)


def with_figures_of(alert: Alert, condition: Condition) -> Alert:
    """A copy of an alert with the condition's present summary and value."""
    summary = _cut(f"{condition.summary} {condition.cure}".rstrip(), _MAX_SUMMARY_BYTES)
    return replace(alert, summary=summary, value=condition.value)


class _Step:
    """One run of the rules, kind by kind."""

    def __init__(self, context: RuleContext, simulated: bool) -> None:
        self._context = context
        self._simulated = simulated
        self._state, self._now, self._settings = context.state, context.now, context.settings
        self._inhibitor = Inhibitor(context)
        self._alerts: list[Alert] = []

    def run(self) -> list[Alert]:
        context, off = self._context, self._settings.off
        found = {kind: [*it.rule(context)] for kind, it in context.rules.items() if kind not in off}
        most = _limit_for_a_kind([len(each) for each in found.values()])
        for kind in context.rules:
            conditions = found.get(kind, [])
            stored = [entry for entry in self._state.entries if entry.alert.kind == kind]
            if not (conditions or stored):
                continue
            entries = entries_of(conditions, stored)
            pages = {each for each, entry in entries.items() if entry.is_paging}
            ranked = sorted(conditions, key=lambda it: (it not in pages, it.archival, -it.due))
            left_out = set(ranked[most:])
            self._review_all(stored, entries, left_out)
            self._raise_all([each for each in conditions if each not in left_out], entries)
        return self._alerts

    def _may_change(self, kind: str, is_about_old_data: bool) -> bool:
        """Whether this process may raise or resolve an alert. A one-off defers to a daemon."""
        context = self._context
        if context.role == "backfill":
            return is_about_old_data
        defers = context.role == "once" and context.daemons
        return context.rules[kind].about == "data" or not defers

    # Alerts that are in the state.

    def _review_all(
        self,
        stored: Sequence[AlertEntry],
        entries: dict[Condition, AlertEntry],
        left_out: set[Condition],
    ) -> None:
        """Review the stored entries of one kind. `left_out` are conditions that have no room."""
        conditions = defaultdict(list)
        for condition, entry in entries.items():
            conditions[id(entry)].append(condition)
        holding = {entry.alert.explained_by for entry in self._state.entries if entry.firing}
        for entry in stored:
            alert, own = entry.alert, conditions[id(entry)]
            is_full = len(self._alerts) >= _MAX_ALERTS_A_STEP
            if is_full or not self._may_change(alert.kind, alert.is_about_old_data):
                continue
            if not entry.firing:
                if not own and self._now > (entry.expires or 0) + self._settings.expire_after:
                    self._remove(entry)
            elif alert.kind in self._settings.off:
                self._give_up(entry, "No longer watched, since it is in alerts.off")
            elif own and left_out.issuperset(own):
                self._give_up(entry, "No longer watched, to make room for newer alerts")
            else:
                self._review(entry, own, holds_others=name_of(alert) in holding)

    def _review(self, entry: AlertEntry, own: Sequence[Condition], holds_others: bool) -> None:
        """Update, resolve or expire a firing entry, given its present conditions."""
        now = self._now
        if own:
            entry.alert, entry.expires = with_figures_of(entry.alert, own[0]), last_expiry(own)
            entry.ending = _cut(own[0].ending, _MAX_ENDING_BYTES)
        if own and (ended := own[0].ended):
            entry.alert = replace(entry.alert, end=utc(ended))
            self._resolve(entry, own[0].ending, expired=False, keep=True)
        elif entry.expires is not None and entry.expires <= now:
            if not holds_others:  # Or a fault that comes day after day would page again and again.
                waited = duration(now - entry.alert.time_utc.timestamp())
                summary = f"No longer watched, after {waited} with no remedy: {entry.alert.summary}"
                self._resolve(entry, summary, expired=True, keep=bool(own))
        elif not own:
            self._resolve(entry, entry.ending, expired=False, keep=False)

    def _give_up(self, entry: AlertEntry, reason: str) -> None:
        """Resolve an entry though its trouble has not ended, and leave it free to fire again."""
        self._resolve(entry, f"{reason}: {entry.alert.summary}", expired=True, keep=False)

    def _resolve(self, entry: AlertEntry, summary: str, expired: bool, keep: bool) -> None:
        """Publish a resolution. With `keep`, the entry stays, so that it does not fire again."""
        alert = entry.alert = replace(entry.alert, state="resolved", summary="")
        now = utc(self._now)
        alert = replace(alert, end=alert.end or now, summary=summary, time_utc=now, expired=expired)
        self._state.resolved = [*self._state.resolved, alert][-_RESOLVED_KEPT:]
        self._alerts.append(alert)
        entry.expires = self._now
        if not keep:
            self._remove(entry)

    def _remove(self, entry: AlertEntry) -> None:
        self._state.entries = [each for each in self._state.entries if each is not entry]

    # Alerts that are new, or are no longer held back.

    def _raise_all(
        self, conditions: Sequence[Condition], entries: dict[Condition, AlertEntry]
    ) -> None:
        """Fire the conditions of one kind that are due, each as a page or as archival."""
        pages = {name_of(entry.alert) for entry in self._state.entries if entry.is_paging}
        undecided: dict[str, Condition] = {}  # One for each key.
        for condition in conditions:
            entry = entries.get(condition)
            if entry and (not entry.firing or entry.alert.is_about_old_data):
                continue
            if entry and (page := _standing_page(entry.alert, pages)):
                self._inhibitor.add(condition, page)
            elif self._is_due(condition) and not (entry and condition.archival):
                undecided.setdefault(entry.alert.key if entry else condition.key, condition)
        in_order = sorted(undecided.values(), key=lambda each: (each.start, each.key))
        decided = dict(self._decide(in_order, entries))
        held_back = Counter(decided.values())
        for condition, page in decided.items():
            entry = entries.get(condition)
            if page == name_of(condition):
                if entry:
                    self._give_up(entry, "No longer held back")
                self._fire(condition, archival=False, others=held_back[page] - 1)
            elif entry:
                entry.alert = replace(entry.alert, explained_by=page)
            elif len(self._alerts) < _MAX_ALERTS_A_STEP:
                self._fire(condition, archival=True, explained_by=page)

    def _decide(
        self, due: Iterable[Condition], entries: dict[Condition, AlertEntry]
    ) -> Iterable[tuple[Condition, str | None]]:
        """The conditions to publish, each with its page. That is None if it is about old data."""
        for condition in due:
            if condition.archival:
                yield condition, None
            elif found := self._inhibitor.find(condition):
                page, row = found
                if row.publish:
                    self._inhibitor.add(condition, page)
                    yield condition, page
            elif not self._inhibitor.is_in_grace(condition, entries.get(condition)):
                self._inhibitor.add(condition, name_of(condition))
                yield condition, name_of(condition)

    def _is_due(self, condition: Condition) -> bool:
        """Whether this process should raise a condition now."""
        context, sources = self._context, condition.sources
        waits = context.catching_up and context.rules[condition.kind].waits_for_backlog
        is_anothers = sources & context.followed and not sources & context.own
        return (
            condition.due <= self._now
            and not condition.has_expired(self._now)
            and not (waits or (is_anothers and context.role == "once"))
            and self._may_change(condition.kind, condition.archival)
        )

    def _fire(
        self, condition: Condition, archival: bool, explained_by: str | None = None, others: int = 0
    ) -> None:
        """Publish a condition. `others` is how many it holds back from the start."""
        blank = Alert(
            kind=condition.kind,
            key=condition.key,
            state="firing",
            severity=condition.severity,
            start=utc(condition.start),
            end=utc(condition.end) if condition.end else None,
            summary="",
            time_utc=utc(self._now),
            archival=archival,
            satellite=condition.satellite,
            explained_by=explained_by,
            simulated=self._simulated,
        )
        alert, ending = with_figures_of(blank, condition), _cut(condition.ending, _MAX_ENDING_BYTES)
        self._state.entries.append(AlertEntry(alert, ending, condition.feed, condition.expires))
        if others:
            more = f"It stands for {counted(others, 'more alert')}, which dstec status lists."
            alert = replace(alert, summary=f"{alert.summary} {more}")
        self._alerts.append(alert)


def _standing_page(alert: Alert, pages: set[str]) -> str | None:
    """The name of a firing alert's page, or None if that has resolved and left it behind.

    A stored reason that the table of inhibitions does not know is left to stand.
    """
    page = alert.explained_by or name_of(alert)
    return page if page in pages or not can_hold_back(page.partition(".")[0], alert.kind) else None


def _limit_for_a_kind(counts: Sequence[int]) -> int:
    """How many conditions each kind may keep, so that only the commonest kinds lose any."""
    room = _MAX_CONDITIONS
    for index, count in enumerate(sorted(counts)):
        if count > (share := room // (len(counts) - index)):
            return share
        room -= count
    return _MAX_CONDITIONS


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")
