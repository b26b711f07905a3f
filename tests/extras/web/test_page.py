"""The page in Chromium, on a real daemon."""

import csv
import json
import re
import subprocess
import time
from datetime import UTC, datetime, timedelta
from statistics import geometric_mean

import pytest
from playwright.async_api import expect

from dstec.extras.simulator.demo import simulated_map
from tests.support.command import dstec, environment
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROOT,
    ROWS,
    hours,
    name_of,
    put,
    text_of,
    with_value,
)
from tests.support.passes import passes
from tests.support.release import released_python
from tests.support.servers import absent
from tests.support.storms import days_from, put_day

AXE = ROOT / ".ci/node_modules/axe-core/axe.min.js"
# Whether the highlight is drawn anywhere between two fractions of the map's width.
INK = """async ([from, to]) => {
  await new Promise(requestAnimationFrame);
  const canvas = document.getElementById("map-top");
  const [left, width] = [from * canvas.width, (to - from) * canvas.width];
  return canvas.getContext("2d").getImageData(left, 0, width, canvas.height).data.some(Boolean);
}"""
BRIGHTNESS = """([x, y]) => {
  const canvas = document.getElementById("map-base");
  const { data } = canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1);
  return data[0] + data[1] + data[2];
}"""


async def place_of(page, lon, lat):
    script = "async (at) => (await import('./static/projection.js')).project(...at)"
    return await page.evaluate(script, [lon, lat])


async def click_at(page, lon, lat):
    x, y = await place_of(page, lon, lat)
    box = await page.locator("#map").bounding_box()
    await page.locator("#map-top").click(position={"x": x * box["width"], "y": y * box["height"]})


async def downloaded(page, button):
    async with page.expect_download() as download:
        await page.click(button)
    return list(csv.DictReader((await (await download.value).path()).read_text().splitlines()))


async def says(page, state, tone):
    await expect(page.locator("#connection")).to_have_text(state)
    await expect(page.locator("#state")).to_have_attribute("data-tone", tone)


@pytest.mark.slow
async def test_the_header_is_green_only_while_nothing_is_missing(page, broker, drop, start):
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await page.goto(daemon.page)
    await says(page, "No data yet", "warn")
    await expect(page.locator("#notice")).to_contain_text(str(drop))
    await expect(page.locator("#sources")).to_contain_text("has given no file")

    put(drop, EXAMPLE_NAME, EXAMPLE)
    await says(page, "History", "info")
    await expect(page.locator("#age")).to_have_text(re.compile(r"NRT record .* (days|years) old"))
    await expect(page.locator("#arc-title")).to_have_text("HY-2C over Terre Adelie")
    await expect(page.locator("#level")).to_have_text("Unknown")
    await expect(page.locator("#plot circle")).to_have_count(2)
    await expect(page.locator("#validation")).to_contain_text("dstec_mismatch1")

    lately = datetime.fromtimestamp(time.time() - 600, UTC)
    day, minute = lately.date(), 60 * lately.hour + lately.minute
    put(drop, name_of(day), passes(minute, day=day))
    await says(page, "Live", "good")
    await page.locator("#until-slider").fill("0")
    await says(page, "History", "info")
    await page.click("#latest")
    await page.click("button[value=FIN]")
    await says(page, "History", "info")
    await page.click("button[value=NRT]")

    refused = put(drop, name_of(day, "JA3"), "<html>Please log in</html>")
    await says(page, "Late", "warn")
    (problem,) = json.loads((await daemon.get("/api/status"))[1])["files"]
    for words in (refused.name, problem["cause"], problem["cure"]):
        await expect(page.locator("#notice")).to_contain_text(words)
        await expect(page.locator("#withheld")).to_contain_text(words)
    put(drop, refused.name, passes(minute, day=day))
    await says(page, "Live", "good")

    put(drop, name_of(OLD_DAY), hours(4, without=[(1, 2.5)]))
    await says(page, "Data missing", "warn")
    await expect(page.locator("#notice")).to_contain_text("H2C has no NRT data")
    put(drop, name_of(OLD_DAY), hours(4))
    await says(page, "Live", "good")

    away = drop.rename(drop.with_name("away"))
    await says(page, "Source failing", "bad")
    await page.click("#previous-day")
    await expect(page.locator("#ionosphere-title")).to_contain_text("History")
    await says(page, "Source failing", "bad")
    await page.click("#latest")
    away.rename(drop)

    daemon.kill()
    await says(page, "Disconnected", "bad")
    daemon.start()
    await says(page, "Live", "good")
    broker.kill()
    await says(page, "Broker down", "bad")


