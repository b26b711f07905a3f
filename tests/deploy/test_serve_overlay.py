import re
import subprocess

import yaml

from tests.deploy.manifests import objects
from tests.support.command import DSTEC, environment, http_get, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put
from tests.support.in_process import once
from tests.support.servers import Server, require, unused_port
from tests.support.waiting import until

__all__ = ["once"]


def rules():
    by_name = {each["metadata"]["name"]: each for each in objects("serve", "PrometheusRule")}
    return yaml.safe_dump(by_name["dstec-serve"]["spec"])


def test_the_rules_are_valid(tmp_path):
    command = [require("promtool"), "check", "rules", put(tmp_path, "rules.yaml", rules())]
    done = subprocess.run(command, capture_output=True)
    assert done.returncode == 0, done.stderr


async def test_the_servers_arguments_probes_and_rules_fit_the_command(tmp_path, broker, drop, once):
    deployments = {each["metadata"]["name"]: each for each in objects("serve", "Deployment")}
    (container,) = deployments["dstec-serve"]["spec"]["template"]["spec"]["containers"]
    assert {"name": "DSTEC_NATS_USER", "value": "subscriber"} in container["env"]
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    port, log = unused_port(), tmp_path / "log"
    command = [
        *DSTEC,
        *(it.replace("0.0.0.0:8080", f"127.0.0.1:{port}") for it in container["args"]),
    ]
    with Server(command, port, log, env=environment(tmp_path, nats_url=broker.url)) as server:
        for probe in ("livenessProbe", "readinessProbe"):
            url = f"http://127.0.0.1:{port}{container[probe]['httpGet']['path']}"
            await until(lambda url=url: http_get(url)[0] == 200)
        _, rows = http_get(f"http://127.0.0.1:{port}/hapi/data?id=records&start=2025&stop=2026")
        _, metrics = http_get(f"http://127.0.0.1:{port}/metrics")
    used = set(re.findall(r"dstec_serve_\w+", rules()))
    assert {name for name in used if re.search(f"\n{name}[ {{]", metrics)} == used != set()
    assert "\ndstec_serve_ready 1.0" in metrics
    assert (len(rows.splitlines()), server.process.returncode) == (37, 0)
    assert {"serving", "request_ended"} <= {each["event"] for each in json_lines(log.read_text())}
