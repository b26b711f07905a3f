"""The settings of the broker: one that is named, or the daemon's own."""

from typing import Annotated

from msgspec import Meta

from dstec.config.values import DAY, Period, Seconds, Section, Size


class NatsSettings(Section, frozen=True):
    """The section [nats]: how to connect, and how the stream is set up."""

    url: str = ""
    credentials: str = ""
    token: str = ""
    user: str = ""
    password: str = ""
    tls_ca: str = ""
    tls_cert: str = ""
    tls_key: str = ""
    retention: Seconds = Seconds(14 * DAY)
    replicas: Annotated[int, Meta(ge=0, le=5)] = 0
    max_bytes: Size = Size(0)
    compress: bool = False
    timeout: Period = Period(10)
    simulated: bool = False

    def __repr__(self) -> str:
        return "NatsSettings(...)"  # A traceback must not show a password.


class EmbeddedSettings(Section, frozen=True):
    """The section [embedded]: the broker that is started when none is named."""

    data_dir: str = "dstec-data"
    port: Annotated[int, Meta(ge=0, le=65535)] = 4222
