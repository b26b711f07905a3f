import re

from tests.deploy.manifests import objects
from tests.support.command import DSTEC, environment, http_get
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put
from tests.support.servers import Server, unused_port
from tests.support.waiting import until


async def test_the_writers_arguments_probes_and_rules_fit_the_command(tmp_path, broker, drop, once):
    deployment, rule = (
        each
        for each in objects("dataset", "Deployment", "PrometheusRule")
        if each["metadata"]["name"] == "dstec-dataset"
    )
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    port = unused_port()
    swaps = {"/dataset": str(tmp_path / "dataset"), "0.0.0.0:8080": f"127.0.0.1:{port}"}
    command = [*DSTEC, *(swaps.get(each, each) for each in container["args"])]
    with Server(command, port, tmp_path / "log", env=environment(tmp_path, nats_url=broker.url)):
        for probe in ("livenessProbe", "readinessProbe"):
            url = f"http://127.0.0.1:{port}{container[probe]['httpGet']['path']}"
            await until(lambda url=url: http_get(url)[0] == 200)
        _, metrics = http_get(f"http://127.0.0.1:{port}/metrics")
    used = set(re.findall(r"dstec_dataset_\w+", str(rule["spec"])))
    assert {name for name in used if f"\n{name} " in metrics} == used != set()
    assert len(list((tmp_path / "dataset").rglob("*.parquet"))) == 2
