"""The kinds of notifier, what each is sent, and the HTTP request that sends it."""

import contextlib
import html
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

import aiohttp
import msgspec
import structlog
from msgspec import Struct
from prometheus_client import Counter
from yarl import URL

from dstec.config import NotifySettings
from dstec.errors import describe
from dstec.messages import Alert
from dstec.parsing.gpstime import utc
from dstec.sources.http.client import USER_AGENT, retry_after_s
from dstec.sources.http.proxy import ProxyError, proxy_for
from dstec.wording import excerpt

log = structlog.get_logger()

POST_S = 10
_RESENDS_TO_OUTLAST = 4
_NEVER_ACCEPTED = (400, 413, 422)  # Sending it again would only hold up those behind it.
_REASON_CHARACTERS = 300
_REASON_BYTES_READ = 8192  # Well past the cut, so that no secret is halved before it is scrubbed.


class Notifier(Protocol):
    """An address that alerts are posted to, and the JSON that it expects."""

    @property
    def name(self) -> str: ...
    @property
    def url(self) -> URL: ...
    def body(self, alert: Alert, now: float) -> object: ...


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
        lease = utc(now + _RESENDS_TO_OUTLAST * self.resend_s)
        # A storm may resolve as soon as it fires. Alertmanager would then tell nobody of it, so
        # it is left to lapse.
        return [
            _postable(it, lease if it.state == "firing" or it.kind == "storm" else utc(now), now)
            for it in alerts
        ]


def _postable(alert: Alert, ends: datetime, now: float) -> dict[str, object]:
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
        "startsAt": min(alert.start, utc(now)),
        "endsAt": ends,
    }


def notifiers_of(settings: NotifySettings) -> list[Notifier]:
    """The notifiers that the settings name."""
    found: list[Notifier] = [Webhook(URL(settings.webhook))] if settings.webhook else []
    for number, url in enumerate(settings.alertmanager, 1):
        endpoint = URL(url.rstrip("/").removesuffix("/api/v2/alerts")) / "api/v2/alerts"
        found.append(Alertmanager(endpoint, settings.resend, f"alertmanager-{number}"))
    return found


class Answer(Struct, frozen=True):
    """How a request to a notifier ended."""

    settled: bool  # If not, it is worth another try.
    pause_s: float = 0.0  # How long the notifier has asked to be left alone.


async def post(notifier: Notifier, body: object, tries: Counter) -> Answer:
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
    return Answer(accepted or status in _NEVER_ACCEPTED, pause_s)


async def _reason_given(response: aiohttp.ClientResponse) -> str:
    """The start of a refusal's body, as one quoted line with no credentials. Empty if none."""
    body = b""
    with contextlib.suppress(aiohttp.ClientError, OSError):  # What has come is still of use.
        while chunk := await response.content.read(_REASON_BYTES_READ - len(body)):
            body += chunk
    text = body.decode(errors="replace").strip()
    return text and excerpt(text, _REASON_CHARACTERS)
