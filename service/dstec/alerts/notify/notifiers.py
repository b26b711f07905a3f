"""What each kind of notifier is sent. No I/O."""

import html
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from msgspec import Struct
from yarl import URL

from dstec.config.alerts import NotifySettings
from dstec.messages import Alert
from dstec.parsing.gpstime import utc

_RESENDS_TO_OUTLAST = 4


class Notifier(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def url(self) -> URL: ...
    def body(self, alert: Alert, now: float) -> object: ...


class Webhook(Struct, frozen=True):
    """Slack shows `text`. Other receivers can read `alert`."""

    url: URL
    name: str = "webhook"

    def body(self, alert: Alert, now: float) -> object:
        text = f"[{alert.state.upper()}] {alert.kind}: {alert.summary}"
        # Unescaped, a file could mention <!channel> or plant a link.
        return {"text": html.escape(text, quote=False), "mrkdwn": False, "alert": alert}


class Alertmanager(Struct, frozen=True):
    """API v2. It resolves an alert by itself at endsAt, so firing ones are sent again and again."""

    url: URL
    resend_s: float
    name: str

    def body(self, alert: Alert, now: float) -> object:
        return self.batch([alert], now)

    def batch(self, alerts: Sequence[Alert], now: float) -> object:
        lease = utc(now + _RESENDS_TO_OUTLAST * self.resend_s)
        return [
            _postable(each, lease if each.state == "firing" else utc(now), now) for each in alerts
        ]


def _postable(alert: Alert, ends: datetime, now: float) -> dict[str, object]:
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
    found: list[Notifier] = [Webhook(URL(settings.webhook))] if settings.webhook else []
    for number, url in enumerate(settings.alertmanager, 1):
        endpoint = URL(url.rstrip("/").removesuffix("/api/v2/alerts")) / "api/v2/alerts"
        found.append(Alertmanager(endpoint, settings.resend, f"alertmanager-{number}"))
    return found
