from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.servers import require

expect.set_options(timeout=30_000)
OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@asynccontextmanager
async def tab(**device):
    """A Chromium tab. The test fails on a script error, or on a request to any other host."""
    program = require("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=OFFLINE)
        opened = await browser.new_page(**device)
        errors, hosts = [], set()
        opened.on("pageerror", lambda error: errors.append(error))
        opened.on("console", lambda line: "Security" in line.text and errors.append(line.text))
        opened.on("request", lambda request: hosts.add(request.url.split("/")[2].split(":")[0]))
        yield opened
        await browser.close()
    assert (errors, hosts - {"127.0.0.1"}) == ([], set())


@pytest.fixture
async def page():
    async with tab(viewport={"width": 1400, "height": 900}) as opened:
        yield opened


@pytest.fixture
async def phone():
    size = {"width": 360, "height": 640}
    async with tab(viewport=size, has_touch=True, is_mobile=True) as opened:
        yield opened
