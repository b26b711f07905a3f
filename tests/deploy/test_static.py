import json
import re
import subprocess

import pytest
import yaml

from dstec.config.loading import load_settings
from dstec.version import __version__
from tests.deploy.manifests import OVERLAYS, node_module, objects, rendered
from tests.support.files import ROOT, put
from tests.support.metrics import daemon_registry
from tests.support.servers import require


def groups():
    return [
        group for each in objects("dataset", "PrometheusRule") for group in each["spec"]["groups"]
    ]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    return result.returncode, result.stdout + result.stderr


def test_the_dockerfile_passes_hadolint():
    assert run(require("hadolint"), ROOT / "Dockerfile") == (0, "")


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_each_overlay_is_valid_and_restricted(tmp_path, overlay):
    # The Prometheus Operator's two kinds have a validator of their own, below.
    own = [
        each for each in yaml.safe_load_all(rendered(overlay)) if "coreos" not in each["apiVersion"]
    ]
    validate = (require("kubernetes-validate"), "--strict")
    code, output = run(*validate, put(tmp_path, "all.yaml", yaml.safe_dump_all(own)))
    assert (code, output.count("passed for")) == (0, len(own)), output
    for workload in objects(overlay, "Deployment", "StatefulSet"):
        pod = workload["spec"]["template"]["spec"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert pod["containers"][0]["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_each_overlay_gives_valid_settings_and_this_release(overlay):
    (deployment,) = [
        each for each in objects(overlay, "Deployment") if each["metadata"]["name"] == "dstec"
    ]
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    variables = {each["name"]: each.get("value", "") for each in container["env"]}
    settings = load_settings(ROOT / "deploy/base/config.toml", environment=variables)
    assert bool(settings.remote.url) != bool(settings.drop.path)
    assert container["image"].endswith(f":{__version__}")


def test_the_operators_objects_fit_its_schemas_and_a_default_stack_selects_them():
    node_module("@kubernetes-models/prometheus-operator")
    command = (require("node"), ROOT / ".ci/check-operator.mjs")
    every = objects("dataset", "PrometheusRule", "ServiceMonitor")
    code, output = run(*command, input=json.dumps(every))
    assert (code, output.split()) == (0, ["PrometheusRule"] * 2 + ["ServiceMonitor"] * 2)
    rule, monitor = both = every[1:3]
    assert {each["metadata"]["labels"]["release"] for each in every} == {"kube-prometheus-stack"}
    rule["spec"]["groups"][0]["rules"][0]["for"] = "five minutes"
    monitor["spec"]["endpoints"] = "http"
    assert [run(*command, input=json.dumps([each]))[0] for each in both] == [1, 1]


def test_no_two_brokers_share_a_node():
    (brokers,) = objects("production", "StatefulSet")
    template = brokers["spec"]["template"]
    (rule,) = template["spec"]["affinity"]["podAntiAffinity"][
        "requiredDuringSchedulingIgnoredDuringExecution"
    ]
    assert rule["labelSelector"]["matchLabels"] == template["metadata"]["labels"]
    assert (rule["topologyKey"], brokers["spec"]["replicas"]) == ("kubernetes.io/hostname", 3)


def test_the_compose_file_gives_valid_settings():
    service = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["dstec"]
    variables = {
        name: re.sub(r"\$\{.*", "", value) for name, value in service["environment"].items()
    }
    assert load_settings(environment=variables).nats.user == "dstec"


def test_each_prometheus_rule_fires_when_it_should(tmp_path):
    put(tmp_path, "rules.yaml", yaml.safe_dump({"groups": groups()}))
    tests = (ROOT / "tests/deploy/rules_test.yaml").read_text()
    code, output = run(require("promtool"), "test", "rules", put(tmp_path, "tests.yaml", tests))
    assert code == 0, output
    assert all(rule["alert"] in tests for group in groups() for rule in group["rules"])


def test_every_metric_in_the_rules_and_the_dashboard_exists(tmp_path):
    panels = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    (own,) = [group for group in groups() if group["name"] == "dstec"]
    text = " ".join([*queries, *(rule["expr"] for rule in own["rules"])])
    endings = {"counter": "_total", "histogram": "_bucket"}
    exported = {each.name + endings.get(each.type, "") for each in daemon_registry().collect()}
    used = set(re.findall(r"\b(?:dstec|process)_\w+", text))
    assert (used - exported, len(used) > 15) == (set(), True)
    rules = [{"record": f"panel:{number}", "expr": each} for number, each in enumerate(queries)]
    file = put(tmp_path, "panels.yaml", yaml.safe_dump({"groups": [{"name": "a", "rules": rules}]}))
    assert run(require("promtool"), "check", "rules", file)[0] == 0


async def test_the_metrics_follow_prometheus_conventions(start):
    _, text = await (await start().ready()).get("/metrics")
    assert run(require("promtool"), "check", "metrics", input=text) == (0, "")
