"""The columns that are worked out from the rows, and datasets from before they were added."""

import asyncio
import shutil
import subprocess

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dstec
from dstec.extras.tables.dataset.store import Dataset
from dstec.extras.tables.dataset.update import Updater
from dstec.formats.ionosphere.geometry import magnetic_latitude_deg
from tests.extras.tables.test_dataset import assert_other_tools_read, same_tables
from tests.releases.test_release_1_1_0 import HERE, RESET
from tests.support.command import DSTEC, environment
from tests.support.command import dstec as run
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, put
from tests.support.release import released_python
from tests.support.waiting import until


@pytest.fixture
def dataset(tmp_path, drop):
    """Two days as release 1.1.0 stored them. Their files are in the drop folder."""
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, RESET.name, RESET.read_text())
    return shutil.copytree(HERE / "dataset", tmp_path / "set")


async def released(tmp_path, release, *arguments):
    command = [*released_python(tmp_path / release, release), "-m", "dstec", *arguments]
    await asyncio.to_thread(subprocess.run, command, env=environment(tmp_path), check=True)


async def test_a_record_has_the_irregularity_of_its_arcs_series(broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(1))
    await once()
    table = dstec.dataframe(drop).groupby("arc").irregularity_tecu_per_min
    arcs = [each async for each in dstec.subscribe(broker.url, types="arc", follow=False)]
    assert any(arc.irregularity for arc in arcs)
    for arc in arcs:
        published = pd.Series(arc.series.irregularity, dtype=float)
        assert table.get_group(arc.arc).reset_index(drop=True).equals(published)


def test_local_time_and_magnetic_latitude_are_those_of_the_pierce_point(drop):
    put(drop, name_of(OLD_DAY), hours(2))
    records, arcs = dstec.dataframe(drop), dstec.dataframe(drop, "arc")
    solar = records.time_utc + pd.to_timedelta(records.ipp_lon_deg * 4, "min")
    error_h = records.local_time_h - (solar - solar.dt.floor("D")) / pd.Timedelta("1h")
    assert ((error_h + 12) % 24 - 12).abs().max() < 0.0006
    assert records.local_time_h.between(0, 24, "left").all()
    magnetic = magnetic_latitude_deg(records.ipp_lat_deg, records.ipp_lon_deg)
    assert (records.magnetic_lat_deg - magnetic).abs().max() < 0.0051
    at_reference = records[records.epoch_gpst == records.reference_epoch_gpst].set_index("arc")
    columns = ["local_time_h", "magnetic_lat_deg", "producer"]
    assert_frame_equal(
        arcs.set_index("arc").loc[at_reference.index, columns], at_reference[columns]
    )


@pytest.mark.slow
async def test_arcs_of_release_1_0_0_get_their_irregularity(tmp_path, broker, drop):
    put(drop, name_of(OLD_DAY), hours(1))
    await released(tmp_path, "1.0.0", "run", "--once", "--drop", drop, "--nats", broker.url)
    await released(tmp_path, "1.1.0", "export", broker.url, "--dataset", tmp_path / "set")
    assert pd.read_parquet(tmp_path / "set/arcs").irregularity_tecu_per_min.isna().all()
    for kind in ("record", "arc"):
        columns = ["irregularity_tecu_per_min", "local_time_h", "magnetic_lat_deg", "producer"]
        expected = dstec.dataframe(drop, kind)[columns]
        assert expected.irregularity_tecu_per_min.notna().any()
        for source in (broker.url, tmp_path / "set"):
            assert_frame_equal(dstec.dataframe(source, kind)[columns], expected)


@pytest.mark.slow
async def test_a_filtered_export_migrates_every_day_also_after_release_1_1_0_wrote_one(
    tmp_path, drop, dataset
):
    same_tables(dataset, drop)
    put(drop, name_of(OLD_DAY, "JA3"), hours(0.5, "JA3"))
    result = await run(tmp_path, "export", drop, "--dataset", dataset, "--satellite", "JA3")
    assert (result.returncode, result.stderr) == (
        0,
        "1 day written, 0 already current, 2 migrated\n",
    )
    assert_other_tools_read(dataset, drop)

    put(drop, EXAMPLE_NAME.replace("H2C", "CS2"), EXAMPLE)
    await released(tmp_path, "1.1.0", "export", drop, "--dataset", dataset)
    same_tables(dataset, drop)
    assert (
        await run(tmp_path, "export", drop, "--dataset", dataset, "--to=2020-01")
    ).returncode == 0
    assert_other_tools_read(dataset, drop)


@pytest.mark.slow
async def test_release_1_1_0_refuses_a_migrated_day_and_gives_no_rows(tmp_path, drop):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    assert (await run(tmp_path, "export", drop, "--dataset", tmp_path / "set")).returncode == 0
    command = [*released_python(tmp_path / "old", "1.1.0"), "-m", "dstec", "export"]
    result = await asyncio.to_thread(
        subprocess.run,
        [*command, tmp_path / "set", "-o", tmp_path / "records.csv"],
        env=environment(tmp_path),
        capture_output=True,
        text=True,
    )
    (error,) = result.stderr.splitlines()
    assert result.returncode == 2
    assert error.endswith("""data.parquet: 'Field "product" does not exist in schema'""")
    assert not (tmp_path / "records.csv").exists()


async def test_a_migration_that_stopped_half_way_loses_nothing(tmp_path, drop, dataset):
    store, arcs = Dataset(str(dataset)), max(dataset.glob("arcs/**/*.parquet"))
    old = arcs.read_bytes()
    await Updater(store).update(max(store.signatures()), None)
    arcs.write_bytes(old)  # It stopped between the two files of the first day that it took.
    same_tables(dataset, drop)
    assert len(pd.read_parquet(dataset / "records")) == 74
    for name in store.signatures():
        assert await Updater(store).update(name, None) == ("migrated", None, None)
    assert_other_tools_read(dataset, drop)


async def test_arcs_are_migrated_without_their_records(dataset):
    shutil.rmtree(dataset / "records")
    store = Dataset(str(dataset))
    for name in store.signatures():
        await Updater(store).update(name, None)
    assert pd.read_parquet(dataset / "arcs").local_time_h.notna().tolist() == [True, True]


@pytest.mark.slow
async def test_a_follower_migrates_days_that_it_does_not_select(
    tmp_path, broker, drop, dataset, once
):
    await once()
    flags = ["--dataset", dataset, "--follow", "--from", "2026-01", "--http", "off"]
    follower = await asyncio.create_subprocess_exec(
        *DSTEC, "export", broker.url, *flags, env=environment(tmp_path)
    )
    store = Dataset(str(dataset))
    try:
        await until(
            lambda: not any(store.open_day(it, False).outdated for it in store.signatures())
        )
    finally:
        follower.kill()
        await follower.wait()
    assert_other_tools_read(dataset, drop)
