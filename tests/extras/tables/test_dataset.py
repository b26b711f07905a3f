import asyncio
import http.client
import random
import sys
from datetime import timedelta

import duckdb
import pandas as pd
import polars
import pyarrow.dataset
import pyarrow.fs
import pytest
from pandas.testing import assert_frame_equal
from prometheus_client.parser import text_string_to_metric_families

import dstec
from dstec.extras.tables.dataset.store import Dataset
from dstec.extras.tables.dataset.update import Updater
from dstec.extras.tables.days import LOST, Query
from dstec.extras.tables.scan import TableScan, open_source
from tests.support.command import DSTEC, environment, http_get
from tests.support.command import dstec as run
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    hours,
    name_of,
    put,
    simulated,
)
from tests.support.passes import DAY, passes
from tests.support.servers import Server, unused_port
from tests.support.waiting import until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WRITTEN, UNCHANGED = ("written", None), ("unchanged", None)


async def update(source, dataset, force=False):
    updater = Updater(Dataset(str(dataset)), force)
    async with open_source([str(source)], None, print) as opened:
        days = TableScan(opened, Query()).days("")
        return [(await updater.update(name, day))[:2] async for name, day in days]


def same_tables(one, other):
    for kind in ("record", "arc"):
        assert_frame_equal(dstec.dataframe(one, kind), dstec.dataframe(other, kind))


def assert_other_tools_read(dataset, source):
    """Each gives every column and value that the source has."""
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    for kind, time in (("record", "time_utc"), ("arc", "start_utc")):
        folder, expected = dataset / f"{kind}s", dstec.dataframe(source, kind)
        expected = expected.drop(columns="irregularity_ratio", errors="ignore")  # It is not stored.
        for frame in (
            pd.read_parquet(folder),
            polars.scan_parquet(folder).collect().to_pandas(),
            database.sql(f"FROM '{folder}/**/*.parquet'").to_arrow_table().to_pandas(),
            pyarrow.dataset.dataset(folder, partitioning="hive").to_table().to_pandas(),
        ):
            assert set(frame.columns) == {*expected.columns, "day"}
            found = frame[expected.columns].astype(expected.dtypes)
            both = (
                each.sort_values(["arc", time], ignore_index=True) for each in (found, expected)
            )
            assert_frame_equal(*both)


async def test_pandas_polars_duckdb_and_pyarrow_read_it_as_it_is(tmp_path, drop):
    put(drop, name_of(OLD_DAY, "JA3", "FIN"), hours(1, "JA3"))
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await update(drop, tmp_path / "set")
    same_tables(drop, tmp_path / "set")
    assert (tmp_path / "set/arcs/product=NRT/satellite=H2C/day=2025-09-22/data.parquet").is_file()
    assert_other_tools_read(tmp_path / "set", drop)


async def test_a_revised_or_damaged_day_is_replaced_and_a_current_one_is_skipped(
    tmp_path, broker, drop, once
):
    dataset, other = tmp_path / "set", DAY + timedelta(1)
    put(drop, name_of(DAY), passes(10, 20))
    put(drop, name_of(other), passes(10, day=other))
    await once()
    assert await update(broker.url, dataset) == [WRITTEN] * 2
    assert await update(broker.url, dataset) == [UNCHANGED] * 2
    put(drop, name_of(DAY), passes(10, 30, offset=1))
    await once()
    assert await update(broker.url, dataset) == [WRITTEN, UNCHANGED]
    max(dataset.glob("arcs/**/*.parquet")).write_bytes(b"torn")
    with pytest.raises(dstec.DstecError, match="day=2025-09-23"):
        dstec.dataframe(dataset, "arc")
    assert await update(broker.url, dataset) == [UNCHANGED, WRITTEN]
    same_tables(dataset, broker.url)


async def test_a_whole_day_is_never_replaced_by_a_partly_lost_one(
    tmp_path, broker, bus, drop, once
):
    dataset = tmp_path / "set"
    put(drop, EXAMPLE_NAME, passes(10, 20))
    await once()
    await update(broker.url, dataset)
    whole = dstec.dataframe(dataset)
    for kind in ("record", "arc", "file"):
        await bus.api("STREAM.PURGE.DSTEC", {"filter": f"dstec.{kind}.>"})
    assert await update(broker.url, dataset) == [UNCHANGED]
    put(drop, EXAMPLE_NAME, passes(10, 20, 30, 40, 50))
    await once()
    for kind, newest in (("record", 15), ("arc", 3)):  # The first two passes are lost again.
        await bus.api("STREAM.PURGE.DSTEC", {"filter": f"dstec.{kind}.>", "keep": newest})
    assert await update(broker.url, dataset) == [("unchanged", LOST)]
    assert_frame_equal(dstec.dataframe(dataset), whole)

    result = await run(tmp_path, "export", "--nats", broker.url, "--dataset", "new")
    assert (result.returncode, "dstec backfill" in result.stderr) == (1, True)
    with pytest.warns(dstec.MissingDataWarning, match="only part of the day"):
        assert len(dstec.dataframe(tmp_path / "new")) == 15
    assert await update(drop, tmp_path / "new") == [WRITTEN]
    assert await update(broker.url, tmp_path / "new") == [UNCHANGED]
    assert len(dstec.dataframe(tmp_path / "new")) == 25


