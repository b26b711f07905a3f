"""The four checks. They know the history and the manual, and none of the package's logic.

They see the product only as a user does: the stream's records and alerts, and `status`.
"""

import re
from collections import Counter, defaultdict
from datetime import UTC, date, datetime
from itertools import product
from math import inf

from msgspec import Struct

from tests.soak.files import row_at, values_of
from tests.soak.history import DAY, HOUR, MINUTE

CHECKS = {
    1: "each listed file is in the stream in time, or status names it",
    2: "each lasting fault has paged in time, and no fault pages more than three times",
    3: "nothing pages without a fault",
    4: "when the faults end, every alert resolves",
}

# The manual's defaults and promises.
_RECENT_DAYS, _RECENT_FIN_POLLS, _OLD_BOUND_S = 90, 6, 7 * DAY
_BACKOFF_POLLS, _RECOVER_POLLS = 5, 3
_DOWN_AFTER_S, _LEASE_S = 10 * MINUTE, 6 * MINUTE
_MOST_PAGES = 3
_EXPIRE_AFTER_S, _LIVE_WINDOW_S, _RETIRE_AFTER_S = 3 * DAY, 3 * DAY, 7 * DAY

_ABSENCE = ("feed_silent", "feed_late", "data_gap")
_HOLD_FILES_BACK = ("stall", "slip", "delayed")
_PAGES_OF = {  # The kinds of alert that may page for each kind of fault.
    "skipped": _ABSENCE,
    "delayed": _ABSENCE,
    "short": _ABSENCE,
    "stall": _ABSENCE,
    "slip": _ABSENCE,
    "retired": ("feed_silent",),
    "holed": _ABSENCE,
    "corrupt": ("bad_file", *_ABSENCE),
    "spoilt": ("bad_file",),
    "cut": ("bad_file", *_ABSENCE),
    "frozen": ("low_quality",),
    "garbled": ("low_quality", *_ABSENCE),
    "dead_link": ("source_down",),
    "outage": ("source_down", *_ABSENCE),
    "long_stop": ("not_fetched", "data_gap"),
    "renewed": (),
    "first_sight": ("feed_silent",),
}


class CheckFailedError(AssertionError):
    def __init__(self, check, now, problem):
        super().__init__(f"check {check} ({CHECKS[check]}) fails at {moment(now)}: {problem}")
        self.check, self.now = check, now


class Page(Struct, eq=False):
    """An alert that went to the notifiers."""

    alert: object
    time: float
    end: float = inf


def moment(time):
    return f"{datetime.fromtimestamp(time, UTC):%F %R}"


def cure_of(problem):
    """The product and the first and last day of the backfill that a problem advises."""
    found = re.search(r"backfill .*--product (\w+) --from (\S+) --to (\S+)", problem.cure)
    return found and (found[1], *map(date.fromisoformat, found.group(2, 3)))


