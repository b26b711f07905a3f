"""The broker's health: its copies of the stream, its room, and a store that comes back empty."""

import contextlib
import json
import shutil
from datetime import timedelta

import pytest

from dstec.daemon.status.problems import stream_problems
from dstec.stream.bus import stream
from dstec.stream.bus.stream import StreamInfo
from tests.support.command import dstec
from tests.support.files import OLD_DAY, example_on, name_of, put
from tests.support.servers import cluster
from tests.support.waiting import until


async def problems_of(daemon, code):
    problems = json.loads((await daemon.get("/api/status"))[1])["problems"]
    return [each for each in problems if each["code"] == code]


async def test_a_stopped_server_is_named_and_the_daemon_stays_ready(tmp_path, drop, start):
    with contextlib.ExitStack() as stack:
        first, _, last = map(stack.enter_context, cluster(tmp_path))
        daemon = await start("--drop", drop, "--nats", first.url, nats_replicas=3).ready()

        async def all_are_current():
            return await daemon.metric("dstec_stream_replica_current") == 3

        async def only_the_last_is_offline():
            return [it["subject"] for it in await problems_of(daemon, "replica_offline")] == ["n2"]

        await until(all_are_current)
        last.stop()
        await until(only_the_last_is_offline)
        await daemon.ready()
        assert await daemon.metric("dstec_stream_replica_up") == 2
        status = await dstec(tmp_path, "status", "--nats", first.url)
        assert (status.returncode, "n2 is offline" in status.stdout) == (1, True)
        last.start()
        await until(all_are_current)
        assert not await problems_of(daemon, "replica_offline")


@pytest.mark.parametrize(
    ("peer", "codes"),
    [
        ({"current": True, "active": 10**8}, []),
        ({"current": False, "active": 10**8, "lag": 2}, []),
        ({"current": False, "active": 10**8, "lag": 5000}, ["replica_lagging"]),
        ({"current": False, "active": 20 * 10**9}, ["replica_offline"]),
        ({"current": False, "active": 0}, ["replica_offline"]),
        (None, ["replica_offline"]),
    ],
    ids=["idle", "writing", "behind", "killed", "unknown to a new leader", "removed"],
)
def test_a_copy_is_judged_by_its_lag_and_its_silence(peer, codes):
    peers = [{"name": "b", **peer}] if peer else []
    replicas = stream._replicas({"name": "c", "leader": "a", "replicas": peers}, wanted=2)
    info = StreamInfo("", False, 0, 0, 0, replicas=replicas)
    assert [each.code for each in stream_problems(info)] == codes


@pytest.mark.parametrize(("size", "limit", "said"), [(90, 100, 1), (80, 100, 0), (90, 0, 0)])
def test_a_stream_that_is_nearly_full_says_how_full(size, limit, said):
    problems = stream_problems(StreamInfo("", False, 0, size, limit))
    assert ["90% full" in each.cause for each in problems] == [True] * said


async def test_files_that_went_with_the_store_are_lost_until_restored_or_forgotten(
    tmp_path, broker, drop, start, once
):
    async def run(*arguments):
        return await dstec(tmp_path, *arguments, "--nats", broker.url)

    def lost_days_are(*days):
        async def check():
            causes = [it["cause"] for it in await problems_of(daemon, "data_lost")]
            return len(causes) == len(days) and all(map(str.__contains__, causes, map(str, days)))

        return check

    kept, restored, forgotten = (OLD_DAY + timedelta(each) for each in (0, 2, 4))
    put(drop, name_of(forgotten), example_on(forgotten))
    await once()  # The daemon knows this file only from the stream.
    (drop / name_of(forgotten)).unlink()
    for day in (kept, restored):
        put(drop, name_of(day), example_on(day))
    daemon = await start("--drop", drop, "--nats", broker.url).ready()
    await until(lambda: len(daemon.events("file_taken")) == 2)
    (drop / name_of(restored)).rename(tmp_path / name_of(restored))
    broker.stop()
    shutil.rmtree(broker.folder / "jetstream")
    broker.start()
    await until(lost_days_are(restored, forgotten))

    status, cure = await run("status"), f"dstec backfill --from {forgotten} --to {forgotten}"
    assert (status.returncode, cure in status.stdout) == (1, True)
    dismiss = ("--drop", drop, "--dismiss")
    other = await run("backfill", "--from", kept, "--to", kept, *dismiss)
    assert other.stdout == "Dismissed: 0 files\n"
    assert (await run(*cure.split()[1:], *dismiss)).stdout == "Dismissed: 1 file\n"
    await until(lost_days_are(restored))
    (tmp_path / name_of(restored)).rename(drop / name_of(restored))
    await until(lost_days_are())
