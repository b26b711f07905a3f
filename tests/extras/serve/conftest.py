import contextlib
import json
from datetime import date
from typing import NamedTuple

import aiohttp
import pytest
from structlog.testing import capture_logs

from dstec.config.loading import load_settings
from dstec.extras.serve import inventory
from dstec.extras.serve.server import serving
from dstec.extras.serve.streaming import Limits
from tests.support.files import ROWS, example_on, name_of, put
from tests.support.in_process import once

__all__ = ["once"]


class Reply(NamedTuple):
    status: int
    reason: str
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def lines(self):
        return self.body.decode().splitlines()


class Client:
    def __init__(self, address, session):
        self.address, self.url, self.session = address, f"http://{address}", session

    async def get(self, path, method="GET", headers=None, **arguments):
        asked = self.session.request(method, self.url + path, params=arguments, headers=headers)
        async with asked as response:
            return Reply(response.status, response.reason, response.headers, await response.read())

    async def data(self, dataset="records", start="2025-09Z", stop="2025-10Z", **more):
        return await self.get("/hapi/data", dataset=dataset, start=start, stop=stop, **more)

    async def info(self, dataset="records", **more):
        return (await self.get("/hapi/info", dataset=dataset, **more)).json

    async def metric(self, name):
        lines = (await self.get("/metrics")).lines
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))

    async def ended(self, outcome):
        return await self.metric(f'dstec_serve_requests_total{{outcome="{outcome}"}}')


@pytest.fixture
async def served(monkeypatch):
    """Starts a server in this process, and gives a client of it."""
    monkeypatch.setattr(inventory, "_PAUSE_S", 0.05)
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(capture_logs())  # Or a traceback would take seconds to draw.

        async def start(*sources, limits=None, **settings):
            flags = {name.replace("_", ".", 1): str(value) for name, value in settings.items()}
            loaded = load_settings(flags=flags, environment={})
            server = serving(list(map(str, sources)), loaded, "127.0.0.1:0", limits or Limits())
            address = await stack.enter_async_context(server)
            return Client(address, await stack.enter_async_context(aiohttp.ClientSession()))

        yield start


@pytest.fixture
def put_day(drop):
    """Puts CAS's example, of 37 rows, on a day of September 2025."""

    def put_example(day, satellite="H2C", product="NRT", rows=ROWS):
        on = date(2025, 9, day)
        return put(drop, name_of(on, satellite, product), example_on(on, rows))

    return put_example
