"""A broker that loses messages from the middle of its store, and data that merely expires."""

import asyncio
import contextlib
import json
import os
from datetime import timedelta

import pytest
from msgspec.structs import replace

import dstec
from dstec.config import NatsSettings
from dstec.daemon.ingest import attempt
from dstec.daemon.ingest.pipeline import Pipeline
from dstec.daemon.metrics import Metrics
from dstec.formats.arcs.transition import Policy
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.names import FileName
from dstec.stream.bus.connection import Bus
from dstec.stream.bus.reader import Reader
from dstec.stream.state import audit
from dstec.stream.state.audit import Auditor
from dstec.stream.state.repair import verify_stream_tail
from dstec.stream.state.stored_file import file_state, horizon_of, read_file
from dstec.stream.state.tables import Statuses, read_state
from tests.daemon.ingest.test_pipeline import gone, pipeline_on, version
from tests.support.audit import folded, rows_of, stored
from tests.support.command import dstec as command
from tests.support.files import OLD_DAY, hours, name_of, put
from tests.support.waiting import until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = [OLD_DAY + timedelta(each) for each in range(3)]
MIDDLE = FileName(DAYS[1], "NRT", "H2C")
ARC_ID = f"_{DAYS[1]:%Y%j}_".encode()
STATUS, CHECKPOINT = (f"dstec.state.{kind}.{MIDDLE.key}" for kind in ("status", "checkpoint"))
CURE = f"dstec backfill --from {DAYS[1]} --to {DAYS[1]}"


async def publish(bus, length=0.5):
    """Three days of one feed. They grow by turns, so arcs are revised and files interleave."""
    pipeline = pipeline_on(bus)
    for part in (0.4, 0.7, 1):
        for day in DAYS:
            await pipeline.take(version(day, hours(length * part, day=day)), gone)


async def restore(bus, length=0.5):
    whole = version(DAYS[1], hours(length, day=DAYS[1]))
    await Pipeline(bus, Policy(SiteTable(), restore=True), Metrics(), 0).take(whole, gone)


async def delete(bus, subject, which=slice(None)):
    """Delete some of the middle day's messages on a subject."""
    found = [
        each.sequence
        async for each in Reader(bus, [subject]).stored()
        if ARC_ID in each.payload[:100] or f'"day":"{DAYS[1]}"'.encode() in each.payload
    ]
    assert found[which]
    for sequence in found[which]:
        await bus.api("STREAM.MSG.DELETE.DSTEC", {"seq": sequence, "no_erase": True})


async def lost(bus, read_all=False):
    return await Auditor(bus, Statuses(bus)).check(read_all)


def truth(length=0.5):
    return sorted(row for day in DAYS for row in rows_of(hours(length, day=day)))


