"""What the deployment files must say, where an API server would accept anything."""

import re
import subprocess

import pytest
import yaml

from dstec.config.loading import load_settings
from dstec.version import __version__
from tests.deploy.manifests import (
    COMPONENTS,
    DEPLOY,
    OVERLAYS,
    kustomization,
    manual,
    objects,
    render,
)
from tests.support.files import ROOT
from tests.support.servers import require


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    return result.returncode, result.stdout + result.stderr


def test_the_dockerfile_passes_hadolint():
    assert run(require("hadolint"), ROOT / "Dockerfile") == (0, "")


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_each_overlay_has_its_namespace_and_one_source_and_this_release(overlay):
    found = {(each["kind"], each["metadata"]["name"]): each for each in objects(overlay)}
    (container,) = found["Deployment", "dstec"]["spec"]["template"]["spec"]["containers"]
    shared = found["ConfigMap", container["envFrom"][0]["configMapRef"]["name"]].get("data", {})
    variables = shared | {each["name"]: each.get("value", "") for each in container["env"]}
    settings = load_settings(DEPLOY / "base/config.toml", environment=variables)
    assert (
        bool(settings.drop.path)
        == (overlay in ("derive", "drop-folder"))
        != bool(settings.remote.url)
    )
    assert ("dstec-nats" in settings.nats.url) == (overlay != "external-nats")
    assert (container["image"], ("Namespace", "dstec") in found) == (
        f"doris-dstec:{__version__}",
        True,
    )


def test_the_image_is_set_once_and_the_order_of_components_does_not_matter(tmp_path):
    def pods(name, components):
        images = [{"name": "doris-dstec", "newName": "mine"}]
        folder = kustomization(tmp_path / name, ["overlays/production"], components, images=images)
        return [each["spec"]["template"]["spec"] for each in render(folder, "Deployment")]

    forwards = pods("a", COMPONENTS)
    assert forwards == pods("b", COMPONENTS[::-1])
    containers = [each["containers"][0] for each in forwards]
    assert [each["image"] for each in containers] == [f"mine:{__version__}"] * 4
    assert all(each["securityContext"]["readOnlyRootFilesystem"] for each in containers)
    assert all("DSTEC_CONFIG" in [it["name"] for it in each["env"]] for each in containers)


@pytest.mark.parametrize(
    "component", ["dataset", "derive", "serve", "monitoring", "network-policy"]
)
def test_deleting_a_component_spares_the_namespace(component):
    found = render(DEPLOY / "components" / component)
    assert {each["metadata"].get("namespace") for each in found} == {"dstec"}


def test_each_service_of_dstec_is_scraped_and_each_port_is_open_to_someone(tmp_path):
    found = render(kustomization(tmp_path, components=COMPONENTS))

    def of(*kinds):
        return [each for each in found if each["kind"] in kinds]

    scraped = [each["spec"]["selector"]["matchLabels"] for each in of("ServiceMonitor")]
    assert scraped == [
        each["metadata"]["labels"] for each in of("Service") if "labels" in each["metadata"]
    ]
    operators = of("ServiceMonitor", "PrometheusRule")
    assert {each["metadata"]["labels"]["release"] for each in operators} == {
        "kube-prometheus-stack"
    }
    http, broker = (each["spec"] for each in of("NetworkPolicy"))
    pods = {each["metadata"]["name"]: each["spec"]["template"]["spec"] for each in of("Deployment")}
    assert http["podSelector"]["matchExpressions"][0]["values"] == [*pods]
    ports = {it["containerPort"] for each in pods.values() for it in each["containers"][0]["ports"]}
    assert ports == {it["port"] for each in http["ingress"] for it in each["ports"]}
    served = [it["port"] for each in of("Service")[3:5] for it in each["spec"]["ports"]]
    assert served == [it["port"] for each in broker["ingress"] for it in each["ports"]]


def test_the_manuals_certificate_names_every_host_that_is_dialled():
    names = yaml.safe_load(*manual("kubernetes", "Turn on TLS", "yaml"))["spec"]["dnsNames"]
    text = (DEPLOY / "nats/statefulset.yaml").read_text() + (
        DEPLOY / "base/config.toml"
    ).read_text()
    hosts = set(re.findall(r"([\w.-]+):[46]222", text))
    assert (len(hosts), hosts - set(names)) == (4, set())


def test_the_manuals_setting_reaches_the_pods(tmp_path):
    more = yaml.safe_load(*manual("kubernetes", "Settings", "yaml"))
    found = render(kustomization(tmp_path, components=["tls"], **more), "ConfigMap")
    (variables,) = [each["data"] for each in found if "dstec-env" in each["metadata"]["name"]]
    settings = load_settings(environment=variables).nats
    assert (settings.retention, settings.tls_ca) == (7 * 86_400, "/etc/nats-ca/ca.crt")


def test_no_two_brokers_share_a_node_and_they_spread_over_zones():
    (brokers,) = objects("production", "StatefulSet")
    template = brokers["spec"]["template"]
    (rule,) = template["spec"]["affinity"]["podAntiAffinity"][
        "requiredDuringSchedulingIgnoredDuringExecution"
    ]
    assert rule["labelSelector"]["matchLabels"] == template["metadata"]["labels"]
    assert (rule["topologyKey"], brokers["spec"]["replicas"]) == ("kubernetes.io/hostname", 3)
    (spread,) = template["spec"]["topologySpreadConstraints"]
    assert spread["labelSelector"] == rule["labelSelector"]
    assert spread["topologyKey"] == "topology.kubernetes.io/zone"


def test_the_compose_file_gives_valid_settings():
    service = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["dstec"]
    variables = {
        name: re.sub(r"\$\{.*", "", value) for name, value in service["environment"].items()
    }
    assert load_settings(environment=variables).nats.user == "dstec"


async def test_the_metrics_follow_prometheus_conventions(start):
    _, text = await (await start().ready()).get("/metrics")
    assert run(require("promtool"), "check", "metrics", input=text) == (0, "")
