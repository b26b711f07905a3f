"""Alerts through a real broker, to real receivers."""

import gzip
import json
import os
import time
from datetime import datetime

import pytest

from tests.daemon.alerts.receivers import reaches, states
from tests.support.audit import breaches, stored
from tests.support.command import dstec, http_get
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    example_on,
    hours,
    name_of,
    packed,
    put,
    shared,
    today,
)
from tests.support.servers import Server, require, unused_port
from tests.support.waiting import until

YESTERDAY = name_of(today(-1))
HOLED, WHOLE = hours(4, day=today(-1), without=[(1, 2.5)]), hours(4, day=today(-1))


@pytest.mark.parametrize("origin", ["simulator", "samples"])
async def test_ninety_minutes_cut_give_one_gap_and_the_restored_file_ends_it(
    origin, tmp_path, broker, drop, once
):
    files = {name_of(OLD_DAY): hours(6)}
    if origin == "samples":
        files = {path.name: path.read_bytes() for path in shared("simulated/day/*")}
    for name, data in files.items():
        put(drop, name, data)
    await once()
    assert await states(broker) == []
    lines = gzip.decompress(files[name_of(OLD_DAY)]).splitlines(keepends=True)
    kept = [line for line in lines if not b"2024/12/14 03:00" <= line < b"2024/12/14 04:30"]
    put(drop, name_of(OLD_DAY), packed(b"".join(kept)))
    await once()
    await once()
    (gap,) = await stored(broker.url, "alert")
    length = datetime.fromisoformat(gap["end"]) - datetime.fromisoformat(gap["start"])
    assert (gap["kind"], gap["archival"], 90 <= length.seconds / 60 < 130) == (
        "data_gap",
        True,
        True,
    )
    status = await dstec(tmp_path, "status", "--nats", broker.url)
    assert (status.returncode, gap["summary"] in status.stdout) == (1, True)
    put(drop, name_of(OLD_DAY), files[name_of(OLD_DAY)])
    await once()
    assert await states(broker) == [("data_gap", "firing"), ("data_gap", "resolved")]
    status = await dstec(tmp_path, "status", "--json", "--nats", broker.url)
    assert (status.returncode, len(json.loads(status.stdout)["satellites"])) == (0, len(files))


async def test_an_unfinished_version_causes_no_gap(broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(4, without=[(1, 2.5)])[:-4])
    await once()
    assert (await states(broker), bool(await stored(broker.url, "record"))) == ([], True)


@pytest.mark.parametrize("bad", [b"<html>", packed(EXAMPLE)[:300]], ids=["refused", "stalled"])
async def test_a_bad_file_is_resolved_by_the_very_version_that_it_replaced(broker, drop, once, bad):
    for data, code in ((packed(EXAMPLE), 0), (bad, int(bad == b"<html>")), (packed(EXAMPLE), 0)):
        put(drop, EXAMPLE_NAME, data)
        await once(expect=code, alerts_unfinished_after=0)
    assert await states(broker) == [("bad_file", "firing"), ("bad_file", "resolved")]


async def test_two_replicas_and_a_restart_page_once_and_wait_for_a_dead_webhook(
    broker, drop, start, webhook
):
    webhook.status = 503
    flags = ("--drop", drop, "--nats", broker.url)
    replicas = [
        await start(*flags, notify_webhook=webhook.url, alerts_gap_confirm=0).ready()
        for _ in range(2)
    ]
    put(drop, name_of(OLD_DAY, "JA3"), "<html>")
    await reaches(broker, ("bad_file", "firing"))
    put(drop, YESTERDAY, HOLED)
    await until(lambda: webhook.refused)
    await until(
        lambda: replicas[1].metric("dstec_active_alerts", kind="data_gap", archival="false")
    )
    for replica in replicas:
        replica.stop()
        assert "secret-path" not in replica.log.read_text()
    put(drop, YESTERDAY, WHOLE)
    for _ in range(2):
        start(*flags, notify_webhook=webhook.url)
    await reaches(broker, ("bad_file", "firing"), ("data_gap", "firing"), ("data_gap", "resolved"))
    webhook.status = 200
    await until(lambda: len(webhook.bodies) >= 2)
    assert [body["text"][:19] for body in webhook.bodies] == [
        "[FIRING] data_gap: ",
        "[RESOLVED] data_gap",
    ]


