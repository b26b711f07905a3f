import csv
import gzip
import json
from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from dstec.extras.simulator.day import simulated_map, smooth_vtec
from tests.support.audit import rows_of
from tests.support.command import dstec
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    example_on,
    hours,
    name_of,
    put,
    shared,
    simulated,
    with_value,
)
from tests.support.maps import day_text, displaced, ionex

GOOD, POOR = simulated_map(OLD_DAY), simulated_map(OLD_DAY, partial(smooth_vtec, crests=0))
FLAT = simulated_map(OLD_DAY, lambda time, lat, lon: 10 + 0 * lat * lon)


async def scores(folder, *arguments, expect=0):
    result = await dstec(folder, "score", "--json", *arguments)
    assert result.returncode == expect, result.stderr
    return json.loads(result.stdout), result.stderr


async def test_the_sample_days_score_their_known_rms_against_the_igs_map(tmp_path):
    (score,), _ = await scores(tmp_path, "--gim", *shared("ionex/IGS*"), *shared("simulated/day/*"))
    found = {name: each["rms"] for name, each in score["by_satellite"].items()}
    assert found == pytest.approx({"JA3": 0.206, "S3A": 0.208, "H2C": 0.214}, abs=0.01)
    assert (score["sign"], score["sign_source"]) == (-1, "detected")


