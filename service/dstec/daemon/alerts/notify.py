"""Sends the stream's alerts to webhooks and Alertmanagers, once each and in order.

A silenced alert is stored as `unsent`. It is sent if it still fires when the silence ends. If it
resolves first the notifier hears of neither. One that has been sent always has its end sent too.
"""

import asyncio
import contextlib
import html
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial

import aiohttp
import msgspec
import structlog
from msgspec import Struct
from nats.aio.msg import Msg
from prometheus_client import Counter
from yarl import URL

from dstec.base.retry import Retry
from dstec.base.wording import excerpt
from dstec.config import DAY, NEWS_KINDS, NotifySettings
from dstec.daemon.alerts.clocks import is_ahead
from dstec.daemon.sources.http import USER_AGENT, ProxyError, proxy_for, retry_after_s
from dstec.errors import BrokerError, describe
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.bus.connection import NS, Bus
from dstec.stream.bus.reader import create_consumer
from dstec.stream.bus.subjects import STREAM
from dstec.stream.state.alerts import (
    SILENCES,
    AlertState,
    NotifierState,
    Silences,
    notifier_subject,
)
from dstec.stream.state.subjects import ALERT_STATE
from dstec.stream.state.tables import change_state, read_state

log = structlog.get_logger()

POST_S = 10
_RESENDS_TO_OUTLAST = 4
# Alertmanager ignores a resolution that lies in its own future, and our clock may be ahead of its.
_CLOCK_MARGIN_S = 7 * DAY
_NEVER_ACCEPTED = (400, 413, 422)  # Sending it again would only hold up those behind it.
_REASON_CHARACTERS = 300
_REASON_BYTES_READ = 8192  # Well past the cut, so that no secret is halved before it is scrubbed.
_CLAIM_S = POST_S + 10  # How long one replica may take over an alert before another tries.
_IDLE_S = 10
_MAX_UNSENT = 800

# The broker's permissions can keep subscribers from consumers only by their whole names.
# None is named after an address, so that waiting alerts survive.
OUTBOXES = ("webhook", *(f"alertmanager-{number}" for number in range(1, 6)))


class Webhook(Struct, frozen=True):
    """A receiver of one JSON object for each alert. Slack shows `text`; others can read `alert`."""

    url: URL
    name: str = "webhook"

    def body(self, alert: Alert, now: float) -> object:
        text = f"[{alert.state.upper()}] {alert.kind}: {alert.summary}"
        # Unescaped, a file could mention <!channel> or plant a link.
        return {"text": html.escape(text, quote=False), "mrkdwn": False, "alert": alert}


class Alertmanager(Struct, frozen=True):
    """Prometheus Alertmanager, by API v2. An alert lapses at endsAt, so firing ones are resent."""

    url: URL
    resend_s: float
    name: str

    def body(self, alert: Alert, now: float) -> object:
        return self.batch([alert], now)

    def batch(self, alerts: Sequence[Alert], now: float) -> object:
        lease, past = utc(now + _RESENDS_TO_OUTLAST * self.resend_s), utc(now - _CLOCK_MARGIN_S)
        return [
            _postable(alert, lease, utc(now)) if _lapses(alert) else _postable(alert, past, past)
            for alert in alerts
        ]


Notifier = Webhook | Alertmanager


def _lapses(alert: Alert) -> bool:
    """True if Alertmanager is left to end the alert by itself, once it is no longer resent.

    News that ended before its data came may resolve as soon as it fires. If Alertmanager got that
    resolution, it would notify nobody.
    """
    ended_earlier = alert.kind in NEWS_KINDS and alert.end != alert.time_utc
    return alert.state == "firing" or ended_earlier


def _postable(alert: Alert, ends: datetime, latest_start: datetime) -> dict[str, object]:
    """An alert in Alertmanager's form."""
    labels = {
        "alertname": "Dstec" + alert.kind.title().replace("_", ""),
        "service": "dstec",
        "kind": alert.kind,
        "key": alert.key,
        "severity": alert.severity,
    }
    if alert.satellite:
        labels["satellite"] = alert.satellite
    return {
        "labels": labels,
        "annotations": {"summary": alert.summary},
        "startsAt": min(alert.start, latest_start),
        "endsAt": ends,
    }


