"""Release 1.0.0 and this code, on one stream."""

import asyncio
import subprocess

import pytest

from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import environment, json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, put
from tests.support.release import released_python


@pytest.fixture
def released(tmp_path, broker):
    python = released_python(tmp_path / "release")
    where = subprocess.check_output([*python, "-c", "import dstec.vitals as v; print(v.__file__)"])
    assert where.startswith(bytes(tmp_path))

    async def run(*arguments):
        command = [*python, "-m", "dstec", *map(str, arguments), "--nats", broker.url]
        options = {"cwd": tmp_path, "env": environment(tmp_path), "text": True, "timeout": 120}
        return await asyncio.to_thread(subprocess.check_output, command, **options)

    return run


async def test_its_stream_is_carried_on_and_its_client_and_daemon_still_work(
    broker, drop, once, released
):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, name_of(OLD_DAY), hours(1))
    await released("run", "--once", "--drop", drop)
    before = await stored(broker.url)
    await once()
    assert await stored(broker.url) == before

    for count in (0.5, 2):  # An old copy, and then more of the day.
        put(drop, name_of(OLD_DAY), hours(count))
        await once()
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(EXAMPLE, hours(2)), {})
    assert {each["revision"] for each in of_type(messages, "record")} == {1}
    assert [each["outcome"] for each in of_type(messages, "file")[2:]] == ["stale", "accepted"]

    heard = json_lines(await released("tail", "--start", "all", "--count", len(messages)))
    assert [each["type"] for each in heard] == [each["type"] for each in messages]
    assert folded(heard) == folded(messages)
    assert "H2C" in await released("status")
    await released("run", "--once", "--drop", drop)
    assert await stored(broker.url) == messages
