"""An index that is kept up one status at a time."""

import random
from datetime import timedelta

from dstec.daemon.alerts.index import StatusIndex
from tests.daemon.alerts.world import DAY, FIRST_DAY, START, World


def holes_of(feed):
    return [hole for _, holes in sorted(feed.holes.items()) for hole in holes]


def facts(index):
    (feed,) = index.feeds
    holes = [(hole.start, hole.end, hole.files) for hole in holes_of(feed)]
    flaws = sorted((status.name, flaw) for status, flaw in feed.flaws(0))
    return holes, feed.files, feed.records, +feed.flags, feed.newest, flaws


def test_any_order_of_changes_gives_what_a_fresh_index_does():
    chance, world = random.Random(3), World()
    world.now += 20 * DAY
    for _ in range(300):
        day, flagged = chance.randrange(12), chance.choice([0, 500])
        coverage = chance.choice([[], [(0, 24)], [(0, 3), (9, 20)]])
        fields = {"arrived": world.now, "newest": START + day * DAY, "flagged": flagged}
        fields["records"] = chance.choice([1000, 9000])
        world.put(day, coverage, flags={"stec_jump": flagged}, **fields)
        world.look()
        fresh = StatusIndex(
            sorted((it for _, it in world.files.values()), key=day_of), world.settings
        )
        assert facts(world.index) == facts(fresh)


def day_of(status):
    return status.name.day


def test_old_troubles_are_forgotten_so_that_a_round_does_not_grow_with_them():
    world = World()
    for day in range(60):
        world.put(day, [(0, 2), (9, 24)], flagged=900)
        world.look(DAY)
    (feed,) = world.index.feeds
    assert (len(holes_of(feed)), len(feed.flaws(0))) == (2, 2)
    assert len(feed.between(FIRST_DAY, FIRST_DAY + timedelta(9))) == 10
