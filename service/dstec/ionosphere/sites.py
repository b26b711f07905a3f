"""The table of known sites, which gives a located beacon its name."""

import csv
import math
from collections.abc import Iterable
from importlib.resources import files
from itertools import product

from msgspec import Struct

from dstec.errors import FileRefusedError
from dstec.messages import Site
from dstec.product.unpack import plain_symbols
from dstec.wording import excerpt, printable

SAME_SITE_KM = 50.0
_HEADINGS = {"site": "name", "latitude": "lat", "longitude": "lon"}


class KnownSite(Struct, frozen=True):
    name: str
    lat: float
    lon: float
    height_m: float


def distance_km(lat: float, lon: float, other_lat: float, other_lon: float) -> float:
    """Good for the short distances that tell one site from another."""
    east = ((lon - other_lon + 180) % 360 - 180) * math.cos(math.radians((lat + other_lat) / 2))
    return 111.2 * math.hypot(lat - other_lat, east)


def parse_sites(file: str, text: str) -> list[KnownSite]:
    """A CSV table with the columns name, lat and lon, and optionally height_m."""
    lines = plain_symbols(text).split("\n")
    for (above, line), separator in product(enumerate(lines[:20], 1), ",;\t"):
        headings = [cell.strip(' "').lower().removesuffix("_deg") for cell in line.split(separator)]
        headings = [_HEADINGS.get(heading, heading) for heading in headings]
        if {"name", "lat", "lon"} <= set(headings):
            reader = csv.reader(lines[above:], delimiter=separator)
            break
    else:
        raise FileRefusedError(file, "a line must name the columns name, lat and lon", 1)
    sites = []
    for cells in reader:
        if not "".join(cells).strip() or cells[0].startswith("#"):
            continue
        row = dict(zip(headings, cells, strict=False))
        try:
            lat, lon = float(row["lat"]), float(row["lon"])
            site = KnownSite(
                printable(row["name"].strip())[:60], lat, lon, float(row.get("height_m") or 0)
            )
        except (KeyError, ValueError):
            site = None
        if not (site and site.name and -90 <= site.lat <= 90 and -180 <= site.lon <= 360):
            cause = f"{excerpt(','.join(cells))} is not a name with its latitude and longitude"
            raise FileRefusedError(file, cause, above + reader.line_num)
        sites.append(site)
    return sites


def bundled_sites() -> list[KnownSite]:
    """The DORIS network of 2018, from the IDS, with positions from IGN's ITRF2020."""
    table = files("dstec.ionosphere") / "beacons.csv"
    return parse_sites(table.name, table.read_text("utf-8"))


class SiteTable:
    def __init__(self, extra: Iterable[KnownSite] = ()) -> None:
        # The user's sites are searched first, so that they can rename a bundled one.
        self._tables = (list(extra), bundled_sites())

    def site_at(self, lat: float, lon: float) -> Site:
        name = None
        for table in self._tables:
            distance, nearest = min(
                (
                    (distance_km(lat, lon, site.lat, site.lon), site.name)
                    for site in table
                    if abs(site.lat - lat) < 1
                ),
                default=(math.inf, ""),
            )
            if distance <= SAME_SITE_KM:
                name = nearest
                break
        return Site(round(lat, 3), round(lon, 3), name)
