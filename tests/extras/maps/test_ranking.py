"""Which maps the data can tell apart, and scores from any source of tables."""

import gzip

import numpy as np
import pandas
import pytest

import dstec as package
from dstec.extras.maps.scores import is_gain
from dstec.extras.simulator.day import smooth_vtec
from tests.support.command import dstec
from tests.support.files import OLD_DAY, name_of, put
from tests.support.maps import day_text, displaced, ionex, scaled

HOURS = range(0, 9, 2)


def with_errors(seed, tecu):
    """The true map plus smooth errors of a given size, so that those along an arc go together."""
    waves = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    waves[:, 2] = np.random.default_rng(seed).uniform(-1, 1, 40)  # Only the phases differ.

    def field(time, lat, lon):
        phases = (np.radians(12 * a * lat + round(12 * b) * lon) + np.pi * c for a, b, c in waves)
        return smooth_vtec(time, lat, lon) + 10 + tecu * sum(map(np.sin, phases)) / np.sqrt(20)

    return ionex(field, HOURS)


@pytest.fixture
def file(tmp_path):
    return put(tmp_path / "files", name_of(OLD_DAY), day_text(hours=8))


def test_maps_that_are_equally_good_are_tied_and_a_worse_one_is_not(tmp_path, file):
    def tied(one, other):
        maps = put(tmp_path, "a.inx", one), put(tmp_path, "b.inx", other)
        return package.score(file, maps).tied_with_next[0]

    assert tied(ionex(hours=HOURS), ionex(scaled(1), HOURS))
    assert sum(tied(with_errors(n, 1), with_errors(n + 50, 1)) for n in range(12)) >= 9
    assert not any(tied(with_errors(n, 1), with_errors(n + 50, 3)) for n in range(3))


def test_about_one_in_twenty_equal_pairs_is_told_apart():
    random = np.random.default_rng(0)
    for sites in (5, 40):
        gains, counts = random.normal(size=(2000, sites)), np.ones(sites)
        assert 0.035 < np.mean([is_gain(it * np.sign(it.sum()), counts) for it in gains]) < 0.065


async def test_a_dataset_and_a_range_score_as_files_do_and_the_ranking_comes_last(tmp_path, file):
    file = file.rename(file.with_name(file.name.replace("CAS", "DRV")))
    for name, field in (("a", smooth_vtec), ("b", smooth_vtec), ("c", displaced(10))):
        put(tmp_path / "maps", f"{name}.inx", ionex(field, HOURS))
    assert (await dstec(tmp_path, "export", file, "--dataset", "set")).returncode == 0
    counts = []
    for end in (None, f"{OLD_DAY}T04:00"):
        frames = [package.score(it, tmp_path / "maps", end=end) for it in (file, tmp_path / "set")]
        pandas.testing.assert_frame_equal(*frames)
        counts.append(frames[0]["count"][0])
    assert 0 < counts[1] < counts[0]
    assert (list(frames[0]["rank"]), set(frames[0].producer)) == ([1, 2, 3], {"DRV"})

    arguments = ("--gim", "maps", "set", "--to", f"{OLD_DAY}T04:00")
    lines = (await dstec(tmp_path, "score", *arguments)).stdout.splitlines()
    assert lines[-1] == "The data cannot tell a.inx from b.inx."
    assert lines[-3].split()[:2] == ["3", "c.inx"]
    assert f"{counts[1]:,}" in lines[-3]
    assert (await dstec(tmp_path, "combine", *arguments, "-o", "out.gz")).returncode == 0
    assert b"derived DORIS dSTEC" in gzip.decompress((tmp_path / "out.gz").read_bytes())


def test_two_producers_or_a_bad_map_are_refused(tmp_path, file):
    good = put(tmp_path, "a.inx", ionex(hours=HOURS))
    with pytest.raises(package.DstecError, match=r"bad\.inx"):
        package.score(file, [good, put(tmp_path, "bad.inx", "no map")])
    put(file.parent, file.name.replace("CAS", "DRV"), file.read_bytes())
    with pytest.raises(package.DstecError, match="two producers"):
        package.score(file.parent, good)
