"""Server processes on loopback."""

import os
import shutil
import socket
import subprocess
import sysconfig
import time

import pytest

from dstec.bus.embedded import server_binary

_ports = iter(range(10**6))


def unused_port():
    """Below the kernel's own range, so that no outgoing connection takes it during a restart."""
    while True:
        port = 10_000 + (os.getpid() % 100) * 200 + next(_ports) % 200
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
    def __init__(self, folder, more="", sync="always", binary=None):
        folder.mkdir(parents=True, exist_ok=True)
        port = unused_port()
        self.url = f"nats://127.0.0.1:{port}"
        interval = f"sync_interval: {sync}" if sync else ""
        config = folder / "nats.conf"
        config.write_text(
            f'listen: 127.0.0.1:{port}\njetstream {{\nstore_dir: "{folder}"\n{interval}\n}}\n{more}'
        )
        super().__init__([binary or server_binary(), "-c", config], port, folder / "nats.log")


def cluster(folder):
    ports = [unused_port() for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    return [
        Broker(
            folder / f"n{index}",
            f"server_name: n{index}\n"
            f"cluster {{ name: test, listen: 127.0.0.1:{port}, no_advertise: true, "
            f"routes: [{routes}] }}",
        )
        for index, port in enumerate(ports)
    ]
