"""The deployment as nearly as it can run with no cluster: only addresses and paths are changed.

IMAGE_ROOT names a virtual environment made as the Dockerfile makes its own. .ci/run builds one.
"""

import asyncio
import contextlib
import os
import re
import tempfile
from pathlib import Path

import nats
import pytest

import dstec
from dstec.config.loading import load_settings
from dstec.extras.serve.server import serving
from dstec.stream.bus.embedded import server_binary
from tests.deploy.manifests import objects
from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import dstec as run
from tests.support.command import http_get
from tests.support.files import hours, name_of, put, today
from tests.support.servers import Server, absent, unused_port
from tests.support.waiting import until

SECRET = {"daemon-password": "d4em0n", "subscriber-password": "s0bscr", "route-password": "r0ute5"}


def launch(kind, folder, name, swaps, program, port, **more):
    """A workload's container as a process: its user, arguments, variables and ConfigMap."""

    def local(text):
        return re.sub("|".join(map(re.escape, swaps)), lambda found: swaps[found[0]], text)

    (workload,) = objects("production", kind)
    pod = workload["spec"]["template"]["spec"]
    (container,), volume = pod["containers"], pod["volumes"][0]
    swaps[container["volumeMounts"][0]["mountPath"]] = str(folder / name)
    maps = {each["metadata"]["name"]: each["data"] for each in objects("production", "ConfigMap")}
    for file, text in maps[volume["configMap"]["name"]].items():
        put(folder / name, file, local(text))
    variables = {}
    for each in container["env"]:
        source = each.get("valueFrom", {})
        value = each.get("value") or (
            name if "fieldRef" in source else SECRET.get(source["secretKeyRef"]["key"])
        )
        if value:
            variables[each["name"]] = re.sub(
                r"\$\((\w+)\)", lambda found: variables[found[1]], local(value)
            )
    user = pod["securityContext"]["runAsUser"]
    identity = {"user": user, "group": user, "extra_groups": []} if os.geteuid() == 0 else {}
    command = [program, *map(local, container["args"])]
    server = Server(
        command, port, folder / f"{name}.log", env=variables | more, cwd="/", **identity
    )
    return server, [
        container[f"{probe}Probe"]["httpGet"]["path"]
        for probe in ("startup", "liveness", "readiness")
    ]


@pytest.fixture
async def deployed(archive):
    image = os.environ.get("IMAGE_ROOT") or absent("IMAGE_ROOT")
    with tempfile.TemporaryDirectory() as made, contextlib.ExitStack() as stack:
        folder = Path(made)
        folder.chmod(0o755)
        ports = [[unused_port() for _ in range(3)] for _ in range(3)]
        routes = {
            f"dstec-nats-{i}.dstec-nats-routes:6222": f"127.0.0.1:{each[1]}"
            for i, each in enumerate(ports)
        }
        brokers, probes = [], []
        for index, (client, route, monitor) in enumerate(ports):
            (store := folder / f"store-{index}").mkdir()
            store.chmod(0o777)
            swaps = routes | {
                "port: 4222": f"listen: 127.0.0.1:{client}",
                "port: 6222": f"listen: 127.0.0.1:{route}",
                "http_port: 8222": f"http: 127.0.0.1:{monitor}",
                "/data": str(store),
            }
            program = Path(image, "bin", Path(server_binary()).name)
            broker, paths = launch(
                "StatefulSet", folder, f"dstec-nats-{index}", swaps, program, client
            )
            brokers.append(stack.enter_context(broker))
            probes += [f"http://127.0.0.1:{monitor}{path}" for path in paths]
        url = ",".join(f"nats://127.0.0.1:{broker.port}" for broker in brokers)
        for index in range(2):
            port = unused_port()
            swaps = {
                "nats://dstec-nats:4222": url,
                "0.0.0.0:8080": f"127.0.0.1:{port}",
                '"cas"': f'"{archive.url}"',
            }
            program = Path(image, "bin/dstec")
            # The variable overrides the file too, so that no slip here could reach CAS.
            near = {"DSTEC_REMOTE_URL": archive.url, "DSTEC_REMOTE_POLL": "0.5"}
            daemon, paths = launch(
                "Deployment", folder, f"dstec-{index}", swaps, program, port, **near
            )
            stack.enter_context(daemon)
            probes += [f"http://127.0.0.1:{port}{path}" for path in paths]
        for probe in probes:
            await until(lambda probe=probe: http_get(probe)[0] == 200, 60, 0.3)
        yield brokers, url


async def test_it_publishes_survives_a_server_and_keeps_subscribers_read_only(
    tmp_path, archive, deployed
):
    brokers, url = deployed
    as_subscriber = url.replace("//", f"//subscriber:{SECRET['subscriber-password']}@")
    daemon = {"user": "dstec", "password": SECRET["daemon-password"]}
    day = today(-1)
    async with dstec.subscribe(as_subscriber, types="file", durable="monitor") as files:
        for count in (1, 2):
            archive.put(name_of(day), hours(count, day=day))
            assert (await asyncio.wait_for(anext(files), 90)).records == len(
                rows_of(hours(count, day=day))
            )
            brokers[0].kill()
    status = await run(tmp_path, "status", "--nats", as_subscriber)
    assert "H2C" in status.stdout, status.stderr
    async with serving([], load_settings(flags={"nats.url": as_subscriber}), ":0") as address:
        asked = f"http://{address}/hapi/data?dataset=records&start=2020&stop=2200"
        _, served = await asyncio.to_thread(http_get, asked)
    assert len(served.splitlines()) == len(rows_of(hours(2, day=day)))

    refused = []

    async def note(error):
        refused.append(str(error))

    client = await nats.connect(as_subscriber.split(",")[1], error_cb=note)
    forbidden = ["dstec-in.record.NRT.H2C.L01", "dstec.alert.x.y", "$JS.API.STREAM.PURGE.DSTEC"]
    for subject in (*forbidden, "$JS.API.CONSUMER.DELETE.DSTEC.dstec-webhook"):
        await client.publish(subject, b"{}")
    await client.publish("$JS.API.STREAM.INFO.DSTEC", reply="dstec-in.record.NRT.H2C.L01")
    await until(lambda: len(refused) == 4)
    await client.close()
    assert all("permissions violation" in each for each in refused)
    messages = await stored(url.split(",")[1], **daemon)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(2, day=day)), {})
    kinds = {"record", "arc", "retraction", "file", "alert", "activity"}
    assert {each["type"] for each in messages} <= kinds
