from dstec.formats.parsing.parser import parse
from tests.support.files import EXAMPLE_NAME, ROWS, text_of, with_value

SOUND = [with_value(ROWS[0], 8, "124.50"), *ROWS[1:15]]


def arc_of(rows):
    (arc,) = parse(EXAMPLE_NAME, [text_of(rows).encode()]).arcs
    return arc


def shifted(row, tecu):
    stec, dstec = (float(cell) + tecu for cell in row.split("\t")[3:5])
    return with_value(with_value(row, 3, f"{stec:.2f}"), 4, f"{dstec:.2f}")


def test_sound_rows_and_rounding_raise_no_flag():
    arc = arc_of([*SOUND[:3], with_value(SOUND[3], 4, "-1.27"), *SOUND[4:]])
    assert (arc.row_flags, arc.own_flags) == ({}, ())


def test_a_jump_is_flagged_on_one_row_and_cuts_off_the_rest():
    arc = arc_of(SOUND[:6] + [shifted(row, 1_046_000) for row in SOUND[6:]])
    assert arc.row_flags == {6: ("stec_jump", "cut_off")} | dict.fromkeys(
        range(7, 15), ("cut_off",)
    )


def test_a_row_above_the_reference_elevation_is_flagged():
    arc = arc_of([*SOUND[:2], with_value(SOUND[2], 5, "20.10")])
    assert arc.row_flags == {2: ("above_max_elevation",)}


def test_a_row_with_other_reference_values_is_flagged_and_keeps_them():
    arc = arc_of([*SOUND[:4], with_value(SOUND[4], 10, "300.00"), *SOUND[5:]])
    assert arc.row_flags == {4: ("reference_mismatch",)}
    assert [each.azimuth for each in arc.references()[3:6]] == [301.88, 300.0, 301.88]


def test_with_no_reference_row_the_other_rows_show_a_mismatch():
    arc = arc_of([with_value(SOUND[1], 4, "-5.00"), *SOUND[2:]])
    assert (arc.row_flags, arc.own_flags) == ({0: ("dstec_mismatch",)}, ("reference_missing",))


def test_one_lost_sample_is_no_gap_and_several_are():
    assert not arc_of(SOUND[:4] + SOUND[5:]).gaps
    arc = arc_of(SOUND[:4] + SOUND[9:])
    assert ([(end - start) / 1e6 for start, end in arc.gaps], arc.own_flags) == (
        [30],
        ("inner_gap",),
    )
