"""Getting alerts to one notifier.

The stream is the outbox. All replicas share one durable consumer for each notifier, with one
alert in flight, so alerts go out once and in order, and wait there while the notifier is down.
"""

import asyncio
import contextlib
import time

import aiohttp
import msgspec
import structlog
from nats.aio.msg import Msg
from prometheus_client import Counter

from dstec.alerts.monitor import read_alert_state
from dstec.alerts.notifiers import Alertmanager, Notifier
from dstec.backoff import Backoff
from dstec.bus.connection import Bus
from dstec.bus.subjects import STREAM
from dstec.errors import BrokerError
from dstec.messages import Alert
from dstec.sources.http import USER_AGENT

log = structlog.get_logger()

_NS = 10**9
_POST_S = 10
_NEVER_ACCEPTED = (400, 413, 422)  # Sending it again would only hold up those behind it.


class Delivery:
    def __init__(self, bus: Bus, notifier: Notifier, tries: Counter) -> None:
        self._bus = bus
        self._notifier = notifier
        self._tries = tries
        # Not named after the address, so that waiting alerts survive a change of it.
        self._consumer = f"dstec-{notifier.name}"
        self._backoff = Backoff(0.5, 15)
        self._delivered = 0
        self._sending = asyncio.Lock()
        for result in ("ok", "failed"):
            tries.labels(notifier.name, result)

    async def register(self) -> None:
        """From now on the stream keeps alerts for this notifier."""
        config = {
            "durable_name": self._consumer,
            "filter_subject": "dstec.alert.>",
            "deliver_policy": "new",
            "ack_policy": "explicit",
            "ack_wait": (_POST_S + 10) * _NS,
            "max_ack_pending": 1,
            "inactive_threshold": 30 * 86_400 * _NS,
        }
        request = {"stream_name": STREAM, "config": config}
        await self._bus.api(f"CONSUMER.CREATE.{STREAM}.{self._consumer}", request)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            if isinstance(self._notifier, Alertmanager):
                tasks.create_task(self._resend(self._notifier))
            while True:
                try:
                    await self._deliver_next(wait_s=10)
                except BrokerError:
                    await asyncio.sleep(1)
                    with contextlib.suppress(BrokerError):
                        await self.register()

    async def drain(self) -> None:
        """Deliver what waits, and stop at the first failure. The rest keeps for the next run."""
        while await self._deliver_next(wait_s=0.3) and not self._backoff.failures:
            pass

    async def _deliver_next(self, wait_s: float) -> bool:
        message = await self._pull(wait_s)
        if message is None:
            return False
        alert = msgspec.json.decode(message.data, type=Alert)
        sequence = message.metadata.sequence.stream
        # The same sequence again means that our acknowledgement was lost.
        done = alert.archival or sequence == self._delivered
        if not done:
            async with self._sending:
                done = await self._post(self._notifier.body(alert, time.time()))
        if done:
            self._delivered, self._backoff.failures = sequence, 0
            await self._bus.request(message.reply, b"")
        else:
            async with self._bus.deadline():
                await message.nak(self._backoff.next_s())
        return True

    async def _pull(self, wait_s: float) -> Msg | None:
        client = self._bus.client
        async with self._bus.deadline(wait_s + 5):
            inbox = await client.subscribe(client.new_inbox())
            try:
                pull = msgspec.json.encode({"batch": 1, "expires": int(wait_s * _NS)})
                subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{self._consumer}"
                await client.publish(subject, pull, inbox.subject)
                message = await inbox.next_msg(timeout=None)
            finally:
                await inbox.unsubscribe()
        if not message.reply and (message.headers or {}).get("Status") != "408":
            raise BrokerError("the notifier's consumer is not answering")
        return message if message.reply else None

    async def _resend(self, notifier: Alertmanager) -> None:
        """Through a broker outage the last known alerts are sent, or they would seem resolved."""
        firing: list[Alert] = []
        while True:
            async with self._sending:  # Or this could revive an alert just sent as resolved.
                with contextlib.suppress(BrokerError):
                    _, state = await read_alert_state(self._bus)
                    firing = [alert for alert in state.firing() if not alert.archival]
                if firing:
                    await self._post(notifier.batch(firing, time.time()))
            await asyncio.sleep(notifier.resend_s)

    async def _post(self, body: object) -> bool:
        """False if it is worth another try. The address is a secret, so no error text is logged."""
        notifier, status = self._notifier, None
        try:
            async with (
                aiohttp.ClientSession(trust_env=True) as session,
                session.post(
                    notifier.url,
                    data=msgspec.json.encode(body),
                    headers={"Content-Type": "application/json", "User-Agent": USER_AGENT},
                    timeout=aiohttp.ClientTimeout(total=_POST_S),
                    allow_redirects=False,
                ) as response,
            ):
                status, cause = response.status, f"HTTP {response.status}"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = type(error).__name__
        accepted = status is not None and 200 <= status < 300
        self._tries.labels(notifier.name, "ok" if accepted else "failed").inc()
        if not accepted:
            log.error(
                "notifier_failed",
                notifier=notifier.name,
                host=notifier.url.host,
                cause=cause,
                will_retry=status not in _NEVER_ACCEPTED,
            )
        return accepted or status in _NEVER_ACCEPTED
