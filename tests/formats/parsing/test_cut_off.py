import numpy as np
import pytest
from msgspec.structs import replace

import dstec
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.arc import table_of
from dstec.formats.parsing.checks import cut_off, with_cut_off
from dstec.formats.parsing.parser import parse
from tests.support.files import EXAMPLE_NAME, shared, text_of
from tests.support.model import Stream

RESET = 1_046_000
EVERY = range(100)


def pass_text(offsets, rows=EVERY):
    """A row every 10 s, with row 50 as reference. `offsets` adds TECU to ranges of rows."""

    def line(row):
        value = abs(row - 50) / 10 + sum(tecu for span, tecu in offsets.items() if row in span)
        time = f"2025/09/22 01:{row // 6:02}:{row % 6}0.00"
        angles = f"{60 - abs(row - 50)} 100 10 20 60 100 10 20"
        return f"{time} L101 1 {value + 7:.2f} {value:.2f} {angles} 2025/09/22 01:08:20.00"

    return text_of(map(line, rows))


def content_of(offsets, rows=EVERY):
    return parse(EXAMPLE_NAME, [pass_text(offsets, rows).encode()])


def without(start, stop):
    return [row for row in EVERY if not start <= row < stop]


CASES = {
    "after the reference": ({range(80, 100): RESET}, EVERY, range(80, 100)),
    "before the reference": ({range(10): RESET}, EVERY, range(10)),
    "just before the reference": ({range(50): 30}, EVERY, range(50)),
    "several": (
        {range(5): RESET, range(70, 100): 40, range(90, 100): -40},
        EVERY,
        [*range(5), *range(70, 100)],
    ),
    "after a missing reference": ({range(51, 100): RESET}, without(50, 51), range(51, 100)),
    "before a missing reference": ({range(50): RESET}, without(50, 51), range(50)),
    "small, by a missing reference": (
        {range(50): -19, range(51, 100): 45},
        without(50, 51),
        range(51, 100),
    ),
    "between all rows and the reference": ({range(30): RESET}, range(30), range(30)),
    "hidden in a long gap": ({range(95, 100): 700}, without(55, 95), range(95, 100)),
    "a true change over a gap": ({range(95, 100): 150}, without(55, 95), []),
    "no reference and no jump": ({}, range(60, 100), []),
}


@pytest.mark.parametrize(("offsets", "rows", "expected"), CASES.values(), ids=CASES)
def test_rows_with_a_jump_between_them_and_the_reference_are_cut_off(offsets, rows, expected):
    content = content_of(offsets, rows)
    table = table_of(content.arcs)
    marked = table.flagged("cut_off")
    assert np.array(rows)[marked].tolist() == list(expected)

    reference_epoch = np.array([arc.key.reference_epoch for arc in table.arcs])[table.arc]
    columns = (table.arc, table.epoch, table.stec, table.dstec, reference_epoch)
    assert (cut_off(*(column[::-1] for column in columns))[::-1] == marked).all()

    (message,) = summaries(content.name, [Completion(content.arcs[0])], SiteTable())
    assert (message.dstec_max or 0) < 200
    assert with_cut_off(as_stored_earlier(message)) == message == with_cut_off(message)


def as_stored_earlier(arc):
    def old(flags):
        return tuple(flag for flag in flags if flag != "cut_off")

    series = replace(arc.series, flags=[old(flags) for flags in arc.series.flags])
    return replace(arc, flags=old(arc.flags), series=series)


def test_digests_are_those_that_release_1_1_0_stored():
    (arc,) = content_of({range(10): RESET, range(80, 100): RESET}).arcs
    assert [arc.digest(count) for count in (5, 85, 100)] == [
        "992d37339ae8dca7",
        "44e0a53dcae5263e",
        "947f579f7f606b42",
    ]


def published(messages):
    records = [each for each in messages if each["type"] == "record"]
    return {each["revision"] for each in records}, ["cut_off" in each["flags"] for each in records]


def test_published_rows_that_later_rows_cut_off_come_again_with_the_flag():
    stream, offsets = Stream(), {range(30): 30}
    assert published(stream.take(pass_text(offsets, range(20)))) == ({1}, [False] * 20)
    assert published(stream.take(pass_text(offsets))) == ({2}, [True] * 30 + [False] * 70)


def test_a_growing_arc_whose_flags_stay_is_only_extended():
    stream, offsets = Stream(), {range(10): RESET, range(80, 100): RESET}
    assert published(stream.take(pass_text(offsets, range(5)))) == ({1}, [True] * 5)
    assert published(stream.take(pass_text(offsets, range(85))))[0] == {1}
    assert published(stream.take(pass_text(offsets))) == ({1}, [True] * 15)


def test_cut_off_rows_count_against_a_file_only_when_they_are_many():
    assert content_of({range(80, 100): RESET}).flagged == 1
    assert content_of({range(30): RESET, range(70, 100): RESET}).flagged == 61


def test_the_unflagged_rows_of_the_real_cryosat_file_have_a_sane_mean():
    rows = dstec.dataframe(shared("real/*CS2*")[0])
    clean = rows[rows["flags"] == ""].dstec_tecu
    assert (len(clean), clean.abs().max() < 100) == (1104, True)
