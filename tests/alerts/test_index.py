"""A index that is kept up one status at a time."""

import random
from datetime import timedelta

from dstec.alerts.index import StatusIndex
from tests.alerts.world import DAY, FIRST_DAY, START, World


def facts(index):
    (feed,) = index.feeds
    holes = [(hole.start, hole.end, hole.files) for _, hole in index.holes()]
    return holes, feed.files, feed.records, +feed.flags, feed.newest, set(index.doubtful)


def test_any_order_of_changes_gives_what_a_fresh_survey_does():
    chance, world = random.Random(3), World()
    world.now += 20 * DAY
    for _ in range(300):
        day, flagged = chance.randrange(12), chance.choice([0, 500])
        coverage = chance.choice([[], [(0, 24)], [(0, 3), (9, 20)]])
        fields = {"arrived": world.now, "newest": START + day * DAY, "flagged": flagged}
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
    index = world.index
    assert (len(list(index.holes())), len(index.doubtful)) == (2, 3)
    assert len(index.feeds[0].between(FIRST_DAY, FIRST_DAY + timedelta(9))) == 10
