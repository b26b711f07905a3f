"""Each earlier release and this code, on one stream, one data folder and one dataset."""

import asyncio
import subprocess

import pytest

import dstec as package
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec, environment, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROOT, hours, name_of, put
from tests.support.release import RELEASES, released_python
from tests.support.servers import Broker

RESET = ROOT / "tests/frozen/1.1.0/CAS0OPSNRT_20252660000_DRs_H2C_ION.DSTEC"


def command_of(release, folder):
    """A function that runs that release's `dstec`, and gives its output."""
    python = released_python(folder / "release", release)
    options = {"cwd": folder, "env": environment(folder), "text": True, "timeout": 120}

    async def run(*arguments):
        command = [*python, "-m", "dstec", *map(str, arguments)]
        return await asyncio.to_thread(subprocess.check_output, command, **options)

    where = subprocess.check_output([*python, "-c", "import dstec; print(dstec.__file__)"])
    assert where.startswith(bytes(folder))
    return run


@pytest.mark.parametrize("release", RELEASES)
async def test_its_stream_is_carried_on_and_its_client_and_daemon_still_work(
    tmp_path, broker, drop, once, release
):
    run = command_of(release, tmp_path)

    def released(*arguments):
        return run(*arguments, "--nats", broker.url)

    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, name_of(OLD_DAY), hours(1))
    await released("run", "--once", "--drop", drop)
    before = await stored(broker.url)
    await once()
    after = await stored(broker.url)
    assert after[: len(before)] == before
    assert {each["type"] for each in after[len(before) :]} <= {"activity"}
    assert of_type(after, "activity")

    for count in (0.5, 2):  # An old copy, and then more of the day.
        put(drop, name_of(OLD_DAY), hours(count))
        await once()
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(EXAMPLE, hours(2)), {})
    assert {each["revision"] for each in of_type(messages, "record")} == {1}
    assert [each["outcome"] for each in of_type(messages, "file")[2:]] == ["stale", "accepted"]

    unknown = ["activity"] if release < "1.2.0" else []
    known = [each["type"] for each in messages if each["type"] not in unknown]
    heard = json_lines(await released("tail", "--start", "all", "--count", len(known)))
    assert [each["type"] for each in heard] == known
    assert folded(heard) == folded(messages)
    assert "H2C" in await released("status")
    await released("run", "--once", "--drop", drop)
    assert await stored(broker.url) == messages


async def test_a_compressed_data_folder_and_a_dataset_of_1_1_0_are_carried_on(tmp_path, drop):
    released, folder = command_of("1.1.0", tmp_path), tmp_path / "dstec-data"
    files = {RESET.name: RESET.read_text(), name_of(OLD_DAY): hours(12)}
    for name, data in files.items():
        put(drop, name, data)

    def compressed_blocks():
        return [path for path in folder.rglob("*.blk") if path.read_bytes()[:3] == b"cmp"]

    async def messages():
        with Broker(folder) as broker:
            return await stored(broker.url)

    await released("run", "--once")
    await released("export", "--dataset", "set")
    before, rows = await messages(), rows_of(*files.values())
    assert (bool(compressed_blocks()), folded(before)) == (True, rows)
    assert not any("cut_off" in each["flags"] for each in of_type(before, "record"))

    for name, data in files.items():  # With a new time, and one with new bytes.
        put(drop, name, data if isinstance(data, bytes) else data + "\n")
    upgraded = await dstec(tmp_path, "run", "--once")
    assert (upgraded.returncode, "stream_compression_off" in upgraded.stderr) == (0, True)
    assert "broker_restart_needed" not in upgraded.stderr
    after = await messages()
    assert (compressed_blocks(), after[: len(before)]) == ([], before)
    assert {each["type"] for each in after[len(before) :]} <= {"file", "activity"}

    assert (await dstec(tmp_path, "export", "--dataset", "set")).returncode == 0
    table = package.dataframe(tmp_path / "set")
    assert (len(table), table["flags"].str.contains("cut_off").sum()) == (len(rows), 12)
