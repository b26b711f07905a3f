"""The earlier releases themselves, taken from this repository's history."""

import subprocess
import sys

from tests.support.files import ROOT
from tests.support.servers import absent

RELEASES = {"1.0.0": "666a12e", "1.1.0": "1f1eea6", "1.2.0": "9ce6c1e"}
COMMIT = RELEASES["1.0.0"]


def has_release(release="1.0.0"):
    return not subprocess.run(
        ["git", "cat-file", "-e", RELEASES[release]], cwd=ROOT, capture_output=True
    ).returncode


def released_python(folder, release="1.0.0"):
    """A command that runs Python code with that release as `dstec`."""
    folder.mkdir(parents=True, exist_ok=True)
    commit = RELEASES[release]
    packed = subprocess.run(["git", "archive", commit, "service"], cwd=ROOT, capture_output=True)
    if packed.returncode:
        absent(f"commit {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    return ["env", f"PYTHONPATH={folder / 'service'}", sys.executable]
