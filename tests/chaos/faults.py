"""Each fault strikes, lasts a while, and is mended. The trial then waits for the recovery."""

import asyncio
import csv
import re
import signal
from itertools import chain

from dstec.stream.bus.reader import Reader
from tests.chaos.power import killed_at_first_sync
from tests.chaos.rig import PATIENCE_S
from tests.support import audit
from tests.support.archive import FAULTS
from tests.support.waiting import until

BACK_WITHIN_S = 30


async def kill_replica(rig):
    await rig.in_mid_batch()
    for replica in rig.chance.choice([rig.replicas[:1], rig.replicas[1:], rig.replicas]):
        replica.kill()
        replica.start()


async def freeze_replica(rig):
    await rig.in_mid_batch()
    process = rig.chance.choice(rig.replicas).process
    process.send_signal(signal.SIGSTOP)
    try:
        await rig.producer.write()
        await asyncio.sleep(rig.chance.choice([0.2, 0.2, 0.5, 1, 3]))
    finally:
        process.send_signal(signal.SIGCONT)


async def kill_broker(rig):
    await rig.in_mid_batch()
    await _restart(rig, rig.brokers[0], "kill")


async def kill_leader(rig):
    leader = await rig.leader()
    await rig.in_mid_batch()
    await _restart(rig, rig.brokers[leader], "kill")
    await rig.whole_cluster()


async def cut_connections(rig):
    await rig.in_mid_batch()
    for proxy in rig.proxies:
        proxy.cut_after(rig.chance.randrange(100_000))
    await asyncio.sleep(0.2)
    for proxy in rig.proxies:
        proxy.cut()


async def fill_stream(rig):
    info = await rig.stream()

    async def set_limit(limit):
        config = info["config"] | {"max_bytes": limit}
        await rig.ask(lambda: rig.bus.api("STREAM.UPDATE.DSTEC", config))

    # No version is in hand. If one were, the limit could fall below the size, and delete data.
    await set_limit(info["state"]["bytes"] + rig.chance.randrange(100_000, 200_000))
    await _write_until_told(rig, "stream is full", revised=0.5)
    await set_limit(-1)


async def fail_archive(rig):
    rig.archive.outage = rig.chance.choice(FAULTS)
    await rig.producer.write("S6A", revised=0.1)
    await asyncio.sleep(rig.chance.uniform(0.5, 1))
    rig.archive.outage = None
    rig.archive.faults.append(rig.chance.choice(FAULTS))


async def tear_last_block(rig):
    """The broker loses part of a batch, or several batches that it had acknowledged."""
    await rig.in_mid_batch()
    if rig.chance.random() < 0.5:
        await rig.caught_up()
    broker = rig.brokers[0]
    broker.kill()
    broker.tear(rig.chance.randrange(1, rig.chance.choice([5_000, 50_000, 500_000])))
    await asyncio.to_thread(broker.start)


async def flip_bit(rig):
    """One bit changes in the block before the newest, and the broker is killed."""
    broker = rig.brokers[0]
    block = broker.newest_block()
    await _revise_until(rig, lambda: broker.newest_block() != block)
    await rig.caught_up()
    broker.kill()
    data = bytearray(block.read_bytes())
    data[rig.chance.randrange(len(data))] ^= 1 << rig.chance.randrange(8)
    block.write_bytes(data)
    block.with_name("index.db").unlink(missing_ok=True)  # After a crash it is out of date.
    try:
        await asyncio.to_thread(broker.start)
    except AssertionError as error:  # A bad length can crash it. The manual gives this cure.
        if f"corrupt message in {block.name}" not in str(error):
            raise
        block.unlink()
        rig.restarts_when_told += 1
        await asyncio.to_thread(broker.start)
    await _restore_when_told(rig)


