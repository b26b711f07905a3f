import asyncio
import gzip
import io
import os
import shutil
import threading
from datetime import timedelta

import aiofiles.threadpool
import pytest

from dstec.base import blocking
from dstec.config import DropSettings, Period
from dstec.daemon.sources.drop import DropFolder, prepare_folder
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, hours, name_of, packed, put
from tests.support.waiting import until


@pytest.fixture(params=["events", "polling"])
async def daemon(request, broker, drop, start):
    """With events, rescans are too rare to help."""
    mode = {"drop_polling": True, "drop_poll": 0.1} if request.param == "polling" else {}
    return await start("--drop", drop, "--nats", broker.url, drop_rescan="1h", **mode).ready()


async def holds(broker, *files):
    async def is_there():
        messages = await stored(broker.url)
        last = [each for each in messages if each["type"] != "activity"][-3:]
        done = of_type(last, "file") and folded(messages) == rows_of(*files)
        return done and messages

    messages = await until(is_there, every=0.2)
    assert breaches(messages) == {}
    return messages


async def test_new_subfolders_are_followed_and_temporary_names_are_not(daemon, broker, drop):
    partial = put(drop, f"2024/349/{name_of(OLD_DAY)}.part", hours(1))
    put(drop, "notes.txt", "hello")
    path = put(drop, f"2025/265/{EXAMPLE_NAME}", packed(EXAMPLE))
    before = path.stat()
    await holds(broker, EXAMPLE)
    partial.replace(partial.with_suffix(""))
    await holds(broker, EXAMPLE, hours(1))
    assert (path.stat().st_ctime_ns, path.read_bytes()) == (before.st_ctime_ns, packed(EXAMPLE))
    assert [event["files"] for event in daemon.events("files_ignored")] == [
        [str(drop / "notes.txt")]
    ]


