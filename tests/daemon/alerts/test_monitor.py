import pytest

from dstec.config import AlertSettings
from dstec.daemon.alerts.monitor import Monitor
from dstec.errors import BrokerError
from tests.support.audit import stored
from tests.support.files import EXAMPLE_NAME, put


async def test_no_alert_is_raised_on_statuses_that_the_broker_may_have_lost(
    broker, bus, drop, once
):
    put(drop, EXAMPLE_NAME, "<html>")
    await once(expect=1, alerts_off="bad_file")
    before = Monitor(bus, AlertSettings())
    await before.statuses.refresh()
    bus.history.lost("went_back")
    with pytest.raises(BrokerError, match="has lost statuses"):
        await before.evaluate()
    assert not await stored(broker.url, "alert")
    await Monitor(bus, AlertSettings()).evaluate()
    assert [each["kind"] for each in await stored(broker.url, "alert")] == ["bad_file"]
