"""A dataset never loses a day to a version that would not win, and mends what it can."""

import asyncio
import http.client
import json
import os
import shutil
import ssl
import time

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import trustme

import dstec
from dstec.extras.tables.dataset import follower
from dstec.extras.tables.dataset.store import Dataset, StorageError
from dstec.extras.tables.dataset.update import DAMAGED, WITHHELD, Updater
from dstec.extras.tables.days import Query
from dstec.extras.tables.stream_days import Stream
from dstec.formats.ionosphere.sites import SiteTable
from tests.extras.tables.test_dataset import UNCHANGED, WRITTEN, aim_at_moto, same_tables, update
from tests.support.command import dstec as run
from tests.support.files import EXAMPLE_NAME, packed, put, text_of
from tests.support.passes import pass_at, passes
from tests.support.servers import Server, unused_port
from tests.support.waiting import until

KEPT = ("kept", None)
SHORT, LONG, LONGER = passes(10), passes(10, 20), passes(10, 20, 30)
MENDED = passes(10, 20, offset=3)
SHORT_MENDED = passes(10, offset=3)
RESET = text_of(pass_at(10)[:3] + pass_at(10, offset=1e6)[3:] + pass_at(20))


def copy(folder, text, age_s=0):
    path = put(folder, EXAMPLE_NAME, text)
    os.utime(path, (time.time() - age_s,) * 2)
    return path


def file_of(dataset, kind):
    return next(dataset.glob(f"{kind}s/**/data.parquet"))


def flip_a_bit(dataset):
    data = bytearray(file_of(dataset, "record").read_bytes())
    data[80] ^= 1
    file_of(dataset, "record").write_bytes(data)


def stec_in(source):
    return dstec.dataframe(source).stec_tecu.tolist()


def as_release_1_1_0_wrote_it(dataset):
    for path in dataset.rglob("data.parquet"):
        table = pq.ParquetFile(path).read()
        stamp = json.loads(table.schema.metadata[b"dstec"])
        old = {key: stamp[key] for key in ("fingerprint", "whole", "rows", "simulated", "columns")}
        flags = [each.replace("cut_off", "").split() for each in table["flags"].to_pylist()]
        column = table.column_names.index("flags")
        table = table.set_column(column, "flags", pa.array(map(" ".join, flags), pa.string()))
        table = table.select(table.column_names[: table.column_names.index("site") + 1])
        old["columns"] = table.num_columns + 2  # With product and satellite.
        pq.write_table(table.replace_schema_metadata({"dstec": json.dumps(old)}), path)


# Each copy with its age in seconds, and what becomes of the last.
CASES = {
    "an earlier part": ([(LONG, 60), (SHORT, 0)], KEPT),
    "no rows": ([(LONG, 60), (passes(), 0)], KEPT),
    "grown, whatever its time": ([(LONG, 60), (LONGER, 90)], WRITTEN),
    "mended and shorter": ([(LONGER, 60), (MENDED, 0)], WRITTEN),
    "other values, written earlier": ([(MENDED, 60), (LONG, 90)], ("kept", WITHHELD)),
    "superseded, with a fresh time": ([(LONG, 90), (MENDED, 60), (LONG, 0)], KEPT),
    "an earlier part from before the mending": ([(LONG, 90), (MENDED, 60), (SHORT, 0)], KEPT),
    "the same values": ([(LONG, 60), (LONG.encode(), 0)], UNCHANGED),
}


@pytest.mark.parametrize("through_dataset", [False, True], ids=["files", "another dataset"])
@pytest.mark.parametrize(("copies", "expected"), CASES.values(), ids=CASES)
async def test_a_day_is_replaced_only_by_one_that_wins(tmp_path, copies, expected, through_dataset):
    dataset = tmp_path / "set"
    for index, (text, age_s) in enumerate(copies):
        before = stec_in(dataset) if index else None
        source = copy(tmp_path / f"copy-{index}", text, age_s)
        if through_dataset:
            await update(source, source := tmp_path / f"set-{index}")
        result = await update(source, dataset)
    assert result == [expected]
    assert stec_in(dataset) == (stec_in(source) if expected == WRITTEN else before)


