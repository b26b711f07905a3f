"""A broker that loses the end of its store."""

import pytest

from dstec.config import NatsSettings
from dstec.errors import DstecError
from dstec.formats.parsing.gpstime import utc
from dstec.formats.state import load_state
from dstec.messages import Alert
from dstec.stream.bus.access import prepare_to_write
from dstec.stream.bus.connection import Bus
from dstec.stream.state.alerts import AlertEntry, AlertState
from dstec.stream.state.repair import verify_stream_tail
from dstec.stream.state.subjects import ALERT_STATE
from dstec.stream.state.tables import Commit
from tests.daemon.ingest.test_pipeline import gone, pipeline_on, version
from tests.support.audit import breaches, folded, of_type, rows_of, stored
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    OLD_DAY,
    hours,
    name_of,
    put,
    today,
)
from tests.support.waiting import until


def lose_from(broker, subject):
    """Restart the broker without its last message on a subject, or any after that one."""
    broker.kill()
    block = broker.newest_block().read_bytes()
    broker.tear(len(block) - block.rindex(subject.encode()))
    broker.start()


@pytest.fixture
async def newcomer(broker):
    """A writer that has seen nothing of the stream."""
    bus = Bus(NatsSettings(url=broker.url))
    yield bus
    await bus.close()


@pytest.mark.parametrize("earlier", [None, 0.3])
@pytest.mark.parametrize("lost", ["record", "arc", "file", "state.status", "state.checkpoint"])
async def test_a_torn_batch_is_superseded_wherever_it_ends(broker, bus, newcomer, earlier, lost):
    for count in filter(None, (earlier, 0.5)):
        await pipeline_on(bus).take(version(OLD_DAY, hours(count)), gone)
    lose_from(broker, f"dstec.{lost}.NRT")
    await prepare_to_write(newcomer, patient=False)
    await pipeline_on(newcomer).take(version(OLD_DAY, hours(0.5)), gone)
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(0.5)), {})
    assert newcomer.history.losses == {"torn_batch": 1}


@pytest.mark.slow
async def test_a_torn_batch_of_a_version_that_has_gone_is_taken_back(broker, drop, once):
    for count in (0.3, 0.6):
        put(drop, name_of(OLD_DAY), hours(count))
        await once()
    lose_from(broker, "dstec.record.NRT")
    put(drop, name_of(OLD_DAY), hours(0.3))
    assert "batch_torn" in (await once()).stderr
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(0.3)), {})


async def test_a_torn_batch_is_mended_though_no_checkpoint_is_left(broker, bus, newcomer):
    await pipeline_on(bus).take(version(OLD_DAY, hours(1.5)), gone)
    lose_from(broker, "dstec.record.NRT")
    await prepare_to_write(newcomer, patient=False)
    await newcomer.api("STREAM.PURGE.DSTEC", {"filter": "dstec.state.>"})
    await pipeline_on(newcomer).take(version(OLD_DAY, hours(1.5)), gone)
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(hours(1.5)), {})


async def test_a_torn_gap_alert_fires_once_and_still_resolves(broker, drop, once):
    day, settings = today(-1), {"alerts_late_after": "9d", "alerts_silent_after": "6d"}
    put(drop, name_of(day), hours(2, day=day, without=[(0.3, 1.7)]))
    await once(**settings)
    broker.kill()
    block = broker.newest_block().read_bytes()
    broker.tear(len(block) - block.index(ALERT_STATE.encode(), block.index(b"dstec.alert.")))
    broker.start()
    assert "batch_torn" in (await once(**settings)).stderr
    put(drop, name_of(day), hours(2, day=day))
    await once(**settings)
    alerts = of_type(await stored(broker.url), "alert")
    assert [(each["kind"], each["state"]) for each in alerts] == [
        ("data_gap", "firing"),
        ("data_gap", "resolved"),
    ]


async def test_a_torn_resolution_is_adopted(broker, bus, newcomer):
    def alert(state):
        return Alert("feed_late", "H2C", state, "warning", utc(0), None, "", utc(0))

    commit = Commit(bus)
    commit.close_with(ALERT_STATE, AlertState(entries=[AlertEntry(alert("firing"), "")]))
    first, commit = await commit.send(0), Commit(bus)
    commit.add([alert("resolved")])
    commit.close_with(ALERT_STATE, AlertState())
    await commit.send(first)
    lose_from(broker, ALERT_STATE)
    await newcomer.connect()
    await verify_stream_tail(newcomer)
    state = load_state((await newcomer.get(last_by_subj=ALERT_STATE)).payload, AlertState)
    assert (state.entries, state.resolved) == ([], [alert("resolved")])


async def test_a_restart_that_loses_nothing_is_not_taken_for_a_loss(broker, bus, newcomer):
    await prepare_to_write(newcomer, patient=False)
    await pipeline_on(bus).take(version(OLD_DAY, hours(0.3)), gone)
    await pipeline_on(newcomer).take(version(OLD_DAY, hours(0.5)), gone)
    broker.kill()
    broker.start()
    await until(lambda: bus.connections == 2)
    await verify_stream_tail(bus)
    assert not bus.history.losses


async def test_a_loss_is_noticed_though_the_stream_has_grown_past_it(broker, bus, newcomer):
    ending = pipeline_on(bus, once=True)
    await ending.take(version(OLD_DAY, hours(0.3)), gone)
    broker.kill()
    broker.tear(10**9)
    broker.start()
    await prepare_to_write(newcomer, patient=False)
    await pipeline_on(newcomer).take(version(today(-1), hours(1, day=today(-1))), gone)
    with pytest.raises(DstecError, match="run this command again"):
        await ending.take(version(today(-1), hours(1, day=today(-1))), gone)


async def test_a_daemon_offers_again_what_was_acknowledged_and_lost(broker, drop, start):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    daemon = start("--drop", drop, "--nats", broker.url)
    await until(lambda: daemon.events("file_taken"))
    lose_from(broker, "dstec.record.NRT")
    await until(lambda: len(daemon.events("file_taken")) == 2)
    messages = await stored(broker.url)
    assert (folded(messages), breaches(messages)) == (rows_of(EXAMPLE), {})
    for cause in ("torn_batch", "went_back"):
        assert await daemon.metric("dstec_stream_repairs_total", cause=cause) == 1