@pytest.mark.parametrize("unpack", [bytes, gzip.decompress], ids=["gzip", "plain"])
async def test_a_slow_write_in_place_publishes_rows_before_it_ends(daemon, broker, drop, unpack):
    data = unpack(hours(2))
    with (drop / name_of(OLD_DAY)).open("wb", buffering=0) as file:
        file.write(data[: len(data) // 2 + 1])
        early = await until(lambda: stored(broker.url, "record"))
        file.write(data[len(data) // 2 + 1 :])
    messages = await holds(broker, data)
    assert folded(early) < rows_of(data)
    assert {message.get("revision", 1) for message in messages} == {1}


async def test_a_second_write_with_the_same_size_and_time_is_seen(daemon, broker, drop):
    path, second = drop / EXAMPLE_NAME, EXAMPLE.replace("303.35", "303.36")
    for text in (EXAMPLE, second):
        path.write_bytes(gzip.compress(text.encode(), 0))
        os.utime(path, (1.7e9, 1.7e9))
        await holds(broker, text)


async def test_a_folder_that_vanishes_is_followed_when_it_returns(daemon, broker, drop):
    shutil.rmtree(drop)
    await until(lambda: daemon.events("source_error"))
    assert await daemon.metric("dstec_source_up") == 0
    put(drop, EXAMPLE_NAME, packed(EXAMPLE))
    await holds(broker, EXAMPLE)
    put(drop, name_of(OLD_DAY), hours(1))
    await holds(broker, EXAMPLE, hours(1))
    assert await daemon.metric("dstec_source_up") == 1


async def test_a_rescan_finds_what_sends_no_event(tmp_path, broker, drop, start):
    (drop / EXAMPLE_NAME).symlink_to(tmp_path / "elsewhere")
    await start("--drop", drop, "--nats", broker.url, drop_rescan="0.5s").ready()
    put(tmp_path, "elsewhere", packed(EXAMPLE))
    await holds(broker, EXAMPLE)


async def test_odd_entries_do_not_stop_a_run(broker, drop, once):
    os.mkfifo(drop / name_of(OLD_DAY))
    (drop / "loop").symlink_to(drop)
    put(drop, os.fsdecode(b"\xff\x1b[2J ") + EXAMPLE_NAME, EXAMPLE)
    with (drop / name_of(OLD_DAY, "JA3")).open("wb") as huge:
        huge.truncate(2**30)
    assert "256 MiB" in (await once(expect=1)).stderr
    names = {file["name"] for file in await stored(broker.url, "file") if file["records"]}
    assert names == {"\\udcff\\x1b[2J " + EXAMPLE_NAME}


async def test_a_backlog_that_outlasts_many_rescans_is_read_once(drop):
    for offset in range(30):
        put(drop, name_of(OLD_DAY + timedelta(offset)), "x")
    await asyncio.sleep(0.02)

    async def take(version, refetch):
        await asyncio.sleep(0.02)
        return "accepted"

    settings = DropSettings(path=str(drop), polling=True, poll=Period(0.01), settle=Period(0.01))
    folder = DropFolder(settings, take)
    running = asyncio.create_task(folder.run())
    await until(lambda: folder.health.polls > 5 and not folder.busy, 10)
    running.cancel()


async def test_events_go_on_after_a_name_that_is_not_text_and_a_replaced_folder(drop):
    taken = set()

    async def take(version, refetch):
        taken.add(version.file)
        return "accepted"

    settings = DropSettings(path=str(drop), rescan=Period(3600))
    folder = DropFolder(settings, take)
    running = asyncio.create_task(folder.run())
    await until(lambda: folder.health.polls == 2)
    put(drop, os.fsdecode(b"\xff ") + EXAMPLE_NAME, EXAMPLE)
    await until(lambda: taken)
    polls = folder.health.polls
    drop.rename(drop.with_name("old"))
    drop.mkdir()
    await until(lambda: folder.health.polls > polls)
    put(drop, name_of(OLD_DAY), EXAMPLE)
    await until(lambda: len(taken) == 2)
    running.cancel()
    await asyncio.wait([running])


async def test_two_paths_of_one_file_are_offered_older_first_and_a_deleted_one_is_gone(drop):
    offered = []

    async def take(version, refetch):
        await asyncio.sleep(0.05 * ("older" in version.place))
        offered.append(version.place)
        return "accepted"

    paths = [put(drop, f"{folder}/{EXAMPLE_NAME}", folder) for folder in ("older", "newer")]
    os.utime(paths[0], (1e9, 1e9))
    misnamed = put(drop, "h2c_day265.dstec", EXAMPLE)
    folder = DropFolder(DropSettings(path=str(drop)), take)
    await folder.run_once()
    health = folder.health
    assert (offered, health.files, health.ignored) == (list(map(str, paths)), 1, [misnamed.name])
    paths[0].unlink()
    misnamed.unlink()
    await folder.run_once()
    assert [health.is_gone(place) for place in (*offered[:2], "/other/a")] == [True, False, False]
    assert (health.ignored, health.failing) == ([], [])


@pytest.fixture
def hang(drop, monkeypatch):
    """While this event is clear, `stat` in the drop folder does not return."""
    answering, stat = threading.Event(), os.stat

    def hanging_stat(path, *arguments, **options):
        if str(path).startswith(str(drop)):
            assert threading.current_thread() is not threading.main_thread()
            answering.wait()
        return stat(path, *arguments, **options)

    monkeypatch.setattr(blocking, "PATIENCE_S", 1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", hanging_stat)
        yield answering
    answering.set()


@pytest.mark.parametrize("polling", [False, True])
async def test_a_folder_that_hangs_at_the_start_or_later_fails_and_recovers(drop, hang, polling):
    taken = []

    async def take(version, refetch):
        taken.append(version.file)
        return "accepted"

    folder = DropFolder(DropSettings(path=str(drop), polling=polling, poll=Period(0.02)), take)
    running = asyncio.create_task(folder.run())
    for count, name in enumerate((EXAMPLE_NAME, name_of(OLD_DAY)), 1):
        hang.clear()
        assert "has not answered" in (await until(lambda: folder.health.failing))[0]
        polls = folder.health.polls
        await until(lambda polls=polls: not polling or folder.health.polls > polls + 10)
        assert sum(str(drop) in thread.name for thread in threading.enumerate()) <= 3
        (drop / name).write_text(EXAMPLE)
        hang.set()
        await until(lambda count=count: len(taken) == count and not folder.health.failing)
    running.cancel()
    await asyncio.wait([running])


async def test_a_read_that_hangs_fails_its_source_on_a_thread_that_lets_the_process_exit(
    drop, monkeypatch
):
    answering, threads = threading.Event(), []

    class HungFile(io.FileIO):
        def readinto(self, buffer):
            threads.append(threading.current_thread())
            answering.wait()
            self.close()

    put(drop, EXAMPLE_NAME, EXAMPLE)
    monkeypatch.setattr(blocking, "PATIENCE_S", 1)
    monkeypatch.setattr(aiofiles.threadpool, "sync_open", lambda path, **_: HungFile(path))
    folder = DropFolder(DropSettings(path=str(drop)), None)
    await folder.run_once()
    answering.set()
    assert "has not answered" in folder.health.failing[0]
    assert [thread.daemon for thread in threads] == [True]


async def test_one_pass_over_a_folder_that_hangs_ends_as_a_failure(drop, hang):
    settings = DropSettings(path=str(drop))
    await prepare_folder(settings, must_exist=True)
    folder = DropFolder(settings, None)
    await folder.run_once()
    assert "has not answered" in folder.health.failing[0]


async def test_a_broken_link_is_an_error_if_it_has_a_products_name(drop):
    drop.mkdir(exist_ok=True)
    folder = DropFolder(DropSettings(path=str(drop)), None)
    (drop / "latest").symlink_to("nowhere")
    await folder.run_once()
    assert not folder.health.failing
    (drop / EXAMPLE_NAME).symlink_to("nowhere")
    await folder.run_once()
    assert EXAMPLE_NAME in folder.health.failing[0]
