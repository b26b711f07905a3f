"""All the sections of the settings. docs/settings.md describes them, and `loading` fills them."""

from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import fields

from dstec.config.alerts import AlertSettings, NotifySettings
from dstec.config.broker import EmbeddedSettings, NatsSettings
from dstec.config.sources import DropSettings, RemoteSettings
from dstec.config.values import MINUTE, Days, Period, Section, Size

MIN_ELEVATION_DEG = 10.0


class ArcSettings(Section, frozen=True):
    """[arcs]: when an arc is complete, and how its site is named."""

    quiet_after: Period = Period(30 * MINUTE)
    sites: str = ""
    rolling: bool = False


class ScoreSettings(Section, frozen=True):
    """[score]: the scoring, fetching and combining of maps."""

    maps: str = ""
    sign: Literal[-1, 0, 1] = 0
    interval: Period = Period(5)
    min_elevation: Annotated[float, Meta(ge=-10, lt=90)] = MIN_ELEVATION_DEG
    remote: tuple[str, ...] = ()
    remote_filter: tuple[str, ...] = (
        "*.INX",
        "*.INX.gz",
        "*.INX.Z",
        "*.??i",
        "*.??i.gz",
        "*.??i.Z",
    )
    remote_days: Days = 3
    remote_poll: Period = Period(15 * MINUTE)
    cache: str = ""
    cache_size: Size = Size(10**9)
    combine: bool = False
    combine_days: Annotated[int, Meta(ge=1, le=366)] = 7


class HttpSettings(Section, frozen=True):
    """[http]: where the page, the probes and the metrics are served."""

    listen: str = ""


class LogSettings(Section, frozen=True):
    """[log]: what is logged, and in which form."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    summary_every: Period = Period(5 * MINUTE)


class Settings(Section, frozen=True):
    """Every setting, by section."""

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
