"""Every setting, with its default. docs/settings.md describes them, and `config` loads them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field


class Seconds(float):
    """A duration. It is written as "90s", "40m", "6h" or "14d"."""


class Period(Seconds):
    """A duration that must be more than zero."""


_MINUTE, _HOUR, _DAY = 60, 3600, 86_400

Days = Annotated[int, Meta(ge=0, le=3660)]
Share = Annotated[float, Meta(ge=0, le=1)]


class Section(Struct, frozen=True, kw_only=True):
    pass


class NatsSettings(Section, frozen=True):
    url: str = ""
    credentials: str = ""
    token: str = ""
    user: str = ""
    password: str = ""
    tls_ca: str = ""
    tls_cert: str = ""
    tls_key: str = ""
    retention: Seconds = Seconds(14 * _DAY)
    replicas: Annotated[int, Meta(ge=0, le=5)] = 0
    max_bytes: Annotated[int, Meta(ge=0)] = 0
    timeout: Period = Period(10)
    simulated: bool = False

    def __repr__(self) -> str:
        return "NatsSettings(...)"  # A traceback must not show a password.


class EmbeddedSettings(Section, frozen=True):
    data_dir: str = "dstec-data"
    port: Annotated[int, Meta(ge=0, le=65535)] = 4222


class DropSettings(Section, frozen=True):
    path: str = ""
    polling: bool = False
    poll: Period = Period(2)
    rescan: Period = Period(30)
    settle: Period = Period(2)


class RemoteSettings(Section, frozen=True):
    url: tuple[str, ...] = ()
    poll: Period = Period(_MINUTE)
    nrt_days: Days = 3
    fin_poll: Period = Period(_HOUR)
    fin_days: Days = 30
    catch_up_days: Days = 60
    products: tuple[str, ...] = ("NRT", "FIN")
    satellites: tuple[str, ...] = ()
    listings: bool = True
    timeout: Period = Period(30)
    ca_file: str = ""
    redirect_hosts: tuple[str, ...] = ()


class ArcSettings(Section, frozen=True):
    quiet_after: Period = Period(30 * _MINUTE)
    sites: str = ""


class AlertSettings(Section, frozen=True):
    gap_after: Period = Period(40 * _MINUTE)
    gap_confirm: Seconds = Seconds(10 * _MINUTE)
    gap_limit: Period = Period(30 * _DAY)
    silent_after: Period = Period(6 * _HOUR)
    expected: tuple[str, ...] = ()
    retire_after: Period = Period(7 * _DAY)
    late_after: Period = Period(12 * _HOUR)
    down_after: Seconds = Seconds(10 * _MINUTE)
    recover_after: Seconds = Seconds(5 * _MINUTE)
    unfinished_after: Seconds = Seconds(30 * _MINUTE)
    rejected_share: Share = 0.01
    flagged_share: Share = 0.1
    beacon_silent_after: Period = Period(24 * _HOUR)
    disturbance_roti: Annotated[float, Meta(ge=0)] = 0.0
    disturbance_hold: Period = Period(2 * _HOUR)
    expire_after: Period = Period(3 * _DAY)
    live_window: Period = Period(3 * _DAY)
    interval: Period = Period(2)


class NotifySettings(Section, frozen=True):
    alertmanager: tuple[str, ...] = ()
    webhook: str = ""
    resend: Period = Period(_MINUTE)

    def __repr__(self) -> str:
        return "NotifySettings(...)"  # A webhook's address is its password.


class ScoreSettings(Section, frozen=True):
    maps: str = ""
    sign: Literal[-1, 0, 1] = 0
    interval: Period = Period(5)


class HttpSettings(Section, frozen=True):
    listen: str = ""


class LogSettings(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"
    summary_every: Period = Period(5 * _MINUTE)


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