def notifiers_of(settings: NotifySettings) -> list[Notifier]:
    """The notifiers that the settings name."""
    found: list[Notifier] = [Webhook(URL(settings.webhook))] if settings.webhook else []
    for number, url in enumerate(settings.alertmanager, 1):
        endpoint = URL(url.rstrip("/").removesuffix("/api/v2/alerts")) / "api/v2/alerts"
        found.append(Alertmanager(endpoint, settings.resend, f"alertmanager-{number}"))
    return found


class NotifierAnswer(Struct, frozen=True):
    """How a request to a notifier ended."""

    settled: bool  # If not, it is worth another try.
    pause_s: float = 0.0  # How long the notifier has asked to be left alone.


async def post(notifier: Notifier, body: object, tries: Counter) -> NotifierAnswer:
    """Send one request, count it in `tries`, and log a failure with the notifier's own reason.

    The address is a secret that aiohttp's errors repeat, so only their type is logged.
    """
    status, pause_s = None, 0.0
    try:
        async with (
            aiohttp.ClientSession() as session,
            session.post(
                notifier.url,
                data=msgspec.json.encode(body),
                headers={"Content-Type": "application/json", "User-Agent": USER_AGENT},
                timeout=aiohttp.ClientTimeout(total=POST_S),
                allow_redirects=False,
                proxy=proxy_for(notifier.url),
            ) as response,
        ):
            status, cause = response.status, f"HTTP {response.status}"
            pause_s = retry_after_s(response)
            if status >= 300 and (reason := await _reason_given(response)):
                cause += f": {reason}"
    except ProxyError as error:
        cause = describe(error)
    except (aiohttp.ClientError, OSError, ValueError) as error:
        cause = type(error).__name__
    accepted = status is not None and 200 <= status < 300
    tries.labels(notifier.name, "ok" if accepted else "failed").inc()
    if not accepted:
        log.error(
            "notifier_failed",
            notifier=notifier.name,
            host=notifier.url.host,
            cause=cause,
            will_retry=status not in _NEVER_ACCEPTED,
            **({"retry_after_s": pause_s} if pause_s else {}),
        )
    return NotifierAnswer(accepted or status in _NEVER_ACCEPTED, pause_s)


async def _reason_given(response: aiohttp.ClientResponse) -> str:
    """The start of a refusal's body, as one quoted line with no credentials. Empty if none."""
    body = b""
    with contextlib.suppress(aiohttp.ClientError, OSError):  # What has come is still of use.
        while chunk := await response.content.read(_REASON_BYTES_READ - len(body)):
            body += chunk
    text = body.decode(errors="replace").strip()
    return text and excerpt(text, _REASON_CHARACTERS)


class Outbox:
    """The durable consumer in which alerts wait for one notifier.

    All replicas share it, with one alert in flight, so alerts go out once and in order.
    """

    def __init__(self, bus: Bus, notifier: str, ack_wait_s: int) -> None:
        self._bus = bus
        self._consumer = f"dstec-{notifier}"
        self._ack_wait_s = ack_wait_s

    async def register(self) -> bool:
        """Create the consumer if need be. True if it has never held an alert."""
        config = {
            "durable_name": self._consumer,
            "filter_subject": "dstec.alert.>",
            "deliver_policy": "new",
            "ack_policy": "explicit",
            "ack_wait": self._ack_wait_s * NS,
            "max_ack_pending": 1,
            "inactive_threshold": 30 * 86_400 * NS,
        }
        info = await create_consumer(self._bus, self._consumer, config)
        return not (info["delivered"]["consumer_seq"] or info["num_pending"])

    async def pull(self, wait_s: float) -> Msg | None:
        """The next alert, or None if none comes within `wait_s`."""
        client = self._bus.client
        async with self._bus.deadline(wait_s + 5):
            inbox = await client.subscribe(client.new_inbox())
            try:
                pull = msgspec.json.encode({"batch": 1, "expires": int(wait_s * NS)})
                subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{self._consumer}"
                await client.publish(subject, pull, inbox.subject)
                message = await inbox.next_msg(timeout=None)
            finally:
                await inbox.unsubscribe()
        if not message.reply and (message.headers or {}).get("Status") != "408":
            raise BrokerError("the notifier's consumer is not answering")
        return message if message.reply else None

    async def done(self, message: Msg) -> None:
        await self._bus.request(message.reply, b"")

    async def put_back(self, message: Msg, wait_s: float) -> None:
        async with self._bus.deadline():
            await message.nak(wait_s)


