import asyncio
import contextlib
import socket
import threading

import aiohttp
import pytest

from dstec.errors import DstecError, FileRefusedError
from dstec.extras.serve import streaming
from dstec.extras.serve.streaming import Limits
from dstec.extras.tables.files import Files
from tests.support.command import DSTEC, environment
from tests.support.files import OLD_DAY, hours, name_of, put
from tests.support.servers import Server, unused_port
from tests.support.waiting import until

MONTH = "/hapi/data?dataset=records&start=2025-09Z&stop=2025-10Z"
MEGABYTES = "/hapi/data?id=records&start=2024&stop=2025&format=binary"
ACTIVE = "dstec_serve_active_requests"


@pytest.fixture
async def week(served, drop, put_day, monkeypatch):
    """A client of seven days that have all been checked. Answers begin with their first piece."""
    monkeypatch.setattr(streaming, "_HELD_BYTES", 0)
    for day in range(1, 8):
        put_day(day)
    client = await served(drop, limits=Limits(at_once=1, queue_s=0.1))
    assert len((await client.data()).lines) == 7 * 37
    return client


def before_each_read(monkeypatch, action):
    """`action` is given the day of the month."""
    read = Files.day
    monkeypatch.setattr(Files, "day", lambda it, name: (action(name.day.day), read(it, name))[1])


@contextlib.asynccontextmanager
async def raw_request(address, path, version="1.1"):
    """A client that reads only when told to."""
    host, port = address.split(":")
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect((host, int(port)))
        connection.sendall(f"GET {path} HTTP/{version}\r\nHost: here\r\n\r\n".encode())
        yield connection


async def is_active(client, count):
    async def reached():
        return await client.metric(ACTIVE) == count

    await until(reached)


@pytest.mark.parametrize("error", [DstecError("the disk is gone"), KeyError("a bug")])
async def test_a_failure_never_looks_like_a_whole_answer(week, monkeypatch, error):
    def fail(day):
        if day == 5:
            raise error

    before_each_read(monkeypatch, fail)
    for path in (MONTH, f"{MONTH}&format=json", "/arcs.geojson"):
        with pytest.raises(aiohttp.ClientError):
            await week.get(path)
    async with raw_request(week.address, MONTH, "1.0") as connection:
        with pytest.raises(ConnectionResetError):
            await asyncio.to_thread(connection.makefile("rb").read)
    assert (await week.data(start="2025-09-05T02Z")).status == 500
    assert await week.ended("failed") == 5


async def test_a_day_that_goes_missing_during_an_answer_fails_it(week, monkeypatch):
    def refuse(day):
        if day == 5:
            raise FileRefusedError("file", "Input/output error")

    before_each_read(monkeypatch, refuse)
    with pytest.raises(aiohttp.ClientError):
        await week.data()
    again = await week.data()
    assert len(again.lines) == 6 * 37
    assert "NRT H2C 2025-09-05" in again.headers["X-Missing-Data"]


async def test_probes_answer_others_wait_and_work_stops_with_its_client(week, monkeypatch):
    read, may_go_on = [], threading.Event()
    before_each_read(monkeypatch, lambda day: (read.append(day), day == 3 and may_go_on.wait(60)))
    try:
        async with raw_request(week.address, MONTH):
            await until(lambda: 3 in read)
            for path in ("/healthz", "/readyz", "/hapi/info?dataset=arcs"):
                assert (await week.get(path)).status == 200
            busy = await week.data()
            assert (busy.status, busy.headers["Retry-After"]) == (503, "10")
        await is_active(week, 0)
    finally:
        may_go_on.set()
    assert len((await week.data(stop="2025-09-01T12Z")).lines) == 37
    assert (max(read), await week.ended("left")) == (3, 1)


async def test_a_client_that_stalls_loses_a_place_that_others_need(served, drop):
    put(drop, name_of(OLD_DAY), hours(8))
    client = await served(drop, limits=Limits(at_once=1, stall_s=0.2))

    async def dropped():
        return await client.ended("left") == 1

    async with raw_request(client.address, MEGABYTES):
        await until(dropped)
        assert await client.metric(ACTIVE) == 0


@pytest.mark.parametrize(("at_once", "pause_s"), [(1, 0.05), (2, 2)], ids=["full", "with room"])
async def test_a_slow_client_gets_all_of_its_answer(served, drop, at_once, pause_s):
    """On a full server it must keep reading, and on one with room it may even stall."""
    put(drop, name_of(OLD_DAY), hours(8))
    client = await served(drop, limits=Limits(at_once=at_once, stall_s=1))
    async with raw_request(client.address, MEGABYTES, "1.0") as connection:
        answer = connection.makefile("rb")
        for _ in range(round(2 / pause_s)):
            await asyncio.to_thread(answer.read, 2**15)
            await asyncio.sleep(pause_s)
        assert len(await asyncio.to_thread(answer.read)) > 2**21
    assert await client.ended("left") == 0


async def test_a_server_that_is_killed_does_not_end_its_answer(drop, tmp_path):
    """It runs as in a plain install, with neither pandas nor pyarrow."""
    put(drop, name_of(OLD_DAY), hours(8))
    plain = "import sys; sys.modules.update(pandas=None, pyarrow=None); import dstec.__main__"
    port = unused_port()
    command = [DSTEC[0], "-c", plain, "serve", drop, "--http", f":{port}"]
    with Server(command, port, tmp_path / "log", env=environment(tmp_path)) as server:
        async with raw_request(f"127.0.0.1:{port}", MEGABYTES, "1.0") as connection:
            answer = connection.makefile("rb")
            assert b"200 OK" in answer.readline()
            server.kill()
            with pytest.raises(ConnectionResetError):
                answer.read()
