"""The page in Chromium, on a real daemon."""

import csv
import gzip
import json
import re
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from statistics import geometric_mean
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.async_api import expect

from dstec.extras.simulator.day import simulated_map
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
    shared,
    text_of,
    today,
    with_value,
)
from tests.support.passes import passes
from tests.support.release import released_python
from tests.support.servers import absent, cluster
from tests.support.storms import days_from, put_day
from tests.support.waiting import until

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


async def downloaded(page, button, name=None):
    """The rows of the CSV that a button gives. The file must have this name, if one is given."""
    await expect(page.locator(button)).to_have_attribute("aria-disabled", "false")
    async with page.expect_download() as started:
        await page.click(button)
    download = await started.value
    assert name in (None, download.suggested_filename)
    return list(csv.DictReader((await download.path()).read_text().splitlines()))


async def shows(page, span):
    """Wait until the map and the timeline are of this span."""
    await expect(page.locator("#timeline-span")).to_have_text(f"{span} UTC")
    await expect(page.locator("#map-span")).to_contain_text(f"{span} UTC")


async def says(page, state, tone):
    await expect(page.locator("#connection")).to_have_text(state)
    await expect(page.locator("#state")).to_have_attribute("data-tone", tone)


@pytest.mark.slow
async def test_the_header_is_green_only_while_nothing_is_missing(page, broker, drop, start):
    broker.kill()
    daemon = start("--drop", drop, "--nats", broker.url)
    await until(lambda: daemon.get("/healthz"))
    await page.goto(daemon.page)
    await says(page, "Broker down", "bad")
    for part in ("#level", "#age", "#map-empty", "#coverage", "#alerts", "#ranking", "#fullness"):
        await expect(page.locator(part)).to_contain_text("not known", ignore_case=True)
    await expect(page.locator("body")).not_to_contain_text(re.compile("No (record|satellite|data)"))

    broker.start()
    await says(page, "No data yet", "warn")
    await expect(page.locator("#notice")).to_contain_text(f"file in {drop}, named as CAS0OPS")
    await expect(page.locator("#map-empty")).to_contain_text("No data yet")
    await expect(page.locator("#fullness")).to_contain_text("The stream holds 0.0 MiB")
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
    await expect(page.locator("#coverage .age")).to_contain_text(re.compile("min old.*usual lag"))
    await page.fill("#day", str(day))
    await says(page, "History", "info")
    await page.click("#live")
    await page.click("button[value=FIN]")
    await says(page, "History", "info")
    await page.click("button[value=NRT]")

    refused = put(drop, name_of(day, "JA3"), "<html>Please log in</html>")
    await says(page, "Data missing", "warn")
    (problem,) = json.loads((await daemon.get("/api/status"))[1])["files"]
    for words in (refused.name, problem["cause"], problem["cure"]):
        await expect(page.locator("#notice")).to_contain_text(words)
        await expect(page.locator("#withheld")).to_contain_text(words)
    put(drop, refused.name, passes(minute, day=day))
    await says(page, "Live", "good")

    put(drop, name_of(OLD_DAY), hours(4, without=[(1, 2.5)]))
    await says(page, "Data missing", "warn")
    await expect(page.locator("#notice")).to_contain_text("HY-2C has no NRT data")
    put(drop, name_of(OLD_DAY), hours(4))
    await says(page, "Live", "good")

    away = drop.rename(drop.with_name("away"))
    await says(page, "Source failing", "bad")
    await page.click("#previous-day")
    await expect(page.locator("#ionosphere-title")).to_contain_text("History")
    await says(page, "Source failing", "bad")
    await page.click("#live")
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
    await shows(page, f"{OLD_DAY} 00:00 to 24:00")
    await expect(page.locator("#validation-span")).to_have_text("1 NRT file in view")
    await page.fill("#day", str(OLD_DAY + timedelta(1)))
    await expect(page.locator("#map-empty")).to_contain_text("no NRT file for 2024-12-15")
    await page.go_back()
    await expect(page.locator("#map-empty")).to_be_hidden()
    await page.goto(f"{daemon.page}/?day={OLD_DAY + timedelta(2)}")
    await expect(page.locator("#map-empty")).to_have_text("The stream has no file for 2024-12-16.")


