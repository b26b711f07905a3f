"""Which version wins."""

from typing import NamedTuple

import pytest

from dstec.formats.arcs.verdict import RULES
from tests.support.audit import folded, of_type, rows_of
from tests.support.files import OLD_DAY, name_of, packed, simulated, text_of
from tests.support.model import Stream
from tests.support.passes import pass_at, passes


class Step(NamedTuple):
    data: str | bytes
    minute: float | None  # Of its modification. The clock stands at minute 120.
    place: str = "archive"
    forced: bool = False


def mirror(data, minute):
    return Step(data, minute, "mirror")


def by_hand(data):
    return Step(data, 119, "desk", forced=True)


SHORT, LONG, LONGER = passes(10), passes(10, 20), passes(10, 20, 30)
MENDED, MENDED_SHORT = passes(10, 20, offset=3), passes(10, offset=3)
ONE_ARC_MENDED = passes(10, rows=4, offset=3)
STRAY = text_of(pass_at(10) + pass_at(1400, rows=1, prn="L102"))
FIRST, AHEAD = Step(LONG, 60), 600

TABLE = {
    "the same bytes": ([FIRST, Step(LONG, 70)], "known"),
    "the same bytes from a mirror": ([FIRST, mirror(LONG, 50)], "known"),
    "the same values in other bytes": ([FIRST, Step(LONG.encode(), 50)], "newer"),
    "more rows, whatever its time": ([FIRST, mirror(LONGER, 40)], "newer"),
    "mended values": ([FIRST, Step(MENDED, 70)], "newer"),
    "mended values with no time": ([Step(LONG, None), Step(MENDED, None)], "newer"),
    "mended and shorter": ([FIRST, Step(MENDED_SHORT, 70)], "newer"),
    "mended and shorter, from a mirror": ([FIRST, mirror(MENDED_SHORT, 70)], "newer"),
    "one arc, mended and shorter": ([Step(SHORT, 60), Step(ONE_ARC_MENDED, 70)], "newer"),
    "a new pass, and shorter": ([FIRST, Step(passes(10, 15), 70)], "newer"),
    "a pass withdrawn by its source": ([FIRST, Step(passes(20), 70)], "newer"),
    "put back by its source": ([FIRST, Step(MENDED, 70), Step(LONG, 80)], "newer"),
    "after a row from the future": ([Step(STRAY, 60), Step(LONG, 70)], "newer"),
    "without the row from the future": ([Step(STRAY, 60), Step(SHORT, 70)], "newer"),
    "after a time in the future": ([Step(LONG, AHEAD), Step(MENDED, 70)], "newer"),
    "an earlier part": ([FIRST, Step(SHORT, 70)], "stale"),
    "an earlier part of an arc": ([Step(SHORT, 60), Step(passes(10, rows=3), 70)], "stale"),
    "an earlier part with a time in the future": ([FIRST, Step(SHORT, AHEAD)], "stale"),
    "an earlier part from before the mending": (
        [FIRST, Step(MENDED, 70), Step(SHORT, 80)],
        "stale",
    ),
    "a copy from before a late pass": (
        [Step(passes(20), 50), FIRST, Step(passes(20), 70)],
        "stale",
    ),
    "no rows": ([FIRST, Step(passes(), 70)], "stale"),
    "a late mirror": ([FIRST, Step(MENDED, 70), mirror(LONG, 80)], "stale"),
    "a late mirror, recompressed": ([FIRST, Step(MENDED, 70), mirror(LONG.encode(), 80)], "stale"),
    "a late mirror of a longer version": (
        [FIRST, Step(MENDED_SHORT, 70), mirror(LONG, 80)],
        "stale",
    ),
    "a mirror that lacks a pass": ([FIRST, mirror(passes(20), 70)], "stale"),
    "other values, written earlier": ([FIRST, Step(MENDED, 50)], "withheld"),
    "other values and more, on an older mirror": (
        [Step(MENDED_SHORT, 70), mirror(LONG, 60)],
        "withheld",
    ),
    "a source that goes on past another's mending": (
        [FIRST, mirror(MENDED, 70), Step(LONGER, 80)],
        "newer",
    ),
    "the other, disagreeing again": (
        [FIRST, mirror(MENDED, 70), Step(LONGER, 80), mirror(passes(10, 20, 30, 40, offset=3), 90)],
        "withheld",
    ),
    "chosen by hand": ([FIRST, by_hand(SHORT)], "newer"),
    "what the source had then": ([FIRST, by_hand(SHORT), Step(LONG, 120)], "stale"),
    "what an unread source had then": ([by_hand(SHORT), Step(LONG, 100)], "stale"),
    "what the source has next": ([FIRST, by_hand(MENDED_SHORT), Step(LONGER, 65)], "newer"),
    "cut short": ([FIRST, Step(packed(LONGER)[:-4], 70)], "unfinished"),
    "a mirror's whole version, while the next is cut short": (
        [FIRST, mirror(LONG, 60), Step(packed(LONGER)[:-4], 70), mirror(LONG, 60)],
        "known",
    ),
    "a stale version again": ([FIRST, Step(SHORT, 70), Step(SHORT, 70)], "stale"),
    "a withheld version again": ([FIRST, Step(MENDED, 50), Step(MENDED, 50)], "withheld"),
    "cut short, and behind": ([FIRST, mirror(packed(SHORT)[:-4], 70)], "unfinished"),
    "put back with its old time": ([FIRST, Step(MENDED, 70), Step(LONG, 60)], "stale"),
    "a pass withdrawn at the same time": ([FIRST, Step(passes(20), 60)], "newer"),
    "replaced values and a new pass, ending earlier": (
        [FIRST, Step(MENDED, 70), mirror(passes(10, 15), 80)],
        "stale",
    ),
    "replaced values and a new pass": (
        [FIRST, Step(MENDED, 70), mirror(passes(10, 15, 20), 80)],
        "withheld",
    ),
    "the same bytes, with no arc open": ([Step(passes(), 60), Step(passes(), 70)], "known"),
    "no dSTEC file": ([FIRST, Step("<html>", 70)], "refused"),
}


