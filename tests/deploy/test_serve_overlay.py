from tests.deploy.manifests import objects
from tests.support.command import DSTEC, environment, http_get, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put
from tests.support.in_process import once
from tests.support.servers import Server, unused_port
from tests.support.waiting import until

__all__ = ["once"]


async def test_the_servers_arguments_and_probes_fit_the_command(tmp_path, broker, drop, once):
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
    assert (len(rows.splitlines()), server.process.returncode) == (37, 0)
    assert {"serving", "request_ended"} <= {each["event"] for each in json_lines(log.read_text())}
