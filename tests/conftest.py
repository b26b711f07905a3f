import inspect
import os

import pytest

from dstec.config import NatsSettings
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from tests.support import clock
from tests.support.archive import ScriptedArchive
from tests.support.command import QUICK, Daemon, dstec
from tests.support.servers import Broker


def pytest_configure():
    clock.start()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if inspect.iscoroutinefunction(item.function) or {"broker", "start"} & {*item.fixturenames}:
            item.add_marker("server")
        if item.path.parent.name in ("chaos", "deploy"):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(autouse=True)
def _quick_starts(monkeypatch):
    """Spare each command the public certificates and the BLAS threads, a third of its start."""
    monkeypatch.setenv("SSL_CERT_FILE", os.devnull)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path / "broker") as running:
        yield running


@pytest.fixture
async def bus(broker):
    connection = Bus(NatsSettings(url=broker.url))
    await prepare_to_write(connection, patient=False)
    yield connection
    await connection.close()


@pytest.fixture
def drop(tmp_path):
    (tmp_path / "drop").mkdir()
    return tmp_path / "drop"


@pytest.fixture
async def archive():
    async with ScriptedArchive() as running:
        yield running


@pytest.fixture
def start(tmp_path):
    """Starts a daemon with these flags and settings."""
    daemons = []

    def start_daemon(*arguments, **settings):
        daemons.append(Daemon(tmp_path, *arguments, **QUICK | settings).start())
        return daemons[-1]

    yield start_daemon
    for daemon in daemons:
        daemon.stop()
        assert "Traceback" not in daemon.log.read_text(), daemon.log.read_text()[-3000:]


@pytest.fixture
def once(tmp_path, broker, drop):
    """Runs `dstec run --once` on the drop folder and the broker."""

    async def run_once(*arguments, expect=0, **settings):
        flags = ("--once", "--drop", drop, "--nats", broker.url, *arguments)
        result = await dstec(tmp_path, "run", *flags, **settings)
        assert result.returncode == expect, result.stderr
        return result

    return run_once
