"""All the sections of the settings. `loading` fills them.

`make docs` turns the docstring under each setting into docs/reference/settings.md.
"""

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
    """Open arcs complete when their file has not changed for this long."""
    sites: str = ""
    """A CSV file of more beacon sites."""
    rolling: bool = False
    """Set this if a file holds only the latest passes. Earlier ones are then kept, and not
    retracted."""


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
    f"{name}.{key.name}": key.type for name, section in SECTIONS.items() for key in fields(section)
}