async def cut_power(rig):
    """The power fails as a new block is about to be synced. All that was not on disk is lost."""
    broker = rig.brokers[0]
    block = broker.newest_block()
    async with killed_at_first_sync(broker.process, block.with_stem(str(int(block.stem) + 1))):
        await _revise_until(rig, lambda: broker.process.poll() is not None)
    await asyncio.to_thread(rig.disk.lose_power)
    await asyncio.to_thread(broker.start)
    await rig.recovered()
    await _restart(rig, broker, "kill")  # A damaged block shows at the start after it is written.
    await _restore_when_told(rig)


async def fill_disk(rig):
    """Room is made, and the broker is restarted only if a replica goes on asking for that."""
    await _fill(rig)
    rig.disk.free()
    await asyncio.sleep(3)
    if any("restart that NATS server" in text for _, text in await rig.probes()):
        rig.restarts_when_told += 1
        await _restart(rig, rig.brokers[0], "stop")


async def restart_on_full_disk(rig):
    await _fill(rig)
    await _restart(rig, rig.brokers[0], rig.chance.choice(["stop", "kill"]))
    await asyncio.sleep(rig.chance.uniform(0.5, 2))
    rig.disk.free()
    rig.restarts_when_told += 1
    await _restart(rig, rig.brokers[0], "stop")


async def fill_embedded_disk(rig):
    await _fill(rig)
    rig.disk.free()


async def cut_off_from_quorum(rig):
    """The server that is carrying a batch loses its peers. Both replicas must do without it."""
    ports, lost = [broker.port for broker in rig.brokers], []

    def links():
        return [link for ends, link in rig.links.items() if ports.index(lost[0]) in ends]

    def cut_off(connection):
        lost.append(connection.target)
        for link in links():
            link.down = True
            for each in link.connections:
                each.frozen = True

    def both_have_left():
        connections = chain.from_iterable(proxy.connections for proxy in rig.proxies)
        return [each.target in lost for each in connections] == [False] * 2

    await rig.in_mid_batch(cut_off)
    await until(both_have_left, PATIENCE_S, 0.2)
    await rig.recovered()
    for link in links():
        link.down = False
        link.cut()
    await rig.whole_cluster()


async def vanish_in_mid_batch(rig):
    """The connection stops carrying, with no reset."""

    def connections():
        return sum(len(replica.events("broker_connected")) for replica in rig.replicas)

    before = connections()
    await rig.in_mid_batch(lambda connection: setattr(connection, "frozen", True))
    await until(lambda: connections() > before, BACK_WITHIN_S, 0.3)


async def read_while_follower_catches_up(rig):
    """Each read may be served by the follower, and must reach the stream's end all the same."""
    follower = rig.brokers[(await rig.leader() + rig.chance.choice([1, 2])) % 3]
    await rig.in_mid_batch()
    follower.kill()
    await rig.producer.write("JA3", revised=1)
    await rig.caught_up()
    last = (await rig.last_file("JA3")).sequence
    await asyncio.to_thread(follower.start)

    async def read():
        return [each.sequence async for each in Reader(rig.bus, ["dstec.file.NRT.JA3"]).stored()]

    for _ in range(8):
        assert last in await rig.ask(read), "a read ended before the stream did"
        await asyncio.sleep(0.1)
    await rig.whole_cluster()


async def jump_clock(rig):
    """One replica's clock or both are wrong while a version is taken, and are then put right."""
    chosen = rig.chance.choice([[0], [1], [0, 1]])
    wrong_s = rig.chance.choice([86_400, 3600, -600, -3 * 3600])
    for ahead_s in (wrong_s, 0):

        async def all_have_noticed(ahead_s=ahead_s):
            probes = await rig.probes()
            return all(("daemon's clock" in probes[index][1]) == bool(ahead_s) for index in chosen)

        for index in chosen:
            rig.set_clock(index, ahead_s)
        await rig.in_mid_batch()
        await until(all_have_noticed, PATIENCE_S, 0.3)
        await rig.recovered()


