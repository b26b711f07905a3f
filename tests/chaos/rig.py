"""What one trial runs on: brokers, relays, an archive, files, and the replicas."""

import asyncio
import contextlib
import json
import shutil
import sys
from datetime import datetime
from pathlib import Path

from dstec.config import NatsSettings, Period
from dstec.errors import BrokerError
from dstec.formats.parsing import gpstime
from dstec.stream.bus.connection import Bus
from tests.chaos import unfenced
from tests.chaos.power import Ext4Disk, can_mount_ext4
from tests.chaos.producer import Producer
from tests.support.archive import ScriptedArchive
from tests.support.command import DSTEC, Daemon, dstec
from tests.support.disk import SmallDisk, can_mount
from tests.support.files import today
from tests.support.proxy import Proxy
from tests.support.release import RELEASES, has_release, released_python
from tests.support.servers import Broker, cluster, unused_port
from tests.support.waiting import until

PATIENCE_S = 90  # A recovery that takes longer counts as one that needed a person.
SETTINGS = {
    "nats_simulated": True,
    "nats_timeout": "2s",
    "drop_settle": "0.3s",
    "drop_rescan": "10s",
    "remote_poll": "1s",
    "remote_timeout": "1s",
    "remote_products": "NRT",
    "alerts_interval": "1s",
    "alerts_gap_after": "90m",
    "alerts_gap_confirm": "0s",
    "alerts_late_after": "9d",
    "alerts_silent_after": "6d",
    "alerts_recover_after": "1s",
}
REVISED = (0.05, 0.05, 0.05, 0.05, 0.1, 0.1, 0.1, 0.3, 1)  # Shares of a file. All is two batches.
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


def lacking(layout):
    """What this machine would need for a layout, or None."""
    if layout in ("small disk", "embedded") and not can_mount():
        return "root, to mount a tmpfs"
    if layout == "ext4" and not shutil.which("strace"):
        return "strace"
    if layout == "ext4" and not can_mount_ext4():
        return "root, to mount an ext4 image"
    if layout == "clock" and not FAKETIME:
        return "libfaketime (Debian's faketime)"
    if layout == "upgrade" and not all(map(has_release, RELEASES)):
        return "the repository's history"
    return None


