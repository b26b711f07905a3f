"""The bundled beacons and the user's sites, which give a located beacon its name."""

import csv
import math
import re
from bisect import bisect
from collections.abc import Iterable
from importlib.resources import files
from itertools import product
from operator import attrgetter
from typing import Protocol

from msgspec import Struct

from dstec.base.wording import excerpt, printable
from dstec.errors import FileRefusedError
from dstec.formats.parsing.unpack import plain_symbols
from dstec.messages import Site

SAME_SITE_KM = 50.0
_FIT_SCATTER_DEG = 0.2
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


class Place(Protocol):
    """Anything that has a site's position in degrees, and perhaps its name."""

    @property
    def name(self) -> str | None: ...
    @property
    def lat(self) -> float: ...
    @property
    def lon(self) -> float: ...


class Beacon(Struct, frozen=True):
    """One DORIS antenna. A site gets a new one, with a new code, when it is renewed."""

    code: str  # Four characters, as RINEX and SINEX give it.
    name: str  # Of its site.
    lat: float  # Geodetic degrees, on WGS84.
    lon: float
    height_m: float  # Above the ellipsoid.
    accuracy_m: float  # A rough bound on the error of the position.
    site_number: str = ""  # The first five digits of its DOMES number, which a renewal keeps.


class KnownSite(Struct, frozen=True):
    """A named site, from the bundled table or from `arcs.sites`."""

    name: str
    lat: float
    lon: float
    height_m: float


def distance_km(lat: float, lon: float, other_lat: float, other_lon: float) -> float:
    """The distance between two places, good for the short ones that tell sites apart."""
    east = ((lon - other_lon + 180) % 360 - 180) * math.cos(math.radians((lat + other_lat) / 2))
    return 111.2 * math.hypot(lat - other_lat, east)


def parse_sites(file: str, text: str) -> list[KnownSite]:
    """Read a CSV table of name, latitude, longitude and perhaps height. Raises FileRefusedError."""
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
    """The index of each known column, if these cells are a heading line."""
    words = [re.sub(r"[\s_.-]", "", _UNIT.sub("", cell.strip(' "\r').lower())) for cell in cells]
    return {
        column: words.index(word)
        for column, headings in _HEADINGS.items()
        for word in reversed(headings)
        if word in words
    }


def _site(cells: list[str], columns: dict[str, int]) -> KnownSite | None:
    """The site on one line, or None if it has no name or no valid position."""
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
    """Read an angle such as -66.7, -66,7 or 66.7° S. A comma is always a decimal one."""
    number = cell.upper().replace(",", ".").replace("°", "").strip()
    if number[-1:] in tuple(hemispheres) and not number.startswith("-"):
        return float(number[:-1]) * (1 if number[-1] == hemispheres[0] else -1)
    return float(number)


def _read_beacons() -> dict[str, Beacon]:
    """Read the bundled table."""
    lines = (files("dstec.formats.ionosphere") / "beacons.csv").read_text("utf-8").splitlines()
    return {
        code: Beacon(code, name, float(lat), float(lon), float(height), float(accuracy), site)
        for code, name, lat, lon, height, accuracy, site in csv.reader(lines[1:])
    }


# By code: the DORIS beacons of 2018 to 2024, from the IDS's weekly solutions and IGN's ITRF2020.
# They are read on import, so that no event loop waits for the file.
BEACONS = _read_beacons()


def bundled_sites() -> list[KnownSite]:
    """One entry for each site, at its first beacon. The network of 2018 comes first."""
    sites: dict[str, KnownSite] = {}
    for each in BEACONS.values():
        site = KnownSite(each.name, round(each.lat, 3), round(each.lon, 3), round(each.height_m))
        sites.setdefault(each.name, site)
    return list(sites.values())


class SiteTable:
    """Finds the known site at a position. `extra` is searched first, so it can rename a site."""

    def __init__(self, extra: Iterable[KnownSite] = ()) -> None:
        tables = (sorted(each, key=_LATITUDE) for each in (extra, bundled_sites()))
        self._tables = [(table, [site.lat for site in table]) for table in tables if table]
        self.sites = [site for table, _ in self._tables for site in table]

    def site_at(self, lat: float, lon: float) -> Site:
        """The position as a message gives it, with its name if it has one."""
        return Site(round(lat, 3), round(lon, 3), self.name_at(lat, lon))

    def name_at(self, lat: float, lon: float) -> str | None:
        """The name of the nearest site within SAME_SITE_KM."""
        for table, lats in self._tables:
            # Half a degree is over SAME_SITE_KM.
            band = table[bisect(lats, lat - 0.5) : bisect(lats, lat + 0.5)]
            found = [(distance_km(lat, lon, site.lat, site.lon), site.name) for site in band]
            if found and (nearest := min(found))[0] <= SAME_SITE_KM:
                return nearest[1]
        return None


BUNDLED_SITES = SiteTable()


def site_name(place: Place) -> str | None:
    """A stored place's name. One that was stored without gets that of today's bundled table."""
    return place.name or BUNDLED_SITES.name_at(place.lat, place.lon)


def position_label(lat: float, lon: float) -> str:
    """The label of a site with no name: its position in whole degrees, as "12S 77W"."""
    return f"{abs(lat):.0f}{'NS'[round(lat) < 0]} {abs(lon):.0f}{'EW'[-180 < round(lon) < 0]}"


def position_labels(place: Place) -> set[str]:
    """Each label that a site may have had while it had no name, as a fit can round either way."""
    shifts = product((-_FIT_SCATTER_DEG, _FIT_SCATTER_DEG), repeat=2)
    return {position_label(place.lat + north, place.lon + east) for north, east in shifts}