LAST, ALL = slice(-1, None), slice(None)
RECORDS, ARCS, FILES = "dstec.record.>", "dstec.arc.>", "dstec.file.>"
DAMAGE = {
    "a record": {RECORDS: LAST},
    "an arc message": {ARCS: LAST},
    "all its data": {RECORDS: ALL, ARCS: ALL, FILES: ALL},
    "the status": {STATUS: ALL},
    "the checkpoint": {CHECKPOINT: ALL},
    "both states": {STATUS: ALL, CHECKPOINT: ALL},
    "all but some records": {STATUS: ALL, CHECKPOINT: ALL, FILES: ALL, ARCS: ALL, RECORDS: LAST},
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_counts_find_the_day_and_a_backfill_restores_it_with_no_repeat(broker, bus, damage):
    await publish(bus)
    for subject, which in DAMAGE[damage].items():
        await delete(bus, subject, which)
    assert await lost(bus) == [MIDDLE]
    if damage != "a record":  # Its arc message has its values, so the table is whole.
        with pytest.warns(dstec.MissingDataWarning, match=f"has lost data.*{CURE}"):
            await asyncio.to_thread(dstec.dataframe, broker.url, "arc")
    await restore(bus)
    assert await lost(bus) == await lost(bus, read_all=True) == []
    records = await stored(broker.url, "record")
    assert len({(it["arc"], it["revision"], it["epoch_gpst"]) for it in records}) == len(records)
    assert sorted(folded(await stored(broker.url))) == truth()
    assert len(await asyncio.to_thread(dstec.dataframe, broker.url)) == len(truth())


async def test_a_sound_stream_is_judged_by_its_counts_alone(bus):
    await publish(bus)
    statuses = Statuses(bus)
    await statuses.catch_up()
    findings = await audit.count_messages(bus, statuses.rows.values())
    assert (len(findings.unexpired), findings.doubts, findings.unaccounted) == (3, {}, set())


async def test_expiry_is_no_loss_and_a_restored_file_has_a_new_lifetime(broker, bus):
    brief = Bus(NatsSettings(url=broker.url, retention=1))
    await brief.connect()
    await publish(brief, 0.2)
    await brief.close()

    async def has_expired():
        return not await bus.get(last_by_subj=FILES)

    await until(has_expired)
    assert (await read_file(bus, await file_state(bus, MIDDLE))).condition == "expired"
    assert await lost(bus, read_all=True) == []
    await restore(bus, 0.2)
    assert (await read_file(bus, await file_state(bus, MIDDLE))).condition == "whole"
    await delete(bus, RECORDS, LAST)
    assert await lost(bus) == [MIDDLE]


async def test_a_file_of_an_earlier_release_is_judged_by_the_ttl_around_it(bus, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(attempt, "Lifetime", lambda *_: None)
        await publish(bus, 0.2)
    status = (await file_state(bus, MIDDLE)).status
    assert (status.lifetime, await lost(bus, read_all=True)) == (None, [])
    await delete(bus, RECORDS, LAST)
    assert await lost(bus) == [MIDDLE]
    horizon = await horizon_of(bus)
    assert horizon._replace(now=horizon.now + 14 * 86_400).has_reached(status, 10**6)


async def test_a_daemon_that_has_lost_a_checkpoint_repeats_no_record(broker, bus):
    await publish(bus)
    await delete(bus, CHECKPOINT)
    await pipeline_on(bus).take(version(DAYS[1], hours(0.5, day=DAYS[1])), gone)
    records = await stored(broker.url, "record")
    assert len({(it["arc"], it["revision"], it["epoch_gpst"]) for it in records}) == len(records)
    assert await lost(bus) == []


async def test_a_writer_repeats_no_record_after_an_older_checkpoint_has_come_back(broker, bus):
    """The block with the newest checkpoint also holds the tombstone of the one before."""
    await pipeline_on(bus).take(version(DAYS[1], hours(0.3, day=DAYS[1])), gone)
    older = await bus.get(last_by_subj=CHECKPOINT)
    await pipeline_on(bus).take(version(DAYS[1], hours(0.5, day=DAYS[1])), gone)
    broker.kill()
    data = broker.newest_block().read_bytes()
    broker.tear(len(data) - data.rindex(b"dstec.record.NRT"))
    broker.start()
    await until(lambda: bus.connections == 2)
    assert (await bus.get(last_by_subj=CHECKPOINT)).sequence == older.sequence
    await bus.request("dstec-in.state.other", b"{}")  # So the damage is not at the stream's end.
    bus.history.lost("went_back")
    assert await lost(bus) == [MIDDLE]
    await pipeline_on(bus).take(version(DAYS[1], hours(0.5, day=DAYS[1])), gone)
    records = await stored(broker.url, "record")
    assert len({(it["arc"], it["revision"], it["epoch_gpst"]) for it in records}) == len(records)
    assert await lost(bus, read_all=True) == []


@contextlib.asynccontextmanager
async def lose_block_from(broker, bus, offset):
    """Begin a new block, and afterwards cut the old one short, as the broker does at a bad bit."""
    block = broker.newest_block()
    while broker.newest_block() == block:
        await bus.request("dstec-in.state.other", bytes(900_000))
    yield
    connections = bus.connections
    broker.kill()
    os.truncate(block, offset)
    block.with_name("index.db").unlink(missing_ok=True)
    broker.start()
    await until(lambda: bus.connections > connections)


@pytest.mark.parametrize("earlier_version", [True, False])
async def test_a_version_that_is_lost_whole_is_told_and_restored(
    tmp_path, broker, bus, drop, earlier_version
):
    async def run(*arguments):
        return await command(tmp_path, *arguments, "--nats", broker.url)

    async def publish_day(day, length):
        put(drop, name_of(day), hours(length, day=day))
        assert (await run("backfill", "--drop", drop, "--from", day, "--to", day)).returncode == 0

    await publish_day(DAYS[0], 0.5)
    if earlier_version:
        await publish_day(DAYS[1], 0.3)
    offset = broker.newest_block().stat().st_size
    await publish_day(DAYS[1], 0.5)
    async with lose_block_from(broker, bus, offset):
        await publish_day(DAYS[2], 0.5)
    status, export = await asyncio.gather(run("status"), run("export"))
    assert (status.returncode, CURE in status.stdout) == (1, True)
    assert (export.returncode, CURE in export.stderr) == (1, True)
    assert (await run(*CURE.split()[1:], "--drop", drop)).returncode == 0
    assert (await lost(bus, True), sorted(folded(await stored(broker.url)))) == ([], truth())


@pytest.mark.parametrize("with_its_rows", [True, False])
async def test_an_older_status_that_comes_back_does_not_pass_for_the_newest(
    tmp_path, broker, bus, with_its_rows
):
    await pipeline_on(bus).take(version(DAYS[1], hours(0.3, day=DAYS[1])), gone)
    older = await bus.get(last_by_subj=STATUS)
    await pipeline_on(bus).take(version(DAYS[1], hours(0.5, day=DAYS[1])), gone)
    if with_its_rows:
        await delete(bus, RECORDS, LAST)
    # It is not the broker that brings it back here, so the checkpoint must be put after it.
    newest = await bus.get(last_by_subj=CHECKPOINT)
    for subject, payload in (
        (STATUS, older.payload),
        ("dstec.state.other", b"{}"),
        (CHECKPOINT, newest.payload),
    ):
        await bus.request(subject.replace("dstec.", "dstec-in."), payload)
    export = await command(tmp_path, "export", "--nats", broker.url)
    assert (export.returncode, CURE in export.stderr, await lost(bus)) == (1, True, [MIDDLE])
    await restore(bus)
    assert await lost(bus, read_all=True) == []
    assert sorted(folded(await stored(broker.url))) == sorted(rows_of(hours(0.5, day=DAYS[1])))
    assert (await Statuses(bus).refresh())[0].records == len(rows_of(hours(0.5, day=DAYS[1])))


async def test_a_running_writer_tells_of_a_version_that_is_lost_with_the_index(broker, bus):
    await pipeline_on(bus).take(version(DAYS[1], hours(0.3, day=DAYS[1])), gone)
    offset = broker.newest_block().stat().st_size
    await pipeline_on(bus).take(version(DAYS[1], hours(0.5, day=DAYS[1])), gone)
    async with lose_block_from(broker, bus, offset):
        await pipeline_on(bus).take(version(DAYS[2], hours(0.5, day=DAYS[2])), gone)
    await verify_stream_tail(bus)
    await file_state(bus, MIDDLE)  # Another part of the daemon meets the older checkpoint first.
    auditor = Auditor(bus, Statuses(bus))
    watching = asyncio.create_task(auditor.watch(0.01))
    try:
        await until(lambda: auditor.lost)
    finally:
        watching.cancel()
    assert auditor.lost == await lost(bus) == [MIDDLE]


async def test_the_index_keeps_the_files_of_a_stream_that_went_back_until_they_expire(broker, bus):
    async def indexed():
        await audit.update_index(bus)
        return set((await read_state(bus, audit.INDEX, audit.CheckpointIndex))[1].reached)

    await publish(bus, 0.2)
    broker.kill()
    broker.tear(broker.newest_block().stat().st_size)
    broker.start()
    await until(lambda: bus.connections == 2)
    assert len(await indexed()) == 3
    assert [name.day for name in await lost(bus)] == DAYS
    await restore(bus, 0.2)
    assert [name.day for name in await lost(bus)] == DAYS[::2]
    bus.settings = replace(bus.settings, retention=0.001)
    assert await indexed() == set()


async def test_a_bad_bit_that_the_broker_still_counts_is_found_by_reading(broker, bus):
    await publish(bus)
    last = [it async for it in Reader(bus, [RECORDS]).stored() if ARC_ID in it.payload[:100]][-1]
    broker.stop()
    block = broker.newest_block()
    with block.open("r+b") as file:
        os.pwrite(file.fileno(), b"#", block.read_bytes().rindex(last.payload) + 50)
    broker.start()
    await until(lambda: bus.connections == 2)
    assert await lost(bus, read_all=None) == [MIDDLE]


async def test_a_daemon_reads_a_large_stream_again_each_day(broker, bus, monkeypatch):
    monkeypatch.setattr(audit, "_SMALL_STREAM_RECORDS", 0)
    monkeypatch.setattr(audit, "_REST_FACTOR", 1)
    monkeypatch.setattr(audit, "_READ_AGAIN_S", 0.1)
    await publish(bus)
    last = [it async for it in Reader(bus, [RECORDS]).stored() if ARC_ID in it.payload[:100]][-1]
    read, rotten = [], False

    async def read_file_with_rot(bus, state):
        """A broker's cache hides a bad bit for a while, so the damage is put in the read."""
        read.append(state.status.name)
        if rotten and state.status.name == MIDDLE:
            arcs, label = state.checkpoint.arcs, json.loads(last.payload)["arc"].split("_", 3)[3]
            arcs[label] = replace(arcs[label], count=arcs[label].count + 1)
        return await read_file(bus, state)

    async def is_shared():
        return (await read_state(bus, audit.LOSSES, audit.Losses))[1].files == [MIDDLE]

    monkeypatch.setattr(audit, "read_file", read_file_with_rot)
    auditor = Auditor(bus, Statuses(bus))
    watching = asyncio.create_task(auditor.watch(0.01))
    try:
        await until(lambda: read.count(MIDDLE) > 1)
        assert (len(set(read)), auditor.lost) == (3, [])
        rotten = True
        await until(is_shared)
        assert auditor.lost == [MIDDLE]
    finally:
        watching.cancel()


async def test_status_export_and_a_daemon_tell_of_a_loss_until_it_is_restored(
    tmp_path, broker, bus, drop, start
):
    async def run(*arguments):
        return await command(tmp_path, *arguments, "--nats", broker.url)

    async def codes():
        answer = await daemon.get("/api/status")
        return [each["code"] for each in json.loads(answer[1])["problems"]]

    async def is_told():
        return "data_lost" in await codes()

    async def is_not_told():
        return not await is_told()

    put(drop, name_of(DAYS[1]), hours(0.3, day=DAYS[1]))
    daemon = start("--drop", drop, "--nats", broker.url)
    await until(lambda: daemon.events("file_taken"))
    for subject in (RECORDS, ARCS):
        await bus.api("STREAM.PURGE.DSTEC", {"filter": subject})
    await until(is_told)
    status, export = await asyncio.gather(run("status"), run("export"))
    assert (status.returncode, CURE in status.stdout) == (1, True)
    assert (export.returncode, CURE in export.stderr) == (1, True)
    assert (await run(*CURE.split()[1:], "--drop", drop)).returncode == 0
    await until(is_not_told)
    assert (await run("status")).returncode == 0


async def test_a_run_publishes_a_lost_day_again_from_its_folder(bus, broker, drop, once):
    for day in DAYS:
        put(drop, name_of(day), hours(0.5, day=day))
    await once()
    await delete(bus, RECORDS, LAST)
    assert await lost(bus) == [MIDDLE]
    await once()
    assert (await lost(bus, True), sorted(folded(await stored(broker.url)))) == ([], truth())


async def test_a_run_fetches_a_lost_day_again_from_its_archive(tmp_path, bus, broker, archive):
    for day in DAYS:
        archive.put(name_of(day), hours(0.5, day=day), 1e9)
    origin = ("--remote", archive.url, "--nats", broker.url)
    await command(tmp_path, "backfill", *origin, "--from", DAYS[0], "--to", DAYS[-1])
    await command(tmp_path, "run", "--once", *origin, remote_products="NRT")
    await delete(bus, RECORDS, LAST)
    assert await lost(bus) == [MIDDLE]
    await command(tmp_path, "run", "--once", *origin, remote_products="NRT")
    assert (await lost(bus, True), sorted(folded(await stored(broker.url)))) == ([], truth())
