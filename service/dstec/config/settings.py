"""All the sections of the settings. docs/settings.md describes them, and `loading` fills them."""

from typing import Literal

from msgspec import field
from msgspec.structs import fields

from dstec.config.alerts import AlertSettings, NotifySettings
from dstec.config.broker import EmbeddedSettings, NatsSettings
from dstec.config.maps import ScoreSettings
from dstec.config.sources import DropSettings, RemoteSettings
from dstec.config.values import MINUTE, Period, Section


class ArcSettings(Section, frozen=True):
    quiet_after: Period = Period(30 * MINUTE)
    sites: str = ""
    rolling: bool = False


class HttpSettings(Section, frozen=True):
    listen: str = ""


class LogSettings(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    summary_every: Period = Period(5 * MINUTE)


class Settings(Section, frozen=True):
    nats: NatsSettings = field(default_factory=NatsSettings)
    embedded: EmbeddedSettings = field(default_factory=EmbeddedSettings)
    drop: DropSettings = field(default_factory=DropSettings)
    remote: RemoteSettings = field(default_factory=RemoteSettings)
    arcs: ArcSettings = field(default_factory=ArcSettings)
    alerts: AlertSettings = field(default_factory=AlertSettings)
    notify: NotifySettings = field(default_factory=NotifySettings)
    score: ScoreSettings = field(default_factory=ScoreSettings)
    http: HttpSettings = field(default_factory=HttpSettings)
    log: LogSettings = field(default_factory=LogSettings)


SECTIONS = {section.name: section.type for section in fields(Settings)}
SETTING_TYPES = {
    f"{name}.{key.name}": key.type for name, section in SECTIONS.items() for key in fields(section)
}
