"""The time range and the tracks, with no server."""

from datetime import UTC, date, datetime, timedelta

import pytest
from msgspec.structs import replace

from dstec.config import AlertSettings
from dstec.daemon.alerts.feed import Feed
from dstec.extras.web.tracks import track_of
from dstec.extras.web.view import days_around, time_range_of
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.checkpoint import FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import parse
from tests.support.files import EXAMPLE, EXAMPLE_NAME

NOON = datetime(2025, 9, 22, 12, tzinfo=UTC)
NOW, TODAY = NOON.timestamp(), NOON.date()


def feed(product, *ages, **counts):
    """Each file holds the first six hours of its day."""
    made = Feed(product, "H2C", AlertSettings())
    for age in ages:
        name = FileName(TODAY - timedelta(age), product, "H2C")
        span = (name.start_unix_s, name.start_unix_s + 6 * 3600)
        made.put(FileStatus(name, 1, arrived=NOW, newest=span[1], coverage=[span], **counts))
    return made


def ages(shown):
    return [(TODAY - status.name.day).days for status in shown.files()]


def test_a_window_is_of_one_product_and_ends_with_its_newest_record():
    feeds = [feed("NRT", 0, 1, 2, 9), feed("FIN", 9, 10, 30)]
    assert ages(time_range_of(feeds, None, None, NOW)) == [1, 0]
    assert ages(time_range_of(feeds, "FIN", None, NOW)) == [10, 9]
    assert time_range_of(feeds[1:], None, None, NOW).product == "FIN"
    chosen = [time_range_of(feeds, None, TODAY - timedelta(age), NOW) for age in (9, 10, 11)]
    assert [(each.product, ages(each)) for each in chosen] == [
        ("NRT", [9]),
        ("FIN", [10]),
        ("NRT", []),
    ]


def test_the_days_on_either_side_are_those_that_have_a_file():
    days = days_around(time_range_of([feed("NRT", 0, 2, 9, 20)], None, date(2025, 9, 17), NOW))
    assert {name: (TODAY - day).days for name, day in days.items()} == {
        "first": 20,
        "previous": 9,
        "next": 2,
        "last": 0,
    }


def test_a_file_from_the_future_does_not_move_the_time_range():
    sound, misdated = feed("NRT", 0, 1), feed("NRT", -1, 0, 1)
    assert time_range_of([misdated], None, None, NOW).end == sound.newest


@pytest.fixture
def arc():
    content = parse(EXAMPLE_NAME, [EXAMPLE.encode()])
    return next(summaries(content.name, [Completion(content.arcs[0])], SiteTable()))


def test_thinning_keeps_a_peak_of_one_row_and_takes_an_arc_with_no_irregularity(arc):
    for row in range(arc.count):
        levels = [9.0 if each == row else 0.1 for each in range(arc.count)]
        track = track_of(replace(arc, series=replace(arc.series, irregularity=levels)), 1, [])
        assert max(track.points[3:-4:4]) == 9.0
    old = track_of(replace(arc, series=replace(arc.series, irregularity=[])), 1, [])
    assert set(old.points[3::4]) == {None}


def test_rows_from_the_future_are_no_part_of_a_track(arc):
    def with_future(first):
        flags = [("future_epoch",) * (row >= first) for row in range(arc.count)]
        return replace(arc, flags=("future_epoch",), series=replace(arc.series, flags=flags))

    cut = track_of(with_future(10), 1, [])
    assert cut.end - cut.start == pytest.approx(arc.series.offset[9])
    assert track_of(with_future(0), 1, []).points == ()
