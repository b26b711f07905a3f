"""The table of known sites, which gives a located beacon its name."""

import csv
import math
import re
from bisect import bisect
from collections.abc import Iterable
from importlib.resources import files
from itertools import product
from operator import attrgetter

from msgspec import Struct

from dstec.errors import FileRefusedError
from dstec.messages import Site
from dstec.parsing.unpack import plain_symbols
from dstec.wording import excerpt, printable

SAME_SITE_KM = 50.0
_LATITUDE = attrgetter("lat")
# The words that may head each column, the preferred one first. A unit after them is ignored.
_HEADINGS = {
    "name": ("name", "sitename", "stationname", "beaconname", "site", "station", "beacon"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long", "lng"),
    "height_m": ("height", "altitude", "alt"),
}
_UNIT = re.compile(
    r"(?:[\s_/]+|\s*[(\[]\s*)(?:deg(?:rees?)?|°|m|metres|meters)?\s*[ne]?\s*[)\]]?$|°[ne]?$"
)
_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum)\b[\s\d:()]*(?:sites|stations|rows)?\)?", re.I
)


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
    """A CSV table with columns for name, latitude and longitude, and optionally height in m."""
    lines = plain_symbols(text).split("\n")
    for (above, line), separator in product(enumerate(lines[:20], 1), ",;\t|"):
        columns = _columns(line.split(separator))
        if {"name", "lat", "lon"} <= columns.keys():
            rows = (each + "\n" for each in lines[above:])
            reader = csv.reader(rows, delimiter=separator, skipinitialspace=True)
            break
    else:
        raise FileRefusedError(file, "a line must name the columns name, lat and lon", 1)
    sites, width = [], len(line.split(separator))
    try:
        for cells in reader:
            first = next((cell.strip() for cell in cells if cell.strip()), "")
            if not first or first.startswith("#") or _TOTAL.fullmatch(first):
                continue
            if _columns(cells) == columns:  # Two tables have been joined.
                continue
            # Digits beyond the last heading may be from decimal commas, and the place be wrong.
            site = None if any(map(str.isdigit, cells[width:])) else _site(cells, columns)
            if site is None:
                cause = f"{excerpt(','.join(cells))} is not a name with its latitude and longitude"
                raise FileRefusedError(file, cause, above + reader.line_num)
            sites.append(site)
    except csv.Error as error:
        raise FileRefusedError(file, f"this is not CSV: {error}", above + reader.line_num) from None
    return sites


def _columns(cells: list[str]) -> dict[str, int]:
    words = [re.sub(r"[\s_.-]", "", _UNIT.sub("", cell.strip(' "\r').lower())) for cell in cells]
    return {
        column: words.index(word)
        for column, headings in _HEADINGS.items()
        for word in reversed(headings)
        if word in words
    }


def _site(cells: list[str], columns: dict[str, int]) -> KnownSite | None:
    row = {column: cells[index].strip() for column, index in columns.items() if index < len(cells)}
    try:
        name, lat, lon = row["name"], _degrees(row["lat"], "NS"), _degrees(row["lon"], "EW")
    except (KeyError, ValueError):
        return None
    if not (name and -90 <= lat <= 90 and -180 <= lon <= 360):
        return None
    try:
        height_m = float(row.get("height_m", "").replace(",", "."))
    except ValueError:
        height_m = 0  # A site is matched without it.
    return KnownSite(printable(" ".join(name.split()))[:60], lat, lon, height_m)


def _degrees(cell: str, hemispheres: str) -> float:
    """As in -66.7, -66,7 or 66.7° S. No angle has thousands, so a comma is a decimal one."""
    number = cell.upper().replace(",", ".").replace("°", "").strip()
    if number[-1:] in tuple(hemispheres) and not number.startswith("-"):
        return float(number[:-1]) * (1 if number[-1] == hemispheres[0] else -1)
    return float(number)


def bundled_sites() -> list[KnownSite]:
    """The DORIS network of 2018, from the IDS, with positions from IGN's ITRF2020."""
    table = files("dstec.ionosphere") / "beacons.csv"
    return parse_sites(table.name, table.read_text("utf-8"))


class SiteTable:
    def __init__(self, extra: Iterable[KnownSite] = ()) -> None:
        # The user's sites are searched first, so that they can rename a bundled one.
        tables = (sorted(each, key=_LATITUDE) for each in (extra, bundled_sites()))
        self._tables = [(table, [site.lat for site in table]) for table in tables if table]

    def site_at(self, lat: float, lon: float) -> Site:
        return Site(round(lat, 3), round(lon, 3), self._name_at(lat, lon))

    def _name_at(self, lat: float, lon: float) -> str | None:
        for table, lats in self._tables:
            # Half a degree is over SAME_SITE_KM.
            band = table[bisect(lats, lat - 0.5) : bisect(lats, lat + 0.5)]
            found = [(distance_km(lat, lon, site.lat, site.lon), site.name) for site in band]
            if found and (nearest := min(found))[0] <= SAME_SITE_KM:
                return nearest[1]
        return None