async def test_a_pass_may_be_withdrawn_only_at_the_place_that_gave_it(tmp_path):
    dataset = tmp_path / "set"
    await update(copy(tmp_path / "archive", LONG, 60), dataset)
    assert await update(copy(tmp_path / "mirror", passes(20)), dataset) == [KEPT]
    assert await update(copy(tmp_path / "archive", passes(20)), dataset) == [WRITTEN]


async def test_the_command_names_a_kept_day_and_force_replaces_it(tmp_path):
    dataset = tmp_path / "set"
    await update(mended := copy(tmp_path / "a", MENDED, 60), dataset)
    old, short = copy(tmp_path / "b", LONG, 90), copy(tmp_path / "c", passes(10, offset=3))
    for source, code in ((short, 0), (old, 1)):
        result = await run(tmp_path, "export", source, "--dataset", "set")
        assert result.returncode == code
        assert "0 days written" in result.stderr
        assert "--force --from 2025-09-22" in result.stderr
    assert (await run(tmp_path, "export", old, "--dataset", "set", "--force")).returncode == 0
    assert await update(mended, dataset) == [KEPT]
    await update(copy(tmp_path / "d", packed(SHORT)[:-4]), dataset, force=True)
    assert stec_in(dataset) == stec_in(old)


@pytest.mark.parametrize("old_footers", [False, True])
async def test_a_stream_passes_on_its_changes_but_a_fresh_one_takes_nothing_away(
    tmp_path, broker, bus, drop, once, old_footers
):
    dataset = tmp_path / "set"

    async def exported():
        if old_footers and dataset.exists():
            as_release_1_1_0_wrote_it(dataset)
        return (await update(broker.url, dataset))[0]

    for age_s, text in ((90, LONGER), (80, passes(20, 30)), (70, passes(20, 30, offset=3))):
        copy(drop, text, age_s)
        await once()
        assert await exported() == WRITTEN
    chosen = copy(tmp_path / "desk", passes(20, offset=3))
    assert (await run(tmp_path, "republish", chosen, "--nats", broker.url)).returncode == 0
    assert await exported() == WRITTEN
    same_tables(dataset, broker.url)

    for text, expected in (
        (passes(20, rows=3, offset=3), KEPT),
        (passes(10, 20, offset=7), ("kept", WITHHELD)),
    ):
        await bus.api("STREAM.DELETE.DSTEC")
        copy(drop, text, 600)
        await once()
        assert await exported() == expected
    assert stec_in(dataset) == stec_in(chosen)


@pytest.mark.parametrize("kind", ["record", "arc"])
@pytest.mark.parametrize("damage", [b"\xff" * 200, b"\0" * 200], ids=["ones", "zeros"])
async def test_a_broken_footer_is_written_again_or_told(tmp_path, kind, damage):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", LONG)
    await update(source, dataset)
    data = file_of(dataset, kind).read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    file_of(dataset, kind).write_bytes(data[:footer] + damage + data[footer + len(damage) :])
    updater = Updater(Dataset(str(dataset)))
    (name,) = await updater.dataset.names()
    assert (await updater.update(name, None)).missing == DAMAGED
    assert await update(copy(tmp_path / "b", SHORT), dataset) == [("kept", DAMAGED)]
    assert await update(source, dataset) == [WRITTEN]
    same_tables(dataset, source)


async def test_damage_behind_a_sound_footer_is_an_error_that_an_export_mends(
    tmp_path, broker, drop, once
):
    dataset, source = tmp_path / "set", broker.url
    copy(drop, LONG)
    await once()
    await update(source, dataset)
    flip_a_bit(dataset)
    with pytest.raises(StorageError, match="it is damaged"):
        dstec.dataframe(dataset)
    assert "1 day written" in (await run(tmp_path, "export", source, "--dataset", "set")).stderr
    same_tables(dataset, source)
    flip_a_bit(dataset)
    other = put(tmp_path / "b", EXAMPLE_NAME.replace("H2C", "JA3"), SHORT)
    result = await run(tmp_path, "export", other, "--dataset", "set")
    assert (result.returncode, "is damaged or gone" in result.stderr) == (1, True)


