import shlex
import subprocess
import sys

import pytest

from tests.support.command import DSTEC, environment, http_get
from tests.support.files import ROOT
from tests.support.servers import Server, unused_port
from tests.test_docs import blocks


@pytest.mark.server
def test_the_guides_examples_work(tmp_path):
    port = unused_port()
    lines = "".join(blocks("serve", "sh")).replace("8083", str(port)).splitlines()
    serve, records, arcs, export = (shlex.split(line)[1:] for line in lines)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    place = {"cwd": tmp_path, "env": environment(tmp_path) | {"TMPDIR": str(tmp_path)}}
    with Server([*DSTEC, *serve], port, tmp_path / "log", **place):
        assert len(http_get(*records)[1].splitlines()) == 37
        code = "".join(blocks("serve", "python")).replace("8083", str(port))
        assert subprocess.check_output([sys.executable, "-c", code], **place) == b"[]\n37\n"
        subprocess.run([*DSTEC, *export], check=True, **place)
        assert http_get(*arcs) == (200, (tmp_path / "arcs.geojson").read_text())
