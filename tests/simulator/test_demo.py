"""From the demo to a running subscriber, by the README's own example."""

import asyncio
import json
import re
import sys

import pytest

from tests.support.command import Daemon, dstec, environment, json_lines
from tests.support.files import ROOT, put
from tests.support.waiting import until


@pytest.mark.slow
async def test_the_demo_shows_a_day_feeds_the_readme_example_and_has_its_outage(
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
        try:
            line = await asyncio.wait_for(program.stdout.readline(), 60)
        finally:
            program.kill()
            await program.communicate()
        assert re.match(r"\w{3} \w", line.decode())

        async def has_a_day():
            view = json.loads((await demo.get("/page/view"))[1])
            return len(view["changes"]["tracks"]) > 1900 and view["overview"]["simulated"]

        await until(has_a_day, 90, every=1)
        (message,) = json_lines((await dstec(tmp_path, "tail", "--count", 1)).stdout)
        assert message["simulated"] is True
        await until(
            lambda: any(e["kind"] == "source_down" for e in demo.events("alert_resolved")), 120, 1
        )
        assert sorted(event["kind"] for event in demo.events("alert_firing")) == [
            "data_gap",
            "source_down",
        ]
    finally:
        assert demo.stop() == 0
    assert (await bus.api("STREAM.INFO.DSTEC"))["state"]["messages"] == 0
    assert not (tmp_path / "dstec-data").exists()


async def test_the_demo_refuses_a_named_broker(tmp_path, broker):
    result = await dstec(tmp_path, "run", "--demo", "--nats", broker.url)
    assert (result.returncode, "never mixes" in result.stderr) == (2, True)
