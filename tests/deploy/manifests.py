"""The manifests as Kustomize renders them, and the manual's blocks of commands."""

import os
import re
import subprocess
from functools import cache

import yaml

from tests.support.files import ROOT, put
from tests.support.servers import absent, require

DEPLOY = ROOT / "deploy"
OVERLAYS = sorted(path.name for path in (DEPLOY / "overlays").iterdir())
COMPONENTS = sorted(path.name for path in (DEPLOY / "components").iterdir())
OWN_BROKER = ("namespace", "base", "nats")


def node_module(name):
    path = ROOT / ".ci/node_modules" / name
    return path if path.is_dir() else absent(name)


def kustomization(folder, resources=OWN_BROKER, components=(), **more):
    """Write a user's own kustomization into `folder`, and give that folder."""
    deploy = os.path.relpath(DEPLOY, folder)
    own = {
        "namespace": "dstec",
        "resources": [f"{deploy}/{each}" for each in resources],
        "components": [f"{deploy}/components/{each}" for each in components],
    }
    return put(folder, "kustomization.yaml", yaml.safe_dump(own | more)).parent


def render(folder, *kinds):
    command = [require("kubectl"), "kustomize", folder]
    text = subprocess.check_output(command, text=True, env=os.environ | {"KUBECONFIG": os.devnull})
    return [each for each in yaml.safe_load_all(text) if not kinds or each["kind"] in kinds]


@cache
def objects(overlay, *kinds):
    return render(DEPLOY / "overlays" / overlay, *kinds)


def manual(page, heading, language="bash"):
    """The code blocks of one language that stand directly under a heading of the manual."""
    text = (ROOT / f"docs/{page}.md").read_text()
    section = re.search(rf"^##+ {re.escape(heading)}\n(.*?)(?=^##|\Z)", text, re.M | re.S)[1]
    return re.findall(rf"```{language}\n(.*?)```", section, re.S)
