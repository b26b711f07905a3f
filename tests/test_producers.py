"""Derived data never poses as CAS's: in names, streams, datasets, tables and comparisons."""

import asyncio
import gzip
import json
import subprocess
from datetime import timedelta

import pytest

import dstec as package
from dstec.daemon.ingest.attempt import claim_stream
from dstec.errors import DstecError
from dstec.formats.parsing.names import FileName, parse_name
from tests.releases.test_upgrade import command_of
from tests.support.audit import of_type, stored
from tests.support.command import dstec
from tests.support.files import OLD_DAY, hours, name_of, packed, put, simulated, with_value

CAS_NAME, DERIVED_NAME = name_of(OLD_DAY), name_of(OLD_DAY).replace("CAS", "DRV")
NEXT_DAY = OLD_DAY + timedelta(1)


def derived(data):
    return packed(b"Producer: DRV (derived)\n" + gzip.decompress(data))


def test_a_derived_name_is_another_file_than_that_of_cas():
    name = parse_name(DERIVED_NAME)
    assert (name.producer, name.spelt()) == ("DRV", DERIVED_NAME)
    assert name != parse_name(CAS_NAME)


@pytest.mark.parametrize("name", [DERIVED_NAME, CAS_NAME])
async def test_a_stream_of_cas_refuses_derived_data_and_keeps_its_own_day(
    broker, bus, drop, once, name
):
    async def state():
        subjects = (f"dstec.state.{kind}.>" for kind in ("checkpoint", "status"))
        return [(await bus.get(last_by_subj=each)).sequence for each in subjects]

    put(drop, CAS_NAME, hours(0.3))
    await once()
    before, other = await state(), put(drop, f"other/{name}", derived(hours(0.6)))
    assert "a broker of its own" in (await once(expect=1)).stderr
    assert await state() == before
    assert (await dstec(drop, "status", "--nats", broker.url)).returncode == 1
    other.unlink()
    await once()
    assert {each["producer"] for each in await stored(broker.url, "record")} == {"CAS"}


async def test_an_empty_stream_takes_derived_data_and_then_no_release_adds_that_of_cas(
    tmp_path, broker, drop, once
):
    put(drop, CAS_NAME, derived(hours(0.6)))  # Renamed.
    await once()
    put(drop, CAS_NAME, derived(hours(0.7, without=[(0, 0.2)])))
    await once()
    messages = await stored(broker.url)
    for kind in ("record", "arc", "retraction", "file", "activity"):
        marks = {(each["producer"], each["simulated"]) for each in of_type(messages, kind)}
        assert marks == {("DRV", False)}, kind
    frame = await asyncio.to_thread(package.dataframe, broker.url)
    assert (set(frame.producer), frame.simulated.any()) == ({"DRV"}, False)
    status = await dstec(tmp_path, "status", "--verify", "--nats", broker.url)
    assert ("derived" in status.stdout, status.returncode) == (True, 0)

    put(drop, name_of(NEXT_DAY), hours(0.3, day=NEXT_DAY))
    assert "so CAS's data is refused" in (await once(expect=1)).stderr
    for release in ("1.0.0", "1.1.0"):  # These know nothing of derived data.
        (tmp_path / release).mkdir()
        run = command_of(release, tmp_path / release)
        for command in (("run", "--once", "--drop", drop), ("status",)):
            with pytest.raises(subprocess.CalledProcessError):
                await run(*command, "--nats", broker.url)
    assert await stored(broker.url, "record") == of_type(messages, "record")


async def test_a_broken_derived_file_does_not_claim_an_empty_stream(broker, drop, once):
    broken = put(drop, DERIVED_NAME, b"no dSTEC file")
    assert "is not a dSTEC file" in (await once(expect=1)).stderr
    broken.unlink()
    put(drop, CAS_NAME, hours(0.3))
    await once()
    assert {each["producer"] for each in await stored(broker.url, "record")} == {"CAS"}


