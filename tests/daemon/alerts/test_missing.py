"""Whenever a source holds data that the stream does not, status and an alert say so."""

from datetime import date

import pytest

from dstec.daemon.sources.source import SourceTracker
from dstec.daemon.status.problems import is_well
from dstec.formats.checkpoint import Offer, Shrinkage
from dstec.stream.state.runners import Unfetched
from tests.daemon.alerts.world import DAY, HOUR, MINUTE, SOURCE, START, World, once_each


def offer(source=SOURCE, **fields):
    return Offer(source, f"{source}/a file.gz", "a file.gz", "digest", None, START, **fields)


def problems(world):
    status = world.status()
    return [each.problem for each in status.files], is_well(status.problems)


def test_a_withheld_file_is_shown_at_once_alerts_in_time_and_never_expires():
    world = World(source="/drop")
    held = offer("/drop", passed_over="it is older", withheld=True)
    world.put(0, offers=[offer("/drop", published=True), held])
    assert (world.look(), problems(world)) == ([], (["withheld"], False))
    assert (world.look(31 * MINUTE), world.look(40 * DAY)) == ([("file_withheld", "firing")], [])
    summary = world.alerts[0].summary
    assert "it is older" in summary
    assert summary.endswith("dstec republish '/drop/a file.gz'")
    world.put(0, offers=[offer("/drop", published=True)])
    assert (world.look(), problems(world)) == ([("file_withheld", "resolved")], ([], True))


@pytest.mark.parametrize(
    ("holder", "story"), [(SOURCE, []), ("/a/republished/folder", once_each("file_stale"))]
)
def test_a_stale_file_alerts_only_if_no_followed_source_has_the_published_one(holder, story):
    world = World()
    world.put(0, offers=[offer(holder, published=True), offer(passed_over="it brings no row")])
    assert (world.look(), problems(world)) == ([], (["stale"], True))
    assert world.look(HOUR) + world.look(3 * DAY) + world.look(4 * DAY) == story


def test_a_file_that_lost_most_of_its_records_points_to_rolling():
    world = World()
    world.put(0, shrinkage=Shrinkage(START, 1000, 800))
    assert world.look() == [("file_shrank", "firing")]
    assert "800 of its 1,000" in world.alerts[0].summary
    assert "arcs.rolling" in world.alerts[0].summary


def test_a_refused_file_stays_listed_after_its_alert_has_expired():
    world = World()
    world.put(0, refused_since=START, problem="line 3: no")
    assert world.look() + world.look(30 * DAY) == once_each("bad_file")
    assert problems(world)[0] == ["refused"]


@pytest.mark.parametrize(("source", "wait_s"), [(SOURCE, 10 * MINUTE), ("/drop", 6 * HOUR)])
def test_a_source_that_has_never_given_a_file_alerts_until_it_does(source, wait_s):
    world = World([], source, expected=("H2C", "JA3"))
    assert world.look() + world.look(wait_s - 1) == []
    assert world.look(1) + world.look(30 * DAY) == [("source_empty", "firing")]
    assert world.status().state == ("source_failing" if source == SOURCE else "no_data")
    world.health.files += 1
    assert world.look()[0] == ("source_empty", "resolved")


def test_files_that_will_not_be_fetched_page_once_until_they_are_cured():
    world = World(["H2C"])
    days = date(2025, 1, 1), date(2025, 1, 9)
    world.health.unfetched = [Unfetched(each, *days, 9, "old.", "") for each in ("FIN", "NRT")]
    assert world.run(5) == [("not_fetched", "firing")]
    assert (world.alerts[0].value, world.alerts[0].archival) == (18, False)
    world.health.unfetched = []
    assert world.look() == [("not_fetched", "resolved")]


def test_a_wrong_mirror_beside_a_working_archive_alerts_too():
    world = World(["H2C"])
    world.healths.append(SourceTracker("https://typo.example", START))
    assert (world.run(5), world.alerts[-1].key) == ([("source_empty", "firing")], "typo_example")


def test_an_empty_source_that_fails_or_has_misnamed_files_is_one_alert():
    failing, misnamed = World([]), World([], "/drop")
    failing.is_down = lambda day: True
    misnamed.health.ignore("/drop", ["h2c_day265.dstec"])
    assert failing.run(1) == [("source_down", "firing")]
    assert misnamed.run(1) == [("files_ignored", "firing")]
    assert "h2c_day265.dstec" in misnamed.alerts[0].summary
    assert problems(misnamed) == (["ignored"], False)


def test_a_failing_source_of_maps_alerts_and_hides_no_silence():
    world = World(["H2C"])
    world.healths += [
        SourceTracker("maps https://maps.example", START),
        SourceTracker("maps /empty", START),
    ]
    world.healths[1].failed("/", "HTTP 503", START)
    world.delivers = lambda satellite, day: day < 1
    assert world.run(2) == [("source_down", "firing"), ("feed_silent", "firing")]
