"""Turns a history into what the archive does and when, and into the faults that are then true."""

import random
from collections import defaultdict
from math import ceil, inf
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dstec.formats.parsing.names import FileName
from tests.soak.files import ROWS_A_DAY, Copy
from tests.soak.history import DAY, FILE_FAULTS, HOUR, MINUTE, Event

_DAYS_BEFORE = 45  # The archive is so much older than the daemon.
_SHORT_ROWS = 18
_RHYTHM_KEPT_S = 13 * DAY


class Change(NamedTuple):
    """A file is written, or with no copy deleted."""

    time: float
    name: FileName
    copy: Copy | None


class Fault(Struct, eq=False):
    """An event that is a fault, with the times from and until which the archive shows it."""

    event: Event
    begin: float
    end: float
    mended: bool = True  # If not, its alerts can only expire.


class Timeline:
    """`changes` are in order. Outages and stops are pairs of Unix times."""

    def __init__(self, history):
        self.history = history
        self.faults = []
        self.outages, self.stops = [], []
        self._files = defaultdict(list)  # The times and copies of each file.
        self._deliver_as_usual()
        # What changes when a file comes is applied before what changes a file that has come.
        for event in sorted(history.events, key=lambda it: (it.back > 0, it.kind == "deleted")):
            apply = self._flawed if event.kind in FILE_FAULTS else getattr(self, f"_{event.kind}")
            apply(event, history.time(event.day), history.time(event.day + event.days))
        self._first_sights()
        self._starts_after_long_outages()
        changes = (Change(at, name, copy) for name, its in self._files.items() for at, copy in its)
        self.changes = sorted(changes, key=lambda change: change.time)

    def _deliver_as_usual(self):
        """Deliveries are up to ten minutes late, so a batch of FIN days comes in any order."""
        history = self.history
        for satellite, lag_h in history.lags_h.items():
            chance = random.Random(f"{history.seed} {satellite}")
            for day in range(-_DAYS_BEFORE, history.days):
                versions = self._files[FileName(history.date(day), "NRT", satellite)]
                for hours in range(history.every_h, 25, history.every_h):
                    at = history.time(day + (hours + lag_h) / 24) + chance.uniform(0, 10 * MINUTE)
                    versions.append((at, Copy(2 * hours)))
                if history.fin_lag_days:
                    every = history.fin_every_days
                    at = history.time(ceil((day + history.fin_lag_days) / every) * every + 0.3)
                    name = FileName(history.date(day), "FIN", satellite)
                    self._files[name].append((at + chance.uniform(0, 10 * MINUTE), Copy()))

    def _first_sights(self):
        """Part of a day is silent after 6 to 13 h until it is seen to grow, as the manual says.

        So a feed in long pieces that is polled hours apart may page when it is first followed, and
        after a stop so long that all its last files are new.
        """
        history = self.history
        for satellite in history.lags_h if 6 <= history.every_h < 24 else ():
            event = Event("first_sight", 0, satellites=(satellite,))
            times = [at for _, versions in self._of_feeds(event) for at, _ in versions]
            returns = [until for since, until in self.stops if until - since > _RHYTHM_KEPT_S]
            for begin in (max(history.start, min(times, default=0)), *returns):
                self.faults.append(Fault(event, begin, begin + DAY))

    def _starts_after_long_outages(self):
        """A start catches up on `catch_up_days`, whatever has kept the archive from being read.

        So an outage with a stop or a restart in it may leave days to an operator, as a long stop.
        """
        history, slack_s = self.history, 6 * self.history.poll_h * HOUR
        for event in (it for it in history.events if it.kind in ("stop", "kill", "restart")):
            since, until = history.time(event.day), history.time(event.day + event.days)
            for begin, end in self.outages:
                first, last = min(begin, since), max(end, until)
                touches = since < end + slack_s and begin < until + slack_s
                if touches and last - first > (history.catch_up_days - 1) * DAY:
                    self.faults.append(Fault(Event("long_stop", event.day), first, last))

    def _of_feeds(self, event):
        """Each file of the event's feeds, with its versions, which may be changed in place."""
        for name, versions in self._files.items():
            if name.satellite in event.satellites and name.product == event.product:
                yield name, versions

    def _of_days(self, event, first):
        days = [self.history.date(first + each) for each in range(int(event.days))]
        return [(name, its) for name, its in self._of_feeds(event) if name.day in days and its]

    # Files as they are delivered.

    def _flawed(self, event, begin, end):
        """The files of `days` days are wrong, and are all mended `after` the last of them."""
        first = event.day - self.history.fin_lag_days * (event.product == "FIN")
        # A file that is wrong already has had its page.
        files, wrong = self._of_days(event, first), []
        hit = [(name, its) for name, its in files if not any(it and it.flaw for _, it in its)]
        mended_at = max((its[-1][0] for _, its in hit), default=0) + event.after * DAY
        for _, versions in hit:
            before, (last, whole) = list(versions), versions[-1]
            if event.kind in ("skipped", "delayed"):
                versions.clear()
            elif event.kind == "short":
                versions[:] = [(at, it) for at, it in before if it.rows <= _SHORT_ROWS]
                versions += [] if versions else [(before[0][0], Copy(_SHORT_ROWS))]
            else:
                versions[:] = [(at, replace(it, flaw=event.kind)) for at, it in before]
            wrong.append(min((at for at, it in before if (at, it) not in versions), default=last))
            if event.after:
                versions.append((mended_at, Copy(revision=whole.revision + 1)))
        if hit:
            self.faults.append(Fault(event, min(wrong), mended_at, bool(event.after)))

    def _stall(self, event, begin, end):
        """Nothing comes for `days`, and then the backlog does, in any order."""
        self._slip(event, begin, end)

    def _slip(self, event, begin, end):
        """For `days`, all comes late by `after`. Then the feed catches up at once."""
        chance, late_s, missed = random.Random(self.history.seed), event.after * DAY or inf, []
        for _, versions in self._of_feeds(event):
            backlog_at = end + chance.uniform(0, 5 * MINUTE)
            missed += [at for at, _ in versions if begin <= at < end]
            versions[:] = [
                (min(at + late_s, backlog_at) if begin <= at < backlog_at else at, copy)
                for at, copy in versions
            ]
        if missed:
            self.faults.append(Fault(event, min(missed), end + 5 * MINUTE))

    def _retired(self, event, begin, end):
        """A satellite measures nothing after a day, so its NRT files end, and later its FIN."""
        last_day, missed = self.history.date(event.day), []
        for name, versions in self._files.items():
            if name.satellite in event.satellites and name.day >= last_day and versions:
                missed.append(versions[0][0])
                versions.clear()
        if missed:
            self.faults.append(Fault(event, min(missed), min(missed), mended=False))

    def _launched(self, event, begin, end):
        """A satellite has no files before a day. What was to befall it before does not."""
        if not any(set(event.satellites) & set(it.event.satellites) for it in self.faults):
            for name, versions in self._files.items():
                if name.satellite in event.satellites and name.day < self.history.date(event.day):
                    versions.clear()

    # Files that have come.

    def _finished(self, event, at):
        """The files from `back` days ago that have had their last version by a time."""
        files = self._of_days(event, event.day - event.back)
        return [(name, its) for name, its in files if its[-1][0] < at and its[-1][1]]

    def _reprocessed(self, event, begin, end):
        self._renew(event, begin)
        for _, versions in self._finished(event, begin):
            copy = versions[-1][1]
            versions.append((begin, replace(copy, revision=copy.revision + 1)))

    def _spoilt(self, event, begin, end):
        """A corrupt version replaces a whole one, and is mended `after`."""
        hit, end = self._finished(event, begin), begin + event.after * DAY
        for _, versions in hit:
            revision = versions[-1][1].revision + 1
            versions += [
                (begin, Copy(ROWS_A_DAY, revision, "corrupt")),
                (end, Copy(revision=revision)),
            ]
        if hit:
            self.faults.append(Fault(event, begin, end))
            self._renew(event, end)

    def _renew(self, event, at):
        """A new version at a hole that was never mended raises its alert again, as old data."""
        first = event.day - event.back
        for fault in list(self.faults):
            old = fault.event
            day = old.day - self.history.fin_lag_days * (old.product == "FIN")
            near = day - event.days - 1 <= first <= day + old.days + 1
            if near and not fault.mended and set(old.satellites) & set(event.satellites):
                self.faults.append(Fault(replace(event, kind="renewed"), at, at, mended=False))

    def _deleted(self, event, begin, end):
        """Files are deleted, but none that the daemon has had no chance to fetch."""
        bound_s = 6 * self.history.fin_poll_h * HOUR
        for _, versions in self._finished(event, begin - bound_s):
            away = (*self.outages, *self.stops)
            if not any(since < begin and versions[-1][0] - DAY < until for since, until in away):
                versions.append((begin, None))

    def _dead_link(self, event, begin, end):
        """For `days`, an old folder lists a file that the server does not have."""
        name = FileName(self.history.date(event.day - event.back), "NRT", "SP5")
        if name not in self._files:
            self._files[name] = [(begin, Copy(flaw="dead_link")), (end, None)]
            self.faults.append(Fault(event, begin, end))

    # The server and the daemon.

    def _outage(self, event, begin, end):
        self.outages.append((begin, end))
        self.faults.append(Fault(event, begin, end))

    def _stop(self, event, begin, end):
        self.stops.append((begin, end))

    _kill = _stop

    def _long_stop(self, event, begin, end):
        """A stop that outlasts `catch_up_days`, so that someone must fetch what is left."""
        self.stops.append((begin, end))
        self.faults.append(Fault(event, begin, end))

    def _restart(self, event, begin, end):
        """One replica stops for `days`, or restarts at every step if it is alone. See `run.py`."""
