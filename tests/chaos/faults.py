"""Each fault strikes, lasts a while, and is mended."""

import asyncio
import signal

from dstec.errors import BrokerError
from tests.support.archive import FAULTS
from tests.support.waiting import until


class Faults:
    def __init__(self, replicas, brokers, proxies, archive, bus, chance):
        self._replicas, self._brokers, self._proxies = replicas, brokers, proxies
        self._archive, self._bus, self._chance = archive, bus, chance
        kill_server = self.kill_leader if len(brokers) > 1 else self.kill_broker
        self.kinds = [
            *(self.kill_replica, self.freeze_replica, kill_server),
            *(self.cut_connections, self.fill_stream, self.fail_archive),
        ]

    async def api(self, path, body=None):
        """The suite's own requests outlast an election."""

        async def answered():
            try:
                await self._bus.connect()
                return await self._bus.api(path, body)
            except BrokerError:
                return None

        return await until(answered, 120, 0.2)

    async def while_committing(self):
        """Return just as the stream moves, so that a fault meets work in hand."""
        before = (await self.api("STREAM.INFO.DSTEC"))["state"]["last_seq"]

        async def has_moved():
            return (await self.api("STREAM.INFO.DSTEC"))["state"]["last_seq"] > before

        await until(has_moved, 120, 0.01)
        await asyncio.sleep(self._chance.uniform(0, 0.03))

    async def kill_replica(self):
        for replica in self._chance.choice(
            [self._replicas[:1], self._replicas[1:], self._replicas]
        ):
            replica.kill()
            replica.start()

    async def freeze_replica(self):
        process = self._chance.choice(self._replicas).process
        process.send_signal(signal.SIGSTOP)
        try:
            await asyncio.sleep(self._chance.choice([0.2, 0.5, 1, 3]))
        finally:
            process.send_signal(signal.SIGCONT)

    async def kill_broker(self, index=0):
        self._brokers[index].kill()
        await asyncio.sleep(self._chance.uniform(0, 0.5))
        await asyncio.to_thread(self._brokers[index].start)

    async def kill_leader(self):
        async def leader():
            return (await self.api("STREAM.INFO.DSTEC"))["cluster"].get("leader")

        await self.kill_broker(int((await until(leader))[1:]))

    async def cut_connections(self):
        for proxy in self._proxies:
            proxy.cut_after(self._chance.randrange(300_000))
        await asyncio.sleep(0.4)
        for proxy in self._proxies:
            proxy.cut()

    async def fill_stream(self):
        def refusals():
            events = [
                event for replica in self._replicas for event in replica.events("commit_failed")
            ]
            return sum("full" in event["cause"] for event in events)

        # With a limit under its size the broker would delete messages, so the writers pause.
        for replica in self._replicas:
            replica.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(0.3)
        info, before = await self.api("STREAM.INFO.DSTEC"), refusals()
        limit = info["state"]["bytes"] + self._chance.randrange(700_000, 1_500_000)
        await self.api("STREAM.UPDATE.DSTEC", info["config"] | {"max_bytes": limit})
        for replica in self._replicas:
            replica.process.send_signal(signal.SIGCONT)
        await until(lambda: refusals() > before, 120, 0.2)
        await self.api("STREAM.UPDATE.DSTEC", info["config"] | {"max_bytes": -1})

    async def fail_archive(self):
        self._archive.outage = self._chance.choice(FAULTS)
        await asyncio.sleep(self._chance.uniform(0.2, 1))
        self._archive.outage = None
        self._archive.faults += self._chance.sample(FAULTS, 2)
