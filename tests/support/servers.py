"""Server processes on loopback."""

import functools
import os
import shutil
import socket
import subprocess
import sysconfig
import time

import pytest

from dstec.stream.bus.embedded import server_binary

_ports = iter(range(10**6))
_PORTS_A_PROCESS = 200


@functools.cache
def _own_ports():
    """A socket that holds the first of a block of ports, which keeps the block to this process."""
    claim = socket.socket()
    for block in range(os.getpid(), os.getpid() + 100):
        try:
            claim.bind(("127.0.0.1", 10_000 + block % 100 * _PORTS_A_PROCESS))
        except OSError:
            continue
        return claim
    raise AssertionError("no block of ports is free")


def unused_port():
    """Below the kernel's own range, so that no outgoing connection takes it during a restart."""
    while True:
        port = _own_ports().getsockname()[1] + 1 + next(_ports) % (_PORTS_A_PROCESS - 1)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


def require(program):
    """Its path. Where it is absent the test is skipped, but in CI that is a failure."""
    folders = [sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin"]
    found = shutil.which(program, path=os.pathsep.join(folders))
    if not found:
        absent(program)
    return found


def absent(what):
    (pytest.fail if os.environ.get("REQUIRE_TOOLS") else pytest.skip)(f"{what} is absent")


class Server:
    def __init__(self, command, port, log, **options):
        self.command, self.port, self.log, self.options = command, port, log, options
        self.process = None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, **self.options)
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection(("127.0.0.1", self.port), 1).close()
            except OSError:
                time.sleep(0.01)
            else:
                return self
        self.kill()
        raise AssertionError(f"{self.command[0]} did not start:\n{self.log.read_text()[-2000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(5)
        except subprocess.TimeoutExpired:
            self.kill()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Broker(Server):
    def __init__(self, folder, more="", sync="always", binary=None, jetstream=""):
        folder.mkdir(parents=True, exist_ok=True)
        port = unused_port()
        self.url, self.folder = f"nats://127.0.0.1:{port}", folder
        jetstream += f"\nsync_interval: {sync}" if sync else ""
        config = folder / "nats.conf"
        store = f'store_dir: "{folder}"\n{jetstream}'
        config.write_text(f"listen: 127.0.0.1:{port}\njetstream {{\n{store}\n}}\n{more}")
        super().__init__([binary or server_binary(), "-c", config], port, folder / "nats.log")

    def newest_block(self):
        blocks = self.folder.glob("jetstream/*/streams/DSTEC/msgs/*.blk")
        return max(blocks, key=lambda path: int(path.stem))

    def tear(self, count):
        """Cut bytes off the stopped server's newest block, as a disk that lied about a sync."""
        block = self.newest_block()
        os.truncate(block, max(0, block.stat().st_size - count))
        block.with_name("index.db").unlink(missing_ok=True)


def cluster(folder, link=lambda source, target, port: port):
    """`link` gives the port by which one server reaches another's route port."""
    ports, nowhere = [unused_port() for _ in range(3)], unused_port()

    def options(index):
        links = [link(index, other, ports[other]) for other in range(3) if other != index]
        routes = ", ".join(f"nats://127.0.0.1:{port}" for port in links)
        # Servers that learnt each other's real ports would go round the links.
        hidden = "" if set(links) <= set(ports) else f'advertise: "127.0.0.1:{nowhere}", '
        return (
            f"server_name: n{index}\ncluster {{ name: test, listen: 127.0.0.1:{ports[index]}, "
            f"{hidden}no_advertise: true, routes: [{routes}] }}"
        )

    return [Broker(folder / f"n{index}", options(index)) for index in range(3)]
