"""Release 1.0.0 itself, taken from this repository's history."""

import subprocess
import sys

from tests.support.files import ROOT
from tests.support.servers import absent

COMMIT = "666a12e"


def has_release():
    return not subprocess.run(
        ["git", "cat-file", "-e", COMMIT], cwd=ROOT, capture_output=True
    ).returncode


def released_python(folder):
    """A command that runs Python code with that release as `dstec`."""
    folder.mkdir(parents=True, exist_ok=True)
    packed = subprocess.run(["git", "archive", COMMIT, "service"], cwd=ROOT, capture_output=True)
    if packed.returncode:
        absent(f"commit {COMMIT}")
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    return ["env", f"PYTHONPATH={folder / 'service'}", sys.executable]
