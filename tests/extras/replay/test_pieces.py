from datetime import timedelta

import pytest

from dstec.extras.replay.player import deliveries_of
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import parse
from tests.support.audit import rows_of
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, put

NRT, FIN = (FileName(OLD_DAY, product, "H2C") for product in ("NRT", "FIN"))


def cut(folder, files, every_h=2):
    paths = {name: str(put(folder, name.spelt(), data)) for name, data in files.items()}
    return list(deliveries_of(paths, every_h * 3600))


def content_of(delivery):
    return parse(delivery.name.spelt(), [delivery.data])


def test_a_piece_is_the_file_as_it_stood_then_with_its_references_worked_out_anew(tmp_path):
    pieces = cut(tmp_path, {NRT: hours(4)}, every_h=0.5)
    assert [(each.time - NRT.start_unix_s) / 1800 for each in pieces] == list(range(1, 9))
    assert pieces[-1].data == hours(4)
    moved = 0
    for number, piece in enumerate(pieces, 1):
        ours, truth = content_of(piece), parse(NRT.spelt(), [hours(number / 2)])
        assert (ours.header, ours.flag_counts()) == (truth.header, {})
        assert [arc.label for arc in ours.arcs] == [arc.label for arc in truth.arcs]
        for arc, true_arc in zip(ours.arcs, truth.arcs, strict=True):
            assert arc.values() == pytest.approx(true_arc.values(), abs=0.011, rel=0)
        moved += len(
            {it.label for it in ours.arcs} - {it.label for it in content_of(pieces[-1]).arcs}
        )
    assert moved


def test_rows_of_a_finished_reference_keep_every_value_and_flag(tmp_path):
    whole = parse(EXAMPLE_NAME, [EXAMPLE.encode()])
    (arc,) = content_of(cut(tmp_path, {whole.name: EXAMPLE}, every_h=19 / 60)[0]).arcs
    assert (arc.count, arc.digest(28)) == (28, whole.arcs[0].digest(28))


def test_a_stretch_with_no_rows_delivers_nothing(tmp_path):
    pieces = cut(tmp_path, {NRT: hours(8, without=[(1.9, 6.1)])})
    assert [(each.time - NRT.start_unix_s) / 3600 for each in pieces] == [2, 8]


def test_fin_grows_as_nrt_unless_that_is_given_too(tmp_path):
    assert [each.name for each in cut(tmp_path, {FIN: hours(3)})] == [NRT, NRT]
    both = cut(tmp_path, {FIN: hours(4), NRT: hours(3)})
    assert [(each.name, each.time) for each in both][1:] == [
        (NRT, NRT.start_unix_s + 4 * 3600),
        (FIN, FIN.end_unix_s),
    ]
    assert rows_of(both[-1].data) == rows_of(hours(4))


def test_satellites_and_days_come_in_the_order_of_time(tmp_path):
    later = OLD_DAY + timedelta(1)
    files = {
        FileName(later, "NRT", "H2C"): hours(3, day=later),
        FileName(OLD_DAY, "NRT", "JA3"): hours(5, "JA3"),
        NRT: hours(5),
    }
    times = [each.time for each in cut(tmp_path, files)]
    assert (times, len(times)) == (sorted(times), 8)
