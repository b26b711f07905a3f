"""Thin or dead data, beside its feed's usual."""

import gzip
from datetime import timedelta

import pytest
from msgspec.structs import asdict

from dstec.config import AlertSettings
from dstec.daemon.alerts.feed import Feed
from dstec.extras.simulator.day import SimulatedDay
from dstec.formats.arcs.comparison import Arrival
from dstec.formats.arcs.memory_stream import MemoryStream
from dstec.formats.parsing.names import parse_name
from dstec.formats.parsing.parser import parse
from tests.daemon.alerts.world import FIRST_DAY, World, daily, daily_world
from tests.support.files import shared, with_value


def status_of(file, *versions):
    """The status that the real ledger keeps of a day that is over."""
    stream = MemoryStream(name := parse_name(file))
    for number, version in enumerate(versions, 1):
        now = name.end_unix_s + 3600 * number
        stream.take(parse(file, [version]), Arrival(str(number), now, now))
    return stream.checkpoint.status


def flaws(statuses):
    feed = Feed(sorted(statuses, key=lambda status: status.name), AlertSettings())
    return [flaw.code for _, flaw in feed.flaws if flaw.excess > 1]


@pytest.fixture(scope="module")
def days():
    """Three simulated days, and the statuses of the first two."""
    made = [
        SimulatedDay("JA3", FIRST_DAY + timedelta(n), sparse=True, cut_off_deg=15) for n in range(3)
    ]
    return made[2], [status_of(day.name.spelt(), day.gzipped(level=1)) for day in made[:2]]


def changed(rows, values):
    for column, value in values.items():
        rows = [with_value(row, column, value) for row in rows]
    return rows


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda rows: rows, []),
        (lambda rows: [row for row in rows if row[11:13] < "07"], []),
        (lambda rows: rows[::4], ["thin"]),
        (lambda rows: changed(rows, {3: "0.00", 4: "0.00"}), ["frozen"]),
        (lambda rows: changed(rows, {3: "41.50", 4: "0.00"}), ["frozen"]),
        (lambda rows: changed(rows, {6: "90.00", 10: "90.00"}), ["few_sites"]),
    ],
    ids=["sound", "first_hours", "thinned", "zero", "frozen", "not_located"],
)
def test_a_simulated_day_is_judged_by_the_days_before(days, change, expected):
    day, earlier = days
    version = day.gzipped(change(day.rows()), level=1)
    assert flaws([*earlier, status_of(day.name.spelt(), version)]) == expected


def test_a_reissue_whose_sites_cannot_be_located_does_not_keep_those_of_the_first(days):
    day, earlier = days
    broken = day.gzipped(changed(day.rows(), {6: "90.00", 10: "90.00"}), level=1)
    assert flaws([*earlier, status_of(day.name.spelt(), day.gzipped(level=1), broken)]) == [
        "few_sites"
    ]


def test_swapped_columns_are_one_page_and_their_holes_are_held_back(days):
    day, earlier = days
    rows = [with_value(row, 5, row.split("\t")[6]) for row in day.rows()]
    world = World(["JA3"], off=("feed_silent", "feed_late"))
    for status in (*earlier, status_of(day.name.spelt(), day.gzipped(rows, level=1))):
        world.now, fields = status.taken, asdict(status) | {"live": True, "source": world.source}
        del fields["name"], fields["first_sequence"]
        world.put((status.name.day - FIRST_DAY).days, satellite="JA3", **fields)
    world.look(900)
    assert world.pages() == ["low_quality NRT_JA3_2025351"]
    assert "data_gap" in {alert.kind for alert in world.alerts}


@pytest.mark.slow
def test_no_real_day_is_thin_or_dead_whole_or_in_its_first_hours():
    paths = sorted(shared("jason3/dstec/*.gz"))
    whole = [status_of(path.name, path.read_bytes()) for path in paths]
    assert (len(whole), flaws(whole)) == (27, [])
    lines = gzip.decompress(paths[-2].read_bytes()).decode().splitlines(keepends=True)
    early = "".join(line for line in lines if not line.startswith("2024/") or line[11:16] < "06:30")
    assert flaws([*whole[:-2], status_of(paths[-2].name, early.encode())]) == []


def test_a_day_is_judged_again_when_the_days_before_it_come_later():
    world = daily_world(["H2C"])
    daily(world, [0], lambda day, _: world.take(day, satellite="JA3", records=8000))
    assert world.pages() == []
    for day in (-1, -2):
        world.take(day, satellite="JA3")
    assert world.look() == [("low_quality", "firing")]


def test_statuses_of_older_releases_are_judged_by_their_rows_alone():
    world, old = daily_world(), {"sites": None, "frozen_share": None}
    daily(world, [0], lambda day, _: world.take(day, **old))
    assert world.pages() == []
    daily(world, [1], lambda day, _: world.take(day, records=8000, **old))
    assert "333 rows an hour, where 1,400 are usual" in world.alerts[0].summary


@pytest.mark.parametrize(
    "rows", [lambda day: 8000, lambda day: int(33_600 * 0.98**day)], ids=["sudden", "slow"]
)
def test_a_lasting_loss_pages_once_and_is_still_firing_weeks_later(rows):
    world = daily_world()
    daily(world, range(45), lambda day, _: world.take(day, records=rows(day)))
    assert len(world.pages()) == 1
    assert [alert.archival for alert in world.context.state.firing()].count(False) == 1


def test_a_feed_whose_files_are_all_empty_is_of_low_quality(days):
    day, earlier = days
    empty = status_of(day.name.spelt(), day.gzipped([]))
    assert flaws([empty]) == ["thin"]
    assert flaws([*earlier, empty]) == []  # In a feed that has had rows, it is a silence.