async def rolling_upgrade(rig):
    """From each earlier release in turn, a replica at a time, with a roll-back before it."""
    for command in chain.from_iterable((release, rig.command) for release in rig.releases):
        for replica in rig.chance.sample(rig.replicas, 2):
            if replica.program != command:
                await rig.in_mid_batch()
                assert await asyncio.to_thread(replica.stop) == 0, "SIGTERM was not a clean end"
                replica.program = command
                replica.start()
                await rig.recovered()


async def _restart(rig, broker, ending):
    await asyncio.to_thread(getattr(broker, ending))
    await asyncio.sleep(rig.chance.uniform(0, 0.3))
    await asyncio.to_thread(broker.start)


async def _revise_until(rig, condition):
    """Revise whole files, each once the one before it has been stored, until a condition holds."""
    while not condition():
        await rig.producer.write(revised=1)
        stored = asyncio.create_task(rig.caught_up())
        try:
            await until(lambda stored=stored: stored.done() or condition(), PATIENCE_S + 10)
            if stored.done():
                stored.result()
        finally:
            stored.cancel()


async def _restore_when_told(rig):
    """`export` must be right or fail, and `status` must name the backfill that cures the loss."""
    truth = audit.rows_of(*rig.producer.latest.values())

    async def is_whole():
        await rig.stream()
        return audit.folded(await audit.stored(rig.url)) == truth

    async def is_restored():
        if await is_whole():
            return True
        export, status = await asyncio.gather(rig.run("export", "-o", "all.csv"), rig.run("status"))
        if await is_whole():  # The daemons have mended it themselves.
            return True
        if not export.returncode:  # It needs no retraction, so it may be right all the same.
            with (rig.folder / "all.csv").open() as table:
                exported = sorted(float(row["azimuth_deg"]) for row in csv.DictReader(table))
            assert exported == sorted(row[7] for row in truth), "export succeeded with wrong rows"
        assert status.returncode, "status succeeded while the stream was wrong"
        for days in re.findall(r"dstec\s+backfill\s+(--from\s+\S+\s+--to\s+[\d-]+)", status.stdout):
            rig.backfills_when_told += 1
            for origin in ("drop", rig.archive.url):
                await rig.run("backfill", "--remote", origin, *days.split())
        return await is_whole()

    await until(is_restored, PATIENCE_S, 1)


async def _fill(rig):
    """A batch is staged and then stored. The room that is left decides which of those fails."""
    rig.disk.fill(leaving=rig.chance.randrange(50_000, 1_200_000))
    await _write_until_told(rig, "disk", revised=1)


async def _write_until_told(rig, words, revised):
    """A replica must go unready, and name the cause."""
    polls = 0

    async def is_told():
        nonlocal polls
        if polls % 10 == 0:
            await rig.producer.write("JA3", revised)
        polls += 1
        return any(status == 503 and words in text for status, text in await rig.probes())

    await until(is_told, PATIENCE_S, 0.2)


# For each fault, how often it strikes on each layout in a campaign of 2,000.
CAMPAIGN = {
    kill_replica: {"one broker": 50, "cluster": 10},
    freeze_replica: {"one broker": 230, "cluster": 20},
    kill_broker: {"one broker": 420},
    kill_leader: {"cluster": 52},
    cut_connections: {"one broker": 476, "cluster": 40},
    fill_stream: {"one broker": 55, "cluster": 10},
    fail_archive: {"one broker": 60, "cluster": 5},
    tear_last_block: {"torn": 52},
    flip_bit: {"bad bit": 52},
    cut_power: {"ext4": 52},
    fill_disk: {"small disk": 52},
    restart_on_full_disk: {"small disk": 52},
    fill_embedded_disk: {"embedded": 52},
    cut_off_from_quorum: {"partition": 52},
    vanish_in_mid_batch: {"one broker": 40, "cluster": 12},
    read_while_follower_catches_up: {"cluster": 52},
    jump_clock: {"clock": 52},
    rolling_upgrade: {"upgrade": 52},
}
BY_NAME = {fault.__name__: fault for fault in CAMPAIGN}
