"""The daemon, its broker and single commands, as the parts run them."""

import asyncio
import contextlib
import os
import re
import time
from typing import NamedTuple

import psutil

from tests.support.command import DSTEC, Daemon, environment
from tests.support.files import ROOT
from tests.support.servers import Broker

COMMAND_LIMIT_S = 300


class Cost(NamedTuple):
    seconds: float
    peak_megabytes: float


def deployed_broker(folder):
    """With the limit that the manifests give its garbage collector."""
    manifest = (ROOT / "deploy/nats/statefulset.yaml").read_text()
    broker = Broker(folder)
    limit = re.search(r"GOMEMLIMIT\W+value\W+(\w+)", manifest)[1]
    broker.options["env"] = os.environ | {"GOMEMLIMIT": limit}
    return broker


@contextlib.asynccontextmanager
async def running(work, *arguments, command=DSTEC, **settings):
    (work / "drop").mkdir(parents=True)
    with deployed_broker(work / "store") as broker:
        flags = ("--drop", work / "drop", "--nats", broker.url, *arguments)
        daemon = Daemon(work, *flags, command=command, nats_simulated=True, **settings).start()
        try:
            yield await daemon.ready(), broker
        finally:
            daemon.stop()


async def cost_of(work, *arguments, command=DSTEC):
    """Of one command, from its start to its end. It must succeed."""
    began = time.perf_counter()
    process = await asyncio.create_subprocess_exec(
        *command,
        *map(str, arguments),
        cwd=work,
        env=environment(work, nats_simulated=True, log_level="error"),
        stdout=asyncio.subprocess.DEVNULL,
        stderr=(log := (work / "command.log").open("w")),
    )
    peak, ended = 0, asyncio.ensure_future(process.wait())
    with log:
        while not ended.done():
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, peak_megabytes(process.pid))
                if time.perf_counter() - began > COMMAND_LIMIT_S:
                    psutil.Process(process.pid).kill()
            await asyncio.wait([ended], timeout=0.05)
    assert ended.result() == 0, (work / "command.log").read_text()[-2000:]
    return Cost(time.perf_counter() - began, peak)


def peak_megabytes(pid):
    """The highest RSS so far where the kernel keeps it, as Linux does, and else the present one."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/status") as status:  # noqa: PTH123
        if kibibytes := re.search(r"VmHWM:\s*(\d+)", status.read()):
            return int(kibibytes[1]) * 1024 / 1e6
    return psutil.Process(pid).memory_info().rss / 1e6
