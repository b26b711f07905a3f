"""The manifests on a real API server, whose controllers create the pods."""

import subprocess

import pytest
import yaml

from tests.deploy.manifests import COMPONENTS, DEPLOY, OVERLAYS, kustomization, manual, render
from tests.support.files import ROOT, put
from tests.support.release import RELEASES
from tests.support.waiting import until

pytestmark = pytest.mark.timeout(400)
STRICT = ("apply", "--validate=strict", "--warnings-as-errors")


def apply(plane, folder, operator, *flags):
    """Apply a kustomization, less the Operator's objects if there is none. Gives the objects."""
    found = [each for each in render(folder) if operator or "coreos" not in each["apiVersion"]]
    file = put(folder, "rendered.yaml", yaml.safe_dump_all(found))
    plane.kubectl(*STRICT, *flags, "--filename", file)
    return found


def wrapped(folder, resource, namespace):
    """A kustomization that moves another into a namespace of its own."""
    own = {"namespace": namespace, "resources": [resource]}
    return put(folder, "kustomization.yaml", yaml.safe_dump(own)).parent


def lacking(plane, namespace, found):
    """The workloads that have no pod with one of these objects' ConfigMaps yet."""
    names = {each["metadata"]["name"] for each in found if each["kind"] == "ConfigMap"}
    pods = plane.get("pods", namespace)
    made = {
        pod["metadata"]["labels"]["app.kubernetes.io/name"]
        for pod in pods
        for volume in pod["spec"].get("volumes", ())
        if volume.get("configMap", {}).get("name") in names
    }
    workloads = [each for each in found if each["kind"] in ("Deployment", "StatefulSet")]
    return {each["metadata"]["name"] for each in workloads} - made


async def test_each_component_alone_and_all_together_get_their_pods(tmp_path, plane):
    applied = {}

    def install(name, operator, **parts):
        folder = kustomization(tmp_path / name, namespace=name, **parts)
        applied[name] = apply(plane, folder, operator, "--server-side")
        labels = applied[name][0]["metadata"]["labels"]
        assert labels["pod-security.kubernetes.io/enforce"] == "restricted"

    for name in sorted({*COMPONENTS} - {"monitoring"}):  # Before the Operator: none may need it.
        install(name, True, components=[name])
    operator = plane.add_operator()
    install("monitoring", operator, components=["monitoring"])
    install("all", operator, resources=["overlays/production"], components=COMPONENTS)
    install("outside", operator, resources=["overlays/external-nats"], components=COMPONENTS)
    for name, found in applied.items():
        await until(lambda name=name, found=found: not lacking(plane, name, found), 90, 0.5)
    await until(lambda: len(plane.get("pods", "all")) == 8, 90, 0.5)

    plane.kubectl("config", "set-context", "--current", "--namespace", "all")
    (command,) = manual("kubernetes", "Remove an option")
    plane.kubectl(*command.split()[1:])
    left = {each["metadata"]["name"] for each in plane.get("deployments", "all")}
    assert left == {"dstec", "dstec-dataset", "dstec-derive"}


async def test_each_overlay_applies_over_that_of_the_release_before(tmp_path, plane):
    packed = subprocess.check_output(["git", "archive", RELEASES["1.2.0"], "deploy"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", tmp_path], input=packed, check=True)
    plane.kubectl(
        "create", "namespace", "external-nats", "--save-config"
    )  # That release left it to the user.
    (tmp_path / "new").symlink_to(DEPLOY)
    operator, applied = plane.add_operator(), {}
    for name in OVERLAYS:
        before = apply(
            plane, wrapped(tmp_path / name, f"../deploy/overlays/{name}", name), operator
        )
        after = apply(plane, wrapped(tmp_path / name, f"../new/overlays/{name}", name), operator)
        old, new = (
            {(it["kind"], it["metadata"]["name"]) for it in each if it["kind"] != "ConfigMap"}
            for each in (before, after)
        )
        assert old <= new  # Applying deletes nothing, so a renamed object would be there twice.
        # A StatefulSet replaces a pod only once the others are ready, which takes a node.
        applied[name] = [each for each in after if each["kind"] != "StatefulSet"]
    for name, found in applied.items():
        await until(lambda name=name, found=found: not lacking(plane, name, found), 90, 0.5)