async def test_a_copied_address_keeps_its_hours_and_pass_while_the_live_view_moves_on(
    page, broker, drop, start
):
    put(drop, name_of(OLD_DAY), hours(2))
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await page.clock.set_system_time(datetime(2001, 1, 1, tzinfo=UTC))  # It must not matter.
    await page.goto(f"{daemon.page}/?hours=1")
    await expect(page).to_have_url(re.compile("from=.*until=.*arc="))
    span, plot, notice = (page.locator(it) for it in ("#timeline-span", "#plot", "#copied"))
    await expect(plot).to_have_attribute("data-arc", re.compile("H2C"))
    address, then, arc = page.url, await span.inner_text(), await plot.get_attribute("data-arc")
    await expect(page.locator("#age")).to_have_text(re.compile(r"\d (days|years) old"))

    # While no data has come since, the copy is the live view. So is a reload, at any time.
    await page.goto("about:blank")
    await page.goto(address)
    await expect(span).to_have_text(then)
    put(drop, name_of(OLD_DAY), hours(7))
    await expect(span).to_contain_text(f"{OLD_DAY} 0")
    await expect(span).not_to_have_text(then)
    await expect(page).not_to_have_url(address)
    later = await span.inner_text()
    await page.reload()
    await expect(span).to_have_text(later)
    await expect(page.locator("#ionosphere-title")).to_have_text("Ionosphere")
    await expect(notice).to_be_hidden()

    await page.goto(address)
    await expect(span).to_have_text(then)
    await expect(plot).to_have_attribute("data-arc", arc)
    await expect(notice).to_contain_text("copied from a live view")
    await notice.locator("button").click()
    await expect(page.locator("#live")).to_have_attribute("aria-pressed", "true")
    await expect(notice).to_be_hidden()
    await expect(plot).not_to_have_attribute("data-arc", arc)

    await page.goto(f"{daemon.page}/?arc=gone")
    await expect(page.locator("#arc-note")).to_contain_text("The chosen pass is not in this view")

    # Today ends now, and not at a midnight that is still to come.
    await page.goto(f"{daemon.page}/?day={today()}&hours=1")
    await expect(page).to_have_url(re.compile("from="))
    end = datetime.fromisoformat(parse_qs(urlsplit(page.url).query)["until"][0])
    assert end.timestamp() <= time.time() + 60


async def test_a_phone_can_pinch_and_tap_and_sees_what_it_opens(phone, broker, drop, start):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await phone.goto(daemon.page)
    await expect(phone.locator("#map-base")).to_have_attribute("data-tracks", "1")
    canvas = phone.locator("#map-top")

    async def tap(lon, lat):
        await canvas.evaluate("canvas => canvas.scrollIntoView({ block: 'end' })")
        (x, y), box = await place_of(phone, lon, lat), await canvas.bounding_box()
        await phone.touchscreen.tap(box["x"] + x * box["width"], box["y"] + y * box["height"])

    await tap(140, -66.66)
    await expect(phone.locator("#site-plot")).to_be_in_viewport(ratio=1)
    await phone.tap("#site-close")
    await expect(canvas).to_be_focused()
    lat, lon = map(float, ROWS[-1].split()[8:10])
    await tap(lon, lat)
    await expect(phone.locator("#follow")).to_be_visible()
    await expect(phone.locator("#plot")).to_be_in_viewport(ratio=1)

    await canvas.scroll_into_view_if_needed()
    middle = (await canvas.bounding_box())["y"] + 80
    session = await phone.context.new_cdp_session(phone)
    for kind, reach in (("touchStart", 30), ("touchMove", 60), ("touchMove", 90), ("touchEnd", 0)):
        fingers = [{"x": 180 + side * reach, "y": middle} for side in (-1, 1) if reach]
        await session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    await expect(phone).to_have_url(re.compile("zoom=3&"))
    await phone.go_back()
    await expect(phone).not_to_have_url(re.compile("zoom"))
    await expect(phone.locator("#follow")).to_be_visible()


