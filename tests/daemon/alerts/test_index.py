"""An index that is kept up one status at a time."""

import random
from datetime import timedelta

from dstec.daemon.alerts.index import StatusIndex
from tests.daemon.alerts.world import DAY, FIRST_DAY, START, World


def facts(index):
    (feed,) = index.feeds
    return feed.holes, feed.files, feed.totals, feed.newest, feed.flaws, feed.rhythm


def test_any_order_of_changes_gives_what_a_fresh_index_does():
    chance, world = random.Random(3), World()
    world.now += 20 * DAY
    for _ in range(100):
        day, flagged = chance.randrange(12), chance.choice([0, 500])
        coverage = chance.choice([[], [(0, 24)], [(0, 3), (9, 20)]])
        fields = {"arrived": world.now, "newest": START + day * DAY, "flagged": flagged}
        fields["records"] = chance.choice([1000, 9000])
        world.put(day, coverage, flags={"stec_jump": flagged}, **fields)
        world.look()
        fresh = StatusIndex(world.settings)
        for _, status in world.files.values():
            fresh.put(status)
        assert facts(world.index) == facts(fresh)


def test_old_troubles_are_forgotten_so_that_a_round_does_not_grow_with_them():
    world = World()
    for day in range(60):
        world.put(day, [(0, 2), (9, 24)], flagged=900)
        world.look(DAY)
    (feed,) = world.index.feeds
    assert (len(feed.holes), len(feed.flaws)) == (3, 3)
    assert len(feed.between(FIRST_DAY, FIRST_DAY + timedelta(9))) == 10
