"""An arc as a track: the few points of it that a map can show."""

import math

from msgspec import Struct

from dstec.arcs.site_stats import site_label
from dstec.ionosphere.sites import site_name
from dstec.messages import Arc
from dstec.parsing.checks import CUT_OFF, with_cut_off
from dstec.parsing.content import FUTURE_EPOCH

_POINTS = 14


class Track(Struct, frozen=True, gc=False, omit_defaults=True):
    """With no `points` there is nothing to draw: the arc is retracted, or lies in the future."""

    arc: str
    sequence: int
    start: float = 0
    end: float = 0
    satellite: str = ""
    prn: str = ""
    count: int = 0
    site: str | None = None
    unnamed: bool = False  # The site has only a label, made from its position.
    lat: float | None = None  # Of the site.
    lon: float | None = None
    roti: float | None = None
    irregularity: float | None = None
    flags: tuple[str, ...] = ()
    # Longitude, latitude, dSTEC and the highest irregularity up to the next point, over and over.
    points: tuple[float | None, ...] = ()


def track_of(arc: Arc, sequence: int, unnamed: list[tuple[float, float]]) -> Track:
    """`unnamed` is where the sites with no name were first seen, which gives them their labels."""
    arc = with_cut_off(arc)
    series, start, site = arc.series, arc.start.timestamp(), arc.site
    count = arc.count
    if FUTURE_EPOCH in arc.flags:
        count = sum(FUTURE_EPOCH not in flags for flags in series.flags)
    if not count:
        return Track(arc.arc, sequence)
    step = math.ceil(count / _POINTS)
    points: list[float | None] = []
    for row in sorted({*range(0, count, step), count - 1}):
        levels = [each for each in series.irregularity[row : row + step + 1] if each is not None]
        dstec = None if CUT_OFF in series.flags[row] else series.dstec[row]
        peak = round(max(levels), 2) if levels else None
        points += series.ipp_lon[row], series.ipp_lat[row], dstec, peak
    return Track(
        arc=arc.arc,
        sequence=sequence,
        start=round(start, 2),
        end=round(start + series.offset[count - 1], 2),
        satellite=arc.satellite,
        prn=arc.prn,
        count=arc.count,
        site=site_label(site, unnamed) if site else None,
        unnamed=bool(site and not site_name(site)),
        lat=site.lat if site else None,
        lon=site.lon if site else None,
        roti=arc.roti,
        irregularity=arc.irregularity,
        flags=arc.flags,
        points=tuple(points),
    )