class Rig:
    def __init__(self, folder, layout, chance, fenced=True):
        self.folder, self.layout, self.chance = folder, layout, chance
        self.command = DSTEC if fenced else [sys.executable, unfenced.__file__]
        self.links = {}  # The relays between servers, by the numbers of their two ends.
        self.restarts_when_told = self.backfills_when_told = 0

    @contextlib.asynccontextmanager
    async def running(self):
        (self.folder / "drop").mkdir(parents=True)
        async with contextlib.AsyncExitStack() as stack:
            await self._start_brokers(stack)
            self.archive = await stack.enter_async_context(ScriptedArchive())
            self.producer = Producer(self.folder / "drop", self.archive, self.chance, today(-1))
            self.bus = Bus(NatsSettings(url=self.url, timeout=Period(2)))
            stack.push_async_callback(self.bus.close)
            self.replicas = self._replicas()
            for replica in self.replicas:
                stack.callback(replica.start().kill)
            await self.ready()
            yield self

    async def _start_brokers(self, stack):
        folder, layout = self.folder, self.layout
        if layout == "embedded":
            self.disk = stack.enter_context(SmallDisk(folder / "dstec-data"))
            self.brokers, self.proxies, self._port = [], [], unused_port()
            self.url = f"nats://127.0.0.1:{self._port}"
            return
        if layout == "small disk":
            self.disk = stack.enter_context(SmallDisk(folder / "n0/jetstream"))
        if layout == "ext4":
            self.disk = stack.enter_context(Ext4Disk(folder / "n0/jetstream"))
        if layout == "partition":
            self.brokers = cluster(folder, self._link)
            for link in self.links.values():
                await stack.enter_async_context(link)
        elif layout == "cluster":
            self.brokers = cluster(folder)
        else:
            self.brokers = [Broker(folder / "n0", jetstream="max_file_store: 36GB")]
        for broker in self.brokers:
            stack.enter_context(broker)
        self.url = ",".join(broker.url for broker in self.brokers)
        ports = [broker.port for broker in self.brokers]
        # One replica has a single address for all the servers, and the other an address for each.
        self.proxies = [Proxy(*ports), *map(Proxy, ports)]
        for proxy in self.proxies:
            await stack.enter_async_context(proxy)

    def _link(self, source, target, port):
        self.links[source, target] = Proxy(port)
        return self.links[source, target].port

    def _replicas(self):
        flags = ["--drop", "drop", "--remote", self.archive.url]
        settings = SETTINGS | {"nats_replicas": len(self.brokers)}
        if self.layout == "embedded":
            return [Daemon(self.folder, *flags, embedded_port=self._port, **settings)]
        commands = [self.command] * 2
        if self.layout == "upgrade":
            self.releases = [
                [*released_python(self.folder / release, release), "-m", "dstec"]
                for release in RELEASES
            ]
            commands = [self.releases[0]] * 2
        if self.layout == "clock":
            commands = [[*self._with_clock(index), *self.command] for index in range(2)]
            settings["alerts_down_after"] = "10s"  # Alerts wait this long for a slow clock.
        urls = [self.proxies[0].url, ",".join(proxy.url for proxy in self.proxies[1:])]
        return [
            Daemon(self.folder, *flags, "--nats", url, command=command, **settings)
            for url, command in zip(urls, commands, strict=True)
        ]

    def _with_clock(self, index):
        self.set_clock(index, 0)
        return [
            *("env", f"LD_PRELOAD={FAKETIME}", "FAKETIME_CACHE_DURATION=1", "NO_FAKE_STAT=1"),
            *("FAKETIME_DONT_FAKE_MONOTONIC=1", "FAKETIME_FORCE_MONOTONIC_FIX=0"),
            f"FAKETIME_TIMESTAMP_FILE={self.folder / f'clock-{index}'}",
        ]

    def set_clock(self, index, ahead_s):
        (self.folder / "clock").write_text(f"{ahead_s:+d}\n")
        (self.folder / "clock").replace(self.folder / f"clock-{index}")

    async def ask(self, request):
        """The suite's own requests outlast an election."""

        async def answered():
            with contextlib.suppress(BrokerError):
                await self.bus.connect(5)
                return [await request()]

        return (await until(answered, PATIENCE_S, 0.2))[0]

    async def run(self, *arguments):
        """Run a command on the trial's broker, as its operator would."""
        return await dstec(self.folder, *arguments, "--nats", self.url, **SETTINGS)

    async def stream(self):
        return await self.ask(lambda: self.bus.api("STREAM.INFO.DSTEC"))

    async def leader(self):
        async def name():
            return (await self.stream())["cluster"].get("leader")

        return int((await until(name, PATIENCE_S, 0.2))[1:])

    async def whole_cluster(self):
        """A second fault before the first has healed would cost the quorum."""

        async def all_are_current():
            peers = (await self.stream())["cluster"].get("replicas", [])
            return [each["current"] and not each.get("lag") for each in peers] == [True] * 2

        await until(all_are_current, PATIENCE_S, 0.2)

    async def probes(self):
        return [await replica.get("/readyz") for replica in self.replicas]

    async def ready(self):
        async def all_are_ready():
            for replica in self.replicas:
                assert replica.process.poll() is None, f"a replica has ended: see {replica.log}"
            return all(status == 200 for status, _ in await self.probes())

        await until(all_are_ready, PATIENCE_S, 0.2)

    async def last_file(self, satellite):
        return await self.ask(lambda: self.bus.get(last_by_subj=f"dstec.file.NRT.{satellite}"))

    async def caught_up(self):
        """Return once the stream has every file's last version."""
        for satellite, epoch in self.producer.newest.items():
            row = gpstime.from_gpst(datetime.fromisoformat(epoch.replace("/", "-")))
            state = f"dstec.state.checkpoint.NRT.{satellite}.*"

            async def has_the_last_version(state=state, row=row):
                stored = await self.ask(lambda: self.bus.get(last_by_subj=state))
                checkpoint = json.loads(stored.payload) if stored else {}
                taken = checkpoint.get("digest") and checkpoint["reported"]
                return taken and abs((checkpoint["newest_epoch"] or 0) - row) < gpstime.SECOND

            await until(has_the_last_version, PATIENCE_S, 0.1)

    async def recovered(self):
        await self.caught_up()
        await self.ready()

    async def in_mid_batch(self, strike=lambda connection: None):
        """Write a version, and return as its records are on their way to the broker."""
        seen = asyncio.Event()

        def on_records(connection):
            if not seen.is_set():
                seen.set()
                strike(connection)

        for proxy in self.proxies:
            proxy.on_records = on_records
        await self.producer.write(revised=self.chance.choice(REVISED))
        await asyncio.wait_for(seen.wait(), PATIENCE_S)
        await asyncio.sleep(self.chance.uniform(0, 0.01))
