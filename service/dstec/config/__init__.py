"""The settings, by section, with their types and defaults. `loading` fills them.

`make docs` turns the docstring under each setting into docs/reference/settings.md.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import fields

from dstec.base.wording import excerpt
from dstec.errors import DstecError

MINUTE, HOUR, DAY = 60, 3600, 86_400
MIN_ELEVATION_DEG = 10.0

# The names alone, for checking settings. alerts/rules has the table of kinds.
KINDS = (
    "daemon_stopped",
    "source_down",
    "files_ignored",
    "source_empty",
    "not_fetched",
    "feed_silent",
    "feed_late",
    "data_gap",
    "bad_file",
    "file_withheld",
    "file_stale",
    "file_shrank",
    "low_quality",
    "beacon_silent",
    "disturbance",
    "storm",
    "severe_storm",
    "depletion",
)
# The operator cannot mend what these report, so they change no health and no exit code.
NEWS_KINDS = ("beacon_silent", "disturbance", "storm", "severe_storm", "depletion")


class Seconds(float):
    """A duration. It is written as "90s", "40m", "6h" or "14d"."""


class Period(Seconds):
    """A duration that must be more than zero."""


class AutoPeriod(Seconds):
    """A period, or "auto" to have it worked out, which is held as zero."""


class Size(int):
    """Bytes. It is written as a number, or as "500MB", "10GB" or "8GiB"."""


Days = Annotated[int, Meta(ge=0, le=3660)]
Share = Annotated[float, Meta(ge=0, le=1)]
Threshold = Annotated[float, Meta(ge=0)]


class Section(Struct, frozen=True, kw_only=True):
    """A table of the config file, such as [nats]. Its fields are the settings."""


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


class DropSettings(Section, frozen=True):
    """[drop]: the folder that is watched for files."""

    path: str = ""
    """The folder. With no source at all, it is `drop`. Flag: `--drop`."""
    polling: bool = False
    """Poll, and use no file events."""
    poll: Period = Period(2)
    """How often to look when polling. Flag: `--poll`."""
    rescan: Period = Period(30)
    """How often to look for what file events have missed. Flag: `--poll`."""
    settle: Period = Period(2)
    """How long a file must stay the same to count as no longer being written."""


class RemoteSettings(Section, frozen=True):
    """[remote]: the archives that are polled."""

    url: tuple[str, ...] = ()
    """The addresses of archives, or `"cas"` for CAS's own. Flag: `--remote`."""
    poll: Period = Period(MINUTE)
    """How often to look for NRT files. Flag: `--poll`."""
    nrt_days: Days = 3
    """How many days before today to follow, for NRT."""
    fin_poll: Period = Period(HOUR)
    """How often to look for FIN files."""
    fin_days: Days = 30
    """How many days before today to follow, for FIN."""
    catch_up_days: Days = 60
    """How far before those days to catch up after a stop. It also bounds the day-by-day search for
    a late archive's newest day."""
    products: tuple[str, ...] = ("NRT", "FIN")
    """The products to follow."""
    satellites: tuple[str, ...] = ()
    """Follow only these. They must be named where there are no listings."""
    listings: bool = True
    """If false, files are fetched by name, and no folder is listed."""
    timeout: Period = Period(30)
    """How long a socket may be silent. A whole download may take 20 times this."""
    ca_file: str = ""
    """Certificates to trust besides the system's."""
    redirect_hosts: tuple[str, ...] = ()
    """Other hosts to which a redirect may lead."""


class ArcSettings(Section, frozen=True):
    """[arcs]: when an arc is complete, and how its site is named."""

    quiet_after: Period = Period(30 * MINUTE)
    """Open arcs complete when their file has not changed for this long."""
    sites: str = ""
    """A CSV file of more beacon sites."""
    rolling: bool = False
    """Set this if a file holds only the latest passes. Earlier ones are then kept, and not
    retracted."""