def strip_the_stamps(dataset):
    for path in dataset.rglob("data.parquet"):
        pq.write_table(pq.ParquetFile(path).read().replace_schema_metadata(None), path)


def lose_the_arcs_and_a_bit(dataset):
    file_of(dataset, "arc").unlink()
    flip_a_bit(dataset)


@pytest.mark.parametrize("harm", [strip_the_stamps, lose_the_arcs_and_a_bit])
async def test_what_is_left_of_a_damaged_day_keeps_a_shorter_copy_out(tmp_path, harm):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", LONG)
    await update(source, dataset)
    harm(dataset)
    assert await update(copy(tmp_path / "b", SHORT), dataset) == [("kept", DAMAGED)]
    assert await update(source, dataset) == [WRITTEN]
    same_tables(dataset, source)


async def test_part_of_a_day_does_not_replace_rows_that_only_lack_their_stamp(tmp_path):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", LONG)
    await update(source, dataset)
    strip_the_stamps(dataset)
    await update(copy(tmp_path / "b", packed(SHORT)[:-4]), dataset)
    assert pq.read_metadata(file_of(dataset, "record")).num_rows == len(stec_in(source))


async def test_a_day_that_shrinks_or_may_have_is_named(tmp_path):
    dataset, longer = tmp_path / "set", copy(tmp_path / "a", LONGER, 60)
    await update(longer, dataset)
    result = await run(tmp_path, "export", copy(tmp_path / "b", SHORT_MENDED), "--dataset", "set")
    assert (result.returncode, "under half of the records" in result.stderr) == (0, True)
    assert await update(longer, dataset) == [("kept", WITHHELD)]
    for path in dataset.rglob("data.parquet"):
        path.write_bytes(path.read_bytes()[:-3])
    result = await run(tmp_path, "export", longer, "--dataset", "set")
    assert (result.returncode, "could not be read" in result.stderr) == (0, True)
    same_tables(dataset, longer)


@pytest.mark.parametrize("kind", ["record", "arc"])
async def test_another_days_file_in_a_days_place_is_damage(tmp_path, kind):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", LONG)
    await update(source, dataset)
    await update(put(tmp_path / "b", EXAMPLE_NAME.replace("H2C", "JA3"), LONGER), tmp_path / "ja3")
    shutil.copy(file_of(tmp_path / "ja3", kind), file_of(dataset, kind))
    with pytest.raises(StorageError, match=r"it is damaged \(it has the rows of arc NRT_JA3"):
        dstec.dataframe(dataset, kind)
    assert await update(source, dataset) == [WRITTEN]
    same_tables(dataset, source)


@pytest.mark.parametrize("column", ["dstec_tecu", "reference_azimuth_deg", "local_time_h"])
async def test_a_wrong_value_with_no_checksum_is_found_or_is_mended_by_force(tmp_path, column):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", LONG)
    await update(source, dataset)
    if measured := column != "local_time_h":
        as_release_1_1_0_wrote_it(dataset)
    table = pq.ParquetFile(file_of(dataset, "record")).read()
    first, *rest = table[column].to_pylist()
    table = table.set_column(table.column_names.index(column), column, [[first + 1, *rest]])
    pq.write_table(table, file_of(dataset, "record"))
    if measured:
        with pytest.raises(StorageError, match="do not match their fingerprint"):
            dstec.dataframe(dataset)
    assert await update(source, dataset, force=not measured) == [WRITTEN]
    same_tables(dataset, source)


