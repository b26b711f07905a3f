"""`python -m tests.releases.freeze VERSION` writes what that release stores to tests/frozen.

An earlier release is taken from the repository's history, and any other version is this code.
"""

import subprocess
import sys
import tarfile
import tempfile
import time
from datetime import date
from pathlib import Path

from dstec.extras.simulator.day import SimulatedDay
from dstec.extras.simulator.raw import SimulatedRinex, sp3_text
from tests.support.command import environment
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROOT, example_on, name_of, packed, put, today
from tests.support.release import RELEASES, released_python
from tests.support.servers import Server, unused_port

LATER = date(2025, 9, 23)
FILES = {
    f"2025/265/{EXAMPLE_NAME}": packed(EXAMPLE),
    f"2025/266/{name_of(LATER)}": example_on(LATER),
}
KEPT = ("dstec-data/jetstream", "dataset", "derived", "derived-data/jetstream")


def freeze(version, work):
    python = released_python(work / "code", version) if version in RELEASES else [sys.executable]

    def start(*arguments, **settings):
        variables = environment(work, nats_retention=0, **settings)
        return subprocess.Popen([*python, "-m", "dstec", *arguments], cwd=work, env=variables)

    def run(*arguments, **settings):
        assert start(*arguments, **settings).wait() == 0, arguments

    for path, data in FILES.items():
        put(work / "cas", path, data)
    day = SimulatedDay("JA3", today(-1))
    rinex = SimulatedRinex.of(day)
    put(work / "ign/ja3/NRT", rinex.nrt_name(600, 900), rinex.text(600, 900))
    put(work, "ja3.sp3", sp3_text(day.track, today(-1)))

    # Sources are given as addresses on loopback, so that no path of the machine is stored.
    port = unused_port()
    url, command = f"http://127.0.0.1:{port}", ["-m", "http.server", "-b", "127.0.0.1", "-d", work]
    with Server([sys.executable, *command, str(port)], port, work / "http.log"):
        run("backfill", "--remote", f"{url}/cas", "--from", "2025-09-22", "--to", "2025-09-23")
        run("export", "--dataset", "dataset")
        flags = ("--follow", "--satellite", "JA3", "--orbit", "ja3.sp3", "--http", "off")
        follower = start("derive", "--remote", f"{url}/ign", "-o", "derived", *flags)
        while not list(work.glob("derived/*/*/DRV0*.gz")):
            assert follower.poll() is None
            time.sleep(0.2)
        time.sleep(3)  # For whatever it stores after the day.
        follower.terminate()
        follower.wait()
        own = {"embedded_data_dir": "derived-data", "nats_simulated": "true"}
        run("run", "--once", "--remote", f"{url}/derived", **own)

    target = ROOT / "tests/frozen" / version / "stored.tar.gz"
    target.parent.mkdir(exist_ok=True)
    with tarfile.open(target, "x:gz") as archive:
        for name in KEPT:
            archive.add(work / name, name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        freeze(sys.argv[1], Path(folder))
