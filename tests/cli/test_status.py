"""`dstec status` and `dstec silence`, beside a daemon and without one."""

import json
import os

import pytest

from tests.daemon.alerts.receivers import reaches, states
from tests.support.command import dstec
from tests.support.files import OLD_DAY, hours, name_of, put, today
from tests.support.waiting import until


async def test_a_one_off_beside_a_tuned_daemon_is_harmless_and_a_stopped_daemon_is_not_well(
    tmp_path, broker, drop, start, once
):
    put(tmp_path / "own", name_of(today(-1)), hours(4, day=today(-1), without=[(1, 2.5)]))
    tuned = {"alerts_gap_after": "3h", "alerts_down_after": "0s"}
    daemon = await start("--drop", "own", "--nats", broker.url, **tuned).ready()
    await until(lambda: daemon.events("file_taken"))
    await once(alerts_silent_after="1ms")
    status = await dstec(tmp_path, "status", "--json", "--nats", broker.url)
    found = json.loads(status.stdout)
    (source,), (row,) = found["sources"], found["satellites"]
    assert (status.returncode, await states(broker), found["state"]) == (0, [], "live")
    assert (source["source"], bool(source["last_success"])) == (str(tmp_path / "own"), True)
    assert row["expected"]["silent_after_s"] == 36 * 3600
    daemon.stop()
    status = await dstec(tmp_path, "status", "--nats", broker.url)
    assert (status.returncode, "No daemon has run since" in status.stdout) == (1, True)


@pytest.mark.slow
async def test_a_withheld_file_is_listed_with_its_cure_which_works(tmp_path, broker, drop, once):
    name = name_of(OLD_DAY)
    put(drop, name, hours(2, without=[(0, 0.3)]))
    await once()
    os.utime(path := put(drop, name, hours(1)), (1.74e9, 1.74e9))
    await once(expect=1, alerts_stale_after=0)
    status = await dstec(tmp_path, "status", "--nats", broker.url)
    assert (status.returncode, f"dstec republish {path}" in status.stdout) == (1, True)
    assert (await dstec(tmp_path, "status", "--live", "--nats", broker.url)).returncode == 0
    await dstec(tmp_path, "republish", path, "--nats", broker.url)
    await once(alerts_off="file_shrank")
    await reaches(broker, ("file_withheld", "firing"), ("file_withheld", "resolved"))


async def test_taking_a_withheld_file_away_ends_its_alert(broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(2, without=[(0, 0.3)]))
    await once()
    os.utime(copy := put(drop / "copies", name_of(OLD_DAY), hours(1)), (1.74e9, 1.74e9))
    await once(expect=1, alerts_stale_after=0)
    copy.unlink()
    await once(alerts_stale_after=0)
    assert await states(broker) == [("file_withheld", "firing"), ("file_withheld", "resolved")]


async def test_silences_are_set_listed_and_ended(tmp_path, broker, bus):
    async def silence(*arguments):
        return await dstec(tmp_path, "silence", *arguments, "--nats", broker.url)

    done = await silence("feed_silent", "H2C", "--for", "6h", "--why", "safe\x1b mode")
    assert (done.returncode, "no such alert is firing" in done.stderr) == (0, True)
    (listed,) = json.loads((await silence("--json")).stdout)
    assert (listed["key"], listed["why"]) == ("H2C", r"safe\x1b mode")
    assert "No alert is silenced" in (await silence("feed_silent", "--end")).stdout
    for wrong in (("feed_silent", "--end"), ("feed_silent", "--for", "6h")):
        assert (await silence(*wrong)).returncode == 2