@pytest.mark.slow
async def test_a_full_page_is_accessible_in_both_themes_and_sizes_and_text_stays_text(
    tmp_path, page, broker, drop, start
):
    if not AXE.exists():
        absent("axe-core")
    markup = "<img src=x onerror=alert(1)>"
    put(tmp_path / "maps", markup + "x" * 60, simulated_map(OLD_DAY))
    lines = gzip.decompress(hours(9, without=[(1, 2.5)])).decode().splitlines()
    for number in range(100, 107):
        lines[number - 1] = with_value(lines[number - 1], 3, "<img>")
    put(drop, name_of(OLD_DAY), "\n".join(lines) + "\n")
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
    await expect(page.locator(".gap-times")).to_contain_text(f"00:59 UTC to {OLD_DAY} 02:29")
    await expect(page.locator("#rejected b")).to_have_text(name_of(OLD_DAY))
    await expect(page.locator("#rejected small")).to_have_text("7 lines rejected")
    causes = [re.compile(f"Line {number}: .*<img>") for number in range(100, 105)]
    await expect(page.locator("#rejected p")).to_have_text([*causes, re.compile("dstec check")])

    alerts = json.loads((await daemon.get("/api/status"))[1])["alerts"]
    silent = sum(alert["kind"] == "beacon_silent" for alert in alerts)
    await expect(page.locator("#silent li")).to_have_count(silent)
    await expect(page.locator("#alerts")).to_contain_text(f"{silent} beacons are silent")
    internal = re.compile(r"beacon_silent|data_gap|\bH2C\b|\bJA3\b")
    assert not internal.search(await page.locator("body").inner_text())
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
    site, end = zones[0]["sites"][0], datetime.fromisoformat(zones[0]["time_utc"])
    ratios = [
        float(row["ratio_to_usual"])
        for row in arcs
        if row["site"] == site["name"]
        and end - timedelta(hours=3) < datetime.fromisoformat(row["end_utc"]) <= end
    ]
    assert geometric_mean(ratios) == pytest.approx(site["ratio"], rel=0.01)

    await page.click("button[value=poles]")
    polar = [row for row in await downloaded(page, "#download") if row["site"]]
    assert {float(row["site_lat"]) > 0 for row in polar} == {True, False}
    assert min(abs(float(row["site_lat"])) for row in polar) > 20

    await page.click("button[value=south]")
    south = [row for row in await downloaded(page, "#download") if row["site"]]
    assert south == [row for row in polar if float(row["site_lat"]) < 0]

    # Six hours up to 01:00 reach into the day before, and each control is a step for Back.
    await page.click("button[value=world]")
    await page.click("button[value='6']")
    await page.locator("#until-slider").fill("60")
    night = f"{quiet[-1]} 19:00 to {stormy} 01:00"
    await shows(page, night)
    await page.locator("#until-slider").fill("420")
    await shows(page, f"{stormy} 01:00 to 07:00")
    await page.go_back()
    await shows(page, night)
    await expect(title).to_have_text(f"History · peak of {night} UTC")
    await expect(level).to_have_text("Quiet")
    await expect(page.locator("#quiet-meaning")).to_be_visible()
    await expect(page.locator("#timeline [data-level=storm]")).to_have_count(0)
    await expect(page.locator("#alerts")).not_to_contain_text("storm")
    name = f"dstec-NRT-{quiet[-1]:%Y%m%d}T1900Z-{stormy:%Y%m%d}T0100Z.csv"
    arcs = await downloaded(page, "#download", name)
    assert {row["end_utc"][:10] for row in arcs} == {str(quiet[-1]), str(stormy)}
    rows = sum(int(row["records"]) for row in arcs)
    await expect(page.locator("#validation td").nth(1)).to_have_text(f"{rows:,}")

    # An address with a day, hours and an end means the same hours.
    await page.goto(f"{daemon.page}/?day={stormy}&hours=6&until={stormy}T01:00Z&satellite=JA3")
    await shows(page, night)

    # A site's panel and its CSV have the same passes, each with its own usual level.
    await page.select_option("#site-choice", site["name"])
    name = f"dstec-NRT-{stormy - timedelta(4):%Y%m%d}T0000Z-{stormy:%Y%m%d}T0100Z-JA3"
    name += f"-{site['name']}.csv".replace(" ", "_")
    at_site = await downloaded(page, "#site-download", name)
    dots = page.locator("#site-plot .pass")
    drawn = await dots.evaluate_all("dots => dots.map((dot) => dot.dataset.arc)")
    assert drawn == [row["arc"] for row in at_site]
    assert max(row["start_utc"] for row in at_site) < f"{stormy}T01:00"
    early = next(row for row in at_site if row["ratio_to_usual"])
    assert early["end_utc"] < f"{quiet[-1]}T19"
    await dots.nth(at_site.index(early)).dispatch_event("click")
    await expect(page.locator("#arc-note")).to_contain_text("outside the hours in view")
    await expect(page.locator("#arc-facts")).to_contain_text("usual)")
    usual = page.locator("#site-facts dd").last
    assert float(await usual.inner_text()) == pytest.approx(
        float(early["irregularity"]) / float(early["ratio_to_usual"]), abs=0.01
    )
    await page.locator("#follow").press("Enter")
    await expect(page.locator("#arc-panel")).to_be_focused()
    await page.locator("#site-close").press("Enter")
    await expect(page.locator("#site-choice")).to_be_focused()

    await page.click("#live")
    await expect(level).to_have_text("Last known: storm")
    await expect(page.locator("#map-span")).not_to_contain_text("only")

    await page.goto(f"{daemon.page}/?day={quiet[0]}")
    await expect(page.locator("#level-text")).to_contain_text("Too little data")
    await expect(level).to_have_text("Unknown")
    await expect(page.locator(".readings span")).to_have_count(0)

    # While a day's readings are on their way, those of the day before do not stand in for them.
    await page.fill("#day", str(quiet[-1]))
    await expect(level).to_have_text("Quiet")
    held = []
    await page.route("**/page/activity*", lambda route: held.append(route))
    await page.fill("#day", str(stormy))
    await expect(level).to_have_text("Loading…")
    await expect(page.locator("#zones")).not_to_contain_text("Quiet")
    await (await until(lambda: held))[0].continue_()
    await expect(level).to_have_text("Storm")
    await expect(title).to_have_text(f"History · peak of {stormy}")
    await expect(page.locator("#alerts b").filter(has_text=re.compile("^Storm$"))).to_be_visible()
    for zone in ("high", "middle", "equatorial"):
        peak = await page.locator(f"#timeline [data-row={zone}] .peak").inner_text()
        figure = page.locator(f"#zones [data-row={zone}] dd")
        await expect(figure).to_contain_text(peak.split()[-1], ignore_case=True)

    # The timeline is read by a click and by the keys.
    strip = page.locator("#timeline .readings").first
    await strip.click(position={"x": (await strip.bounding_box())["width"] * 9.75 / 24, "y": 5})
    await expect(page.locator("#reading-note")).to_contain_text(f"up to {stormy} 10:00 UTC")
    await expect(page.locator("#reading-facts dd").first).to_contain_text("Storm")
    await page.keyboard.press("ArrowLeft")
    await expect(page.locator("#reading-note")).to_contain_text(f"up to {stormy} 09:30 UTC")


