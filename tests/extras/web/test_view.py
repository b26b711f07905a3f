"""The span and the tracks, with no server."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from dstec.config import DAY, HOUR, AlertSettings
from dstec.daemon.alerts.clocks import without_future_data
from dstec.daemon.alerts.feed import Feed
from dstec.extras.web.tracks import track_of
from dstec.extras.web.view import days_around, span_of
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.checkpoint import FileStatus
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import parse
from tests.support.files import EXAMPLE, EXAMPLE_NAME

NOON = datetime(2025, 9, 22, 12, tzinfo=UTC)
NOW, TODAY = NOON.timestamp(), NOON.date()
MIDNIGHT = NOW - 12 * HOUR


def feed(product, *ages, **counts):
    """Each file holds the first six hours of its day. The feed is as the index would have it."""
    files = []
    for age in sorted(ages, reverse=True):
        name = FileName(TODAY - timedelta(age), product, "H2C")
        span = (name.start_unix_s, name.start_unix_s + 6 * 3600)
        times = {"taken": NOW, "arrived": NOW, "newest": span[1], "coverage": [span]}
        files.append(without_future_data(FileStatus(name, 1, **times, **counts)))
    return Feed(files, AlertSettings())


def ages(span):
    return [(TODAY - status.name.day).days for status in span.files()]


def whole_day(feeds, age):
    return span_of(feeds, None, MIDNIGHT + (1 - age) * DAY, DAY, NOW)


def test_a_span_is_of_one_product_and_ends_with_its_newest_record():
    feeds = [feed("NRT", 0, 1, 2, 9), feed("FIN", 9, 10, 30)]
    assert ages(span_of(feeds, None, None, DAY, NOW)) == [1, 0]
    assert ages(span_of(feeds, None, None, HOUR, NOW)) == [0]
    assert ages(span_of(feeds, "FIN", None, DAY, NOW)) == [10, 9]
    assert span_of(feeds[1:], None, None, DAY, NOW).product == "FIN"
    chosen = [whole_day(feeds, age) for age in (9, 10, 11)]
    assert [(each.product, ages(each)) for each in chosen] == [
        ("NRT", [9]),
        ("FIN", [10]),
        ("NRT", []),
    ]


@pytest.mark.parametrize(
    ("until_h", "length_h", "hours", "files"),
    [
        pytest.param(1, 6, (-5, 1), [1, 0], id="across midnight"),
        pytest.param(0, 6, (-6, 0), [1], id="up to midnight"),
        pytest.param(24, 24, (0, 12), [0], id="today so far"),
        pytest.param(24, 6, (6, 12), [0], id="the last hours of today"),
        pytest.param(18, 24, (-12, 12), [1, 0], id="up to later today"),
        pytest.param(48, 24, (24, 48), [], id="tomorrow"),
    ],
)
def test_a_span_crosses_midnight_and_ends_no_later_today_than_now(until_h, length_h, hours, files):
    span = span_of([feed("NRT", 0, 1, 2)], None, MIDNIGHT + until_h * HOUR, length_h * HOUR, NOW)
    assert ((span.start - MIDNIGHT) / HOUR, (span.end - MIDNIGHT) / HOUR) == hours
    assert ages(span) == files


def test_the_days_on_either_side_are_those_that_have_a_file():
    days = days_around(whole_day([feed("NRT", 0, 2, 5, 9, 20)], 5))
    assert {name: (TODAY - day).days for name, day in days.items()} == {"previous": 9, "next": 2}


def test_a_file_from_the_future_does_not_move_the_span():
    sound, misdated = feed("NRT", 0, 1), feed("NRT", -1, 0, 1)
    assert span_of([misdated], None, None, DAY, NOW).end == pytest.approx(sound.newest, abs=60)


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
