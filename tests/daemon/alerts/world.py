"""A stream's alert state on a simulated clock, with simulated satellites that deliver to it."""

from datetime import date, timedelta
from functools import cache

import msgspec
import numpy as np
from msgspec.structs import replace

from dstec.cli.extras import stream_extras
from dstec.config import AlertSettings, RemoteSettings
from dstec.daemon.alerts.engine import AlertEngine, Snapshot
from dstec.daemon.alerts.lifecycle import step
from dstec.daemon.extra import rules_with
from dstec.daemon.sources.source import SourceTracker
from dstec.daemon.status.report import status_of
from dstec.extras.simulator.day import ORBITS, in_view, position_km
from dstec.formats.checkpoint import DELIVERIES_KEPT, Delivery, FileStatus, SiteStats
from dstec.formats.ionosphere.sites import bundled_sites
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.names import FileName
from dstec.formats.state import load_state
from dstec.stream.state.alerts import AlertState
from dstec.stream.state.runners import Runners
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
        self.runners = Runners()
        self.restart()
        self.is_down = lambda day: False
        self.delivers = lambda satellite, day: True
        self.lag_h = lambda satellite, day: 1.5
        self.is_lost = lambda satellite, beacon, when, day: False

    def restart(self):
        self.engine = AlertEngine(self.settings, RemoteSettings(), rules_with(stream_extras()))

    @property
    def index(self):
        return self.context.index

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

    def pages(self):
        """What the notifiers are sent as firing."""
        self.story()
        return [
            f"{it.kind} {it.key}" for it in self.alerts if it.state == "firing" and not it.archival
        ]

    def look(self, later=0, process="daemon", catching_up=False, **overrides):
        """Each look starts from the stored state, as another replica or a restart would."""
        self.now += later
        state = load_state(self.stored, AlertState)
        stream = Snapshot(state, self.runners, self._statuses_since)
        context = self.engine.look(stream, self.now, self.healths, process, catching_up)
        self.context = replace(context, **overrides)
        alerts = step(self.context)
        self.stored = msgspec.json.encode(state)
        self.alerts += alerts
        return [(alert.kind, alert.state) for alert in alerts]

    def _statuses_since(self, position):
        if position == self.sequence:
            return []
        return sorted(row for row in self.files.values() if row[0] > position)

    def status(self):
        return status_of(self.context, None)

    def put(self, day, coverage_h=((0, 24),), satellite="H2C", product="NRT", **fields):
        name = FileName(FIRST_DAY + timedelta(day), product, satellite)
        coverage = [
            (name.start_unix_s + a * HOUR, name.start_unix_s + b * HOUR) for a, b in coverage_h
        ]
        usual = {"live": True, "taken": self.now, "first_whole": self.now, "coverage": coverage}
        usual |= {"records": 1000, "source": self.source, "file": name.spelt()}
        self.sequence += 1
        self.files[name] = self.sequence, FileStatus(name, 1, **usual | fields)

    def take(
        self, day, coverage_h=((0, 24),), satellite="H2C", product="NRT", written=None, **fields
    ):
        """A whole version, with 1,400 rows an hour and 50 sites unless `fields` differ."""
        name = FileName(FIRST_DAY + timedelta(day), product, satellite)
        _, old = self.files.get(name, (0, FileStatus(name, 1)))
        newest = name.start_unix_s + coverage_h[-1][1] * HOUR
        further = [Delivery(self.now, written or self.now, newest)] * (newest > (old.newest or 0))
        usual = {
            "live": old.live or self.now - name.end_unix_s <= self.settings.live_window,
            "arrived": self.now,
            "first_whole": old.first_whole or self.now,
            "newest": newest,
            "deliveries": (old.deliveries + further)[-DELIVERIES_KEPT:],
            "records": int(1400 * sum(end - start for start, end in coverage_h)),
            "sites": 50,
            "frozen_share": 0.05,
        }
        self.put(day, coverage_h, satellite, product, **usual | fields)

    def refuse(self, day, satellite="H2C"):
        self.put(
            day, [], satellite, records=0, first_whole=None, refused_since=self.now, problem="no"
        )

    def wait(self, until_day, every_s=HOUR):
        """Look regularly until a time, with no delivery."""
        while (left_s := START + until_day * DAY - self.now) > 0:
            if self.is_down((self.now - START) / DAY):
                self.health.failed("/", "HTTP 503", self.now)
            else:
                self.health.worked("/", self.now)
            self.look(min(every_s, left_s))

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
            records=int(sum(end - start for _, start, end in seen) / 5),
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


def daily_world(satellites=("H2C",), **settings):
    """A daemon that has started at 10:00 on day 0, and found the three days before."""
    world = World(satellites, **settings)
    world.now += 10 * HOUR
    for day in (-3, -2, -1):
        for satellite in satellites:
            world.take(day, satellite=satellite, written=START + (day + 1) * DAY + HOUR)
    world.look()
    return world


def daily(world, days, version=None):
    """Deliver each day at 01:00 of the next. `version(day, satellite)` may do so in another way."""
    for day in days:
        world.wait(day + 1 + 1 / 24, 3 * HOUR)
        for satellite in world.satellites:
            if version:
                version(day, satellite)
            else:
                world.take(day, satellite=satellite)
        world.look()
        world.look(11 * MINUTE)
