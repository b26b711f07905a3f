"""Several copies of a day give what a daemon would hold."""

import os
import time
import warnings

import pytest

import dstec
from dstec.extras.maps.inputs import Inputs
from dstec.extras.tables.days import Query
from dstec.extras.tables.files import load_day
from tests.support.command import dstec as run
from tests.support.files import EXAMPLE_NAME, packed, put
from tests.support.passes import passes

LONG, SHORT, MENDED = passes(10, 20, 30), passes(10), passes(10, 20, offset=2)
# The copies, oldest first, and whether nothing is left out.
CASES = {
    "mended and shorter": ([LONG, MENDED], True),
    "an earlier part comes later": ([LONG, SHORT], True),
    "a late mirror": ([LONG, MENDED, LONG.encode()], True),
    "an unfinished copy goes further": ([SHORT, packed(LONG)[:-4]], False),
    "an unfinished copy is behind": ([LONG, packed(SHORT)[:-4]], True),
    "only unfinished copies": ([packed(LONG)[:-4], packed(SHORT)[:-4]], False),
    "a refused copy": ([LONG, "<html>"], False),
    "a withheld copy": ([passes(10, 20), MENDED, passes(10, 15, 20)], False),
}


def copies_in(folder, texts, step_s=10):
    paths, first = [], int(time.time()) - 100
    for index, text in enumerate(texts):
        paths.append(str(put(folder / f"copy-{index}", EXAMPLE_NAME, text)))
        os.utime(paths[-1], (first + index * step_s,) * 2)
    return paths


def values(frame):
    return sorted(zip(frame.arc, frame.epoch_gpst, frame.stec_tecu, strict=True))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("step_s", [10, 0], ids=["in turn", "at equal times"])
@pytest.mark.parametrize(("texts", "complete"), CASES.values(), ids=CASES)
async def test_readers_hold_what_the_daemon_does(broker, drop, once, texts, complete, step_s):
    paths = copies_in(drop, texts, step_s)
    await once()
    held = values(dstec.dataframe(broker.url))
    assert values(dstec.dataframe(paths[::-1])) == held
    assert sorted((each.arc, each.epoch_gpst, each.stec) for each in dstec.read(drop)) == held
    assert load_day(paths, print).complete == complete


async def test_score_takes_the_mended_copy_and_counts_a_refused_one(tmp_path):
    copies_in(tmp_path, [LONG, MENDED, "<html>"])
    inputs = Inputs(Query(), print, print, [], [str(tmp_path)], 10, sign=0, by_series=False)
    await inputs.scores()
    assert inputs.tallies.rows + inputs.tallies.left_out.total() == 10
    assert inputs.refused == 1


async def test_a_copy_that_is_not_used_is_named_and_fails_the_command(tmp_path):
    copies_in(tmp_path / "in", [LONG, "<html>"])
    for command, lines in (("read", 15), ("export", 16)):
        result = await run(tmp_path, command, "in")
        assert (result.returncode, len(result.stdout.splitlines())) == (1, lines)
        assert "copy-1" in result.stderr
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        assert len(dstec.dataframe(tmp_path / "in")) == 15
    assert dstec.MissingDataWarning in {each.category for each in told}


def test_a_day_whose_every_copy_is_refused_raises(tmp_path):
    copies_in(tmp_path, ["<html>", "<html>"])
    with pytest.raises(dstec.FileRefusedError, match="copy-0"):
        dstec.read(tmp_path)
