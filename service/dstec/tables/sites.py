"""The sites of arcs that come with none: those of files, and open ones in the stream."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dstec.ionosphere.locate import locate
from dstec.ionosphere.sites import SiteTable, site_name
from dstec.messages import Site
from dstec.tables.column_table import ColumnTable, Texts


def located_sites(
    counts: Sequence[int], angles: Sequence[NDArray[np.float64]], table: SiteTable
) -> list[Site | None]:
    """`angles` are elevation, azimuth, latitude and longitude, for one arc after another."""
    return [place and table.site_at(*place) for place in locate(counts, *angles)]


def with_site_names(table: ColumnTable) -> ColumnTable:
    """Name the sites of a stored table that had no name then, and have one now."""
    lat, lon = table.numbers["site_lat_deg"], table.numbers["site_lon_deg"]
    arc, texts = table.texts["arc"].codes, dict(table.texts)
    unnamed = np.flatnonzero(~texts["site_name"].where(bool) & ~np.isnan(lat))
    for row in unnamed[np.unique(arc[unnamed], return_index=True)[1]]:
        if name := site_name(Site(lat[row], lon[row])):
            for column in ("site", "site_name"):
                values, codes = texts[column]
                values = values if name in values else [*values, name]
                texts[column] = Texts(values, np.where(arc == arc[row], values.index(name), codes))
    return ColumnTable(table.numbers, texts)
