"""`dstec replay`, and the guide's monitor under it."""

import asyncio
import json
import re
import subprocess
import sys
from datetime import date

import pytest

from dstec.extras.simulator.day import SimulatedDay
from tests.daemon.alerts.conftest import webhook as webhook
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import DSTEC, dstec, environment, http_get
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROOT, hours, name_of, put, shared
from tests.support.servers import unused_port
from tests.support.waiting import until

FAST = ("--speed", "1000000", "--http", "off")


def paged(messages):
    alerts = of_type(messages, "alert")
    return [each for each in alerts if each["state"] == "firing" and not each["archival"]]


@pytest.fixture
def spawn(tmp_path):
    """Starts a program, and gives it with the file of its output."""
    processes = []

    def start(*command):
        out = tmp_path / f"out{len(processes)}"
        with out.open("w") as file:
            options = {"cwd": tmp_path, "env": environment(tmp_path), "stdout": file}
            processes.append(subprocess.Popen(list(map(str, command)), stderr=file, **options))
        return processes[-1], out

    yield start
    for each in processes:
        each.terminate()
        each.wait(10)


async def test_a_hole_pages_and_nothing_is_late_however_far_the_machine_is_behind(
    tmp_path, drop, broker, webhook
):
    data = hours(12, without=[(6.3, 7.6)])
    put(drop, name_of(OLD_DAY, product="FIN"), data)
    flags = ("replay", drop, *FAST, "--nats", broker.url)
    result = await dstec(tmp_path, *flags, notify_webhook=webhook.url)
    assert (result.returncode, "Replayed 1 file, in 6 pieces" in result.stdout) == (0, True)
    assert "Replaying 2024-12-14" in result.stderr
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(data), {})
    assert {each["simulated"] for each in messages} == {True}
    files = of_type(messages, "file")
    assert {(each["product"], each["archival"]) for each in files} == {("NRT", False)}
    assert max(each["latency"]["data_age"] for each in files) < 3600
    completed = {each["arc"] for each in of_type(messages, "arc")}
    assert completed >= {each["arc"] for each in of_type(messages, "record")[-100:]}
    assert [(each["kind"], each["time_utc"][:13]) for each in paged(messages)] == [
        ("data_gap", "2024-12-14T08")
    ]
    assert not webhook.bodies

    again = await dstec(tmp_path, *flags)
    assert (again.returncode, "already has data up to 2024-12-14" in again.stderr) == (2, True)


async def test_notifiers_get_the_alerts_when_asked_and_a_refused_file_fails_the_run(
    tmp_path, drop, webhook
):
    put(drop, name_of(OLD_DAY), "no dSTEC file")
    result = await dstec(tmp_path, "replay", drop, *FAST, "--notify", notify_webhook=webhook.url)
    assert (result.returncode, f"{name_of(OLD_DAY)} is refused" in result.stderr) == (1, True)
    assert "bad_file" in [each["alert"]["kind"] for each in webhook.bodies]


async def test_it_never_writes_to_a_real_stream(tmp_path, drop, broker, bus):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    named = await dstec(tmp_path, "replay", drop, *FAST, "--nats", broker.url)
    assert (named.returncode, "never mix" in named.stderr) == (2, True)
    assert (await dstec(tmp_path, "replay", drop, *FAST, nats_url=broker.url)).returncode == 0
    assert (await bus.api("STREAM.INFO.DSTEC"))["state"]["messages"] == 0
    assert not (tmp_path / "dstec-data").exists()


async def test_two_copies_of_a_file_are_refused(tmp_path, drop):
    for folder in "ab":
        put(drop / folder, EXAMPLE_NAME, EXAMPLE)
    result = await dstec(tmp_path, "replay", drop, *FAST)
    assert (result.returncode, "choose one" in result.stderr) == (2, True)


async def test_the_guides_monitor_survives_a_kill_with_its_state_whole(tmp_path, drop, spawn):
    day = SimulatedDay("JA3", date(2024, 5, 10), sparse=True)
    put(drop, day.name.spelt(), day.gzipped(day.rows(12 * 3600)))
    guide = (ROOT / "docs/guides/subscribe.md").read_text()
    program = put(tmp_path, "monitor.py", re.findall(r"```python\n(.*?)```", guide, re.S)[1])
    page = f"127.0.0.1:{unused_port()}"
    replay, said = spawn(*DSTEC, "replay", drop, "--speed", 10_000, "--keep", "--http", page)
    await until(lambda: "Replaying" in said.read_text())

    def counts(out):
        return [int(each) for each in re.findall(r"^(\d+) arcs", out.read_text(), re.M)]

    first, before = spawn(sys.executable, program)
    await until(lambda: counts(before))
    first.kill()
    _, after = spawn(sys.executable, program)
    await until(lambda: "The data has ended" in said.read_text(), 90)
    messages = await stored(re.search(r"NATS +(\S+)", said.read_text())[1])
    last_file = messages.index(of_type(messages, "file")[-1])
    arcs, gone = (
        {it["arc"] for it in of_type(messages[:last_file], kind)} for kind in ("arc", "retraction")
    )
    await until(lambda: len(counts(after)) == len(of_type(messages, "file")))
    assert counts(after)[-1] == len(arcs - gone) > 100
    assert counts(after)[: len(counts(before))] == counts(before)

    status = json.loads((await asyncio.to_thread(http_get, f"http://{page}/api/status"))[1])
    assert (status["headline"], status["time_utc"][:10]) == ("Live", "2024-05-10")
    replay.terminate()
    assert replay.wait(10) == 0


@pytest.mark.slow
async def test_the_storm_of_may_2024_pages_on_its_own_evening(tmp_path, broker):
    days = [shared(f"jason3/dstec/*_2024{day}0000*")[0] for day in (129, 130, 131)]
    result = await dstec(tmp_path, "replay", *days, *FAST, "--nats", broker.url)
    assert result.returncode == 0, result.stderr
    alerts = paged(await stored(broker.url, "alert"))
    (fired,) = [it["time_utc"] for it in alerts if it["kind"] == "storm"]
    assert "2024-05-10T19:30" < fired < "2024-05-10T22:30"
    assert not {it["kind"] for it in alerts} & {"feed_silent", "feed_late", "data_gap"}
