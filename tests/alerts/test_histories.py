"""Seeded histories of an archive. Each fault pages once, nothing else pages, and all resolves."""

import random

import pytest

from dstec.alerts.engine import AlertEngine
from tests.alerts.world import HOUR, START, World

SATELLITES = ("H2C", "JA3", "S3A", "CS2")
FILE_FAULTS = ("corrupt", "skipped", "holed", "thin", "frozen", "swapped")
EPISODES = (*FILE_FAULTS, "outage", "outage_with_loss", "stall", "daemon_stops", "nothing")
EPISODE_DAYS = 12  # Time enough for all that one leaves behind to expire.


class History:
    """Four satellites with one rhythm, each with its own lag, followed by two replicas."""

    def __init__(self, seed):
        chance = self.chance = random.Random(seed)
        self.world = World(SATELLITES)
        self.every_h = chance.choice([3, 6, 24])
        usual_h = chance.choice([0.5, 3, 30])
        self.lag_h = {name: usual_h + chance.uniform(0, 2) for name in SATELLITES}
        self.taken_h = dict.fromkeys(SATELLITES, -96)  # How far each has been collected.
        self.engines = [self.world.engine, AlertEngine(self.world.settings)]
        self.run("nothing", 4)

    def run(self, episode, days=EPISODE_DAYS):
        """Live through an episode that begins on the second day, and give its pages."""
        world, chance = self.world, self.chance
        first_h, before = round((world.now - START) / HOUR), len(world.pages())
        self.episode, self.begins_h = episode, first_h + 24
        self.ends_h = self.begins_h + 24 * chance.randint(2, 3)
        self.hit = chance.sample(SATELLITES, chance.randint(1, 4))
        if episode.startswith("outage"):
            self.hit = SATELLITES
        for hour in range(first_h + 1, first_h + 24 * days + 1):
            world.now = START + hour * HOUR
            due_h = hour - min(self.lag_h.values())  # The data that should be arriving.
            now = episode if self.begins_h <= due_h < self.ends_h else "nothing"
            if now == "daemon_stops":
                self.engines = [AlertEngine(world.settings) for _ in self.engines]
                continue
            if now.startswith("outage"):
                world.health.failed("/", "HTTP 503", world.now)
            else:
                world.health.worked("/", world.now)
                for name in SATELLITES:
                    if now != "stall" or name not in self.hit:
                        self.collect(name, hour)
            world.engine = self.engines[hour % 2]
            world.look()
        return world.pages()[before:]

    def collect(self, name, hour):
        """Take the newest version of each of a satellite's files that has changed."""
        until_h = int((hour - self.lag_h[name]) // self.every_h * self.every_h)
        if until_h <= self.taken_h[name]:
            return
        for day in range(self.taken_h[name] // 24, (until_h - 1) // 24 + 1):
            end_h = min(24, until_h - 24 * day)
            written = START + (24 * day + end_h + self.lag_h[name]) * HOUR
            hit = name in self.hit and self.begins_h <= 24 * day < self.ends_h
            self.take(self.episode if hit else "nothing", name, day, end_h, written)
        self.taken_h[name] = until_h

    def take(self, fault, name, day, end_h, written):
        coverage_h, fields = [(0, end_h)], {}
        if fault == "corrupt":
            return self.world.refuse(day, name)
        if fault in ("skipped", "outage_with_loss"):
            return None
        if fault in ("holed", "swapped"):
            coverage_h = [(0, 1), (2, end_h)]
        if fault == "swapped":
            fields = {"rejections": {"range": 9000}, "sites": 0}
        if fault == "thin":
            fields = {"records": 300 * end_h}
        if fault == "frozen":
            fields = {"frozen_share": 1}
        return self.world.take(day, coverage_h, name, written=written, **fields)


@pytest.mark.parametrize("seed", range(6))
def test_each_fault_pages_once_and_resolves_and_nothing_else_pages(seed):
    history = History(seed)
    assert history.world.pages() == []
    for episode in (EPISODES * 2)[2 * seed % len(EPISODES) :][:2]:
        is_fault = episode not in ("daemon_stops", "nothing")
        pages = history.run(episode)
        assert (len(pages), history.world.context.state.firing()) == (is_fault, []), (
            episode,
            pages,
        )
