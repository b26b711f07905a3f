"""Which messages of the stream belong to the sites that a subscriber has chosen.

Only an arc message names its site, and it follows its records. So a record is told by its
geometry: its ray, drawn from a chosen site, must meet the shell at the record's pierce point.
"""

import re
from collections import OrderedDict
from pathlib import Path

import numpy as np

from dstec.client.selection import Selection
from dstec.config import Settings
from dstec.config.loading import read_text
from dstec.errors import DstecError, FileRefusedError
from dstec.formats.arcs.site_stats import site_label
from dstec.formats.ionosphere.geometry import SHELL_KM, pierce_point_deg
from dstec.formats.ionosphere.sites import (
    SAME_SITE_KM,
    KnownSite,
    SiteTable,
    distance_km,
    parse_sites,
)
from dstec.messages import Arc, Message, Record, Reference, Retraction

_ARCS_REMEMBERED = 100_000  # Over two weeks of both products of nine satellites.
_POSITION_KEY = re.compile(r"(\d\d?)([ns])(\d{1,3})([ew])")  # Of a label such as "12S 77W".
_POSITION_KM = 80.0  # A label is rounded to whole degrees.


def site_table(settings: Settings) -> SiteTable:
    """The bundled sites, and those of `arcs.sites`. Raises DstecError."""
    file = settings.arcs.sites
    try:
        return SiteTable(parse_sites(file, read_text(Path(file).expanduser())) if file else ())
    except FileRefusedError as error:
        raise DstecError(f"arcs.sites: {error}") from None


class SiteFilter:
    """Applies a selection's sites to messages, which must be given in the stream's order."""

    def __init__(self, selection: Selection, known: list[KnownSite]) -> None:
        self._selection = selection
        self._arcs = OrderedDict[str, tuple[int, bool]]()  # The revision, and whether it passed.
        chosen = [each for each in known if selection.admits_site(each.name)]
        # Latitude and longitude, and how many kilometres from there a beacon may stand.
        self._places = [(each.lat, each.lon, SAME_SITE_KM) for each in chosen]
        self._labels = {each.name for each in chosen}
        for key, label in selection.sites.items():
            if match := _POSITION_KEY.fullmatch(key):
                lat = int(match[1]) * (1 if match[2] == "n" else -1)
                lon = int(match[3]) * (1 if match[4] == "e" else -1)
                self._places.append((lat, lon, _POSITION_KM))
                self._labels.add(label)
        labels = [*self._labels, *(each.name for each in known)]
        self.warnings = selection.unknown_sites(labels, "the site table")

    def admits(self, message: Message) -> bool:
        """Whether a message is of a chosen site. So is a retraction whose site is not known."""
        if isinstance(message, Retraction):
            return self._arcs.get(message.arc, (0, True))[1]
        if not isinstance(message, Record | Arc):
            return True
        revision, passed = self._arcs.get(message.arc, (0, False))
        if isinstance(message, Arc):
            admitted = self._admits_arc(message)
        elif revision == message.revision:
            return passed
        else:  # Either of the two will do, since one may be wrong.
            admitted = self._fits(message) or self._fits(message.reference)
        # Whoever has had a part of an arc needs its later revisions and its retraction.
        self._arcs[message.arc] = message.revision, admitted or passed
        if len(self._arcs) > _ARCS_REMEMBERED:
            self._arcs.popitem(last=False)
        return admitted or (passed and isinstance(message, Record))

    def _admits_arc(self, arc: Arc) -> bool:
        """Go by the arc's site, and learn the place of one that only the daemon has a name for."""
        if not (arc.site and self._selection.admits_site(label := site_label(arc.site))):
            return False
        if label not in self._labels:
            self._labels.add(label)
            self._places.append((arc.site.lat, arc.site.lon, SAME_SITE_KM))
        return True

    def _fits(self, row: Record | Reference) -> bool:
        """Whether a beacon at one of the chosen places would give this geometry."""
        lat, lon, reach_km = np.array(self._places).reshape(-1, 3).T
        elevation, azimuth = np.array([[row.elevation], [row.azimuth]])
        expected = pierce_point_deg(lat, lon, elevation, azimuth, SHELL_KM)
        return any(
            distance_km(north, east, row.ipp_lat, row.ipp_lon) <= reach
            for north, east, reach in zip(*expected, reach_km, strict=True)
        )
