"""The examples of docs/other-clients.md, on the manifests' own server configuration."""

import json
import os
import re
import shutil
import subprocess
import sys

import nats
import pytest

from dstec.bus.embedded import server_binary
from tests.deploy.manifests import node_module
from tests.support.audit import stored
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROOT, put
from tests.support.passes import passes
from tests.support.servers import Server, require, unused_port
from tests.support.waiting import until

DAEMON = {"user": "dstec", "password": "d4em0n"}
SUBSCRIBER = {"user": "subscriber", "password": "s0bscr"}
AS_DAEMON = {f"nats_{key}": value for key, value in DAEMON.items()}


@pytest.fixture
def broker(tmp_path):
    port, text = unused_port(), (ROOT / "deploy/nats/server.conf").read_text()
    text = text.replace("port: 4222", f"listen: 127.0.0.1:{port}").replace("http_port: 8222", "")
    config = put(tmp_path, "server.conf", text.replace("/data", str(tmp_path / "store")))
    passwords = {
        "DAEMON_PASSWORD": DAEMON["password"],
        "SUBSCRIBER_PASSWORD": SUBSCRIBER["password"],
    }
    with Server([server_binary(), "-c", config], port, tmp_path / "log", env=passwords) as server:
        server.url = f"nats://127.0.0.1:{port}"
        yield server


def compiled(folder):
    compiler = node_module("typescript") / "bin/tsc"
    (folder / "node_modules").symlink_to(ROOT / ".ci/node_modules")
    shutil.copy(ROOT / "examples/consumer.ts", folder)
    flags = ["--strict", "--skipLibCheck", "--module", "nodenext", "--types", "node"]
    subprocess.run([require("node"), compiler, *flags, "consumer.ts"], cwd=folder, check=True)
    return [require("node"), folder / "consumer.js"]


@pytest.mark.parametrize("language", ["python", "typescript"])
async def test_the_example_hears_arcs_and_retractions_as_a_subscriber(
    language, tmp_path, broker, drop, once
):
    python = [sys.executable, ROOT / "examples/pull_consumer.py"]
    command = python if language == "python" else compiled(tmp_path)
    login = {f"NATS_{key.upper()}": value for key, value in SUBSCRIBER.items()}
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once(**AS_DAEMON)
    heard = tmp_path / "heard"
    with heard.open("w") as output:
        variables = os.environ | login | {"NATS_URL": broker.url}
        process = subprocess.Popen(command, env=variables, stdout=output)
    try:
        await until(lambda: "001642.86 1 2025-09-22T00:16:24.86" in heard.read_text())
        put(drop, EXAMPLE_NAME, passes(30))
        await once(**AS_DAEMON)
        await until(lambda: "001642.86 2 retracted" in heard.read_text())
    finally:
        process.kill()
        process.wait()
    assert len(heard.read_text().splitlines()) == 3


async def test_a_stream_with_a_source_copies_the_arcs_and_keeps_them(broker, drop, once):
    await once(**AS_DAEMON)
    (text,) = re.findall(r"```json\n(.*?)```", (ROOT / "docs/other-clients.md").read_text(), re.S)
    client = await nats.connect(broker.url, **DAEMON)
    answer = await client.request("$JS.API.STREAM.CREATE.ARCS", text.encode(), 10)
    assert "error" not in json.loads(answer.data)
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once(nats_retention="5s", **AS_DAEMON)

    async def has_expired():
        return not await stored(broker.url, **DAEMON)

    await until(has_expired, every=0.5)
    copied = await client.jetstream().get_msg("ARCS", 1)
    count = (await client.jetstream().stream_info("ARCS")).state.messages
    await client.close()
    assert (count, json.loads(copied.data)["count"]) == (1, 37)