class Sender:
    """One replica's worker for one notifier. `tries` counts its requests."""

    def __init__(self, bus: Bus, notifier: Notifier, tries: Counter) -> None:
        self._bus = bus
        self._notifier = notifier
        self._tries = tries
        self._subject = notifier_subject(notifier.name)
        # An Alertmanager without one is still sent all that fires, though less promptly.
        self._outbox = Outbox(bus, notifier.name, _CLAIM_S) if notifier.name in OUTBOXES else None
        self._unregistered = False
        self._retry = Retry(0.5, 15)
        self._delivered = 0
        self._paused = (0.0, 0.0)  # As last stored in `NotifierState`.
        self._firing: list[Alert] = []
        self._sending = asyncio.Lock()
        for result in ("ok", "failed"):
            tries.labels(notifier.name, result)

    async def register(self) -> bool:
        """Create the outbox. If that fails, log it; the notifier is later sent what then fires."""
        try:
            is_new = self._outbox and await self._outbox.register()
            _, state = await read_state(self._bus, ALERT_STATE, AlertState)
            missed = state.firing() if is_new else []
            await self._change(partial(_note_registered, missed=missed, late=self._unregistered))
        except BrokerError as error:
            if not self._unregistered:
                log.error("notifier_unregistered", notifier=self._notifier.name, cause=str(error))
            self._unregistered = True
            with contextlib.suppress(BrokerError):
                await self._change(lambda it: setattr(it, "unregistered", True))
        else:
            self._unregistered = False
        return not self._unregistered

    async def run(self) -> None:
        """Send alerts until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            if isinstance(self._notifier, Alertmanager):
                tasks.create_task(self._keep_resending(self._notifier))
            retry = Retry(1, _IDLE_S, sleep=self._bus.wait_to_retry)
            while self._outbox:
                try:
                    unsent = await self._send_unsent()
                    await self._deliver_next(self._outbox, wait_s=1 if unsent else _IDLE_S)
                    retry.reset()
                except BrokerError as error:
                    await retry.wait(error)
                    while self._bus.connected and not await self.register():
                        await retry.wait(error)

    async def drain(self) -> None:
        """Deliver what waits, and stop at the first failure. The rest keeps for the next run."""
        if self._outbox and not self._unregistered:
            await self._send_unsent()
            while not self._retry.failures and await self._deliver_next(self._outbox, 0.3):
                pass
        if isinstance(self._notifier, Alertmanager):
            await self._resend(self._notifier)

    async def _deliver_next(self, outbox: Outbox, wait_s: float) -> bool:
        """Try to send the outbox's next alert. False if it has none."""
        message = await outbox.pull(wait_s)
        if message is None:
            return False
        alert = msgspec.json.decode(message.data, type=Alert)
        sequence = message.metadata.sequence.stream
        # The same sequence again means that our acknowledgement was lost.
        if alert.archival or sequence == self._delivered or await self._deliver(alert):
            self._delivered = sequence
            self._retry.reset()
            await outbox.done(message)
        else:
            await outbox.put_back(message, max(self._retry.next_s(), self._pause_left_s))
        return True

    async def _deliver(self, alert: Alert) -> bool:
        """Send an alert, or store it if it is silenced. False if it must be tried again."""
        state = await self._state()
        if alert.state == "firing" and (await self._silences()).cover(alert, time.time()):
            await self._change(lambda it: _note_unsent(it, alert))
            return True
        if any(_is_same(alert, each) for each in state.unsent):
            dropped = await self._change(partial(_forget_unless_claimed, alert=alert))
            if _is_claimed(dropped):
                return False  # It is being sent just now, and its end must follow.
            if alert.state != "firing":
                return True
        async with self._sending:
            return await self._post(self._notifier.body(alert, time.time()))

    async def _send_unsent(self) -> bool:
        """Send those whose silence has ended. True if any is still unsent."""
        while (state := await self._state()).unsent:
            firing = await self._unsilenced()
            due = next((it for it in state.unsent if any(_is_same(it, f) for f in firing)), None)
            if due is None or self._pause_left_s or not await self._claim(due):
                return True
            async with self._sending:
                sent = await self._post(self._notifier.body(due, time.time()))
            await self._change(partial(_release, sent=due if sent else None))
            if not sent:
                await asyncio.sleep(self._retry.next_s())
                return True
            self._retry.reset()
        return False

    async def _claim(self, alert: Alert) -> bool:
        """Take the right to send an unsent alert, so that only one replica does."""
        now = time.time()

        def claim(state: NotifierState) -> None:
            if alert in state.unsent and not _is_claimed(state):
                state.claimed = now

        return (await self._change(claim)).claimed == now

    async def _keep_resending(self, notifier: Alertmanager) -> None:
        while True:
            await self._resend(notifier)
            await asyncio.sleep(notifier.resend_s)

    async def _resend(self, notifier: Alertmanager) -> None:
        """Send all that fires. With no broker, send the last known, or they would seem resolved."""
        async with self._sending:  # Or this could revive an alert just sent as resolved.
            with contextlib.suppress(BrokerError):
                await self._state()
                self._firing = await self._unsilenced()
            if self._firing:
                with contextlib.suppress(BrokerError):
                    await self._post(notifier.batch(self._firing, time.time()))

    async def _unsilenced(self) -> list[Alert]:
        """The firing alerts that a notifier should know of."""
        _, state = await read_state(self._bus, ALERT_STATE, AlertState)
        silences, now = await self._silences(), time.time()
        return [each for each in state.firing() if not (each.archival or silences.cover(each, now))]

    async def _post(self, body: object) -> bool:
        """Post unless paused, and store any pause for all replicas. False if worth another try."""
        if self._pause_left_s:
            return False
        answer = await post(self._notifier, body, self._tries)
        if answer.pause_s:
            self._paused = (time.time(), time.time() + answer.pause_s)
            await self._change(lambda it: setattr(it, "paused", self._paused))
        return answer.settled

    @property
    def _pause_left_s(self) -> float:
        (began, until), now = self._paused, time.time()
        return 0 if is_ahead(began, now) else max(0, until - now)

    async def _state(self) -> NotifierState:
        """Read the notifier's stored state, and adopt any pause that is stored there."""
        _, state = await read_state(self._bus, self._subject, NotifierState)
        self._paused = state.paused
        return state

    async def _silences(self) -> Silences:
        return (await read_state(self._bus, SILENCES, Silences))[1]

    async def _change(self, change: Callable[[NotifierState], object]) -> NotifierState:
        return await change_state(self._bus, self._subject, NotifierState, change)


def _is_same(one: Alert, other: Alert) -> bool:
    return (one.kind, one.key) == (other.kind, other.key)


def _is_claimed(state: NotifierState) -> bool:
    return abs(time.time() - state.claimed) < _CLAIM_S


def _forget(state: NotifierState, alert: Alert) -> None:
    state.unsent = [each for each in state.unsent if not _is_same(each, alert)]


def _forget_unless_claimed(state: NotifierState, alert: Alert) -> None:
    if not _is_claimed(state):
        _forget(state, alert)


def _note_unsent(state: NotifierState, *alerts: Alert) -> None:
    for alert in alerts:
        if not alert.archival:
            _forget(state, alert)
            state.unsent = [*state.unsent, alert][-_MAX_UNSENT:]


def _note_registered(state: NotifierState, missed: list[Alert], late: bool) -> None:
    """Queue the alerts that fired while there was no outbox to keep them."""
    if late or state.unregistered:
        _note_unsent(state, *missed)
    state.unregistered = False


def _release(state: NotifierState, sent: Alert | None) -> None:
    state.claimed = 0
    if sent:
        _forget(state, sent)
