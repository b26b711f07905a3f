"""From the demo to a running subscriber, by the README's own example."""

import asyncio
import gzip
import json
import re
import sys

import aiohttp
import pytest

from tests.support.command import Daemon, dstec, environment, json_lines
from tests.support.files import ROOT, put
from tests.support.waiting import until


@pytest.mark.slow
async def test_the_demo_shows_a_day_feeds_the_readme_example_and_has_its_outage_and_storm(
    tmp_path, broker, bus
):
    demo = Daemon(tmp_path, "--demo", nats_url=broker.url).start()
    try:
        await demo.ready()
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
        program = await asyncio.create_subprocess_exec(
            sys.executable,
            "-u",
            put(tmp_path, "example.py", example),
            stdout=-1,
            cwd=tmp_path,
            env=environment(tmp_path),
        )
        states = set()

        async def has_been_through_it_all():
            view = json.loads((await demo.get("/page/view?after=999999999"))[1])["overview"]
            states.add(view["headline"]["state"])
            resolved = {event["kind"] for event in demo.events("alert_resolved")}
            ranked = [each["series"] for each in view["standings"] if each["skill"]]
            live = view["headline"]["state"] in (
                "Live",
                "Data missing",
            )  # Until the hole is filled.
            storm = "storm" in {alert["kind"] for alert in view["firing"]}
            return live and storm and "source_down" in resolved and len(ranked) == 4 and view

        try:
            view = await until(has_been_through_it_all, 180, every=0.5)
            line = await asyncio.wait_for(program.stdout.readline(), 60)
        finally:
            program.kill()
            await program.communicate()
        assert re.match(r"\w{3} \w", line.decode())
        assert view["simulated"] is True
        assert "Source failing" in states
        assert view["layers"][0] == "combined"
        async with aiohttp.request("GET", f"{demo.page}/maps/combined") as combined:
            assert b"IONEX VERSION" in gzip.decompress(await combined.read())[:80]
            assert combined.content_disposition.filename.endswith(".INX.gz")

        async def has_a_day():
            return len(json.loads((await demo.get("/page/view"))[1])["changes"]["tracks"]) > 1900

        await until(has_a_day, every=0.5)
        (message,) = json_lines((await dstec(tmp_path, "tail", "--count", 1)).stdout)
        assert message["simulated"] is True
        assert sorted(event["kind"] for event in demo.events("alert_firing")) == [
            "data_gap",
            "source_down",
            "storm",
        ]
    finally:
        assert demo.stop() == 0
    assert (await bus.api("STREAM.INFO.DSTEC"))["state"]["messages"] == 0
    assert not (tmp_path / "dstec-data").exists()


async def test_the_demo_refuses_a_named_broker(tmp_path, broker):
    result = await dstec(tmp_path, "run", "--demo", "--nats", broker.url)
    assert (result.returncode, "never mixes" in result.stderr) == (2, True)