async def test_once_notifies_and_foreign_text_cannot_mention_a_channel(drop, once, webhook):
    put(drop, name_of(today()), "<!channel> & co\n")
    await once(expect=1, notify_webhook=webhook.url)
    (body,) = webhook.bodies
    assert "&lt;!channel&gt; &amp; co" in body["text"]


async def test_a_backfill_of_yesterday_pages_nobody(tmp_path, broker, drop, start, webhook):
    (tmp_path / "empty").mkdir()
    await start(
        "--drop",
        "empty",
        "--nats",
        broker.url,
        notify_webhook=webhook.url,
        alerts_silent_after="1s",
    ).ready()
    put(drop, YESTERDAY, HOLED)
    await dstec(
        tmp_path,
        "backfill",
        "--remote",
        drop,
        "--from",
        today(-1),
        "--to",
        today(-1),
        "--nats",
        broker.url,
    )
    put(tmp_path / "empty", name_of(today()), "<html>")
    await until(lambda: webhook.bodies)
    assert [body["alert"]["kind"] for body in webhook.bodies] == ["bad_file"]
    assert await states(broker) == [("data_gap", "firing"), ("bad_file", "firing")]


async def test_a_source_outage_is_one_alert_and_not_one_for_each_satellite(archive, broker, start):
    for satellite in ("H2C", "JA3"):
        archive.put(name_of(today(), satellite), example_on(today()))
    quick = {
        "alerts_down_after": "0.5s",
        "alerts_recover_after": "0.5s",
        "alerts_silent_after": "4s",
    }
    daemon = start("--remote", archive.url, "--nats", broker.url, "--poll", 0.1, **quick)
    await until(lambda: len(daemon.events("file_taken")) == 2)
    archive.outage = "500"
    await reaches(broker, ("source_down", "firing"))
    polls = await daemon.metric("dstec_source_polls_total")

    async def silent_for_long():
        return await daemon.metric("dstec_source_polls_total") > polls + 45

    await until(silent_for_long, every=0.3)
    assert await daemon.metric("dstec_source_errors_total") > 0
    archive.outage = None
    await reaches(broker, ("source_down", "firing"), ("source_down", "resolved"))
    assert breaches(await stored(broker.url, "alert")) == {}


async def test_alertmanager_hears_of_an_alert_again_after_its_restart_and_of_its_end(
    tmp_path, broker, drop, start
):
    port = unused_port()
    config = put(tmp_path, "am.yml", "route: {receiver: nobody}\nreceivers: [{name: nobody}]")
    command = [
        require("prometheus-alertmanager"),
        f"--config.file={config}",
        f"--storage.path={tmp_path}/am",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
    ]
    url = f"http://127.0.0.1:{port}"

    def active():
        return json.loads(http_get(f"{url}/api/v2/alerts")[1])

    os.utime(put(drop, YESTERDAY, HOLED), (time.time() - 900,) * 2)  # Older than gap_confirm.
    put(drop, name_of(OLD_DAY), "<html>")
    start("--drop", drop, "--nats", broker.url, notify_alertmanager=url, notify_resend="3s")
    with Server(command, port, tmp_path / "am.log"):
        (alert,) = await until(active)
    assert alert["labels"].items() >= {"alertname": "DstecDataGap", "satellite": "H2C"}.items()
    with Server(command, port, tmp_path / "am.log"):  # It keeps no alerts on disk.
        await until(active)
        put(drop, YESTERDAY, WHOLE)
        await until(lambda: not active(), seconds=8)  # Sooner than it would lapse by itself.


async def test_a_disturbance_names_its_site(broker, drop, once):
    put(drop, name_of(today()), example_on(today()))
    await once(alerts_disturbance_roti=2.5)
    put(drop, name_of(today(), "JA3"), example_on(today()))
    await once(alerts_disturbance_roti=2.4)
    (alert,) = await stored(broker.url, "alert")
    assert (alert["kind"], alert["key"], alert["satellite"]) == (
        "disturbance",
        "Terre_Adelie",
        "JA3",
    )


async def test_an_arcs_irregularity_can_be_a_disturbance(broker, drop, once):
    put(drop, name_of(today(-1)), example_on(today(-1)))
    await once(alerts_disturbance_irregularity=0.001)
    (arc,), (alert,) = await stored(broker.url, "arc"), await stored(broker.url, "alert")
    assert f"an irregularity of {arc['irregularity']:.2f} TECU/min over Terre" in alert["summary"]
