import json
from datetime import UTC, datetime, timedelta

import pytest

from dstec.extras.maps.catalogue import MapLibrary
from dstec.extras.maps.combination import combine, ionex_bytes
from dstec.extras.maps.ionex import read_ionex
from tests.support.command import dstec
from tests.support.files import OLD_DAY, name_of, put, shared
from tests.support.maps import (
    catalogue,
    day_text,
    displaced,
    ionex,
    midnight,
    scaled,
)


async def test_earlier_days_weight_the_newest_and_an_inverted_map_gets_nothing(tmp_path):
    tomorrow = OLD_DAY + timedelta(1)
    fields = {"aaag": displaced(3), "bbbg": displaced(-6), "cccg": scaled(-0.2, 40)}
    for day in (OLD_DAY, tomorrow):
        for series, field in fields.items():
            put(tmp_path / "maps", f"{series}{day:%j}0.24i", ionex(field, range(5), day))
    arguments = ("--gim", "maps", put(tmp_path, name_of(OLD_DAY), day_text(hours=3)), "-o", "o.gz")
    result = await dstec(tmp_path, "combine", *arguments, "--json")
    weights = json.loads(result.stdout)["weights"]
    assert weights["aaag"] > weights["bbbg"] > weights["cccg"] == 0
    assert read_ionex("m", (tmp_path / "o.gz").read_bytes()).span[0] == midnight(tomorrow)
    result = await dstec(tmp_path, "combine", *arguments, "--day", OLD_DAY)
    assert f"Wrote 5 epochs of {OLD_DAY}" in result.stdout


@pytest.mark.parametrize(
    ("more", "code", "cause"),
    [
        (["--gim", "absent.inx"], 1, "1 input could not be used"),
        (["--day", "2001-01-01"], 1, "has a map of 2001-01-01"),
        (["--min-elevation", "89.9"], 1, "no map has a fitted score"),
        (["-o", "absent/out"], 2, "cannot be written"),
    ],
)
async def test_no_file_is_written_from_less_than_was_asked(tmp_path, more, code, cause):
    put(tmp_path, "m", ionex(hours=range(5)))
    file, before = put(tmp_path, name_of(OLD_DAY), day_text(hours=3)), put(tmp_path, "out", "old")
    result = await dstec(tmp_path, "combine", "--gim", "m", file, "-o", "out", *more)
    assert (result.returncode, cause in result.stderr, before.read_text()) == (code, True, "old")


@pytest.mark.slow
async def test_seven_real_maps_combined_fit_a_third_satellite_best(tmp_path):
    paths = [path for path in shared("maps/2019-095/*") if not path.name.startswith("uqrg")]
    maps = catalogue(tmp_path / "maps", {path.name: path.read_bytes() for path in paths})
    third, *two = shared("simulated/2019-095/*")
    await dstec(tmp_path, "combine", "--gim", "maps", *two, "-o", "maps/weighted.INX.gz")
    mean = combine("mean", maps, {each.series: 1 / 7 for each in maps}, MapLibrary().gim_of)
    put(tmp_path / "maps", "mean", ionex_bytes(mean, datetime.now(UTC), simulated=True))
    scores = json.loads((await dstec(tmp_path, "score", "--json", "--gim", "maps", third)).stdout)
    assert (len(scores), scores[0]["map"]) == (9, "weighted.INX.gz")
    assert min(scores, key=lambda each: each["rms"]) == scores[0]