class AlertSettings(Section, frozen=True):
    """[alerts]: the thresholds of the alerts."""

    gap_after: Period = Period(40 * MINUTE)
    """A longer hole is a `data_gap`. Over an ocean, a satellite sees no beacon for up to half an
    hour, so keep it above that."""
    gap_confirm: Seconds = Seconds(10 * MINUTE)
    """How long a hole must have been known before it fires."""
    gap_limit: Period = Period(30 * DAY)
    """Old files further apart are separate campaigns, with no gap between them. A hole that grows
    while its feed is followed is a gap however long it is."""
    silent_after: AutoPeriod = AutoPeriod(0)
    """A longer wait for new records is `feed_silent`. With `"auto"` it follows the feed's
    rhythm."""
    expected: tuple[str, ...] = ()
    """Satellites that must deliver, even if they never have."""
    retire_after: Period = Period(7 * DAY)
    """A satellite or beacon that is silent this long is no longer missed, unless it is expected."""
    late_after: AutoPeriod = AutoPeriod(0)
    """Records that arrive older than this are `feed_late`. With `"auto"` it follows the feed's
    rhythm."""
    down_after: Seconds = Seconds(10 * MINUTE)
    """The wait before `source_down`, `source_empty` and `daemon_stopped`."""
    recover_after: Seconds = Seconds(5 * MINUTE)
    """How long a source must work to resolve `source_down`."""
    unfinished_after: Seconds = Seconds(30 * MINUTE)
    """How long a file may stay unfinished before it is a `bad_file`."""
    stale_after: Seconds = Seconds(30 * MINUTE)
    """The wait before `file_withheld`, `file_stale` and `files_ignored`."""
    rejected_share: Share = 0.01
    """A file with a greater share of rejected rows is of `low_quality`."""
    flagged_share: Share = 0.1
    """A file with a greater share of flagged rows is of `low_quality`."""
    beacon_silent_after: Period = Period(24 * HOUR)
    """A site that is unseen in this much data is `beacon_silent`. One satellite alone can miss a
    beacon for 16 h."""
    disturbance_roti: Threshold = 0.0
    """An arc with a greater ROTI, in TECU/min, is a `disturbance`. 0 is off. ROTI mostly measures
    the ray's changing slant, so prefer the next two."""
    disturbance_irregularity: Threshold = 0.0
    """An arc with a greater irregularity, in TECU/min, is a `disturbance`. 0 is off."""
    disturbance_ratio: Threshold = 0.0
    """The same, as a multiple of the site's median of 14 days, given five passes. 0 is off."""
    disturbance_hold: Period = Period(2 * HOUR)
    """How long a `disturbance` fires after the last such arc arrives."""
    expire_after: Period = Period(3 * DAY)
    """An alert about a file expires this long after the file's last version."""
    live_window: Period = Period(3 * DAY)
    """A day that ended longer ago is archival."""
    interval: Period = Period(2)
    """How often the rules run."""
    off: tuple[str, ...] = ()
    """Kinds of alert to switch off."""
    # No setting: the names of those that the user has given, even at their defaults.
    given: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for kind in self.off:
            if kind not in KINDS:
                raise DstecError(
                    f"alerts.off: there is no alert {excerpt(kind)}; the kinds are "
                    + ", ".join(KINDS)
                )


class NotifySettings(Section, frozen=True):
    """[notify]: who is told of alerts."""

    alertmanager: tuple[str, ...] = ()
    """The address of each replica of Alertmanager, and never of a load balancer."""
    webhook: str = ""
    """An address to post each alert to, as JSON."""
    resend: Period = Period(MINUTE)
    """How often firing alerts are sent to Alertmanager again. It keeps one for four times this, so
    under cron set it to the job's period."""

    def __repr__(self) -> str:
        return "NotifySettings(...)"  # A webhook's address is its password.


class ScoreSettings(Section, frozen=True):
    """[score]: the scoring, fetching and combining of maps."""

    maps: str = ""
    """A folder of IONEX files to score."""
    sign: Literal[-1, 0, 1] = 0
    """What dSTEC is multiplied by: 1 or -1. With 0 it is detected."""
    interval: Period = Period(5)
    """How often to look for new maps and arcs."""
    min_elevation: Annotated[float, Meta(ge=-10, lt=90)] = MIN_ELEVATION_DEG
    """Rows below this many degrees are not scored."""
    remote: tuple[str, ...] = ()
    """The addresses of archives of maps to follow, or `"cas"`."""
    remote_filter: tuple[str, ...] = (
        "*.INX",
        "*.INX.gz",
        "*.INX.Z",
        "*.??i",
        "*.??i.gz",
        "*.??i.Z",
    )
    """The names to fetch from them."""
    remote_days: Days = 3
    """How many days before today to follow."""
    remote_poll: Period = Period(15 * MINUTE)
    """How often to look at them."""
    cache: str = ""
    """The folder of fetched maps. By default it is `maps` in `embedded.data_dir`."""
    cache_size: Size = Size(10**9)
    """Beyond this, the oldest days of fetched maps are removed."""
    combine: bool = False
    """Make a combined map, and serve it at `/maps/combined`."""
    combine_days: Annotated[int, Meta(ge=1, le=366)] = 7
    """How many days of scores its weights rest on."""


class HttpSettings(Section, frozen=True):
    """[http]: where the page, the probes and the metrics are served."""

    listen: str = ""
    """`HOST:PORT`, or `off`. The daemon's default is 127.0.0.1:8080, or another port if that is
    taken. Flag: `--http`."""


class LogSettings(Section, frozen=True):
    """[log]: what is logged, and in which form."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    """`debug`, `info`, `warning` or `error`."""
    format: Literal["auto", "json", "text"] = "auto"
    """`json` or `text`. With `auto`, it is text on a terminal."""
    summary_every: Period = Period(5 * MINUTE)
    """How often the `summary` event is logged."""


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
    f"{name}.{key.name}": key.type
    for name, section in SECTIONS.items()
    for key in fields(section)
    if key.name != "given"
}
