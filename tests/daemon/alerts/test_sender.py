"""Silences, pauses and outboxes, with two replicas' deliveries on a real broker."""

import asyncio
import contextlib
import time

import pytest
from structlog.testing import capture_logs
from yarl import URL

from dstec.daemon.alerts.notify import Alertmanager, Sender, Webhook, post
from dstec.daemon.metrics import Metrics
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.redaction import register_setting
from dstec.stream.bus.subjects import STREAM
from dstec.stream.state.alerts import SILENCES, AlertEntry, AlertState, Silence, Silences
from dstec.stream.state.subjects import ALERT_STATE
from dstec.stream.state.tables import Commit, change_state, read_state
from tests.support.waiting import until


async def publish(bus, satellite, state):
    now = utc(time.time())
    alert = Alert(
        kind="bad_file",
        key=f"NRT_{satellite}",
        state=state,
        severity="warning",
        start=now,
        end=None,
        summary="Something.",
        time_utc=now,
    )
    sequence, stored = await read_state(bus, ALERT_STATE, AlertState)
    stored.entries = [each for each in stored.entries if each.alert.key != alert.key]
    stored.entries += [AlertEntry(alert, "")] * (state == "firing")
    commit = Commit(bus)
    commit.add([alert])
    commit.close_with(ALERT_STATE, stored)
    await commit.send(sequence)


async def silence(bus, *satellites):
    now = time.time()
    wanted = [Silence("bad_file", f"NRT_{each}", now, now + 600, "why") for each in satellites]
    await change_state(bus, SILENCES, Silences, lambda it: setattr(it, "silences", wanted))


def delivery_to(bus, notifier):
    return Sender(bus, notifier, Metrics().notifications)


async def run_once(bus, notifier):
    delivery = delivery_to(bus, notifier)
    await delivery.register()
    await delivery.drain()


@contextlib.asynccontextmanager
async def two_replicas(bus, notifier):
    deliveries = [delivery_to(bus, notifier) for _ in range(2)]
    for each in deliveries:
        await each.register()
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each.run()) for each in deliveries]
        yield
        for task in tasks:
            task.cancel()


async def test_a_notifier_hears_the_end_of_what_it_was_told_and_what_outlasts_a_silence(
    bus, webhook
):
    async with two_replicas(bus, Webhook(URL(webhook.url))):
        await publish(bus, "OLD", "firing")
        await until(lambda: webhook.bodies)
        await silence(bus, "OLD", "BRF", "LNG")
        for step in ("BRF firing", "LNG firing", "BRF resolved", "OLD resolved", "NEW firing"):
            await publish(bus, *step.split())
        await until(lambda: len(webhook.bodies) == 3)
        await silence(bus)
        await until(lambda: len(webhook.bodies) == 4)
        await publish(bus, "LNG", "resolved")
        await until(lambda: len(webhook.bodies) == 5)
    assert [" ".join(each) for each in webhook.told] == [
        "OLD firing",
        "OLD resolved",
        "NEW firing",
        "LNG firing",
        "LNG resolved",
    ]


async def test_the_reason_for_a_refusal_is_logged_short_scrubbed_and_as_text(webhook):
    register_setting("notify.webhook", webhook.url)
    webhook.status = 400
    webhook.reason = b"no channel\n\x1b[2J\xff at " + webhook.url.encode() + b" x" * 500_000
    with capture_logs() as logged:
        answer = await post(Webhook(URL(webhook.url)), {}, Metrics().notifications)
    cause = logged[0]["cause"]
    assert cause.startswith("HTTP 400: 'no channel\\n\\x1b[2J")
    assert (answer.settled, len(cause) < 350, "secret-path" in cause) == (True, True, False)


async def test_retry_after_holds_for_every_replica(bus, webhook):
    webhook.status, webhook.headers = 429, {"Retry-After": "2"}
    async with two_replicas(bus, Webhook(URL(webhook.url))):
        await publish(bus, "H2C", "firing")
        await until(lambda: webhook.refused)
        webhook.status = 200
        await until(lambda: webhook.bodies)
    assert webhook.times[1] - webhook.times[0] >= 1.95


@pytest.mark.parametrize("number", [1, 9], ids=["with_an_outbox", "without"])
async def test_each_run_sends_alertmanager_what_is_firing_unless_silenced_or_paused(
    bus, webhook, number
):
    notifier = Alertmanager(URL(webhook.url), 60, f"alertmanager-{number}")
    await publish(bus, "H2C", "firing")
    await publish(bus, "JA3", "firing")
    await silence(bus, "JA3")
    for _ in range(2):
        await run_once(bus, notifier)
    assert [[each["labels"]["key"] for each in body] for body in webhook.bodies] == [
        ["NRT_H2C"]
    ] * 2
    webhook.status, webhook.headers = 503, {"Retry-After": "600"}
    for _ in range(2):
        await run_once(bus, notifier)
    names = (await bus.api(f"CONSUMER.NAMES.{STREAM}"))["consumers"]
    assert (webhook.refused, names) == (1, ["dstec-alertmanager-1"] * (number == 1))


async def test_a_notifier_with_no_room_for_its_outbox_is_told_what_fires_once_there_is(
    tmp_path, bus, webhook
):
    config = (await bus.api(f"STREAM.INFO.{STREAM}"))["config"]
    await bus.api(f"STREAM.DELETE.{STREAM}")
    await bus.api(f"STREAM.CREATE.{STREAM}", config | {"max_consumers": 1})
    bookmark = {"stream_name": STREAM, "config": {"durable_name": "bookmark"}}
    await bus.api(f"CONSUMER.CREATE.{STREAM}.bookmark", bookmark)
    notifier = Webhook(URL(webhook.url))
    assert not await delivery_to(bus, notifier).register()
    await publish(bus, "H2C", "firing")
    await bus.api(f"CONSUMER.DELETE.{STREAM}.bookmark")
    for _ in range(2):
        await run_once(bus, notifier)
    assert webhook.told == [("H2C", "firing")]


@pytest.mark.parametrize("ahead_s", [0, 600, 86_400])
def test_a_resolution_is_in_alertmanagers_past_though_our_clock_is_ahead(ahead_s):
    theirs = time.time()
    ours = utc(theirs + ahead_s)
    fields = {"kind": "bad_file", "key": "a", "severity": "warning", "summary": "Mended."}
    alert = Alert(**fields, state="resolved", start=ours, end=ours, time_utc=ours)
    (posted,) = Alertmanager(URL("http://127.0.0.1"), 60, "a").body(alert, theirs + ahead_s)
    assert posted["startsAt"] <= posted["endsAt"] < utc(theirs)