async def test_pointer_and_keyboard_choose_a_view_that_lives_in_the_address(
    tmp_path, page, broker, drop, start
):
    def over_the_line(row):
        lon = (float(row.split()[9]) + 52 + 180) % 360 - 180
        return with_value(with_value(row, 8, f"{lon:.2f}"), 1, "L99")

    formula = '=HYPERLINK("x"),1'
    put(tmp_path, "sites.csv", 'name,lat,lon\n"=HYPERLINK(""x""),1",-66.66,140.0\n')
    put(drop, EXAMPLE_NAME, text_of([*ROWS, *map(over_the_line, ROWS[:-1])]))
    put(drop, EXAMPLE_NAME.replace("NRT", "FIN"), EXAMPLE)
    put(drop, name_of(OLD_DAY), hours(1))
    daemon = await start("--drop", drop, "--nats", broker.url, arcs_sites="sites.csv").ready()
    await page.goto(daemon.page + "/?day=2025-02-30&zoom=x&hours=7")
    note, drawn = page.locator("#arc-note"), page.locator("#map-base")
    await expect(drawn).to_have_attribute("data-tracks", "2")
    await expect(note).to_contain_text("L152")

    # It is 00:20 UTC near an equinox: night in the Atlantic, and day in the Pacific.
    night, day = [
        await page.evaluate(BRIGHTNESS, await place_of(page, lon, -40)) for lon in (-10, -160)
    ]
    assert night < day - 30

    await click_at(page, -178.5, -56.85)
    await expect(note).to_contain_text("L99")
    thirds = [await page.evaluate(INK, part) for part in ([0, 0.2], [0.2, 0.8], [0.8, 1])]
    assert thirds == [True, False, True]
    await page.keyboard.press("n")
    await expect(note).to_contain_text("L152")
    records = await downloaded(page, "#arc-download")
    assert [row["dstec"] for row in records] == [f"{float(row.split()[5]):g}" for row in ROWS]

    arcs = await downloaded(page, "#download")
    assert [(row["prn"], row["records"]) for row in arcs] == [("L99", "36"), ("L152", "37")]
    assert (arcs[1]["site"], float(arcs[1]["site_lat"]) < 0) == ("'" + formula, True)
    await page.click("#zoom-in")
    await page.locator("#map-top").press("+")
    assert await downloaded(page, "#download") == []
    await expect(page).to_have_url(re.compile("zoom=4"))
    await page.click("#zoom-reset")

    await page.click("button[value=FIN]")
    await expect(drawn).to_have_attribute("data-tracks", "1")
    await click_at(page, 140, -66.66)
    await page.click("button[value=roti]")
    await page.reload()
    await expect(page.locator("#site-title")).to_have_text(formula)
    await expect(page.locator("#site-plot .pass")).to_have_count(1)
    await expect(page.locator("#roti-warning")).to_be_visible()
    await expect(note).to_contain_text("FIN")

    await page.click("button[value=NRT]")
    await page.click("#previous-day")
    await expect(page.locator("#map-span")).to_have_text(f"NRT · {OLD_DAY} 00:00 to 24:00 UTC")
    await expect(page.locator("#validation-span")).to_have_text("1 NRT file in view")
    await page.fill("#day", str(OLD_DAY + timedelta(1)))
    await expect(page.locator("#map-empty")).to_contain_text("no NRT file for 2024-12-15")
    await page.go_back()
    await expect(page.locator("#map-empty")).to_be_hidden()


@pytest.mark.slow
async def test_a_full_page_is_accessible_in_both_themes_and_sizes_and_text_stays_text(
    tmp_path, page, broker, drop, start
):
    if not AXE.exists():
        absent("axe-core")
    markup = "<img src=x onerror=alert(1)>"
    put(tmp_path / "maps", markup + "x" * 60, simulated_map(OLD_DAY))
    put(drop, name_of(OLD_DAY), hours(9, without=[(1, 2.5)]))
    put(drop, name_of(OLD_DAY, "JA3"), markup)
    daemon = await start(
        "--drop", drop, "--nats", broker.url, score_maps="maps", alerts_beacon_silent_after="20m"
    ).ready()
    silence = ("silence", "data_gap", "--for", "1h", "--why", markup, "--nats", broker.url)
    assert (await dstec(tmp_path, *silence)).returncode == 0
    await page.goto(daemon.page)
    await expect(page.locator("#coverage .gap")).to_have_count(1)
    for panel in ("#alerts", "#silences", "#withheld", "#scores", "#layer"):
        await expect(page.locator(panel)).to_contain_text(markup)
    await expect(page.locator("#totals")).to_contain_text(re.compile(r"Beacons\d+ of \d+"))
    await expect(page.locator("#scores .trend circle")).to_have_count(1)
    assert await page.locator("main img").count() == 0

    await page.locator("#ranking button").first.press("Enter")
    await expect(page.locator("#site-plot .chosen")).to_have_count(1)
    before = await page.locator("#map").screenshot()
    await page.select_option("#layer", index=1)
    await expect(page.locator("#layer-scale")).to_contain_text("Vertical TEC")
    assert await page.locator("#map").screenshot() != before
    assert await page.locator("section").count() == await page.locator("section .help").count()
    await page.click("#site-panel summary")

    await page.evaluate(AXE.read_text())
    grounds = set()
    for width, theme in ((1400, "dark"), (1400, "light"), (360, "light"), (360, "dark")):
        await page.set_viewport_size({"width": width, "height": 800})
        await page.emulate_media(color_scheme=theme)
        found = (await page.evaluate("axe.run()"))["violations"]
        assert [(each["id"], each["nodes"][0]["html"]) for each in found] == [], (width, theme)
        assert await page.evaluate("document.documentElement.scrollWidth") == width
        grounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(grounds) == 2