async def test_old_days_are_read_with_cut_off_and_migrated_with_no_source(tmp_path):
    dataset, source = tmp_path / "set", copy(tmp_path / "a", RESET)
    await update(source, dataset)
    as_release_1_1_0_wrote_it(dataset)

    def flagged(kind):
        return pd.read_parquet(dataset / f"{kind}s")["flags"].str.contains("cut_off").sum()

    assert (flagged("record"), flagged("arc")) == (0, 0)
    same_tables(dataset, source)
    other = put(tmp_path / "b", EXAMPLE_NAME.replace("H2C", "JA3"), SHORT)
    result = await run(tmp_path, "export", other, "--dataset", "set")
    assert (result.returncode, "1 migrated" in result.stderr) == (0, True)
    assert (flagged("record"), flagged("arc")) == (2, 1)
    same_tables(dataset, [source, other])
    assert await update(source, dataset) == [UNCHANGED]


async def test_a_follower_puts_back_what_others_change(
    tmp_path, broker, bus, drop, once, monkeypatch
):
    monkeypatch.setattr(follower, "_SWEEP_S", 0)
    monkeypatch.setattr(follower, "_SWEEP_SHARE", 1)
    monkeypatch.setattr("dstec.stream.bus.reader._PULL_S", 1)
    dataset, source = tmp_path / "set", copy(drop, LONG, 60)
    await once()
    await update(copy(tmp_path / "other", MENDED), tmp_path / "foreign")
    following = follower.DatasetFollower(
        Stream(bus, SiteTable()), Updater(Dataset(str(dataset))), Query()
    )

    def count(metric):
        following.registry.update()
        return following.registry.get_sample_value(f"dstec_dataset_{metric}")

    task = asyncio.create_task(following.run())
    try:
        await until(lambda: following.why_not_ready() is None)
        for harm in (
            lambda: flip_a_bit(dataset),
            lambda: shutil.rmtree(dataset / "arcs"),
            lambda: shutil.copytree(tmp_path / "foreign", dataset, dirs_exist_ok=True),
            lambda: shutil.rmtree(dataset),
        ):
            before = count("days_written_total")
            harm()
            await until(lambda before=before: count("days_written_total") > before)
            assert stec_in(dataset) == stec_in(source)
        for text, force in ((SHORT, True), (SHORT_MENDED, False)):
            assert await update(copy(tmp_path / "old", text), dataset, force) == [WRITTEN]
            await until(lambda: stec_in(dataset) == stec_in(source))
        lone = dataset / "records/product=FIN/satellite=JA3/day=2020-01-01"
        put(lone, "data.parquet", b"torn")
        await until(lambda: count("incomplete_days") == 1)
        assert following.why_not_ready() is None
        assert "FIN JA3 2020-01-01" in following.warnings()[0]
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


@pytest.mark.slow
async def test_s3_is_trusted_through_aws_ca_bundle(tmp_path, monkeypatch):
    port, authority = unused_port(), trustme.CA()
    bundle, pem = tmp_path / "our ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(bundle)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    moto = aim_at_moto(monkeypatch, "https", port)
    with Server([*moto, "-c", str(pem), "-k", str(pem)], port, tmp_path / "moto.log"):
        trust = ssl.create_default_context(cafile=bundle)
        bucket = http.client.HTTPSConnection("127.0.0.1", port, context=trust)
        bucket.request("PUT", "/science")
        assert bucket.getresponse().status == 200
        source, location = copy(tmp_path, LONG), "s3://science/doris"
        with pytest.raises(StorageError, match="SSL"):
            await update(source, location)
        monkeypatch.setenv("AWS_CA_BUNDLE", str(bundle))
        assert await update(source, location) == [WRITTEN]
        listed = Dataset(location).signatures()
        assert await update(copy(tmp_path / "old", SHORT), location) == [KEPT]
        assert Dataset(location).signatures() == listed
        assert await update(tmp_path / "old", location, force=True) == [WRITTEN]
        assert Dataset(location).signatures() != listed
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "absent.pem"))
    with pytest.raises(dstec.DstecError, match="AWS_CA_BUNDLE"):
        Dataset(location)