@pytest.mark.slow
async def test_the_great_storm_shows_its_depletion_beside_the_zones(
    page, broker, drop, once, start
):
    for path in shared("jason3/dstec/*_20241*")[:4]:
        put(drop, path.name, path.read_bytes())
    await once()
    daemon = await start("--nats", broker.url).ready()
    await page.goto(f"{daemon.page}/?day=2024-05-11")
    await expect(page.locator("#level")).to_have_text("Storm")
    await expect(page.locator("#level-text")).to_contain_text(re.compile(r"north fell to [34]\d%"))
    await expect(page.locator("#zones [data-row=north]")).to_contain_text("Depleted 0.")
    await expect(page.locator("#zones [data-row=south]")).not_to_contain_text("Depleted")
    for kind in ("Depletion", "Severe storm"):
        await expect(page.locator("#alerts")).to_contain_text(kind)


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
    await expect(page.locator("#expired")).to_contain_text("no longer holds 1 arc")
    await expect(page.locator("#map-empty")).to_have_text("These arcs have expired.")


@pytest.mark.slow
async def test_a_server_of_the_broker_that_is_offline_is_named(tmp_path, page, start):
    with ExitStack() as stack:
        first, _, last = map(stack.enter_context, cluster(tmp_path))
        daemon = await start("--nats", first.url, nats_replicas=3, nats_max_bytes=2**30).ready()
        await page.goto(daemon.page)
        await expect(page.locator("#fullness")).to_contain_text("of 1.0 GiB (0% full)")
        await expect(page.locator("#replicas small")).to_have_text(["current"] * 3)
        last.stop()
        await expect(page.locator("#replicas [data-tone=bad]")).to_have_text("n2offline")
        await expect(page.locator("#notice")).to_contain_text("n2 is offline")
