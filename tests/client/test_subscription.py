import asyncio
import json
import sys
import threading
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

import dstec
from dstec.base.blocking import run_blocking
from tests.support.audit import folded, rows_of, stored
from tests.support.command import dstec as run
from tests.support.command import json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, OLD_DAY, ROWS, hours, name_of, put, text_of


@pytest.fixture
async def example(drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()


async def take(subscription, count):
    async with asyncio.timeout(30):
        return [await anext(subscription) for _ in range(count)]


async def first(url, count, **options):
    async with dstec.subscribe(url, **options) as subscription:
        return await take(subscription, count)


async def test_messages_are_typed_and_start_from_all_now_or_a_time(broker, drop, once, example):
    messages = await first(broker.url, 39, start="all")
    assert [type(each) for each in messages[-3:]] == [dstec.Record, dstec.Arc, dstec.File]
    between = datetime.now(UTC)
    async with dstec.subscribe(broker.url) as from_now:
        put(drop, name_of(OLD_DAY, "JA3"), hours(1, "JA3"))
        await once()
        (new,) = await take(from_now, 1)
    assert new.satellite == "JA3"
    assert await first(broker.url, 1, start=between) == [new]


async def test_one_that_is_dropped_in_a_thread_that_the_loop_waits_for_is_no_deadlock(
    broker, example, monkeypatch
):
    monkeypatch.setattr("dstec.client.subscription._CLOSING_S", 0.1)
    held = [dstec.subscribe(broker.url, start="all")]
    next(held[0])
    dropping = threading.Thread(target=held.clear, daemon=True)

    async def wait_for_the_thread():  # As `dataframe` waits for the thread that feeds a worker.
        dropping.start()
        dropping.join(30)
        return dropping.is_alive()

    assert not run_blocking(wait_for_the_thread())


async def test_filters(broker, drop, once, example):
    put(drop, name_of(OLD_DAY, "JA3"), hours(1, "JA3"))
    put(drop, EXAMPLE_NAME.replace("NRT", "FIN"), EXAMPLE)
    await once()
    everything = await stored(broker.url)
    prn = [each for each in everything if each.get("satellite") == "JA3"][-200]["prn"]
    for options, wanted in (
        ({"types": ["arc", "file"]}, lambda each: each["type"] in ("arc", "file")),
        ({"product": "fin"}, lambda each: each.get("product") == "FIN"),
        ({"satellite": "JA3", "beacon": [prn]}, lambda each: each.get("prn") == prn),
    ):
        expected = list(filter(wanted, everything))
        got = await first(broker.url, len(expected), start="all", **options)
        assert (json.loads(msgspec.json.encode(got)), bool(got)) == (expected, True)


@pytest.mark.parametrize(
    "options", [{"satellite": "*"}, {"types": "state"}, {"durable": "a.b"}, {"start": "first"}]
)
def test_a_bad_argument_is_an_error_at_once(options):
    with pytest.raises(ValueError, match="must be"):
        dstec.subscribe("nats://127.0.0.1:1", **options)


async def test_a_subscription_goes_on_across_broker_crashes(broker, drop, once):
    put(drop, name_of(OLD_DAY), hours(4))
    await once()
    expected, got = await stored(broker.url), []
    async with dstec.subscribe(broker.url, start="all") as subscription:
        for count in (10, 1500, len(expected) - 1510):
            got += await take(subscription, count)
            broker.kill()
            broker.start()
    assert json.loads(msgspec.json.encode(got)) == expected


async def test_a_subscriber_may_start_before_the_stream_exists(broker, drop, once):
    async with dstec.subscribe(broker.url, durable="early") as subscription:
        waiting = asyncio.create_task(take(subscription, 37))
        put(drop, EXAMPLE_NAME, EXAMPLE)
        await once()
        assert len(await waiting) == 37


async def test_a_durable_name_resumes_and_repeats_only_a_message_that_failed(broker, example):
    everything = await first(broker.url, 39, start="all")
    options = {"start": "all", "durable": "monitor"}
    assert await first(broker.url, 10, **options) == everything[:10]
    broker.stop()
    broker.start()
    with pytest.raises(ZeroDivisionError):  # noqa: PT012
        async with dstec.subscribe(broker.url, **options) as subscription:
            assert await take(subscription, 5) == everything[10:15]
            raise ZeroDivisionError
    assert await first(broker.url, 25, **options) == everything[14:]


async def test_unknown_fields_values_and_types_do_not_break_the_client(broker, bus, example):
    (record,) = await first(broker.url, 1, start="all")
    future = msgspec.to_builtins(record) | {"sigma": 0.1, "flags": ["new_flag"]}
    async with dstec.subscribe(broker.url) as subscription:
        for message in ({"type": "forecast", "schema": 1}, future):
            await bus.request("dstec-in.record.NRT.H2C.L152", json.dumps(message).encode())
        assert await take(subscription, 1) == [msgspec.structs.replace(record, flags=("new_flag",))]


async def test_the_fold_applies_revisions_and_retractions_in_any_order(broker, drop, once):
    for data in (hours(1.05), hours(2), hours(2, without=[(0.2, 0.6)])):
        put(drop, name_of(OLD_DAY), data)
        await once()
    plain = await stored(broker.url)
    assert {("retraction", 2), ("record", 2)} <= {
        (each["type"], each.get("revision")) for each in plain
    }
    messages = await first(broker.url, len(plain), start="all")
    for order in (messages, messages[::-1], messages * 2):
        fold = dstec.Fold()
        for message in order:
            fold.apply(message)
        assert folded(json.loads(msgspec.json.encode(fold.records()))) == rows_of(data)
        assert [len(fold.records(arc.arc)) for arc in fold.arcs()] == [
            arc.count for arc in fold.arcs()
        ]
        assert sum(arc.count for arc in fold.arcs()) == len(fold.records()) == len(rows_of(data))
    fold.forget_before(fold.arcs()[-1].start + timedelta(1))
    assert fold.records() == []


async def test_tail_prints_json_lines_in_a_pipe_and_a_table_on_a_terminal(
    tmp_path, broker, drop, once, example
):
    put(drop, EXAMPLE_NAME, text_of([*ROWS[36:], *["1"] * 5]).replace("L152", "L153"))
    await once()
    everything = await stored(broker.url)
    flags = ["tail", "--nats", broker.url, "--start", "1h", "--count", str(len(everything))]
    assert json_lines((await run(tmp_path, *flags)).stdout) == everything
    on_terminal = f"import pty, sys; pty.spawn([sys.executable, '-m', 'dstec', *{flags}])"
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", on_terminal, stdin=-1, stdout=-1
    )
    table = (await process.stdout.read()).decode()
    await process.communicate()
    for words in (
        "TIME (UTC)",
        "dSTEC   -9.84",
        "Terre Adelie",
        "retraction",
        "accepted",
        "FIRING low_quality",
    ):
        assert words in table


async def test_a_time_out_does_not_end_a_subscription_and_a_break_hands_over_its_place(
    broker, drop, once
):
    subscription = dstec.subscribe(broker.url, durable="patient")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(anext(subscription), 0.5)
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    last = (await take(subscription, 5))[-1]
    del subscription
    assert await first(broker.url, 1, durable="patient") == [last]
