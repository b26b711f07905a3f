"""The examples of docs/subscribing.md, on the manifests' own server configuration."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys

import nats
import pytest

from dstec.daemon.alerts.notify import OUTBOXES
from dstec.stream.bus.embedded import server_binary
from tests.deploy.manifests import node_module
from tests.support.audit import stored
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROOT, name_of, put, today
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
    (text,) = re.findall(r"```json\n(.*?)```", (ROOT / "docs/subscribing.md").read_text(), re.S)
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


async def test_a_subscriber_is_refused_every_request_about_every_outbox(broker, once):
    await once(**AS_DAEMON)
    refused = []

    async def note(error):
        refused.append(str(error))

    client = await nats.connect(broker.url, error_cb=note, **SUBSCRIBER)
    verbs = ("CREATE", "DURABLE.CREATE", "INFO", "DELETE", "MSG.NEXT", "PAUSE", "RESET")
    forms = [f"$JS.API.CONSUMER.{verb}.DSTEC.{{}}" for verb in verbs]
    forms += ["$JS.API.CONSUMER.CREATE.DSTEC.{}.dstec.alert.>", "$JS.ACK.DSTEC.{}.1.1.1.1.0"]
    for name in OUTBOXES:
        for form in forms:
            await client.publish(form.format(f"dstec-{name}").replace(">", "x"))
    await until(lambda: len(refused) == len(OUTBOXES) * len(forms))
    await client.close()
    assert all("permissions violation" in each for each in refused)


async def test_nor_can_it_reach_one_by_way_of_a_consumer_of_its_own(broker, drop, once):
    put(drop, name_of(today()), "<html>")
    await once(expect=1, notify_webhook=f"http://127.0.0.1:{unused_port()}/", **AS_DAEMON)
    daemon, client = [await nats.connect(broker.url, **who) for who in (DAEMON, SUBSCRIBER)]
    before = await daemon.jetstream().consumer_info("DSTEC", "dstec-webhook")
    ack = f"$JS.ACK.DSTEC.dstec-webhook.1.{before.delivered.stream_seq}.1.1.0"
    for number, more in enumerate(
        [
            {"durable_name": "dstec-webhook"},
            {"deliver_subject": ack, "headers_only": True},
            {
                "deliver_subject": "$JS.API.CONSUMER.DELETE.DSTEC.dstec-webhook",
                "headers_only": True,
            },
        ]
    ):
        request = json.dumps({"stream_name": "DSTEC", "config": {"ack_policy": "none"} | more})
        await client.request(f"$JS.API.CONSUMER.CREATE.DSTEC.own{number}", request.encode(), 10)
    await asyncio.sleep(1)  # Nothing is to happen, so there is no condition to wait for.
    after = await daemon.jetstream().consumer_info("DSTEC", "dstec-webhook")
    for each in (daemon, client):
        await each.close()
    assert after.config == before.config
    assert after.num_ack_pending == before.num_ack_pending == 1
