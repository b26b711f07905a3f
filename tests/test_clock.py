import json
import platform
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from tests.support.clock import start_of_run
from tests.support.command import environment
from tests.support.files import ROOT

PROBE = """
from tests.support import clock
clock.start()
import asyncio, json, pathlib, subprocess, sys, time
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from dstec.config import NatsSettings
from tests.support.files import put
from tests.support.servers import Broker

async def broker_time(url):
    bus = Bus(NatsSettings(url=url))
    stream = await prepare_to_write(bus, patient=False)
    await bus.close()
    return stream.broker_time

folder = pathlib.Path(sys.argv[1])
child = subprocess.check_output([sys.executable, "-c", "import time; print(time.time())"])
with Broker(folder / "broker") as broker:
    times = [time.time(), float(child), asyncio.run(broker_time(broker.url))]
print(json.dumps([*times, put(folder, "file", "text").stat().st_mtime]))
"""


def unix(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("machine", "start"),
    [
        ("2026-12-31T23:59:59", "2026-12-31T12:00"),
        ("2027-01-01T00:00:01", "2027-01-01T12:00"),
        ("2027-01-01T09:30", "2027-01-01T09:30"),
    ],
)
def test_a_run_starts_well_away_from_midnight(machine, start):
    assert start_of_run(unix(machine), "daytime") == unix(start)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="a broker's clock cannot be moved")
def test_a_test_its_commands_its_broker_and_its_files_share_the_clock(tmp_path):
    variables = environment(tmp_path) | {"TEST_CLOCK": "2028-02-29T12:00"}
    variables.pop("TEST_CLOCK_STATE", None)
    printed = subprocess.check_output(
        [sys.executable, "-c", PROBE, tmp_path], cwd=ROOT, env=variables
    )
    assert json.loads(printed) == pytest.approx([unix("2028-02-29T12:01")] * 4, abs=61)