async def test_a_storm_leads_the_page_and_every_panel_follows_the_hours(
    page, broker, drop, once, start
):
    *quiet, stormy = days_from(OLD_DAY, 4)
    for day in quiet:
        put_day(drop, day)
    put_day(drop, stormy, storm=(6, 14), until_h=13)
    await once()
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await page.goto(daemon.page)
    level, title = page.locator("#level"), page.locator("#ionosphere-title")
    await expect(level).to_have_text("Last known: storm")
    await expect(page.locator("#level-age")).to_contain_text(re.compile(rf"s ago .* {stormy} 12:"))
    await expect(page.locator("#ranking .pass").first).to_contain_text(re.compile("Jason-3.*s ago"))

    # The ranking goes by each pass's ratio, and those ratios make up the published activity.
    await expect(page.locator("#ranking b").first).to_contain_text("\N{MULTIPLICATION SIGN}")
    arcs = [row for row in await downloaded(page, "#download") if row["ratio_to_usual"]]
    worst = max(arcs, key=lambda row: float(row["ratio_to_usual"]))
    await expect(page.locator("#ranking button").first).to_have_attribute("value", worst["arc"])
    zones = json.loads((await daemon.get("/api/status"))[1])["ionosphere"]["zones"]
    site, until = zones[0]["sites"][0], datetime.fromisoformat(zones[0]["time_utc"])
    ratios = [
        float(row["ratio_to_usual"])
        for row in arcs
        if row["site"] == site["name"]
        and until - timedelta(hours=3) < datetime.fromisoformat(row["end_utc"]) <= until
    ]
    assert geometric_mean(ratios) == pytest.approx(site["ratio"], rel=0.01)

    await page.click("button[value=poles]")
    polar = [row for row in await downloaded(page, "#download") if row["site"]]
    assert {float(row["site_lat"]) > 0 for row in polar} == {True, False}
    assert min(abs(float(row["site_lat"])) for row in polar) > 20

    await page.click("button[value='6']")
    await page.locator("#until-slider").fill("360")
    await expect(title).to_contain_text(f"History · {quiet[-1]} 1")
    await expect(level).to_have_text("Quiet")
    await expect(page.locator("#day")).to_have_value(str(quiet[-1]))
    await expect(page.locator("#timeline [data-level=storm]")).to_have_count(0)
    await expect(page.locator("#alerts")).not_to_contain_text("storm")
    rows = sum(int(row["records"]) for row in await downloaded(page, "#download"))
    await expect(page.locator("#validation td").nth(1)).to_have_text(f"{rows:,}")

    await page.goto(f"{daemon.page}/?day={quiet[0]}")
    await expect(page.locator("#level-text")).to_contain_text("Too little data")
    await expect(level).to_have_text("Unknown")
    await expect(page.locator(".readings span")).to_have_count(0)
    await page.fill("#day", str(stormy))
    await expect(level).to_have_text("Storm")
    await expect(title).to_have_text(f"History · peak of {stormy}")
    await expect(page.locator("#alerts")).to_contain_text("storm began")


async def test_downloads_flag_cut_off_in_arcs_that_release_1_1_0_published(
    tmp_path, page, broker, drop, start, bus
):
    def reset(row):
        stec, dstec = (float(each) + 1e6 for each in row.split("\t")[3:5])
        return with_value(with_value(row, 3, f"{stec:.2f}"), 4, f"{dstec:.2f}")

    put(drop, EXAMPLE_NAME, text_of([*ROWS[:-5], *map(reset, ROWS[-5:])]))
    old = [*released_python(tmp_path / "old", "1.1.0"), "-m", "dstec", "run", "--once"]
    flags = ["--drop", drop, "--nats", broker.url]
    subprocess.run([*old, *flags], cwd=tmp_path, env=environment(tmp_path), check=True)
    stored = await bus.get(last_by_subj="dstec.arc.>")
    assert (b"stec_jump" in stored.payload, b"cut_off" in stored.payload) == (True, False)

    await page.goto((await start("--nats", broker.url).ready()).page)
    await expect(page.locator("#arc-facts")).to_contain_text("cut_off")
    records = await downloaded(page, "#arc-download")
    wrong = [abs(float(row["dstec"])) > 1000 for row in records]
    assert ["cut_off" in row["flags"].split() for row in records] == wrong
    assert sum(wrong) == 5
    await page.click("#arc-site")
    await expect(page.locator("#site-plot .pass")).to_have_count(1)
    for button in ("#download", "#site-download"):
        (arc,) = await downloaded(page, button)
        assert "cut_off" in arc["flags"].split()


async def test_a_day_that_has_expired_says_so(page, broker, drop, once, start, bus):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    await bus.api("STREAM.PURGE.DSTEC", {"filter": "dstec.arc.>"})
    daemon = await start("--nats", broker.url).ready()
    await page.goto(daemon.page)
    await expect(page.locator("#expired")).to_contain_text("This day has expired")
    await expect(page.locator("#map-empty")).to_have_text("These arcs have expired.")
