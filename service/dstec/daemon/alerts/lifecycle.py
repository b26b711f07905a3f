"""Turns the rules' conditions into alerts that fire once and resolve once.

Every transition of an alert is here. A firing alert is a page, or is *quiet*: published as
archival, because it is about old data or is held back. The state is one message, so it has limits.
Only quiet alerts are ever dropped to keep to them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from dstec.base.wording import counted, duration
from dstec.config import HOUR
from dstec.daemon.alerts.context import NOT_DUE, Condition, RuleContext, last_expiry, name_of
from dstec.daemon.alerts.rules.feeds import EVERY_SATELLITE, feed_key
from dstec.daemon.alerts.rules.sources import source_key
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.state.alerts import AlertEntry

_MAX_QUIET = 500  # Entries that do not page.
_MAX_PAGES_A_KIND = 40  # Further warnings are held back by the last of these.
_MAX_ALERTS_A_STEP = 500  # The rest wait for the next step, unless they page.
_MAX_SUMMARY_BYTES = 600
_MAX_ENDING_BYTES = 160
_RESOLVED_KEPT = 20


def step(context: RuleContext, simulated: bool = False) -> list[Alert]:
    """Run every rule once. Changes `context.state` in place, and gives the alerts to publish."""
    return _Step(context, simulated).run()


class _Step:
    """One run of the rules, kind by kind."""

    def __init__(self, context: RuleContext, simulated: bool) -> None:
        self._context = context
        self._simulated = simulated
        self._state, self._now, self._settings = context.state, context.now, context.settings
        self._explanations = context.explanations
        self._alerts: list[Alert] = []

    def run(self) -> list[Alert]:
        state, context = self._state, self._context
        if state.dropped and len(self._quiet()) < _MAX_QUIET / 2:
            state.dropped = {}  # There is room for those that still hold.
        stored = defaultdict(list)
        for entry in state.entries:
            stored[entry.alert.kind].append(entry)
        for kind, (rule, *_) in context.rules.items():
            found = () if kind in self._settings.off else rule(context)
            conditions = [each for each in found if _is_ours(each, context)]
            if conditions or stored[kind]:
                entries = self._review_all(stored[kind], conditions)
                self._raise_all(kind, conditions, entries)
        return self._alerts

    # Alerts that are in the state.

    def _review_all(
        self, entries: Sequence[AlertEntry], conditions: Sequence[Condition]
    ) -> dict[Condition, AlertEntry]:
        """Resolve the entries whose trouble has ended. Gives the entry that each condition has."""
        groups = defaultdict(list)
        for condition in conditions:
            groups[condition.feed or condition.key].append(condition)
        leaders = {entry.alert.explained_by for entry in entries if entry.firing}
        found: dict[Condition, AlertEntry] = {}
        for entry in entries:
            same = _matching(entry, groups[entry.feed or entry.alert.key])
            if len(self._alerts) < _MAX_ALERTS_A_STEP and _is_ours(entry.alert, self._context):
                self._review(entry, same, is_leader=name_of(entry.alert) in leaders)
            found |= dict.fromkeys(same, entry)
        return found

    def _review(self, entry: AlertEntry, conditions: Sequence[Condition], is_leader: bool) -> None:
        """Renew, resolve or expire one entry. A leader holds back others of its kind."""
        now, alert = self._now, entry.alert
        if not entry.firing:
            if now > (entry.expires or 0) + self._settings.expire_after and not conditions:
                self._remove(entry, remember=True)
            return
        if conditions:
            entry.expires = last_expiry([each.expires for each in conditions])
            alert = entry.alert = replace(alert, value=conditions[0].value)
            hold_s = conditions[0].hold_s
            if hold_s and entry.held_until < now + hold_s * 2 / 3:  # Renewed thrice a hold.
                entry.held_until = now + hold_s
        if alert.kind in self._settings.off:
            self._give_up(entry, "No longer watched, since it is in alerts.off")
        elif conditions and (ended := conditions[0].ended):
            alert = replace(alert, end=utc(ended))
            self._publish_end(alert, conditions[0].ending, expired=False)
            entry.alert, entry.expires = replace(alert, state="resolved", summary=""), now
        elif entry.expires is not None and entry.expires <= now:
            if not is_leader:  # Or a fault that comes day after day would page again and again.
                waited = duration(now - alert.time_utc.timestamp())
                summary = f"No longer watched, after {waited} with no remedy: {alert.summary}"
                self._publish_end(alert, summary, expired=True)
                entry.alert, entry.expires = replace(alert, state="resolved", summary=""), now
        elif not conditions and now >= entry.held_until:
            self._publish_end(alert, entry.ending, expired=False)
            self._remove(entry, remember=True)

    def _give_up(self, entry: AlertEntry, reason: str) -> None:
        """Remove an entry though its trouble has not ended."""
        if entry.firing:
            self._publish_end(entry.alert, f"{reason}: {entry.alert.summary}", expired=True)
        self._remove(entry, remember=False)

    def _remove(self, entry: AlertEntry, remember: bool) -> None:
        """Take an entry out of the state.

        With `remember`, a page or an outage can go on explaining what it has left behind.
        """
        self._state.entries = [each for each in self._state.entries if each is not entry]
        worth_it = not entry.alert.archival or self._context.rules[entry.alert.kind].about != "data"
        self._explanations.remove(entry, remember and worth_it)

    def _publish_end(self, alert: Alert, summary: str, expired: bool) -> None:
        now = utc(self._now)
        resolved = replace(
            alert,
            state="resolved",
            end=alert.end or now,
            summary=summary,
            time_utc=now,
            expired=expired,
        )
        self._state.resolved = [*self._state.resolved, resolved][-_RESOLVED_KEPT:]
        self._alerts.append(resolved)

    # Alerts that are new, or are no longer held back.

    def _raise_all(
        self, kind: str, conditions: Sequence[Condition], entries: dict[Condition, AlertEntry]
    ) -> None:
        """Fire the conditions that are due, each as a page or quietly."""
        explanations = self._explanations
        new = {it.key: it for it in reversed(conditions) if it not in entries and self._is_new(it)}
        explanations.pending |= {
            name_of(each) for each in new.values() if each.due < NOT_DUE and not each.archival
        }
        due = sorted(filter(self._is_due, new.values()), key=lambda each: (each.due, each.key))
        firing = {id(entry): each for each, entry in entries.items() if entry.firing}.values()
        live = [*firing, *(each for each in due if not each.archival)]
        caused, grouped = self._explain(live, entries)
        sizes = Counter(grouped.values())
        for condition in (*firing, *due):
            entry, name = entries.get(condition), name_of(condition)
            page = caused.get(condition) or grouped.get(condition)
            if page == name and not (page := self._in_place_of(condition)):
                if entry:
                    self._give_up(entry, "No longer held back")
                self._fire(condition, archival=False, others=sizes[name] - 1)
            elif entry:
                if page and page != entry.alert.explained_by:
                    entry.alert = replace(entry.alert, explained_by=page)
            elif condition in caused and self._context.rules[kind].about != "data":
                explanations.unpublished[name] = caused[condition]
            elif (page or condition.archival) and len(self._alerts) < _MAX_ALERTS_A_STEP:
                self._make_room()
                self._fire(condition, archival=True, explained_by=page)

    def _explain(
        self, conditions: Sequence[Condition], entries: dict[Condition, AlertEntry]
    ) -> tuple[dict[Condition, str], dict[Condition, str]]:
        """The pages of the conditions that have a cause, and of those that are newly grouped.

        One that is in neither stays as it is.
        """
        explanations = self._explanations
        caused, told, unexplained = {}, {}, []
        for condition in conditions:
            alert = entries[condition].alert if condition in entries else None
            leader, own_kind = (alert and alert.explained_by) or "", f"{condition.kind}."
            if alert and not leader:
                if not alert.archival:
                    told[condition] = name_of(alert)
            elif page := explanations.page_for(condition.causes, condition.grace_s):
                caused[condition] = page
                if page.startswith(own_kind):
                    told[condition] = page
            elif leader.startswith(own_kind) and explanations.stands(leader, condition.grace_s):
                told[condition] = leader
            elif self._is_due(condition) and not explanations.is_pending(condition.causes):
                unexplained.append(condition)
        return caused, dict(_group_alike(unexplained, told.items()))

    def _is_new(self, condition: Condition) -> bool:
        """Whether a condition that has no entry has neither expired nor been dropped for room."""
        dropped = self._state.dropped.get(_shelf(condition.kind, condition.archival))
        if dropped and (condition.due, condition.key) <= dropped:
            return False
        return condition.expires is None or condition.expires > self._now

    def _is_due(self, condition: Condition) -> bool:
        waits = self._context.catching_up and self._context.rules[condition.kind].waits_for_backlog
        return condition.due <= self._now and not waits and not self._was_undone(condition)

    def _was_undone(self, condition: Condition) -> bool:
        """Whether an older release has just resolved it, having no rule for it.

        During a rolling upgrade the two would otherwise page in every round.
        """
        name = name_of(condition)
        return not condition.archival and any(
            max(condition.due, self._now - HOUR) < alert.time_utc.timestamp()
            for alert in self._state.resolved
            if name_of(alert) == name and not alert.expired and not alert.explained_by
            if all(each.name != name for each in self._state.ended)
        )

    def _in_place_of(self, condition: Condition) -> str | None:
        """The page that must stand for a warning, if its kind has no room for another."""
        entries = self._state.entries
        pages = [each for each in entries if each.is_paging and each.alert.kind == condition.kind]
        is_full = len(pages) >= _MAX_PAGES_A_KIND and condition.severity != "critical"
        return name_of(pages[-1].alert) if is_full else None

    def _quiet(self) -> list[AlertEntry]:
        return [entry for entry in self._state.entries if not entry.is_paging]

    def _make_room(self) -> None:
        """If the state is full of quiet entries, drop the earliest of the commonest kind."""
        if len(quiet := self._quiet()) < _MAX_QUIET:
            return
        shelves = defaultdict(list)
        for entry in quiet:
            shelves[_shelf(entry.alert.kind, entry.alert.is_about_old_data)].append(entry)
        shelf = max(shelves, key=lambda name: len(shelves[name]))
        entry = min(shelves[shelf], key=lambda each: (each.due, each.alert.key))
        mark = (entry.due, entry.alert.key)
        self._state.dropped[shelf] = max(mark, self._state.dropped.get(shelf, mark))
        self._give_up(entry, "No longer watched, to make room for newer alerts")

    def _fire(
        self, condition: Condition, archival: bool, explained_by: str | None = None, others: int = 0
    ) -> None:
        """Publish a condition. `others` is how many are held back by it from the start."""
        summary = _cut(condition.summary, _MAX_SUMMARY_BYTES)
        if others:
            summary += f" It stands for {counted(others, 'more alert')}, which dstec status lists."
        alert = Alert(
            kind=condition.kind,
            key=condition.key,
            state="firing",
            severity=condition.severity,
            start=utc(condition.start),
            end=utc(condition.end) if condition.end else None,
            summary=summary,
            time_utc=utc(self._now),
            archival=archival,
            satellite=condition.satellite,
            explained_by=explained_by,
            value=condition.value,
            simulated=self._simulated,
        )
        ending, held_until = _cut(condition.ending, _MAX_ENDING_BYTES), self._now + condition.hold_s
        entry = AlertEntry(
            alert, ending, condition.feed, condition.expires, held_until, condition.due
        )
        self._state.entries.append(entry)
        self._explanations.add(entry)
        self._alerts.append(alert)


def _group_alike(
    conditions: Sequence[Condition], told: Iterable[tuple[Condition, str]]
) -> Iterator[tuple[Condition, str]]:
    """Give each condition the name of the page that stands for it, which may be its own.

    `told` has the conditions of the same kind that have a page already. Likeness is followed from
    one to the next, so a fault on every satellite, day after day, is one group.
    """
    left, reached = list(conditions), list(told)
    while left:
        if reached:
            other, page = reached.pop()
            members = {each: page for each in left if each.is_like(other)}
        else:
            members = {left[0]: name_of(left[0])}
        if members:
            left = [each for each in left if each not in members]
            reached += members.items()
            yield from members.items()


def _is_ours(alert: Alert | Condition, context: RuleContext) -> bool:
    """Whether this process may raise or resolve an alert. Nobody speaks of another's source."""
    role, own, about = context.role, context.own, context.rules[alert.kind].about
    if role == "backfill":
        return alert.is_about_old_data if isinstance(alert, Alert) else alert.archival
    if about == "data" or (about == "feed" and role != "once"):
        return True
    if role == "once" and context.daemons:
        return False
    others = context.followed - own
    if about == "source":
        return all(source_key(label) != alert.key for label in others)
    sources = {
        watch.source
        for watch in (*context.watches.values(), *context.fin_watches.values())
        for name in (watch.feed.satellite, EVERY_SATELLITE)
        if alert.key == feed_key(watch.feed.product, name)
    }
    return not sources & others or bool(sources & own)


def _matching(entry: AlertEntry, conditions: Sequence[Condition]) -> list[Condition]:
    """Those of the conditions with an entry's key, or feed, that are the same trouble."""
    alert = entry.alert
    if alert.end:  # A hole that shrinks, grows or splits is the same hole.
        start, end = alert.start.timestamp(), alert.end.timestamp()
        return [each for each in conditions if each.start < end and start < (each.end or end)]
    return [each for each in conditions if entry.firing or utc(each.start) == alert.start]


def _shelf(kind: str, is_about_old_data: bool) -> str:
    """A key of `AlertState.dropped`. Old data has its own, so a backfill hides nothing live."""
    return f"{kind} archival" if is_about_old_data else kind


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")
