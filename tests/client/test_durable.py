"""Plain loops, leaving a loop, bookmarks, and what a subscriber is told."""

import asyncio
import sys
import textwrap
import time
import warnings

import pytest

import dstec
from dstec.client import session
from dstec.client.session import Bookmark, SavedPosition, lifetime_s
from dstec.client.subscription import _Loop
from dstec.stream.bus.connection import Position
from tests.support.command import environment
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROWS, put, text_of
from tests.support.passes import passes
from tests.support.waiting import until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAY_S = 86_400


async def everything(url, **options):
    return [each async for each in dstec.subscribe(url, follow=False, **options)]


async def expired(bus):
    async def gone():
        return not await bus.get(last_by_subj="dstec.file.>")

    await until(gone)


class Source:
    left = 0

    def __iter__(self):
        return _Loop(lambda: 1, self._leave)

    def __aiter__(self):
        return _Loop(lambda: asyncio.sleep(0, 1), self._leave)

    def _leave(self):
        self.left += 1


@pytest.mark.parametrize("prefix", ["", "async "])
@pytest.mark.parametrize(
    ("body", "left"),
    [
        ("break", 1),
        ("return each", 1),
        ("if each:\n  break", 1),
        ("try:\n  1 / 0\nexcept ZeroDivisionError:\n  break", 1),
        ("1 / 0", 0),
        ("raise ZeroDivisionError", 0),
        ("try:\n  1 / 0\nfinally:\n  pass", 0),
        ("await asyncio.to_thread(divmod, 1, 0)", 0),
    ],
)
def test_a_break_is_told_from_an_exception(prefix, body, left):
    source, names = Source(), {"asyncio": asyncio}
    loop = f"  {prefix}for each in source:\n{textwrap.indent(body, '   ')}"
    exec(f"async def run(source):\n try:\n{loop}\n except ZeroDivisionError:\n  pass", names)
    asyncio.run(names["run"](source))
    assert source.left == left


PLAIN = "for record in {}:\n  if record.dstec < -5:\n    {}"
HELD = "held = {}\n" + PLAIN.format("held", "{}")
ASYNC = f"async def main():\n{textwrap.indent('async ' + PLAIN, ' ')}\nasyncio.run(main())"


@pytest.mark.slow
async def test_a_bare_break_does_not_repeat_its_message_and_a_failure_does(
    tmp_path, broker, drop, once
):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    messages = await everything(broker.url)
    stop = next(index for index, each in enumerate(messages) if each.dstec < -5)

    async def run(name, program, ending):
        call = f"dstec.subscribe({broker.url!r}, start='all', durable={name!r})"
        code = "import asyncio, dstec\n" + program.format(call, ending)
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-c", code, stderr=-1, env=environment(tmp_path)
        )
        said = (await process.communicate())[1]
        assert said == b"" if ending == "break" else said.endswith(b"division by zero\n")
        assert await everything(broker.url, durable=name) == messages[stop + (ending == "break") :]

    for number, program in enumerate((PLAIN, HELD, ASYNC)):
        await asyncio.gather(run(f"b{number}", program, "break"), run(f"f{number}", program, "1/0"))


async def test_a_plain_loop_works_beside_a_running_loop_and_stops_at_the_end(broker, drop, once):
    put(drop, EXAMPLE_NAME, text_of(ROWS[:20]))
    await once()
    options = {"follow": False, "durable": "daily", "types": "record"}
    with dstec.subscribe(broker.url, **options) as subscription:
        put(drop, EXAMPLE_NAME, EXAMPLE)
        await once()
        assert len(list(subscription)) == 20
    assert [len(list(dstec.subscribe(broker.url, **options))) for _ in range(2)] == [17, 0]
    assert await everything(broker.url, start="now") == []


