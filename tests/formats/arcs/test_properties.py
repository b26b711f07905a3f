"""Seeded histories of one file, with cuts, crashes, a late mirror and wrong clocks."""

import gzip
import random

import pytest

from dstec.extras.tables.files import records_in
from dstec.formats.arcs import transition
from dstec.formats.parsing.parser import parse
from tests.support.audit import breaches, folded, of_type, rows_of
from tests.support.files import OLD_DAY, name_of, packed, simulated, with_value
from tests.support.model import Stream
from tests.support.passes import passes

START_S = min(each.seconds[0] for each in simulated().passes)


def mended(chance, until_s, serial):
    """The day so far, with some rows lost, and one value that no other version has."""
    rows = simulated().rows(until_s)
    for _ in range(chance.randrange(3)):
        at = chance.randrange(len(rows) - 1)
        prn = rows[at].split("\t")[1]
        fewer = [rows[:at] + rows[at + 1 : -1], [row for row in rows[:-1] if prn not in row]]
        rows[:-1] = chance.choice(fewer) or rows[:1]
    at = chance.randrange(len(rows))
    rows[at] = with_value(rows[at], 6, f"{serial}.001")
    return rows


def written(chance, rows):
    """The bytes, and the one length at which a cut would pass for a whole file."""
    order = chance.choice([str, lambda row: row.split("\t")[1], lambda row: chance.random()])
    text = simulated().text(sorted(rows, key=order)).encode()
    half = chance.randrange(1, len(text))
    data = chance.choice([text, packed(text), packed(text[:half]) + packed(text[half:])])
    return data, len(packed(gzip.decompress(data)[:half])) if data[0] == 0x1F else None


@pytest.mark.parametrize("seed", range(40))
def test_the_stream_folds_to_the_last_version_with_news(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(transition, "BATCH_MESSAGES", chance.choice([7, 40, 997]))
    stream, history = Stream(name_of(OLD_DAY)), []
    for serial in range(5):
        rows = mended(chance, START_S + chance.choice([200, 500, 500, 700, 900]), serial)
        data, between_members = written(chance, rows)
        stream.now += chance.choice([1, 1, 1, 2000])
        modified = chance.choice([stream.now, stream.now, stream.now + 8 * 3600, None])
        for cut in sorted(chance.sample(range(1, len(data)), chance.randrange(3))):
            if cut != between_members:
                crash_after = chance.choice([None, 0, 1, 3])
                news = stream.take(data[:cut], modified, crash_after, settled=False)
                assert not of_type(news or [], "retraction")
        if serial < 4 and chance.random() < 0.2:
            continue  # Its writer never finished it.
        stream.take(data, modified, crash_after=chance.randrange(4))
        assert stream.take(data, modified) is not None, stream.verdict
        assert folded(stream.messages) == rows_of(data)
        records = of_type(stream.messages, "record")
        flags = {(each["arc"], each["epoch_gpst"]): each["flags"] for each in records}
        for record in records_in(parse(stream.name, [data])):
            assert flags[record.arc, record.epoch_gpst.isoformat()] == list(record.flags)

        history.append(rows)
        late, _ = written(chance, chance.choice(history))
        clock = stream.now + chance.choice([0, -8 * 3600, 8 * 3600])
        news = stream.take(late, chance.choice([clock, None]), place="mirror")
        assert not of_type(news or [], "record") + of_type(news or [], "retraction")
    assert breaches(stream.messages) == {}


@pytest.mark.parametrize("seed", range(20))
def test_two_sources_that_disagree_and_grow_settle_on_one_and_tell_of_the_other(seed):
    chance, stream = random.Random(seed), Stream()
    stream.now += 86_400
    offsets, winners = {"archive": 0, "mirror": 3}, []
    for count in range(1, 12):
        place = chance.choice(list(offsets))
        data = passes(*range(10, 10 + 5 * count, 5), offset=offsets[place])
        stream.now += 60
        clock = stream.now + chance.choice([0, 0, 8 * 3600])
        if stream.take(data, chance.choice([clock, None]), place=place) is None:
            assert (stream.verdict.withheld, stream.files[-1].outcome) == (True, "stale")
        else:
            assert folded(stream.messages) == rows_of(data)
            winners += [place] * (winners[-1:] != [place])
    assert len(winners) <= 3
