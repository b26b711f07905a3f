"""A stream's alert state on a simulated clock, with simulated satellites that deliver to it."""

from datetime import date, timedelta
from functools import cache

import msgspec
import numpy as np

from dstec.alerts import replicas
from dstec.alerts.clocks import mend_alert_state, trusted_statuses
from dstec.alerts.context import RuleContext
from dstec.alerts.index import StatusIndex
from dstec.alerts.lifecycle import step
from dstec.config.alerts import AlertSettings
from dstec.ionosphere.sites import bundled_sites
from dstec.parsing.content import merge_spans
from dstec.parsing.names import FileName
from dstec.simulator.orbits import ORBITS, in_view, position_km
from dstec.sources.source import SourceTracker
from dstec.state.alerts import AlertState
from dstec.state.format import load_state
from dstec.state.runners import Runners
from dstec.state.status import DELIVERIES_KEPT, Delivery, FileStatus, SiteStats
from dstec.status.report import status_of
from tests.support.audit import breaches

FIRST_DAY = date(2025, 12, 15)
START = FileName(FIRST_DAY, "NRT", "H2C").start_unix_s
MINUTE, HOUR, DAY = 60, 3600, 86_400
SOURCE = "https://archive.example"
SITES = bundled_sites()


@cache
def passes(satellite, day):
    """Beacon, start and end of each pass of the simulated orbit."""
    times = START + day * DAY + np.arange(0, DAY, 30.0)
    beacon, index = in_view(position_km(ORBITS[satellite], times))
    firsts = np.flatnonzero((np.diff(beacon, prepend=-1) != 0) | (np.diff(index, prepend=-9) != 1))
    lasts = np.append(firsts[1:], len(index)) - 1
    columns = (beacon[firsts], times[index[firsts]], times[index[lasts]])
    return sorted(zip(*(each.tolist() for each in columns), strict=True), key=lambda each: each[2])


def once_each(*kinds):
    return [(kind, state) for kind in kinds for state in ("firing", "resolved")]


class World:
    """Nine satellites deliver every three hours, 90 minutes behind. Times are days from START."""

    def __init__(self, satellites=tuple(ORBITS), source=SOURCE, **settings):
        self.settings = AlertSettings(**settings)
        self.satellites, self.source, self.now = satellites, source, START
        self.files, self.alerts, self.until = {}, [], dict.fromkeys(satellites, START)
        self.healths = [SourceTracker(source, START)]
        self.health = self.healths[0]
        self.health.files = len(satellites)
        self.stored, self.sequence = msgspec.json.encode(AlertState()), 0
        self.runners, self.heartbeat = Runners(), replicas.Heartbeat(daemon=True)
        self.restart()
        self.is_down = lambda day: False
        self.delivers = lambda satellite, day: True
        self.lag_h = lambda satellite, day: 1.5
        self.is_lost = lambda satellite, beacon, when, day: False

    def restart(self):
        self.index, self.position = StatusIndex([], self.settings), 0

    def run(self, days):
        while self.now < START + days * DAY:
            self.now += HOUR / 2
            day = (self.now - START) / DAY
            if self.is_down(day):
                self.health.failed("/", "HTTP 503", self.now)
            else:
                self.health.worked("/", self.now)
                if self.now % (3 * HOUR) < HOUR / 2:
                    for satellite in self.satellites:
                        if self.delivers(satellite, day):
                            self.deliver(satellite, self.now - self.lag_h(satellite, day) * HOUR)
            self.look()
        return self.story()

    def story(self):
        assert breaches(msgspec.to_builtins(self.alerts)) == {}
        return [(alert.kind, alert.state) for alert in self.alerts]

    def look(self, later=0, **options):
        """Each look starts from the stored state, as another replica or a restart would."""
        self.now += later
        state = load_state(self.stored, AlertState)
        mend_alert_state(state, self.settings, self.now)
        if self.position < self.sequence:
            rows = sorted(row for row in self.files.values() if row[0] > self.position)
            for status in trusted_statuses(rows, state, self.now):
                self.index.put(status)
            self.position = self.sequence
        self.index.forget(self.now)
        self.heartbeat.observe(self.healths, self.runners, self.index, self.now)
        sources = self.heartbeat.sources
        usual = {"own": frozenset(each.label for each in sources), "daemons": 1}
        self.context = RuleContext(
            self.now, self.settings, self.index, state, sources, **usual | options
        )
        alerts = step(self.context)
        self.stored = msgspec.json.encode(state)
        self.alerts += alerts
        return [(alert.kind, alert.state) for alert in alerts]

    def status(self):
        return status_of(self.context, None)

    def put(self, day, coverage_h=((0, 24),), satellite="H2C", **fields):
        name = FileName(FIRST_DAY + timedelta(day), "NRT", satellite)
        coverage = [
            (name.start_unix_s + a * HOUR, name.start_unix_s + b * HOUR) for a, b in coverage_h
        ]
        usual = {"live": True, "taken": self.now, "first_whole": self.now, "coverage": coverage}
        usual |= {"records": 1000, "source": self.source, "file": name.spelt()}
        self.sequence += 1
        self.files[name] = self.sequence, FileStatus(name, 1, **usual | fields)

    def deliver(self, satellite, until, modified=lambda day: None, sites=True):
        """The passes that have ended by then. `modified` gives the time of a day's file."""
        if until <= self.until[satellite]:
            return
        today = (self.now - START) / DAY
        first = int((self.until[satellite] - START) // DAY)
        first -= first > (self.first_day(satellite)) and today % 1 < 0.15
        self.until[satellite] = until
        for day in range(first, int((until - START) // DAY) + 1):
            seen = [
                (beacon, start, end)
                for beacon, start, end in passes(satellite, day)
                if end <= until
                and not self.is_lost(satellite, beacon, (start - START) / DAY, today)
            ]
            if seen:
                self._take(satellite, day, seen, modified(day), sites)

    def first_day(self, satellite):
        days = (name.day for name in self.files if name.satellite == satellite)
        return (min(days, default=date.max) - FIRST_DAY).days

    def _take(self, satellite, day, seen, modified, sites):
        name = FileName(FIRST_DAY + timedelta(day), "NRT", satellite)
        _, old = self.files.get(name, (0, FileStatus(name, 1)))
        if len(seen) == old.arcs:
            return
        newest, deliveries, wait_s = seen[-1][2], old.deliveries, old.longest_wait_s
        if newest > (old.newest or 0):
            wait_s = max(wait_s, self.now - deliveries[-1].at) if deliveries else 0
            deliveries = [*deliveries, Delivery(self.now, modified, newest)][-DELIVERIES_KEPT:]
        last_seen = {beacon: end for beacon, _, end in seen if sites}
        self.put(
            day,
            satellite=satellite,
            live=old.live or self.now - name.end_unix_s <= self.settings.live_window,
            arrived=self.now,
            arcs=len(seen),
            newest=newest,
            first_whole=old.first_whole or self.now,
            coverage=merge_spans([each[1:] for each in seen], 600),
            deliveries=deliveries,
            longest_wait_s=wait_s,
            sightings=[
                SiteStats(SITES[b].name, SITES[b].lat, SITES[b].lon, 2, end)
                for b, end in last_seen.items()
            ],
        )
