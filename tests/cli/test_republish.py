import os

from tests.support.audit import breaches, folded, rows_of, stored
from tests.support.command import dstec
from tests.support.files import EXAMPLE_NAME, packed, put
from tests.support.passes import passes
from tests.support.waiting import until

LONG, MENDED = passes(10, 20), passes(10, offset=3)


async def test_a_chosen_version_holds_through_restarts_until_the_source_changes(
    tmp_path, broker, drop, once
):
    put(drop, EXAMPLE_NAME, LONG)
    await once()
    chosen = put(tmp_path / "desk", EXAMPLE_NAME, passes(10))
    result = await dstec(tmp_path, "republish", chosen, "--nats", broker.url)
    assert (result.returncode, "published" in result.stdout) == (0, True)
    put(drop, EXAMPLE_NAME, LONG)
    await once()
    assert folded(await stored(broker.url)) == rows_of(passes(10))
    put(drop, EXAMPLE_NAME, passes(10, 20, 30))
    await once()
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(passes(10, 20, 30)), {})


async def test_a_withheld_version_fails_the_run_until_it_is_republished(
    tmp_path, broker, drop, once
):
    put(drop, EXAMPLE_NAME, LONG)
    await once()
    path = put(drop, EXAMPLE_NAME, MENDED)
    os.utime(path, (1.77e9, 1.77e9))
    for _ in range(2):
        assert "was modified at" in (await once(expect=1)).stderr
    await dstec(tmp_path, "republish", path, "--nats", broker.url)
    await once()
    assert folded(await stored(broker.url)) == rows_of(MENDED)


async def test_one_bad_file_stops_them_all(tmp_path, broker, bus):
    good = put(tmp_path, EXAMPLE_NAME, LONG)
    cut = put(tmp_path, EXAMPLE_NAME.replace("H2C", "JA3"), packed(LONG)[:-4])
    for other, cause in ((cut, "unfinished"), (tmp_path / "x", "name"), (tmp_path, "name")):
        result = await dstec(tmp_path, "republish", good, other, "--nats", broker.url)
        assert (result.returncode, cause in result.stderr) == (1, True)
    assert not await stored(broker.url)


async def test_a_command_that_writes_never_takes_another_folders_broker(tmp_path, start, drop):
    await start().ready()
    elsewhere = put(tmp_path / "elsewhere", EXAMPLE_NAME, LONG).parent
    state = {"XDG_STATE_HOME": str(tmp_path / "state")}
    result = await dstec(elsewhere, "republish", EXAMPLE_NAME, variables=state)
    assert (result.returncode, "--nats" in result.stderr) == (2, True)
    days = ("--from", "2025-09-22", "--to", "2025-09-22")
    await dstec(elsewhere, "backfill", "--remote", ".", *days, variables=state)
    assert "H2C" in (await dstec(elsewhere, "status", variables=state)).stdout
    assert "H2C" not in (await dstec(tmp_path, "status")).stdout


async def test_a_backfill_brings_back_what_has_expired_once_and_polling_never_does(
    tmp_path, broker, drop, once
):
    async def has_expired():
        return not await stored(broker.url, "record")

    put(drop, EXAMPLE_NAME, LONG)
    await once(nats_retention="1s")
    await until(has_expired)
    put(drop, EXAMPLE_NAME, passes(10, 20, 30))
    await once()
    assert folded(await stored(broker.url)) == rows_of(passes(30))
    days = ("--from", "2025-09-22", "--to", "2025-09-22", "--nats", broker.url)
    first, second = [await dstec(tmp_path, "backfill", "--drop", drop, *days) for _ in range(2)]
    assert ("15 records" in first.stdout, "Published: 0 records" in second.stdout) == (True, True)
    records = await stored(broker.url, "record")
    assert folded(records) == rows_of(passes(10, 20, 30))
    assert [each["revision"] for each in records] == [1] * 5 + [2] * 15
