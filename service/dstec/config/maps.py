"""The settings of scoring, fetching and combining maps."""

from typing import Annotated, Literal

from msgspec import Meta

from dstec.config.values import MINUTE, Days, Period, Section, Size

MIN_ELEVATION_DEG = 10.0


class ScoreSettings(Section, frozen=True):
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
