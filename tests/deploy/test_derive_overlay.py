import re
import subprocess

import yaml

from tests.deploy.manifests import objects
from tests.extras.derive.made import DAY, elements_text, files, raw, write
from tests.support.command import DSTEC, environment, http_get
from tests.support.servers import Server, require, unused_port
from tests.support.waiting import until


def own(kind):
    return next(it for it in objects("derive", kind) if it["metadata"]["name"] == "dstec-derive")


async def test_the_producers_arguments_probes_and_rules_fit_the_command(tmp_path):
    (container,) = own("Deployment")["spec"]["template"]["spec"]["containers"]
    write(tmp_path / "ign/h2c/NRT" / raw().nrt_name(0, 600), raw().text(0, 600))
    port = unused_port()
    swaps = {
        "--remote": tmp_path / "ign",
        "--orbit": write(tmp_path / "h2c.tle", elements_text("H2C", DAY)),
        "--output": tmp_path / "drop",
        "--http": f"127.0.0.1:{port}",
    }
    given = {each.partition("=")[0]: each for each in container["args"]}
    assert swaps.keys() <= given.keys()
    arguments = given | {flag: f"{flag}={value}" for flag, value in swaps.items()}
    assert not re.search("://|=ign", " ".join(arguments.values()))
    with Server([*DSTEC, *arguments.values()], port, tmp_path / "log", env=environment(tmp_path)):
        for probe in ("livenessProbe", "readinessProbe"):
            url = f"http://127.0.0.1:{port}{container[probe]['httpGet']['path']}"
            await until(lambda url=url: http_get(url)[0] == 200)
        _, metrics = http_get(f"http://127.0.0.1:{port}/metrics")
    used = set(re.findall(r"dstec_derive_\w+", str(own("PrometheusRule")["spec"])))
    assert {name for name in used if re.search(f"\n{name}[ {{]", metrics)} == used != set()
    assert len(files(tmp_path / "drop")) == 1


def test_the_rules_are_valid(tmp_path):
    rules = write(tmp_path / "rules.yaml", yaml.safe_dump(own("PrometheusRule")["spec"]))
    done = subprocess.run([require("promtool"), "check", "rules", rules], capture_output=True)
    assert done.returncode == 0, done.stderr
