import gzip
import json
import random
from collections import Counter

import msgspec
import pytest

from dstec.arcs import transition
from dstec.arcs.transition import Arrival, Policy, Transition, is_stale
from dstec.client.files import records_in
from dstec.errors import FileRefusedError
from dstec.ionosphere.sites import SiteTable
from dstec.product.names import parse_name
from dstec.product.parser import parse
from dstec.sources.source import digest_of
from dstec.state.checkpoint import Checkpoint
from dstec.state.format import load_state
from dstec.state.status import FileStatus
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

SITES = SiteTable()
LATER = [with_value(ROWS[0].replace("00:16:42", "00:30:42"), 1, "L99")]


class Stream:
    """Stores what a broker would. Each version starts from the stored checkpoint alone."""

    def __init__(self, name=EXAMPLE_NAME, **policy):
        self.name, self.policy = name, Policy(SITES, **policy)
        self.now = parse_name(name).start_unix_s + 7200
        self.messages = []
        self._stored = msgspec.json.encode(Checkpoint(FileStatus(parse_name(name), 1)))

    def take(self, data, modified=None, crash_after=None, settled=True):
        """The new messages, or None if the version is stale."""
        data = packed(data) if isinstance(data, str) else data
        content = parse(self.name, [data], settled=settled)
        checkpoint = load_state(self._stored, Checkpoint)
        arrival = Arrival(digest_of(data), modified, self.now)
        if is_stale(content, checkpoint, arrival):
            return None
        before = len(self.messages)
        for number, batch in enumerate(
            Transition(content, checkpoint, arrival, self.policy).batches()
        ):
            if number == crash_after:
                break
            messages = [message for run in batch.runs for message in run]
            assert len(messages) <= transition.BATCH_MESSAGES
            self.messages += json.loads(msgspec.json.encode(messages))
            self._stored = msgspec.json.encode(checkpoint)
        return self.messages[before:]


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


def test_an_older_newest_epoch_or_an_older_time_is_stale():
    stream, changed = Stream(), text_of(ROWS[1:])
    stream.take(EXAMPLE, modified=100)
    assert stream.take(text_of(ROWS[:-1]), modified=200) is None
    assert stream.take(changed, modified=99) is None
    assert shape(stream.take(changed, modified=100)) == {("record", 2): 36}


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
    _, second, third = (stream.take(path.read_bytes()) for path in deliveries)
    superseded = {each["prn"] for each in of_type(second, "retraction") if each["superseded_by"]}
    assert (superseded, of_type(third, "retraction")) == ({"L145", "L150"}, [])
    earlier = {each["arc"] for each in second}
    assert {each["prn"] for each in of_type(third, "record") if each["arc"] in earlier} == {
        "L148",
        "L149",
    }
    assert len(folded(stream.messages)) == 6776


def mutated(chance, until_s):
    day = simulated()
    rows = day.rows(until_s)
    for _ in range(chance.randrange(3)):
        at = chance.randrange(len(rows) - 1)
        prn = rows[at].split("\t")[1]
        rows[:-1] = (
            chance.choice(
                [
                    rows[:at] + rows[at + 1 : -1],
                    [*rows[:at], with_value(rows[at], 4, "7.77"), *rows[at + 1 : -1]],
                    [row for row in rows[:-1] if prn not in row],
                ]
            )
            or rows[:1]
        )
    order = chance.choice([str, lambda row: row.split("\t")[1], lambda row: chance.random()])
    text = day.text(sorted(rows, key=order)).encode()
    half = chance.randrange(1, len(text))
    return chance.choice([text, packed(text), packed(text[:half]) + packed(text[half:])]), half


@pytest.mark.parametrize("seed", range(120))
def test_any_versions_cuts_and_restarts_fold_to_the_newest_whole_version(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(transition, "BATCH_MESSAGES", chance.choice([7, 40, 997]))
    stream, newest, start_s = (
        Stream(name_of(OLD_DAY)),
        None,
        min(p.seconds[0] for p in simulated().passes),
    )
    for number in range(6):
        data, half = mutated(chance, start_s + chance.choice([200, 500, 500, 700, 900]))
        modified = number + chance.choice([0, 0, -2.5])
        stream.now += chance.choice([1, 1, 1, 2000])
        between_members = len(packed(gzip.decompress(data)[:half])) if data[0] == 0x1F else None
        for cut in sorted(chance.sample(range(1, len(data)), chance.randrange(4))):
            if cut != between_members:  # That is a whole file, to anyone's eye.
                news = stream.take(
                    data[:cut], modified, chance.choice([None, 0, 1, 3]), settled=False
                )
                assert not of_type(news or [], "retraction")
        if number < 5 and chance.random() < 0.2:
            continue  # Its writer never finished it.
        stream.take(data, modified, crash_after=chance.randrange(4))
        taken = stream.take(data, modified) is not None
        age = (max(row[3] for row in rows_of(data)), modified)
        assert taken == (newest is None or age >= newest)
        if taken:
            newest = age
            assert folded(stream.messages) == rows_of(data)
            flags = {
                (each["arc"], each["epoch_gpst"]): each["flags"]
                for each in of_type(stream.messages, "record")
            }
            for record in records_in(parse(stream.name, [data])):
                assert flags[record.arc, record.epoch_gpst.isoformat()] == list(record.flags)
    assert breaches(stream.messages) == {}


def test_the_checkpoint_of_the_largest_history_fits_in_one_message():
    def version(first):
        return text_of(with_value(ROWS[0], 2, str(10**8 + first + i)) for i in range(7500))

    stream = Stream()
    stream.take(version(0))
    stream.take(version(7500))
    assert len(stream._stored) < 2**20 - 50_000
    with pytest.raises(FileRefusedError, match="15,000 different arcs"):
        stream.take(version(7501))
