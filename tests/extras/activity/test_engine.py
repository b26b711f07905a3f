"""Activity on a real broker, from simulated days. The table of the files is the judge."""

import asyncio
import json
from datetime import timedelta

import pandas
import pytest

import dstec
from dstec.config import NatsSettings
from dstec.extras.activity.engine import ActivityEngine
from dstec.stream.bus.connection import Bus
from dstec.stream.state.tables import Statuses
from tests.releases import test_release_1_1_0 as release
from tests.releases.test_frozen import restore
from tests.stream.state.test_repair import lose_from
from tests.support import command
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, name_of, put, today
from tests.support.in_process import once as once
from tests.support.release import released_python
from tests.support.storms import days_from, put_day, whole_passes
from tests.support.waiting import until

DAYS = days_from(OLD_DAY, 5)


async def table(source, **filters):
    frame = await asyncio.to_thread(dstec.dataframe, source, "activity", **filters)
    return {
        (f"{row.time_utc:%FT%TZ}", row.zone): (
            None if pandas.isna(row.activity) else row.activity,
            row.level,
            row.arcs,
            row.sites,
            *(None if pandas.isna(it) else it for it in (row.tec_ratio_north, row.tec_ratio_south)),
        )
        for row in frame.itertuples()
    }


async def published(broker, may_repeat=False):
    """The highest revision of each reading, in the form of `table`.

    With `may_repeat`, a revision need not change anything. It must still be the next in number.
    """
    messages = await stored(broker.url, "activity")
    assert not breaches([it | {"arcs": it["revision"]} if may_repeat else it for it in messages])
    return {
        (it["time_utc"], it["zone"]): (
            it["activity"],
            it["level"],
            it["arcs"],
            "; ".join(site["name"] for site in it["sites"]),
            it.get("tec_ratio_north"),
            it.get("tec_ratio_south"),
        )
        for it in messages
    }


async def purge(bus, subjects):
    await bus.api("STREAM.PURGE.DSTEC", {"filter": subjects})


@pytest.fixture
def without_activity(monkeypatch):
    """Until it is undone, `once` publishes no activity, as earlier releases did."""
    with monkeypatch.context() as patch:
        patch.setattr(ActivityEngine, "run_once", lambda self: asyncio.sleep(0))
        yield patch


async def test_messages_and_tables_agree_whatever_the_order_of_days(tmp_path, broker, drop, once):
    for index in (3, 0, 2, 1):
        put_day(drop, DAYS[index], storm=(6, 14) if index == 3 else (0, 0))
        await once()
    expected = await table(drop)
    assert {"unknown", "quiet", "storm"} <= {level for _, level, *_ in expected.values()}
    assert await published(broker) == expected == await table(broker.url)
    made = await command.dstec(tmp_path, "export", "--nats", broker.url, "--dataset", "set")
    assert made.returncode == 0
    assert await table(tmp_path / "set") == expected
    ratios = [
        (await asyncio.to_thread(dstec.dataframe, source, "arc", start=DAYS[3])).irregularity_ratio
        for source in (drop, broker.url, tmp_path / "set")
    ]
    assert ratios[0].max() > 8
    assert ratios[0].equals(ratios[1])
    assert ratios[0].equals(ratios[2])

    count = len(await stored(broker.url, "activity"))
    await once()
    assert len(await stored(broker.url, "activity")) == count


async def test_fin_replaces_nrt_and_only_what_changes_comes_again(broker, drop, once):
    for day in DAYS[:3]:
        put_day(drop, day, storm=(18, 22) if day == DAYS[2] else (0, 0))
    await once()
    before = await stored(broker.url, "activity")
    put_day(drop, DAYS[1], product="FIN")
    put(drop, name_of(DAYS[0], "JA3", "FIN"), b"no dSTEC file")
    await once()
    assert await stored(broker.url, "activity") == before

    put_day(drop, DAYS[2], until_h=22, product="FIN")
    await once()
    added = (await stored(broker.url, "activity"))[len(before) :]
    assert {each["revision"] for each in added} == {2}
    assert min(each["time_utc"] for each in added) >= f"{DAYS[2]}T18"
    (drop / name_of(DAYS[0], "JA3", "FIN")).unlink()
    expected, got = await table(drop), await published(broker)
    assert {got.pop(key) for key in got.keys() - expected.keys()} == {
        (None, "unknown", 0, "", None, None)
    }
    assert got == expected
    assert "storm" not in {level for _, level, *_ in got.values()}


async def test_expired_arcs_still_serve_as_history(broker, bus, drop, once):
    for day in DAYS[:3]:
        put_day(drop, day, until_h=12 if day == DAYS[2] else 24)
    await once()
    await purge(bus, "dstec.arc.>")
    put_day(drop, DAYS[2])
    put_day(drop, DAYS[3], storm=(2, 9))
    await once()
    assert await published(broker) == await table(drop) == await table(broker.url)


async def test_a_file_with_too_many_arcs_to_store_still_counts(broker, drop, once, monkeypatch):
    monkeypatch.setattr("dstec.extras.activity.engine._MAX_ARCS", 5)
    for until_h in (4, 8):
        put_day(drop, DAYS[0], until_h=until_h)
        await once()
    expected = await table(drop)
    assert expected
    assert await published(broker) == expected == await table(broker.url)


async def test_rivals_publish_each_reading_once(broker, bus, drop, once, without_activity):
    for day in DAYS[:3]:
        put_day(drop, day)
    await once()
    without_activity.undo()
    other = Bus(NatsSettings(url=broker.url))
    await other.connect(5)
    engines = [ActivityEngine(each, Statuses(each), 0) for each in (bus, other, bus)]
    await asyncio.gather(*(each.run_once() for each in engines))
    await other.close()
    assert len(await stored(broker.url, "activity")) == len(await table(drop))
    assert await published(broker) == await table(drop)


