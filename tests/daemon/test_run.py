import json
import os
import time

from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.command import dstec, json_lines
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    ROWS,
    example_on,
    hours,
    name_of,
    packed,
    put,
    shared,
    simulated,
    text_of,
    today,
    with_value,
)
from tests.support.waiting import until


async def test_the_example_is_published_once_with_its_file_message(broker, drop, once):
    put(drop, EXAMPLE_NAME, packed(EXAMPLE))
    log = json_lines((await once()).stderr)
    await once()
    messages = await stored(broker.url)
    assert [message["type"] for message in messages] == ["record"] * 37 + ["arc", "file"]
    arc, file = messages[-2:]
    assert (arc["count"], arc["dstec_min"], arc["site"]["name"]) == (37, -18.44, "Terre Adelie")
    assert file["flags"] == {"dstec_mismatch": 1, "reference_mismatch": 1}
    assert (file["outcome"], file["archival"], file["published"]["records"]) == (
        "accepted",
        True,
        37,
    )
    assert abs(time.time() - 1758500364.86 - file["latency"]["data_age"]) < 120
    (event,) = [event for event in log if event["event"] == "file_taken"]
    assert event.keys() >= {"detection_s", "commit_s", "data_age_s", "flags", "rejections"}


async def test_the_sample_deliveries_fold_to_each_in_turn(broker, drop, once):
    for path, count in zip(shared("simulated/deliveries/*/*"), (2918, 5309, 6776), strict=True):
        put(drop, path.name, path.read_bytes())
        await once()
        messages = await stored(broker.url)
        assert folded(messages) == rows_of(path.read_bytes())
        assert (len(folded(messages)), breaches(messages)) == (count, {})


async def test_a_refused_file_fails_the_run_and_stops_no_other(broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(1)[:-8] + bytes(8))
    put(drop, EXAMPLE_NAME, text_of([*ROWS, *[with_value(ROWS[0], 7, "95")] * 300]))
    log = json_lines((await once(expect=1)).stderr)
    await once(expect=1)
    messages = await stored(broker.url)
    assert folded(messages) == rows_of(EXAMPLE)
    files = {file["outcome"]: file for file in of_type(messages, "file")}
    assert (len(of_type(messages, "file")), files["accepted"]["rejections"]) == (
        2,
        {"out_of_range": 300},
    )
    assert "CRC" in files["refused"]["problem"]
    assert [event["line"] for event in log if event["event"] == "row_rejected"] == list(
        range(44, 54)
    )


async def test_a_stale_version_publishes_nothing_unless_forced(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    before = await stored(broker.url)
    put(drop, EXAMPLE_NAME, text_of(ROWS[:20]))
    assert "dstec republish" in (await once()).stderr
    await once()
    *messages, told = await stored(broker.url)
    assert (messages, told["outcome"], "no row" in told["problem"]) == (before, "stale", True)
    await once("--force")
    assert folded(await stored(broker.url)) == rows_of(text_of(ROWS[:20]))


async def test_a_renamed_and_recompressed_file_is_the_same_file(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    put(drop, EXAMPLE_NAME.replace("CAS0", "CAS1"), packed(text_of(ROWS[::-1])))
    await once()
    await once()
    messages = await stored(broker.url)
    assert [file["outcome"] for file in of_type(messages, "file")] == ["accepted", "unchanged"]
    assert len(messages) == 37 + 1 + 2


async def test_simulated_and_real_data_never_share_a_stream(broker, drop, once):
    day = simulated()
    put(drop, day.name.spelt(), day.gzipped(day.rows(3600)))
    refusal = (await once(expect=1)).stderr
    assert "marks it as simulated" in refusal
    assert "nats.simulated = true" in refusal
    assert "never mix" in (await once(expect=2, nats_simulated=True)).stderr
    assert not await stored(broker.url, "record")


async def test_a_run_that_names_no_source_says_which_folder_it_takes(tmp_path, broker, once):
    unnamed = await dstec(tmp_path, "run", "--once", "--nats", broker.url)
    assert (unnamed.returncode, "no_source_named" in unnamed.stderr) == (0, True)
    assert "no_source_named" not in (await once()).stderr


async def test_an_open_arc_completes_when_its_file_has_been_quiet(broker, drop, start):
    path = put(drop, name_of(today(1)), example_on(today(1)))
    daemon = start("--drop", drop, "--nats", broker.url, arcs_quiet_after="2s")
    (taken,) = await until(lambda: daemon.events("file_taken"))
    path.unlink()
    (arc,) = await until(lambda: stored(broker.url, "arc"))
    assert (taken["published"]["arcs"], arc["completed_by"]) == (0, "quiet")


async def test_two_replicas_and_a_broker_crash_give_each_record_once(broker, drop, start):
    replicas = [await start("--drop", drop, "--nats", broker.url).ready() for _ in range(2)]
    put(drop, name_of(OLD_DAY), hours(8))
    await until(lambda: stored(broker.url, "arc"))
    broker.kill()
    put(drop, name_of(OLD_DAY), hours(10))
    broker.start()
    total = len(rows_of(hours(10)))
    await until(
        lambda: any(e["records"] == total for r in replicas for e in r.events("file_taken"))
    )
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(10)), {})


