"""The columnar path gives what the careful one gives, and both give what release 1.0.0 gave."""

import json
import subprocess

import pytest

from dstec.formats.parsing import blocks, parser
from dstec.formats.parsing.rows import RowReader
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROOT, hours, name_of, simulated
from tests.support.mutations import mutated_file, no_line_is_usual
from tests.support.outcome import outcome_of_bytes
from tests.support.release import released_python

NAME = name_of(OLD_DAY)


@pytest.mark.parametrize("seed", range(40))
def test_both_paths_give_the_same_result(seed, monkeypatch):
    data = mutated_file(seed).encode()
    as_columns = outcome_of_bytes(NAME, data)
    monkeypatch.setattr(parser, "_BLOCK_CHARACTERS", 9000)
    assert outcome_of_bytes(NAME, data) == as_columns
    monkeypatch.setattr(blocks, "read_usual_lines", no_line_is_usual)
    assert outcome_of_bytes(NAME, data) == as_columns


@pytest.mark.parametrize(
    "change",
    [("", ""), ("\t", "   "), ("\t", ";"), ("/14 ", "/14T"), ("\n", "\r\n"), (".86\t", "\t")],
    ids=["tabs", "spaces", "semicolons", "ISO", "CRLF", "whole numbers"],
)
def test_a_sound_file_needs_the_careful_path_for_no_line(change, monkeypatch):
    day = simulated()
    rows = day.rows(3600)
    monkeypatch.delattr(RowReader, "read")
    assert parser.parse(NAME, [day.text(rows).replace(*change).encode()]).records == len(rows)


def as_far_as_known(ours, theirs):
    """Without the fields and the flag that have been added since."""
    if isinstance(ours, list):
        ours = [each for each in ours if each != "cut_off"]
    if isinstance(theirs, dict) and isinstance(ours, dict):
        added = ours.keys() & {"irregularity", "producer"}
        return {key: as_far_as_known(ours[key], theirs.get(key)) for key in ours.keys() - added}
    if isinstance(theirs, list) and isinstance(ours, list) and len(ours) == len(theirs):
        return list(map(as_far_as_known, ours, theirs))
    return ours


@pytest.mark.server
def test_digests_and_messages_are_those_of_the_release(tmp_path):
    """A digest that differed would make an upgrade revise every arc."""
    files = [(EXAMPLE_NAME, EXAMPLE.encode()), (NAME, hours(3))]
    files += [(NAME, mutated_file(seed).encode()) for seed in range(100, 130)]
    paths = [tmp_path / f"{index}-{name}" for index, (name, _) in enumerate(files)]
    for path, (_, data) in zip(paths, files, strict=True):
        path.write_bytes(data)
    command = [*released_python(tmp_path / "release"), ROOT / "tests/support/outcome.py", *paths]
    released = json.loads(subprocess.check_output(command))
    assert sum("digests" in each for each in released) > 25
    for path, theirs in zip(paths, released, strict=True):
        ours = outcome_of_bytes(path.name, path.read_bytes())
        for outcome in (ours, theirs):
            for rejection in outcome.get("rejections", [{}, []])[1]:
                del rejection["cause"]  # It is for people, and may be reworded.
        assert as_far_as_known(ours, theirs) == theirs