@pytest.mark.parametrize("lost", ["activity.middle", "state.readings", "state.activity"])
async def test_a_torn_batch_repeats_and_loses_nothing(broker, drop, once, lost):
    put_day(drop, DAYS[0], until_h=6)
    await once()
    lose_from(broker, f"dstec.{lost}")
    await once()
    assert await published(broker) == await table(drop)


async def run_released(release, tmp_path, broker, drop):
    run = ["-m", "dstec", "run", "--once", "--drop", drop, "--nats", broker.url]
    python = released_python(tmp_path / "old", release)
    old = await asyncio.create_subprocess_exec(
        *python, *run, cwd=tmp_path, env=command.environment(tmp_path)
    )
    assert await old.wait() == 0


async def test_a_depletion_is_seen_after_each_turn_of_release_1_2_0(tmp_path, broker, drop, start):
    *earlier, last = days_from(today() - timedelta(4), 4)
    for day in earlier:
        put(drop, name_of(day, "JA3"), whole_passes(day))
    await run_released("1.2.0", tmp_path, broker, drop)
    flags = ("--drop", drop, "--nats", broker.url)
    daemon = start(*flags, alerts_off="feed_silent,feed_late,data_gap")
    await daemon.ready()
    await until(lambda: daemon.metric("dstec_tec_ratio", hemisphere="north"))

    other = tmp_path / "other"
    put(other, name_of(last, "JA3"), whole_passes(last, depleted=True))
    await run_released("1.2.0", tmp_path, broker, other)
    await until(lambda: daemon.metric("dstec_active_alerts", kind="depletion"))
    assert await daemon.metric("dstec_tec_ratio", hemisphere="north") == pytest.approx(0.4, abs=0.1)
    assert await daemon.metric("dstec_tec_ratio", hemisphere="south") == pytest.approx(1, abs=0.1)
    expected = await table([drop, other])
    # That release forgets which ratios are published, so some are sent again.
    assert await published(broker, may_repeat=True) == expected == await table(broker.url)
    await command.dstec(tmp_path, "export", "--nats", broker.url, "--dataset", "set")
    assert await table(tmp_path / "set") == expected


async def test_a_stream_of_release_1_0_0_gives_the_same_readings(tmp_path, broker, drop, once):
    for day in DAYS[:3]:
        put_day(drop, day)
    await run_released("1.0.0", tmp_path, broker, drop)
    await once()
    values = [
        {key: row[:3] for key, row in each.items()}
        for each in (await published(broker), await table(drop))
    ]
    assert values[0] == values[1]


async def test_backfill_and_republish_publish_activity(tmp_path, broker, drop):
    path, *_ = [put_day(drop, day) for day in reversed(DAYS[:3])]
    days = ("--from", DAYS[0], "--to", DAYS[2])
    await command.dstec(tmp_path, "backfill", "--drop", drop, *days, "--nats", broker.url)
    assert await published(broker) == await table(drop)
    put_day(drop, DAYS[2], storm=(3, 9))
    await command.dstec(tmp_path, "republish", path, "--nats", broker.url)
    assert await published(broker) == await table(drop)
    assert {each["archival"] for each in await stored(broker.url, "activity")} == {True}


async def test_two_daemons_tell_of_one_storm_and_stay_well(tmp_path, broker, drop, start):
    *earlier, last = days_from(today() - timedelta(3), 3)
    for day in earlier:
        put_day(drop, day)
    flags = ("--drop", drop, "--nats", broker.url)
    daemons = [start(*flags, alerts_off="feed_silent,feed_late,data_gap") for _ in range(2)]
    await asyncio.gather(*(each.ready() for each in daemons))
    put_day(drop, last, storm=(17, 24))
    for each in daemons:
        await until(lambda it=each: it.metric("dstec_active_alerts", kind="storm"))
        assert await each.metric("dstec_activity", zone="extratropical") > 2
        assert await each.metric("dstec_activity_level", zone="extratropical", level="storm") == 1
    assert await published(broker) == await table(drop)
    messages = await stored(broker.url)
    (alert,) = [each for each in of_type(messages, "alert") if each["kind"] == "storm"]
    assert not alert["archival"]
    newest = of_type(messages, "activity")[-4:]
    assert {(each["latest"], each["archival"]) for each in newest} == {(True, False)}
    assert not any(each["latest"] for each in of_type(messages, "activity")[-100:-4])

    status = json.loads((await daemons[0].get("/api/status"))[1])
    assert status["ionosphere"]["level"] == "storm"
    assert status["ionosphere"]["time_utc"] == newest[0]["time_utc"]
    assert "storm" not in {problem["code"] for problem in status["problems"]}
    shown = await command.dstec(tmp_path, "status", "--nats", broker.url)
    assert "Ionosphere: storm (" in shown.stdout
    assert shown.returncode == 0, shown.stdout


async def test_a_stream_of_release_1_1_0_gains_activity_and_repeats_no_arc(broker, bus, drop, once):
    await restore(bus, release.STREAM)
    put(drop, EXAMPLE_NAME, EXAMPLE)
    put(drop, release.RESET.name, release.RESET.read_text() + "\n")
    await once()
    messages = await stored(broker.url)
    added = messages[len(release.PUBLIC) :]
    assert {each["type"] for each in added if "revision" in each} == {"activity"}
    assert (folded(messages), breaches(messages)) == (
        rows_of(EXAMPLE, release.RESET.read_text()),
        {},
    )