async def test_maps_are_ranked_every_row_is_accounted_for_and_a_plot_is_drawn(tmp_path):
    maps = ("--gim", put(tmp_path, "poor $^$.INX", POOR), "--gim", put(tmp_path, "good.INX", GOOD))
    file = put(tmp_path, name_of(OLD_DAY), hours(6))
    (good, poor), _ = await scores(tmp_path, *maps, file, file, "--plot", "out.png")
    assert (good["map"], good["rms"] < 1 < poor["rms"]) == ("good.INX", True)
    assert good["rms"] ** 2 == pytest.approx(good["bias"] ** 2 + good["std"] ** 2, abs=1e-3)
    assert good["count"] + sum(good["left_out"].values()) == len(rows_of(hours(6)))
    for by in ("by_satellite", "by_latitude", "by_elevation"):
        assert sum(each["count"] for each in good[by].values()) == good["count"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "1  good.INX" in (await dstec(tmp_path, "score", *maps, file)).stdout


async def test_the_other_sign_is_detected_too(tmp_path):
    def negated(row):
        stec, dstec = (f"{-float(cell):.2f}" for cell in row.split("\t")[3:5])
        return with_value(with_value(row, 3, stec), 4, dstec)

    file = put(
        tmp_path, name_of(OLD_DAY), simulated().text(map(negated, simulated().rows(4 * 3600)))
    )
    (score,), _ = await scores(tmp_path, "--gim", put(tmp_path, "m", GOOD), file)
    assert (score["sign"], score["rms"] < 1) == (1, True)


async def test_one_arc_is_too_little_for_a_sign_and_a_set_one_follows_the_formula(tmp_path):
    jump = [with_value(with_value(row, 3, "0"), 4, "1046391.63") for row in ROWS[2:5]]
    arguments = (
        "--gim",
        put(tmp_path, "m", FLAT),
        put(tmp_path, name_of(OLD_DAY), example_on(OLD_DAY, ROWS[:2] + jump)),
    )
    (unsure,), warning = await scores(tmp_path, *arguments)
    assert (unsure["sign"], unsure["rms"], "too little evidence" in warning) == (None, None, True)
    assert (unsure["fit_problem"], "too little data to fit" in warning) == ("too_little_data", True)
    (score,), _ = await scores(tmp_path, "--sign", "-1", *arguments)
    assert score["left_out"] == {"reference": 1, "flagged": 1, "cut_off": 2}
    # M(19.90°) = 2.09122 and M(20.02°) = 2.08594, so the model gives 0.0528 for a flat 10 TECU.
    assert (score["count"], score["bias"]) == (1, pytest.approx(0.67 - 0.0528, abs=2e-3))


async def test_rows_outside_the_maps_span_are_counted_and_no_row_is_a_failure(tmp_path):
    (score,), warning = await scores(
        tmp_path, "--gim", put(tmp_path, "m", FLAT), put(tmp_path, EXAMPLE_NAME, EXAMPLE), expect=1
    )
    assert (score["count"], score["left_out"]["outside_span"], "it covers 2024" in warning) == (
        0,
        35,
        True,
    )


async def test_the_perfect_ray_traced_map_has_its_known_scores(tmp_path):
    folder = shared("simulated/ray-traced")[0]
    (score,), _ = await scores(tmp_path, "--gim", folder, folder)
    found = [score["rms"], score["fitted_rms"], score["skill"]]
    assert found == pytest.approx([3.84, 2.79, 1 - 2.79 / 14.5], abs=0.01)


async def test_folders_are_pooled_by_series_with_a_daily_table_and_residuals(tmp_path):
    days = [OLD_DAY + timedelta(offset) for offset in range(3)]
    for day in days:
        put(tmp_path / "files", f"{day:%j}/{name_of(day)}", day_text(day=day, hours=3))
        put(tmp_path / "maps", f"aaag{day:%j}0.24i", ionex(hours=range(5), day=day))
        put(tmp_path / "elsewhere", f"=b_{day:%Y%j}.inx", ionex(displaced(5), range(5), day))
    put(tmp_path / "files", name_of(OLD_DAY, product="FIN"), day_text(hours=3))
    put(tmp_path / "maps", "README", "These are maps.")
    for link, target in (("linked", "../elsewhere"), ("loop", ".")):
        (tmp_path / "maps" / link).symlink_to(target)
    arguments = ("--by", "series", "--gim", "maps", "files")
    (good, poor), _ = await scores(
        tmp_path, *arguments, "--residuals", "r.csv.gz", "--plot", "p.png"
    )
    assert [(each["map"], len(each["by_day"])) for each in (good, poor)] == [("aaag", 3), ("=b", 3)]
    with gzip.open(tmp_path / "r.csv.gz", "rt") as file:
        rows = [row for row in csv.DictReader(file) if row["series"] == "'=b"]
    assert len({(row["arc"][3:], row["time_utc"]) for row in rows}) == len(rows) == poor["count"]
    for column, field in (("residual", "rms"), ("fitted_residual", "fitted_rms")):
        values = np.array([float(row[column]) for row in rows])
        assert np.sqrt(np.mean(values**2)) == pytest.approx(poor[field], abs=1e-3)
    figures = [f"{each['by_day'][1]['fitted_rms']:.3f}" for each in (good, poor)]
    table = (await dstec(tmp_path, "score", *arguments)).stdout
    assert [str(days[1]), *figures] in [line.split() for line in table.splitlines()]


async def test_a_refused_input_is_called_what_it_is_and_fails_the_command(tmp_path):
    file = put(tmp_path, name_of(OLD_DAY), hours(2))
    put(tmp_path / "maps", "good.INX", GOOD)
    put(tmp_path / "maps", "cut.INX", GOOD[:9000])
    arguments = ("--gim", "maps", "--gim", file, put(tmp_path, "codg3490.24i", POOR), file)
    (score,), said = await scores(tmp_path, *arguments, expect=1)
    assert (score["map"], score["count"] > 0) == ("good.INX", True)
    assert "codg3490.24i: it is an IONEX map, not a dSTEC file" in said
    assert ("it is a dSTEC file" in said, "cut.INX: line" in said) == (True, True)


async def test_an_unfinished_file_is_scored_and_fails_the_command(tmp_path):
    files = put(tmp_path, "m.inx", GOOD), put(tmp_path, name_of(OLD_DAY), hours(2)[:-400])
    result = await dstec(tmp_path, "score", "--json", "--gim", *files)
    assert (result.returncode, json.loads(result.stdout)[0]["count"] > 1000) == (1, True)
