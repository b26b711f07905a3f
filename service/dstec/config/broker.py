"""The settings of the broker: one that is named, or the daemon's own."""

from typing import Annotated

from msgspec import Meta

from dstec.config.values import DAY, Period, Seconds, Section, Size


class NatsSettings(Section, frozen=True):
    """[nats]: how to connect, and how the stream is set up."""

    url: str = ""
    """One address, or several with commas. With none, the daemon runs its own broker. A password in
    an address is percent-encoded, as in `nats://user:a%2Fb@host`. Flag: `--nats`."""
    credentials: str = ""
    """A `.creds` file."""
    token: str = ""
    """A token to log in with."""
    user: str = ""
    """A user to log in as."""
    password: str = ""
    """That user's password, not encoded."""
    tls_ca: str = ""
    """A CA file. With this, a client certificate or a `tls://` address, TLS is required. A broker
    that wants the handshake first needs no setting: that is tried after 2 s of silence."""
    tls_cert: str = ""
    """A client certificate."""
    tls_key: str = ""
    """Its key, if that is in another file."""
    retention: Seconds = Seconds(14 * DAY)
    """How long a message is kept after publication. 0 is for ever. A change applies only to new
    messages. Under an hour gets a warning."""
    replicas: Annotated[int, Meta(ge=0, le=5)] = 0
    """Copies of the stream. 0 leaves it as it is, which is one at first."""
    max_bytes: Size = Size(0)
    """The size, before compression, at which the stream refuses writes. 0 leaves it as it is, which
    is no limit at first."""
    compress: bool = False
    """Compress a stream that has one replica. After a crash, NATS may then delete all of it."""
    timeout: Period = Period(10)
    """How long to wait for each request and commit."""
    simulated: bool = False
    """Make, and require, a stream of simulated data."""

    def __repr__(self) -> str:
        return "NatsSettings(...)"  # A traceback must not show a password.


class EmbeddedSettings(Section, frozen=True):
    """[embedded]: the broker that is started when none is named."""

    data_dir: str = "dstec-data"
    """The folder of its store."""
    port: Annotated[int, Meta(ge=0, le=65535)] = 4222
    """Its port on loopback. If that is taken, or 0, another is chosen."""