def run(steps, stream=None):
    stream = stream or Stream()
    for data, minute, place, forced in steps:
        before = folded(stream.messages)
        modified = minute and stream.now + (minute - 120) * 60
        stream.take(data, modified, place=place, forced=forced)
    return stream, before


@pytest.mark.parametrize(("steps", "expected"), TABLE.values(), ids=TABLE)
def test_the_verdict_on_the_last_version(steps, expected):
    stream, before = run(steps)
    assert ("withheld" if stream.verdict.withheld else stream.verdict.kind) == expected
    if expected != "unfinished":
        wanted = rows_of(steps[-1].data) if expected == "newer" else before
        assert folded(stream.messages) == wanted


def test_each_rule_decides_one_of_the_cases():
    used = {run(steps)[0].verdict.rule for steps, _ in TABLE.values()}
    assert {rule.name for rule in RULES} - used == {"in doubt"}  # It only asks for evidence.


@pytest.mark.parametrize("steps", [steps for steps, _ in TABLE.values()], ids=TABLE)
def test_restarts_publish_nothing_more(steps):
    stream, _ = run(steps)
    standing = list({step.place: step for step in steps if not step.forced}.values())
    messages = len(stream.messages)
    run(standing, stream)
    files = len(stream.files)
    run(standing[::-1] + standing, stream)
    assert (len(stream.messages), len(stream.files)) == (messages, files)


def test_a_stale_version_gets_one_file_message_with_the_reason_wherever_it_turns_up():
    stream, _ = run([FIRST, Step(SHORT, 70), Step(SHORT, 80), mirror(SHORT, 90)])
    assert [(each.outcome, each.problem) for each in stream.files] == [
        ("accepted", None),
        ("stale", "it brings no row that the stream has not had"),
    ]
    assert [each.published for each in stream.checkpoint.status.offers] == [False, False]


@pytest.mark.parametrize("expired", [0, 10**6])
def test_an_old_copy_that_cuts_passes_while_rising_brings_nothing(expired):
    day, stream = simulated(), Stream(name_of(OLD_DAY))
    stream.take(day.text(day.rows(7000)), stream.now - 60)
    stream.expired = expired
    for each in day.passes:
        if each.seconds[-1] < 2000:
            assert stream.take(day.text(day.rows(each.seconds[4])), stream.now) is None
    assert len(stream.files) > 3


@pytest.mark.parametrize("days_later", [0, 2], ids=["by the clock", "by the file's time"])
def test_an_impossible_row_is_flagged_and_left_out_of_the_coverage(days_later):
    stream = Stream()
    written, stream.now = stream.now, stream.now + days_later * 86_400
    records = of_type(stream.take(STRAY, written), "record")
    assert [each["flags"] for each in records] == [[]] * 5 + [["future_epoch"]]
    status = stream.checkpoint.status
    assert (len(status.coverage), status.newest) == (1, status.coverage[0][1])
    stream.now += 86_400
    assert not of_type(stream.take(STRAY, written), "record")


def test_a_time_that_is_hours_behind_flags_no_row():
    stream = Stream()
    records = stream.take(passes(*range(10, 110, 10)), stream.now - 3600)
    assert {flag for each in of_type(records, "record") for flag in each["flags"]} == set()


def test_choosing_the_published_version_by_hand_settles_a_withheld_one():
    stream, _ = run([FIRST, mirror(MENDED, 50), by_hand(LONG), mirror(MENDED, 50)])
    assert (stream.verdict.kind, stream.verdict.withheld) == ("stale", False)