async def test_real_and_simulated_data_do_not_mix(tmp_path):
    await update(put(tmp_path, EXAMPLE_NAME, EXAMPLE), tmp_path / "set")
    marked = put(tmp_path, name_of(OLD_DAY), simulated().gzipped(simulated().rows(3600)))
    with pytest.raises(dstec.DstecError, match="never mix"):
        await update(marked, tmp_path / "set")


def aim_at_moto(monkeypatch, scheme, port):
    """Point AWS's variables at loopback, and give the command that serves S3 there."""
    for name, value in {
        "AWS_ENDPOINT_URL": f"{scheme}://127.0.0.1:{port}",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    return [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]


@pytest.mark.slow
async def test_a_dataset_may_be_in_s3(tmp_path, drop, monkeypatch):
    port = unused_port()
    moto = aim_at_moto(monkeypatch, "http", port)
    with Server(moto, port, tmp_path / "moto.log"):
        put(drop, EXAMPLE_NAME, passes(10))
        with pytest.raises(dstec.DstecError, match="s3://science/doris"):
            await update(drop, "s3://science/doris")
        bucket = http.client.HTTPConnection("127.0.0.1", port)
        bucket.request("PUT", "/science")
        assert bucket.getresponse().status == 200
        assert await update(drop, "s3://science/doris") == [WRITTEN]
        assert await update(drop, "s3://science/doris/") == [UNCHANGED]
        put(drop, EXAMPLE_NAME, EXAMPLE)
        result = await run(tmp_path, "export", drop, "--dataset", "s3://science/doris")
        assert (result.returncode, "1 day written" in result.stderr) == (0, True), result.stderr
        same_tables("s3://science/doris", drop)
        assert len(pd.read_parquet("science/doris/records", filesystem=s3_at(port))) == 37


def s3_at(port):
    credentials = {"access_key": "made-up", "secret_key": "made-up", "region": "us-east-1"}
    return pyarrow.fs.S3FileSystem(endpoint_override=f"http://127.0.0.1:{port}", **credentials)


class Following(Server):
    def __init__(self, folder, url):
        port = unused_port()
        flags = ["--dataset", "set", "--follow", "--http", f"127.0.0.1:{port}", "--nats", url]
        log = folder / "follower.log"
        super().__init__([*DSTEC, "export", *flags], port, log, cwd=folder, env=environment(folder))

    def get(self, path):
        return http_get(f"http://127.0.0.1:{self.port}{path}")

    def metric(self, name):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return next(
            each.samples[0].value for each in families if each.name == f"dstec_dataset_{name}"
        )


@pytest.mark.slow
async def test_a_follower_says_what_stops_it_and_recovers(tmp_path, broker, drop, once):
    with Following(tmp_path, broker.url) as follower:
        assert (follower.get("/healthz")[0], follower.get("/readyz")[0]) == (200, 503)
        blocker = put(tmp_path, "set", "a file, where the folder should be")
        put(drop, EXAMPLE_NAME, EXAMPLE)
        await once()
        await until(lambda: follower.get("/readyz")[1].startswith("set"))
        behind = follower.metric("lag_seconds")
        assert follower.metric("errors") > 0
        blocker.unlink()
        await until(lambda: follower.get("/readyz")[0] == 200)
        assert follower.metric("lag_seconds") < behind
        broker.kill()
        await until(lambda: "NATS" in follower.get("/readyz")[1])
        broker.start()
        put(drop, name_of(OLD_DAY), hours(1))
        await once()
        await until(lambda: follower.metric("days_written") == 2)
        same_tables(tmp_path / "set", broker.url)
    assert follower.process.returncode == 0


@pytest.mark.slow
async def test_a_follower_survives_being_killed_while_it_writes(tmp_path, broker, drop, once):
    days, chance = [DAY + timedelta(each) for each in range(12)], random.Random(1)
    for offset in range(3):
        for day in days:
            put(drop, name_of(day), passes(10, 20, day=day, offset=offset))
        await once()
        follower = Following(tmp_path, broker.url)
        written = lambda log=follower.log: log.read_text().count("day_written")  # noqa: E731
        follower.start()
        before = written()
        await until(lambda before=before, written=written: written() > before, every=0.002)
        await asyncio.sleep(chance.uniform(0, 0.05))
        follower.kill()
        records = pd.read_parquet(tmp_path / "set/records")
        assert set(records.groupby("day", observed=True).size()) == {10}
        assert set(records.groupby("day", observed=True).revision.nunique()) == {1}
    with Following(tmp_path, broker.url) as follower:
        await until(lambda: follower.get("/readyz")[0] == 200)
    same_tables(tmp_path / "set", broker.url)
    assert {each.name for each in (tmp_path / "set").rglob("*") if each.is_file()} == {
        "data.parquet",
        ".lock",
        "episodes.parquet",
        *(f"{day}.parquet" for day in days),
    }
