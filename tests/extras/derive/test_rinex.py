import gzip

import ncompress
import numpy as np
import pytest

from dstec.errors import FileRefusedError
from dstec.extras.derive import files
from dstec.extras.derive.rinex import read_rinex
from tests.extras.derive.made import raw


@pytest.fixture
def lines():
    return raw().text(0, 1500).splitlines()


def read(lines):
    return read_rinex("f", "\n".join([*lines, ""]).encode())


def samples(found):
    codes = [found.stations[index].code for index in found.station]
    return list(zip(codes, found.epoch.tolist(), found.cycles.tolist(), strict=True))


def epoch_at(lines, number=40):
    return [index for index, line in enumerate(lines) if line.startswith(">")][number]


def put(lines, index, column, characters):
    lines[index] = lines[index][:column] + characters + lines[index][column + len(characters) :]


def event(flag, *special):
    return [f">{flag:33d}{len(special):3d}", *special]


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        ncompress.compress,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b" \n", b"\n").rstrip(),
        lambda data: data + b"\n\n",
    ],
)
def test_every_packing_gives_the_same_records(lines, pack):
    found = read_rinex("f", pack("\n".join([*lines, ""]).encode()))
    assert samples(found) == samples(read(lines))
    assert not found.faults


@pytest.mark.parametrize("flag", [2, 3, 4, 5, 6])
def test_an_event_changes_nothing(lines, flag):
    clean, at = read(lines), epoch_at(lines)
    comments = [f"{start:<60}COMMENT" for start in ("D01 is fine", lines[at][:56], "text")]
    slips = [lines[at][:33] + "6  1", *lines[at + 1 : at + 3]]
    lines[at:at] = slips if flag == 6 else event(flag, *comments) + event(flag)
    found = read(lines)
    assert (samples(found), found.faults) == (samples(clean), [])
    assert (found.lost_lock == clean.lost_lock).all()


def test_an_event_can_give_a_number_to_another_beacon(lines):
    at = epoch_at(lines)
    station = f"{lines[at + 1][:3]}  NEWB".ljust(60) + "STATION REFERENCE"
    before = {code for code, _, _ in samples(read(lines))}
    lines[at:at] = event(4, station)
    assert {code for code, _, _ in samples(read(lines))} == before | {"NEWB"}


def test_a_power_failure_breaks_every_beacon_in_view(lines):
    clean, at = read(lines), epoch_at(lines)
    put(lines, at, 33, "1")
    found = read(lines)
    assert samples(found) == samples(clean)
    assert found.lost_lock.sum() - clean.lost_lock.sum() == int(lines[at][34:37]) > 0


@pytest.mark.parametrize("missing", [" " * 14, "0.000".rjust(14), "0.0".rjust(14)])
@pytest.mark.parametrize("column", [3, 19])
def test_a_missing_phase_is_counted_and_hands_on_its_loss_of_lock(lines, missing, column):
    clean = read(lines)
    put(lines, epoch_at(lines) + 1, column, missing + " 1")
    found = read(lines)
    assert (len(found.epoch), found.incomplete, found.faults) == (len(clean.epoch) - 1, 1, [])
    assert found.lost_lock.sum() == clean.lost_lock.sum() + 1


def test_touching_fields_are_cut_by_column_and_the_first_flag_is_no_break(lines):
    clean = read(lines)
    put(lines, epoch_at(lines) + 1, 3, "-139623093.08410-139623340.4481 ")
    found = read(lines)
    assert [-139623093.084, -139623340.448] in found.cycles.tolist()
    assert found.lost_lock.sum() == clean.lost_lock.sum()


def test_phases_are_found_by_the_header_and_scaled(lines):
    clean = read(lines)
    lines[4] = lines[4].replace("L1  L2", "L2  L1")
    put(lines, 5, 0, "D   10   1  L1    ")
    assert np.array_equal(read(lines).cycles, clean.cycles[:, ::-1] / (10, 1))


