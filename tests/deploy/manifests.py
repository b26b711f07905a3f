"""The manifests as Kustomize renders them."""

import os
import subprocess
from functools import cache

import yaml

from tests.support.files import ROOT
from tests.support.servers import absent, require

OVERLAYS = sorted(path.name for path in (ROOT / "deploy/overlays").iterdir())


def node_module(name):
    path = ROOT / ".ci/node_modules" / name
    return path if path.is_dir() else absent(name)


@cache
def rendered(overlay):
    command = [require("kubectl"), "kustomize", ROOT / "deploy/overlays" / overlay]
    return subprocess.check_output(command, text=True, env=os.environ | {"KUBECONFIG": os.devnull})


def objects(overlay, *kinds):
    return [each for each in yaml.safe_load_all(rendered(overlay)) if each["kind"] in kinds]
