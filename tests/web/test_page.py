import asyncio
import json
import re

import pytest
from playwright.async_api import async_playwright, expect

from dstec.simulator.ionosphere import ionex_text
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    hours,
    name_of,
    put,
    text_of,
    with_value,
)
from tests.support.servers import require
from tests.support.waiting import until

expect.set_options(timeout=30_000)
OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# Whether the highlight is drawn anywhere between two fractions of the map's width.
INK = """([from, to]) => {
  const canvas = document.getElementById("map-top");
  const [left, width] = [from * canvas.width, (to - from) * canvas.width];
  return canvas.getContext("2d").getImageData(left, 0, width, canvas.height).data.some(Boolean);
}"""


@pytest.fixture
async def page():
    program = require("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=OFFLINE)
        opened = await browser.new_page(viewport={"width": 1400, "height": 900})
        errors, hosts = [], set()
        opened.on("pageerror", lambda error: errors.append(error))
        opened.on("console", lambda line: "Security" in line.text and errors.append(line.text))
        opened.on("request", lambda request: hosts.add(request.url.split("/")[2].split(":")[0]))
        yield opened
        await browser.close()
    assert (errors, hosts) == ([], {"127.0.0.1"})


async def click_at(page, lon, lat):
    x, y = await page.evaluate(
        "async (at) => (await import('./static/projection.js')).project(...at)", [lon, lat]
    )
    box = await page.locator("#map").bounding_box()
    await page.mouse.click(box["x"] + x * box["width"], box["y"] + y * box["height"])


async def test_the_page_goes_from_empty_to_live_to_disconnected_and_back(page, broker, drop, start):
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await page.goto(daemon.page)
    await expect(page.locator("#map-empty")).to_contain_text("No data yet")
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await expect(page.locator("#arc-title")).to_have_text("H2C over Terre Adelie")
    await expect(page.locator("#plot circle")).to_have_count(2)
    await expect(page.locator("#validation")).to_contain_text("dstec_mismatch1")
    await expect(page.locator("#map-empty")).to_be_hidden()
    daemon.kill()
    await expect(page.locator("#notice")).to_contain_text("Disconnected")
    put(drop, EXAMPLE_NAME, EXAMPLE.replace("L152", "L153"))
    daemon.start()
    await expect(page.locator("#arc-note")).to_contain_text("L153")
    await expect(page.locator("#map-base")).to_have_attribute("data-tracks", "1")
    broker.kill()
    await expect(page.locator("#connection")).to_have_text("No broker")


async def test_a_click_plots_an_arc_and_a_track_crosses_the_date_line_the_short_way(
    page, broker, drop, start
):
    def over_the_line(row):
        lon = (float(row.split()[9]) + 52 + 180) % 360 - 180
        return with_value(with_value(row, 8, f"{lon:.2f}"), 1, "L99")

    put(drop, EXAMPLE_NAME, text_of([*ROWS, *map(over_the_line, ROWS[:-1])]))
    await page.goto((await start("--drop", drop, "--nats", broker.url).ready()).page)
    await expect(page.locator("#arc-note")).to_contain_text("L152")
    await click_at(page, -178.5, -56.85)
    await expect(page.locator("#arc-note")).to_contain_text("L99")
    thirds = [await page.evaluate(INK, part) for part in ([0, 0.2], [0.2, 0.8], [0.8, 1])]
    assert thirds == [True, False, True]
    await page.click("text=Follow the newest")
    await expect(page.locator("#arc-note")).to_contain_text("L152")


async def test_gaps_alerts_scores_and_foreign_text_at_phone_width(
    tmp_path, page, broker, drop, start
):
    markup = "<img src=x onerror=alert(1)>"
    put(tmp_path / "maps", markup + "x" * 60, ionex_text(OLD_DAY))
    put(drop, name_of(OLD_DAY), hours(9, without=[(1, 2.5)]))
    put(drop, name_of(OLD_DAY, "JA3"), markup)
    daemon = await start(
        "--drop", drop, "--nats", broker.url, score_maps="maps", alerts_beacon_silent_after="20m"
    ).ready()
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(daemon.page)
    await expect(page.locator("#coverage .gap")).to_have_count(1)
    for panel in ("#alerts", "#scores"):
        await expect(page.locator(panel)).to_contain_text(markup)
    await expect(page.locator("#totals")).to_contain_text(re.compile(r"Beacons\d+ of \d+"))
    assert await page.locator("main img").count() == 0
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
    await expect(page.locator("#map-empty")).to_be_hidden()
    before = await page.locator("#map").screenshot()
    await page.click("button[value=roti]")
    await expect(page.locator("#legend-title")).to_have_text("ROTI (TECU/min)")
    assert await page.locator("#map").screenshot() != before


async def test_replicas_show_the_same_and_a_stuck_browser_holds_up_nothing(broker, drop, start):
    flags = ("--drop", drop, "--nats", broker.url)
    first = await start(*flags).ready()
    _, stuck = await asyncio.open_connection("127.0.0.1", first.port)
    stuck.write(b"GET /static/land.json HTTP/1.1\r\nHost: x\r\n\r\n" * 300)
    for count, data in enumerate((hours(1.05), hours(2)), 1):
        await first.get("/page/view")
        put(drop, name_of(OLD_DAY), data)
        await until(lambda count=count: len(first.events("file_taken")) == count)
    second = await start(*flags).ready()

    async def agree():
        views = [json.loads((await each.get("/page/view"))[1]) for each in (first, second)]
        return views[0]["changes"]["tracks"] and views[0]["changes"] == views[1]["changes"]

    await until(agree)
    stuck.close()
    for path in ("/static/..%2fserver.py", "/page/arc/1", "/page/arc/999999"):
        assert (await first.get(path))[0] == 404
