"""The dstec command, run as a user runs it."""

import asyncio
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support.servers import unused_port
from tests.support.waiting import until

DSTEC = [sys.executable, "-m", "dstec"]
QUICK = {"alerts_interval": "0.1s", "drop_settle": "0.3s", "score_interval": "0.2s"}


def environment(folder, **settings):
    """Nothing of the developer's own settings, servers or proxies."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("DSTEC_") and not name.lower().endswith("_proxy")
    }
    own = {f"DSTEC_{name.upper()}": str(value) for name, value in settings.items()}
    return {**kept, "XDG_STATE_HOME": str(folder / "state"), "DSTEC_EMBEDDED_PORT": "0", **own}


async def dstec(folder, *arguments, variables=None, **settings):
    return await asyncio.to_thread(
        subprocess.run,
        [*DSTEC, *map(str, arguments)],
        cwd=folder,
        env=environment(folder, **settings) | (variables or {}),
        capture_output=True,
        text=True,
        timeout=120,
    )


def json_lines(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


class Daemon:
    def __init__(self, folder, *arguments, command=DSTEC, **settings):
        self.port = unused_port()
        self.page = f"http://127.0.0.1:{self.port}"
        self.log = folder / f"daemon-{self.port}.log"
        self.program = command
        self._arguments = ["run", "--http", f"127.0.0.1:{self.port}", *map(str, arguments)]
        self._folder, self._settings = folder, settings
        self.process = None

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.program, *self._arguments],
                cwd=self._folder,
                env=environment(self._folder, **self._settings),
                stdout=subprocess.DEVNULL,
                stderr=log,
            )
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(10)

    def events(self, name):
        lines = self.log.read_text().rpartition("\n")[0]
        return [event for event in json_lines(lines) if event["event"] == name]

    async def get(self, path):
        return await asyncio.to_thread(http_get, self.page + path)

    async def ready(self):
        async def is_ready():
            assert self.process.poll() is None, self.log.read_text()
            return (await self.get("/readyz"))[0] == 200

        await until(is_ready)
        return self

    async def metric(self, name, **labels):
        families = text_string_to_metric_families((await self.get("/metrics"))[1])
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )


def http_get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            url, None, 10
        ) as got:
            return got.status, got.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