def test_a_lost_line_never_gives_the_next_records_values_as_phases(lines):
    types = lines[4][6:60].split()
    put(lines, 4, 6, "".join(f"{name:>4}" for name in (*types[5:], *types[:5])))
    for at in [index for index, line in enumerate(lines) if line.startswith("D")]:
        if at > epoch_at(lines, 0):
            first, second = lines[at : at + 2]
            lines[at : at + 2] = first[:3] + second[3:], second[:3] + first[3:]
    clean, at = samples(read(lines)), epoch_at(lines)
    del lines[at + 2]
    found = read(lines)
    assert [fault.split(":")[0] for fault in found.faults] == [f"line {at + 2}"]
    assert len(found.epoch) == len(clean) - 1
    assert all(each in clean for each in samples(found))


def test_absent_clock_offsets_come_from_their_neighbours_or_the_header(lines):
    clean = read(lines)
    for index in (epoch_at(lines, 0), epoch_at(lines)):
        lines[index] = lines[index][:37]
    assert samples(read(lines)) == samples(clean)
    lines = [line[:37] if line.startswith(">") else line for line in lines]
    assert "0.00 s is taken" in read(lines).warnings[0]
    lines.insert(1, "  2024    12    14    00    00   21.8600000".ljust(60) + "TIME OF FIRST OBS")
    assert abs(read(lines).epoch - clean.epoch).max() <= 1


@pytest.mark.parametrize(
    ("below", "column", "characters", "cause"),
    [
        (1, 8, "x", "not a number"),
        (1, 3, "nan".rjust(14), "not a number"),
        (1, 3, "  1-2345.6789 ", "not a number"),
        (1, 19, "  12345.678   ", "not a number"),
        (1, 1, "99", "no STATION REFERENCE"),
        (0, 7, "13", "cannot be read"),
        (0, 7, "11 31", "cannot be read"),
        (0, 43, "  3600.000000", "cannot be read"),
        (0, 13, "05", "does not fit"),
        (0, 33, "9", "flag"),
        (0, 35, "12", "as many records"),
        (0, 35, "\x1f", "as many records"),
    ],
)
def test_a_bad_line_is_named_and_costs_no_more_than_its_epoch(
    lines, below, column, characters, cause
):
    clean, at = samples(read(lines)), epoch_at(lines)
    lost = 1 if below else int(lines[at][34:37])
    put(lines, at + below, column, characters)
    found = read(lines)
    (fault,) = found.faults
    assert fault.startswith(f"line {at + below + 1}: ")
    assert cause in fault
    assert fault.endswith("; fetch the file again, or mend the line")
    assert len(found.epoch) == len(clean) - lost
    assert all(each in clean for each in samples(found))


def test_a_file_cut_anywhere_gives_only_true_records_and_says_so(lines):
    whole = "\n".join(lines[: epoch_at(lines, 6)]).encode()
    clean, last_epoch = samples(read(lines)), whole.rindex(b">")
    for data in (
        *(whole[:end] for end in range(last_epoch + 1, len(whole) - 2, 3)),
        gzip.compress(whole)[:-9],
    ):
        found = read_rinex("f", data)
        assert found.faults, data[-90:]
        assert all(each in clean for each in samples(found))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: "", "empty"),
        (lambda text: "<html>", "an HTML page"),
        (lambda text: text.replace("3.00", "2.11", 1), "line 1: it is not a DORIS RINEX 3"),
        (lambda text: text[:400], "no END OF HEADER"),
        (lambda text: text.replace(" L2 ", " L5 ", 1), "must list the phases"),
        (
            lambda text: text.replace("HY-2C", "OTHER").replace("2020-066A", "2030-001A"),
            "to add it, begin",
        ),
        (lambda text: text.replace("D01  ", "Dxx  ", 1), "line 7: this STATION REFERENCE"),
        (lambda text: text * 2, "a second header"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(lines, change, cause):
    with pytest.raises(FileRefusedError, match=cause):
        read_rinex("f", change("\n".join([*lines, ""])).encode())


def test_corrupt_compression_and_too_much_text_are_refused(lines, monkeypatch):
    data = gzip.compress("\n".join(lines).encode())
    with pytest.raises(FileRefusedError, match="corrupt"):
        read_rinex("f", data[:-6] + b"xx" + data[-4:])
    monkeypatch.setattr(files, "MAX_BYTES", len(data) + 1)
    with pytest.raises(FileRefusedError, match="limit"):
        read_rinex("f", data)
