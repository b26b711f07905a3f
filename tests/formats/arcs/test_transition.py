from collections import Counter

import pytest

from tests.support.audit import breaches, folded, of_type, rows_of
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    name_of,
    packed,
    shared,
    simulated,
    text_of,
    with_value,
)
from tests.support.model import Stream
from tests.support.passes import passes

LATER = [with_value(ROWS[0].replace("00:16:42", "00:30:42"), 1, "L99")]


def shape(messages):
    return dict(Counter((message["type"], message["revision"]) for message in messages))


def test_the_same_values_in_another_form_publish_nothing():
    stream = Stream()
    assert shape(stream.take(EXAMPLE)) == {("record", 1): 37}
    assert stream.take(text_of(ROWS[::-1]).replace("\t0.00\t", " -0.000 ")) == []


def test_rows_added_at_the_end_come_alone_and_the_arc_comes_again():
    stream = Stream()
    assert shape(stream.take(text_of(ROWS[:30] + LATER))) == {("record", 1): 31, ("arc", 1): 1}
    added = stream.take(text_of(ROWS + LATER))
    assert shape(added) == {("record", 1): 7, ("arc", 1): 1}
    assert (added[-1]["count"], added[-1]["completed_by"]) == (37, "later_data")


@pytest.mark.parametrize(
    "rows",
    [ROWS[:5] + ROWS[6:], ROWS[:-1], [*ROWS[:5], with_value(ROWS[5], 6, "307.48"), *ROWS[6:]]],
    ids=["row removed", "shortened", "value changed"],
)
def test_any_other_change_gives_the_whole_arc_as_a_new_revision(rows):
    stream = Stream()
    stream.take(text_of(ROWS + LATER))
    assert shape(stream.take(text_of(rows + LATER))) == {("record", 2): len(rows), ("arc", 2): 1}


def test_an_arc_that_goes_is_retracted_and_one_that_returns_counts_on():
    stream = Stream()
    stream.take(text_of(ROWS + LATER))
    (gone,) = stream.take(text_of(LATER))
    assert (gone["type"], gone["revision"], gone["superseded_by"]) == ("retraction", 2, None)
    assert shape(stream.take(text_of(ROWS + LATER))) == {("record", 3): 37, ("arc", 3): 1}


def test_a_pass_cut_while_rising_is_superseded_after_its_successor_is_published():
    day, stream = simulated(), Stream(name_of(OLD_DAY))
    stream.take(day.text(day.rows(day.passes[0].seconds[5])))
    news = stream.take(day.text(day.rows(day.passes[0].seconds[-1])))
    (retraction,) = [each for each in of_type(news, "retraction") if each["prn"] == "L101"]
    before = of_type(news[: news.index(retraction)], "record")
    assert retraction["superseded_by"] in {each["arc"] for each in before if each["prn"] == "L101"}


def test_an_unfinished_version_adds_rows_but_never_revises_or_retracts():
    stream = Stream()
    other = [with_value(row, 1, "L153") for row in ROWS]
    stream.take(text_of(ROWS + other))
    version = packed(text_of(ROWS[1:] + LATER))
    assert [(each["type"], each["prn"]) for each in stream.take(version[:-4])] == [
        ("record", "L99")
    ]
    assert shape(stream.take(version)) == {("record", 2): 36, ("arc", 2): 1, ("retraction", 2): 1}


@pytest.mark.parametrize(("rows", "arcs"), [(ROWS + LATER, 1), (LATER + ROWS, 0)])
def test_an_unfinished_version_completes_arcs_only_in_time_order(rows, arcs):
    assert len(of_type(Stream().take(packed(text_of(rows))[:-4]), "arc")) == arcs


@pytest.mark.parametrize(
    ("stream", "wait_s", "reason"),
    [
        (lambda: Stream(EXAMPLE_NAME.replace("NRT", "FIN")), 0, "final"),
        (lambda: Stream(complete_all=True), 0, "once"),
        (lambda: Stream(quiet_after_s=10**6), 86_400, "day_over"),
        (Stream, 1800, "quiet"),
    ],
)
def test_the_last_arc_completes_once_for_each_reason(stream, wait_s, reason):
    stream = stream()
    assert bool(of_type(stream.take(EXAMPLE), "arc")) == (not wait_s)
    for _ in range(2):
        stream.now += wait_s
        stream.take(EXAMPLE)
    assert [arc["completed_by"] for arc in of_type(stream.messages, "arc")] == [reason]


def test_the_three_sample_deliveries_supersede_and_extend_the_known_arcs():
    deliveries = shared("simulated/deliveries/*/*")
    stream = Stream(deliveries[0].name)
    stream.now += 5 * 3600
    _, second, third = (stream.take(path.read_bytes()) for path in deliveries)
    superseded = {each["prn"] for each in of_type(second, "retraction") if each["superseded_by"]}
    assert (superseded, of_type(third, "retraction")) == ({"L145", "L150"}, [])
    earlier = {each["arc"] for each in second}
    assert {each["prn"] for each in of_type(third, "record") if each["arc"] in earlier} == {
        "L148",
        "L149",
    }
    assert len(folded(stream.messages)) == 6776


@pytest.mark.slow
def test_the_checkpoint_of_the_largest_history_fits_in_one_message():
    def version(first):
        return text_of(with_value(ROWS[0], 2, str(10**8 + first + i)) for i in range(7500))

    stream = Stream()
    stream.take(version(0))
    stream.take(version(7500))
    assert len(stream.stored) < 2**20 - 50_000
    stream.take(version(7501))
    assert (stream.verdict.kind, "15,000 different" in stream.verdict.reason) == ("refused", True)


def test_a_rolling_file_keeps_its_earlier_passes_and_completes_every_one():
    stream = Stream(rolling=True)
    stream.now += 7 * 3600
    for minutes in ((10, 20), (20, 130), (250,)):
        stream.take(passes(*minutes))
    status = stream.checkpoint.status
    assert folded(stream.messages) == rows_of(passes(10, 20, 130, 250))
    assert (len(of_type(stream.messages, "arc")), status.records, status.arcs) == (4, 20, 4)
    assert (len(status.coverage), status.shrinkage) == (3, None)


def test_a_rolling_file_may_begin_within_a_pass_and_may_still_withdraw_one():
    stream = Stream(rolling=True)
    stream.take(passes(10, 50, 90))
    head, body = passes(10, 90, 100).splitlines()[:6], passes(10, 90, 100).splitlines()[8:]
    stream.take(text_of(body, head))
    assert folded(stream.messages) == rows_of(passes(10, 90, 100))


def test_the_loss_of_over_half_is_noted_until_most_of_it_is_back():
    stream, seen = Stream(), []
    for minutes in ((10, 20, 30, 40), (30, 40, 50), (60,), (60, 70), (30, 40, 50, 60, 70)):
        stream.take(passes(*minutes))
        shrinkage = stream.checkpoint.status.shrinkage
        seen.append(shrinkage and (shrinkage.retracted, shrinkage.before))
    assert seen == [None, None, (15, 15), None, None]


def test_expired_arcs_and_retractions_come_again_as_their_next_revisions():
    stream = Stream()
    stream.take(passes(10, 20, 30))
    stream.take(passes(10, 30, 40))
    again = stream.take(passes(10, 30, 40), expired=frozenset(stream.checkpoint.arcs))
    assert shape(again) == {("record", 2): 15, ("arc", 2): 2, ("retraction", 3): 1}
    assert (folded(stream.messages), breaches(stream.messages)) == (rows_of(passes(10, 30, 40)), {})
    assert stream.take(passes(10, 30, 40)) == []