async def test_a_subscriber_is_told_only_of_expired_messages_that_it_never_had(
    broker, bus, drop, once
):
    put(drop, EXAMPLE_NAME, passes(10))
    await once(nats_retention="2s")
    with warnings.catch_warnings(action="ignore"):
        await everything(broker.url, durable="away")
        await everything(broker.url, durable="elsewhere", satellite="JA3")
        put(drop, EXAMPLE_NAME, passes(10, 20))
        await once(nats_retention="2s")
        await everything(broker.url, durable="present")
        await everything(broker.url, durable="seldom", types="retraction")
    await expired(bus)
    put(drop, EXAMPLE_NAME, passes(10, 20, 30))
    await once()
    assert len(await everything(broker.url, durable="present", types="record")) == 5
    assert await everything(broker.url, durable="elsewhere", satellite="JA3") == []
    assert await everything(broker.url, durable="seldom", types="retraction") == []
    cure = "expired.*dstec backfill --from 2025-09-22 --to 2025-09-22"
    with pytest.warns(dstec.MissingDataWarning, match=cure):
        assert len(await everything(broker.url, durable="away", types="record")) == 5
    assert await everything(broker.url, durable="away", types="record") == []


async def test_a_subscriber_that_stopped_within_a_version_is_told(broker, bus, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    for _ in dstec.subscribe(broker.url, start="all", durable="slow"):
        break
    await bus.api("STREAM.PURGE.DSTEC", {"filter": "dstec.record.>"})
    with pytest.warns(dstec.MissingDataWarning, match="dstec backfill"):
        await everything(broker.url, durable="slow")


async def test_a_fold_tells_of_an_arc_whose_first_records_are_gone(broker, bus, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    messages = await everything(broker.url)
    whole, partial, summaries = dstec.Fold(), dstec.Fold(), dstec.Fold()
    for fold, first in ((whole, 0), (partial, 10), (summaries, 37)):
        for message in messages[first:]:
            fold.apply(message)
    assert (len(whole.records()), whole.partial_arcs()) == (37, [])
    assert (summaries.records(), summaries.partial_arcs()) == ([], [])
    assert partial.partial_arcs() == [messages[37]]
    with pytest.warns(dstec.MissingDataWarning, match="part of 1 arc.*dstec backfill"):
        assert len(partial.records()) == 27
    assert len(partial.records()) == 27


async def test_an_old_bookmark_resumes_and_gains_an_expiry_from_the_retention(
    broker, bus, drop, once
):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once(nats_retention="100d")
    first = await bus.get(seq=1, next_by_subj="dstec.record.>")
    config = {
        "durable_name": "dstec-bookmark-old",
        "filter_subject": "dstec.bookmark",
        "ack_policy": "explicit",
        "metadata": {"dstec.position": str(first.sequence + 29)},
    }
    await bus.api(
        "CONSUMER.CREATE.DSTEC.dstec-bookmark-old", {"stream_name": "DSTEC", "config": config}
    )
    assert await everything(broker.url, durable="old") == (await everything(broker.url))[30:]
    info = await bus.api("CONSUMER.INFO.DSTEC.dstec-bookmark-old")
    assert info["config"]["inactive_threshold"] == 400 * DAY_S * 10**9
    assert (lifetime_s(2), lifetime_s(0)) == (30 * DAY_S, 0)


async def test_only_an_abandoned_bookmark_expires(broker, bus, monkeypatch):
    monkeypatch.setattr(session, "lifetime_s", lambda retention: 2)
    monkeypatch.setattr(session, "_RENEW_EVERY_S", 0.1)
    async with dstec.subscribe(broker.url, durable="idle"):
        made = (await bus.api("CONSUMER.INFO.DSTEC.dstec-bookmark-idle"))["created"]
        await Bookmark("abandoned").save(bus, SavedPosition(Position(0)), life_s=3.5)

        async def abandoned_is_gone():
            assert await Bookmark("idle").load(bus)
            return not await Bookmark("abandoned").load(bus)

        await until(abandoned_is_gone)
        assert (await bus.api("CONSUMER.INFO.DSTEC.dstec-bookmark-idle"))["created"] == made


async def test_a_subscriber_is_told_of_the_limit_on_consumers(broker, bus):
    config = (await bus.api("STREAM.INFO.DSTEC"))["config"]
    await bus.api("STREAM.DELETE.DSTEC")
    await bus.api("STREAM.CREATE.DSTEC", config | {"max_consumers": 1})
    await Bookmark("first").save(bus, SavedPosition(Position(0)), life_s=0)
    with pytest.raises(dstec.BrokerError, match="limit of consumers"):
        await anext(dstec.subscribe(broker.url))
    with pytest.warns(dstec.SubscriptionWarning, match="'second' cannot be saved.*limit"):
        async with dstec.subscribe(broker.url, durable="second"):
            pass


async def test_a_position_that_cannot_be_saved_at_the_end_is_told(broker, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    with pytest.warns(dstec.SubscriptionWarning, match="cannot be saved"):  # noqa: PT031
        async with dstec.subscribe(broker.url, start="all", durable="cut") as subscription:
            await anext(subscription)
            broker.kill()


async def test_a_bookmark_past_the_end_of_a_stream_that_went_back(broker, bus, drop, once):
    lost = Position(500, time.time_ns())
    await Bookmark("ahead").save(bus, SavedPosition(lost), life_s=0)
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    with pytest.warns(dstec.SubscriptionWarning, match="lost its newest messages"):
        assert len(await everything(broker.url, durable="ahead", types="record")) == 37
    assert await everything(broker.url, durable="ahead", types="record") == []


@pytest.mark.parametrize(
    "second",
    [
        {"types": "record", "satellite": "JA3"},
        {"types": "alert", "satellite": ["H2C", "JA3"]},
        {"types": ["record", "arc"], "satellite": "H2C"},
        {},
    ],
)
async def test_a_durable_name_with_a_filter_that_selects_more_is_warned_of(broker, bus, second):
    await everything(broker.url, durable="mine", satellite=["H2C", "JA3"])
    await everything(broker.url, durable="mine", types=["RECORD", "alert"], satellite="h2c")
    category = dstec.MissingDataWarning
    for _ in range(2):  # While the warning is an error, the bookmark stays as it was.
        with pytest.raises(category, match="last used with types=alert,record satellite=H2C,"):
            await everything(broker.url, durable="mine", **second)
    with pytest.warns(category):
        await everything(broker.url, durable="mine", **second)
    await everything(broker.url, durable="mine", **second)


async def test_a_bookmark_with_no_filter_is_judged_by_its_last_message(broker, bus, drop, once):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    first = await bus.get(seq=1, next_by_subj="dstec.record.>")
    for name in ("same", "other"):
        await Bookmark(name).save(bus, SavedPosition(Position(first.sequence)), life_s=0)
    assert len(await everything(broker.url, durable="same", types="record")) == 36
    with pytest.warns(dstec.MissingDataWarning, match="last used with another filter"):
        await everything(broker.url, durable="other", types="arc")
    with pytest.warns(dstec.MissingDataWarning, match="last used with types=record"):
        await everything(broker.url, durable="same", types="arc")


AFTER_MAIN = """
import asyncio, sys, threading

def plain():
    import dstec
    for message in dstec.subscribe(sys.argv[1], types="file", start="2h"):
        print(message.satellite, flush=True)

async def awaited():
    import dstec
    async for message in dstec.subscribe(sys.argv[1], types="file", start="all"):
        print(message.satellite, flush=True)

def after_main(work):
    threading.main_thread().join()
    work()

for work in (plain, lambda: asyncio.run(awaited())):
    threading.Thread(target=after_main, args=[work]).start()
"""


async def test_a_thread_connects_and_reconnects_after_the_main_one_has_returned(
    tmp_path, broker, drop, once
):
    heard = tmp_path / "heard"
    with heard.open("w") as output:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", AFTER_MAIN, f"nats://localhost:{broker.port}"),
            stdout=output,
            env=environment(tmp_path),
        )
    try:
        for satellite in ("H2C", "JA3"):
            broker.stop()
            broker.start()
            put(drop, EXAMPLE_NAME.replace("H2C", satellite), EXAMPLE)
            await once()
            await until(lambda satellite=satellite: heard.read_text().count(satellite) == 2)
    finally:
        process.kill()
        await process.wait()
