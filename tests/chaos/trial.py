"""One trial: a new stream, its replicas, some faults, and the independent reader's verdict."""

import asyncio
import contextlib
import json
import random
import time
import traceback
from collections import Counter
from dataclasses import dataclass, field

import msgspec
import nats.errors

import dstec
from dstec.messages import decode
from tests.chaos.faults import BY_NAME
from tests.chaos.producer import ROUTES
from tests.chaos.rig import PATIENCE_S, Rig
from tests.support import audit
from tests.support.waiting import until

LOSSY = ("torn", "ext4", "bad bit")  # The layouts whose broker loses messages that it had stored.


@dataclass
class Result:
    seconds: list = field(default_factory=list)  # Each fault's name, and its time to recovery.
    messages: int = 0
    problems: dict = field(default_factory=dict)  # What is wrong, by kind.
    stuck: tuple = ()  # The fault that there was no recovery from, and what was waited for.
    restarts_when_told: int = 0
    backfills_when_told: int = 0
    torn_batches: int = 0


async def trial(folder, seed, layout, faults, fenced=True):
    rig, result, heard = Rig(folder, layout, random.Random(seed), fenced), Result(), []
    name = "start"
    try:
        async with rig.running(), dstec.subscribe(rig.url, start="all") as subscription:
            listening = asyncio.create_task(_listen(subscription, heard))
            try:
                for satellite in ROUTES:
                    await rig.producer.write(satellite)
                await rig.caught_up()
                for number, name in enumerate(faults):
                    if number == (len(faults) + 1) // 2:
                        await _fill_holes(rig, heard)
                    began = time.monotonic()
                    await BY_NAME[name](rig)
                    await rig.recovered()
                    result.seconds.append((name, time.monotonic() - began))
                name = "end"
                await _fill_holes(rig, heard)
                await rig.producer.write()
                await rig.recovered()
                await _judge_when_settled(rig, heard, result)
            finally:
                listening.cancel()
    except Exception:
        result.stuck = (name, traceback.format_exc(limit=-3))
    return result


async def _listen(subscription, heard):
    async for message in subscription:
        heard.append(json.loads(msgspec.json.encode(message)))


async def _fill_holes(rig, heard):
    def each_gap_has_fired():
        alerts = audit.of_type(heard, "alert")
        return {each["satellite"] for each in alerts if each["kind"] == "data_gap"} == set(ROUTES)

    if rig.producer.has_hole:
        await until(each_gap_has_fired, PATIENCE_S, 0.2)
        rig.producer.has_hole = False
        for satellite in ROUTES:
            await rig.producer.write(satellite)
        await rig.caught_up()


async def _judge_when_settled(rig, heard, result):
    """Alerts and the subscriber follow the data, so they are given time. A breach is final."""
    expected, deadline = audit.rows_of(*rig.producer.latest.values()), time.monotonic() + 45
    await asyncio.sleep(1)
    while True:
        if len(rig.brokers) > 1:
            await rig.whole_cluster()
        messages = await until(lambda: _stored(rig.url), PATIENCE_S, 1)
        result.problems = _judge(messages, heard, expected, rig.layout)
        if not result.problems or _breaches(messages, rig.layout) or time.monotonic() > deadline:
            break
        await asyncio.sleep(4)
    result.messages, result.restarts_when_told = len(messages), rig.restarts_when_told
    result.backfills_when_told = rig.backfills_when_told
    for replica in rig.replicas:
        result.torn_batches += len(replica.events("batch_torn"))
        if replica.process.poll() is not None or "Traceback" in replica.log.read_text():
            result.problems["replica_crashed"] = 1


async def _stored(url):
    with contextlib.suppress(nats.errors.Error):  # An election, or a machine that is too busy.
        return await audit.stored(url)


def _breaches(messages, layout):
    """A hole in the middle of the stream takes revisions, alerts and parts of arcs with it."""
    found = {kind: len(cases) for kind, cases in audit.breaches(messages).items()}
    if layout == "bad bit":
        return {kind: found[kind] for kind in ("record_repeated", "arc_repeated") if kind in found}
    return found


def _judge(messages, heard, expected, layout):
    found = _breaches(messages, layout)
    rows = audit.folded(messages)
    latest = {each["arc"]: each["type"] for each in messages if "arc" in each}
    if layout in LOSSY:  # The subscriber has also heard what the broker went on to lose.
        rest = iter(heard)
        heard_all = all(message in rest for message in messages)
    elif (
        layout == "upgrade"
    ):  # The subscriber gives the fields that a release lacks their defaults.
        heard_all = heard[: len(messages)] == [_with_defaults(each) for each in messages]
    else:
        heard_all = heard[: len(messages)] == messages
    found |= {
        "record_lost": len(expected - rows),
        "record_left_over": len(rows - expected),
        "arc_never_completed": sum(kind == "record" for kind in latest.values()),
        "alert_not_once": 0 if layout == "bad bit" else _unplanned_alerts(messages, layout),
        "subscriber_differs": int(not heard_all),
    }
    return {kind: count for kind, count in found.items() if count}


def _with_defaults(message):
    return json.loads(msgspec.json.encode(decode(json.dumps(message).encode())))


def _unplanned_alerts(messages, layout):
    """Each hole is one alert. Any other must be one that a fault can cause, and must resolve."""
    alerts = Counter(
        (each["kind"], each["satellite"], each["state"])
        for each in audit.of_type(messages, "alert")
    )
    planned = Counter()
    for kind, satellite in {key[:2] for key in alerts} | {("data_gap", each) for each in ROUTES}:
        fired = alerts[kind, satellite, "firing"]
        if kind == "data_gap":  # A torn block can lose the alert, and the hole be filled meanwhile.
            count = min(fired, 1) if layout in LOSSY else 1
        else:  # A failing archive can serve the same broken bytes twice, which is a bad file.
            count = fired if kind == "bad_file" or layout == "clock" else 0
        planned[kind, satellite, "firing"] = planned[kind, satellite, "resolved"] = count
    return ((alerts - planned) + (planned - alerts)).total()
