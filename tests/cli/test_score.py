import json
from functools import partial

import pytest

from dstec.simulator.ionosphere import ionex_text, smooth_vtec
from tests.support.audit import rows_of, stored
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
from tests.support.waiting import until

GOOD, POOR = ionex_text(OLD_DAY), ionex_text(OLD_DAY, partial(smooth_vtec, crests=0))
FLAT = ionex_text(OLD_DAY, lambda time, lat, lon: 10 + 0 * lat * lon)


async def scores(folder, *arguments):
    result = await dstec(folder, "score", "--json", *arguments)
    assert result.returncode == 0, result.stderr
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
    (score,), _ = await scores(tmp_path, "--sign", "-1", *arguments)
    assert score["left_out"] == {"reference": 1, "flagged": 1, "cut_off": 2}
    # M(19.90°) = 2.09122 and M(20.02°) = 2.08594, so the model gives 0.0528 for a flat 10 TECU.
    assert (score["count"], score["bias"]) == (1, pytest.approx(0.67 - 0.0528, abs=2e-3))


async def test_rows_outside_the_maps_span_are_counted(tmp_path):
    (score,), warning = await scores(
        tmp_path, "--gim", put(tmp_path, "m", FLAT), put(tmp_path, EXAMPLE_NAME, EXAMPLE)
    )
    assert (score["count"], score["left_out"]["outside_span"], "it covers 2024" in warning) == (
        0,
        35,
        True,
    )


async def test_live_scores_equal_the_commands_whichever_comes_first_and_count_once(
    tmp_path, broker, drop, start
):
    maps = tmp_path / "maps"
    put(maps, "early.INX", GOOD)
    put(maps, "notes.txt", "no map")
    replicas = [start("--drop", drop, "--nats", broker.url, score_maps=maps) for _ in range(2)]

    async def agree(name, file):
        (expected,), _ = await scores(tmp_path, "--gim", maps / name, file)

        async def latest():
            found = [each for each in await stored(broker.url, "score") if each["map"] == name]
            return found and found[-1] == expected

        await until(latest, every=0.2)
        return expected

    await agree("early.INX", put(drop, name_of(OLD_DAY), hours(2.05)))
    revised = put(drop, name_of(OLD_DAY), hours(3, without=[(0.2, 0.6)]))
    await agree("early.INX", revised)
    put(maps, "late map.*", POOR)
    late = await agree("late map.*", revised)
    assert (
        await until(lambda: replicas[0].metric("dstec_score_rms_tecu", map="late map.*"))
        == late["rms"]
    )
    await agree("early.INX", put(drop, name_of(OLD_DAY, product="FIN"), hours(4)))
    published = [json.dumps(each) for each in await stored(broker.url, "score")]
    assert len(published) == len(set(published))
    assert [each["file"] for each in replicas[0].events("map_refused")] == ["notes.txt"]


async def test_a_score_stands_when_its_arcs_have_expired(tmp_path, broker, drop, once):
    put(tmp_path / "maps", "m", GOOD)
    put(drop, name_of(OLD_DAY), hours(2))
    await once(nats_retention="4s", score_maps="maps")

    async def has_expired():
        return not await stored(broker.url)

    await until(has_expired, every=0.3)
    put(drop, name_of(OLD_DAY, "JA3"), hours(1, "JA3"))
    await once(nats_retention="4s", score_maps="maps")
    assert (bool(await stored(broker.url, "arc")), await stored(broker.url, "score")) == (True, [])