class Oracle:
    """It is told of each change to the archive and of each message, and checks at each step."""

    def __init__(self, timeline):
        history = self._history = timeline.history
        self._timeline = timeline
        self._poll_s = history.poll_h * HOUR
        self._bound_s = _RECENT_FIN_POLLS * history.fin_poll_h * HOUR
        self._first_day = {
            "NRT": history.date(history.start_h / 24 - history.nrt_days),
            "FIN": history.date(history.start_h / 24 - history.fin_days),
        }
        self._held = defaultdict(dict)  # By product, satellite and day: each row's last value.
        self._owed = defaultdict(list)  # By name: the deadlines and copies not known to be held.
        self._firing = {}
        self._matched = 0
        self._untold = [each for each in timeline.faults if self._must_page(each)]
        self._watched_since = history.start  # The archive has answered a daemon ever since.
        self._status_due = 0
        self._told = []  # The pages, and the alerts that they hold back.
        self.may_need_an_operator = any(it.event.kind == "long_stop" for it in timeline.faults)
        self.pages = []
        self.counts = Counter()

    def archive_changed(self, change):
        """Days are followed from the first start's window on."""
        name = change.name
        if not change.copy:
            self._owed.pop(name, None)
        elif name.day >= self._first_day[name.product]:
            since = max(change.time, self._history.start)
            age = (datetime.fromtimestamp(since, UTC).date() - name.day).days
            bound_s = self._bound_s if age <= _RECENT_DAYS else _OLD_BOUND_S
            self._owed[name].append((since + bound_s, change.copy))

    def hear_records(self, name, records):
        self._held[name].update((row_at(each.epoch_gpst), each.stec) for each in records)

    def hear_alert(self, alert):
        key, time = (alert.kind, alert.key), alert.time_utc.timestamp()
        if (key in self._firing) == (alert.state == "firing"):
            raise CheckFailedError(2, time, f"{_named(alert)} is {alert.state} twice")
        if alert.state == "resolved":
            self._firing.pop(key).end = time
            return
        page = self._firing[key] = Page(alert, time)
        if not alert.archival:
            self.pages.append(page)
        if alert.explained_by or not alert.archival:
            self._told.append(page)

    async def check(self, now, running, stopped_at, status):
        """Make the four checks. `status()` gives the exit code and the problems."""
        in_outage = any(begin <= now < end + self._poll_s for begin, end in self._timeline.outages)
        if in_outage or not running:
            self._watched_since = now
        self.counts["steps"] += 1
        await self.check_files(now, stopped_at, status)
        self._check_pages(now)
        self._check_told(now, running)
        if not any(self._may_show(fault, now) for fault in self._timeline.faults) and running:
            await self._check_calm(now, status)

    # Check 1

    async def check_files(self, now, stopped_at, status):
        if overdue := self._overdue(now):
            self._check_named(overdue, now, stopped_at, *await status())

    def _overdue(self, now):
        """The files that the stream has lacked for longer than their bound."""
        overdue = []
        for name, versions in list(self._owed.items()):
            if min(deadline for deadline, _ in versions) < now:
                held = self._held[name].items()
                have = [at for at, it in enumerate(versions) if values_of(it[1]).items() <= held]
                self.counts["versions"] += max(have, default=-1) + 1
                del versions[: max(have, default=-1) + 1]
                if not versions:
                    del self._owed[name]
                elif min(deadline for deadline, _ in versions) < now:
                    overdue.append((name, versions[-1][1]))
        return overdue

    def _check_named(self, overdue, now, stopped_at, exit_code, problems):
        """With no daemon or no server, no file can be named, so `status` must name that."""
        codes = {each.code for each in problems if exit_code == 1 and each.severity != "info"}
        if stopped_at:  # A restart is no fault, and a killed daemon is missed by its lease.
            unnoticed_s = max(_DOWN_AFTER_S, _LEASE_S + self._poll_s)
            if "daemon_stopped" in codes or now - stopped_at < unnoticed_s:
                return
        stops = self._timeline.stops
        if "catching_up" in codes and any(0 <= now - b < self._poll_s + HOUR for _, b in stops):
            return
        backoff_s = (_BACKOFF_POLLS + 1) * self._poll_s
        outages = self._timeline.outages
        if "source_down" in codes and any(a <= now < b + backoff_s for a, b in outages):
            return
        cures = list(filter(None, map(cure_of, problems)))
        subjects = {each.subject for each in problems}
        for name, copy in overdue:
            named = name.spelt() in subjects or (
                copy.flaw == "dead_link" and "source_down" in codes
            )
            named |= any(it == name.product and a <= name.day <= b for it, a, b in cures)
            if not (named and exit_code == 1):
                problem = (
                    f"{name.key} is overdue, and status exits {exit_code} with {sorted(codes)}"
                )
                raise CheckFailedError(1, now, problem)
            self.counts["named"] += 1

    # Checks 2 and 3

    def _check_pages(self, now):
        """Each page must have a fault, and no fault more than three pages."""
        if self._matched == len(self.pages):
            return
        self._matched, owners = len(self.pages), {}

        def place(page, tried):
            for slot in product(self._faults_of(page), range(_MOST_PAGES)):
                if slot not in tried:
                    tried.add(slot)
                    if slot not in owners or place(owners[slot], tried):
                        owners[slot] = page
                        return True
            return False

        for page in self.pages:
            if not place(page, set()):
                if not (faults := self._faults_of(page)):
                    raise CheckFailedError(3, now, f"{_named(page.alert)}: {page.alert.summary}")
                pages = (*(owners[faults[0], at] for at in range(_MOST_PAGES)), page)
                names = ", ".join(_named(each.alert) for each in pages)
                raise CheckFailedError(2, now, f"{faults[0].event} has paged {names}")

    def _faults_of(self, page):
        """The faults for which a page may be."""
        alert = page.alert
        return [
            fault
            for fault in self._timeline.faults
            if alert.kind in _PAGES_OF[fault.event.kind]
            and (alert.satellite in (None, *fault.event.satellites) or not fault.event.satellites)
            and fault.begin - 10 * MINUTE <= page.time <= self._over_at(fault)
        ]

    def _must_page(self, fault):
        """Old data pages nobody, and nor does a stop, since no daemon is there to do it."""
        event = fault.event
        if event.kind == "spoilt":
            seen_by = fault.begin + self._bound_s
            return seen_by < self._history.time(event.day // 1 - event.back + 1) + _LIVE_WINDOW_S
        if event.kind == "retired":  # A satellite of which no file is found is not missed.
            return self._history.date(event.day - 1) >= self._first_day["NRT"]
        if event.kind in ("long_stop", "first_sight", "renewed"):
            return False
        return event.product == "NRT" or event.kind == "stall"

    def _notice_s(self, fault):
        """How long a fault must last to be sure of its page: a look, and the runbook's wait."""
        history, event = self._history, fault.event
        look_s = 2 * self._poll_s
        if event.kind == "outage":
            return look_s + _DOWN_AFTER_S
        old = event.back > _RECENT_DAYS
        look_s += _OLD_BOUND_S if old else self._bound_s
        if event.product == "FIN":  # Until two batches have come, it expects up to a month's.
            return look_s + (1.5 * history.fin_every_days + 2) * DAY
        return look_s + (1.5 * DAY if _PAGES_OF[event.kind][0] == "feed_silent" else 6 * HOUR)

    def _check_told(self, now, running):
        """A fault that has lasted, with a daemon watching, has a page or is held back by one."""
        for fault in [each for each in self._untold if each.begin + self._notice_s(each) <= now]:
            self._untold.remove(fault)
            begin, due = max(fault.begin, self._history.start), fault.begin + self._notice_s(fault)
            away = self._timeline.stops + self._timeline.outages * (fault.event.kind != "outage")
            if (fault.mended and fault.end < due) or any(a < now and begin < b for a, b in away):
                continue
            self.counts["lasting"] += 1
            kinds, satellites = _PAGES_OF[fault.event.kind], (None, *fault.event.satellites)
            alerts = [page.alert for page in self._told if page.end >= fault.begin]
            if not any(each.kind in kinds or each.satellite in satellites for each in alerts):
                raise CheckFailedError(2, now, f"{fault.event} has not paged")

    # Check 4

    def _over_at(self, fault):
        """By when a fault's alerts must have resolved, or have expired if nothing mends it."""
        event, delays = fault.event, [*self._timeline.stops, *self._timeline.outages]
        wait_s = _OLD_BOUND_S if event.back + event.days + event.after > _RECENT_DAYS else 0
        wait_s = max(wait_s, self._bound_s) + (_BACKOFF_POLLS + _RECOVER_POLLS + 2) * self._poll_s
        if event.kind == "retired":
            wait_s += _RETIRE_AFTER_S
            if self._history.fin_lag_days:  # Its FIN feed falls silent later.
                wait_s += (self._history.fin_lag_days + 3 * self._history.fin_every_days) * DAY
        elif event.kind == "long_stop":
            wait_s += DAY  # The operator looks at status once a day.
        elif not fault.mended:  # The file after a hole is its last version.
            next_s = self._history.fin_every_days * DAY if event.product == "FIN" else DAY
            wait_s += next_s + _EXPIRE_AFTER_S
            delays += [  # A hole shows only once that file has come.
                (other.begin, other.end)
                for other in self._timeline.faults
                if other.event.kind in _HOLD_FILES_BACK
                and other.event.product == event.product
                and set(other.event.satellites) & set(event.satellites)
                and other.begin <= fault.end + next_s + HOUR
            ]
        over = max(fault.end, self._history.start) + wait_s
        for begin, end in sorted(delays):
            if begin < over and fault.end < end:
                over = max(over, end + wait_s)
        return over

    def _may_show(self, fault, now):
        return fault.begin - 10 * MINUTE <= now <= self._over_at(fault)

    async def _check_calm(self, now, status):
        """With no fault, nothing fires, and `status`, which is asked twice a day, exits 0.

        Old days are polled in turn, so a batch of them shows gaps until the last is fetched.
        """
        self.counts["calm"] += 1
        for page in self._firing.values():
            alert = page.alert
            is_old_gap = alert.kind == "data_gap" and alert.archival
            if not (is_old_gap and now - page.time < self._bound_s):
                raise CheckFailedError(4, now, f"{_named(alert)} fires: {alert.summary}")
        if now >= self._status_due and not self._firing:
            self._status_due = now + DAY / 2
            exit_code, problems = await status()
            if exit_code and not all(it.code == "data_gap" and it.archival for it in problems):
                raise CheckFailedError(4, now, f"status exits 1: {problems[0].cause}")


def _named(alert):
    return f"{alert.kind}.{alert.key}"