async def test_a_broker_outage_shows_everywhere_but_is_no_reason_to_restart(broker, drop, start):
    daemon = await start("--drop", drop, "--nats", broker.url, log_summary_every="0.3s").ready()
    broker.kill()
    await until(lambda: daemon.events("broker_disconnected"))
    assert ((await daemon.get("/healthz"))[0], (await daemon.get("/readyz"))[0]) == (200, 503)
    assert await daemon.metric("dstec_broker_connected") == 0
    assert json.loads((await daemon.get("/api/status"))[1])["broker_connected"] is False
    await until(lambda: not (daemon.events("summary") or [{}])[-1].get("broker_connected", True))
    broker.start()
    await daemon.ready()
    assert await daemon.metric("dstec_broker_connected") == 1


async def test_sigterm_ends_a_daemon_cleanly_that_is_busy_or_has_no_broker(broker, drop, start):
    for satellite in ("H2C", "JA3"):
        put(drop, name_of(OLD_DAY, satellite), hours(24, satellite))
    busy = await start("--drop", drop, "--nats", broker.url).ready()
    assert busy.stop() == 0  # One that took over 4.5 s would exit with 2.
    assert breaches(await stored(broker.url)) == {}
    broker.kill()
    waiting = start("--drop", drop, "--nats", broker.url)
    await until(lambda: waiting.events("broker_error"))
    assert waiting.stop() == 0


async def test_a_deleted_stream_is_made_and_filled_again(broker, bus, drop, start):
    put(drop, EXAMPLE_NAME, packed(EXAMPLE))
    daemon = start("--drop", drop, "--nats", broker.url)
    await until(lambda: daemon.events("file_taken"))
    await bus.api("STREAM.DELETE.DSTEC")
    await until(lambda: len(daemon.events("file_taken")) == 2)
    assert folded(await stored(broker.url)) == rows_of(EXAMPLE)


async def test_metrics_and_the_summary_count_live_files_and_not_archival_latency(
    broker, drop, start
):
    daemon = await start("--drop", drop, "--nats", broker.url, log_summary_every="0.5s").ready()
    old = put(drop, ".old", packed(EXAMPLE))
    os.utime(old, (1e9, 1e9))
    old.replace(drop / EXAMPLE_NAME)
    put(drop, name_of(today(-1), "JA3"), example_on(today(-1), [*ROWS, "1 2 3"]))
    await until(lambda: daemon.metric("dstec_newest_epoch_timestamp_seconds", satellite="JA3"))
    await until(lambda: len(daemon.events("file_taken")) == 2)
    assert await daemon.metric("dstec_records_total") == 74
    assert await daemon.metric("dstec_arcs_total", satellite="JA3") == 1
    assert await daemon.metric("dstec_flags_total", flag="dstec_mismatch") == 2
    assert await daemon.metric("dstec_rejections_total", reason="column_count") == 1
    assert await daemon.metric("dstec_detection_latency_seconds_count") == 1
    assert await daemon.metric("dstec_source_polls_total") >= 1
    (line,) = await until(lambda: [each for each in daemon.events("summary") if each["commit_s"]])
    assert (line["commit_s"].keys(), line["rejections"]) == (
        {"p50", "p90", "p99"},
        {"column_count": 1},
    )