async def test_one_of_two_producers_that_race_for_an_empty_stream_wins(bus):
    names = [
        FileName(OLD_DAY + timedelta(n), "NRT", "H2C", ("CAS", "DRV")[n % 2]) for n in range(6)
    ]
    results = await asyncio.gather(*(claim_stream(bus, it) for it in names), return_exceptions=True)
    assert [type(each) for each in results].count(DstecError) == 3
    assert len({name.producer for name, it in zip(names, results, strict=True) if not it}) == 1


async def test_a_dataset_holds_one_producer_even_for_release_1_1_0(tmp_path):
    own = put(tmp_path / "drv", DERIVED_NAME, derived(hours(0.3)))
    other = put(tmp_path / "cas", name_of(NEXT_DAY), hours(0.3, day=NEXT_DAY))
    for said in ("1 day written", "1 already current"):
        assert said in (await dstec(tmp_path, "export", own, "--dataset", "set")).stderr
    refused = await dstec(tmp_path, "export", other, "--dataset", "set", "--force")
    assert (refused.returncode > 0, "use another dataset" in refused.stderr) == (True, True)
    released = command_of("1.1.0", tmp_path)
    for arguments in ((other, "--dataset", "set"), ("set",)):
        with pytest.raises(subprocess.CalledProcessError):
            await released("export", *arguments)
    assert package.dataframe(tmp_path / "set").equals(package.dataframe(own))


def test_tables_keep_both_producers_files_of_a_day_and_say_so(tmp_path):
    put(tmp_path / "a", CAS_NAME, hours(0.3))
    put(tmp_path / "b", CAS_NAME, derived(hours(0.3)))
    with pytest.warns(UserWarning, match="two producers"):
        counts = package.dataframe(tmp_path).producer.value_counts()
    with pytest.warns(UserWarning, match="two producers"):
        assert len(package.read(tmp_path)) == 2 * counts["CAS"] == 2 * counts["DRV"]
    with pytest.raises(DstecError, match="two producers"):
        package.dataframe(tmp_path, "activity")


@pytest.mark.parametrize("sign", [1, -1])
async def test_compare_checks_cas_against_derived_whatever_their_prns(tmp_path, sign):
    def changed(row):
        stec, dstec = (f"{sign * float(cell):.2f}" for cell in row.split("\t")[3:5])
        return with_value(with_value(row, 3, stec), 4, dstec).replace("\tL1", "\tL2")

    rows = simulated().rows(3600)
    put(tmp_path / "in", name_of(OLD_DAY, product="FIN"), simulated().text(rows))
    put(tmp_path / "in", DERIVED_NAME, simulated().text(map(changed, rows)))
    result = await dstec(tmp_path, "compare", "in", "--json")
    (found,) = json.loads(result.stdout)
    sides = [(found[each]["producer"], found[each]["product"]) for each in ("tested", "reference")]
    assert (sides, found["share"]) == ([("CAS", "FIN"), ("DRV", "NRT")], 1)
    assert found["opposite_sign"] == (found["rms"] > 0) == result.returncode == (sign < 0)
    table = (await dstec(tmp_path, "compare", "in")).stdout
    assert ("DRV NRT" in table, "OPPOSITE SIGN" in table) == (True, sign < 0)


@pytest.mark.parametrize("listings", [True, False])
async def test_an_archive_of_derived_files_is_fetched_and_refused_by_a_stream_of_cas(
    tmp_path, broker, drop, once, archive, listings
):
    archive.put(DERIVED_NAME, derived(hours(0.3)))
    put(drop, CAS_NAME, hours(0.3))
    await once()
    flags = ("--from", OLD_DAY, "--to", OLD_DAY, "--remote", archive.url, "--nats", broker.url)
    settings = {"remote_listings": str(listings).lower(), "remote_satellites": "H2C"}
    result = await dstec(tmp_path, "backfill", *flags, **settings)
    assert (result.returncode, "(DRV0) is refused" in result.stderr + result.stdout) == (1, True)
