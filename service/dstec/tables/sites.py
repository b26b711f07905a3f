"""The sites of arcs that come with none: those of files, and open ones in the stream."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dstec.arcs.site_stats import site_label
from dstec.ionosphere.locate import locate
from dstec.ionosphere.sites import SiteTable, site_name
from dstec.messages import Site
from dstec.tables.column_table import ColumnTable, Texts, Unnamed


def located_sites(
    counts: Sequence[int], angles: Sequence[NDArray[np.float64]], table: SiteTable
) -> list[Site | None]:
    """`angles` are elevation, azimuth, latitude and longitude, for one arc after another."""
    return [place and table.site_at(*place) for place in locate(counts, *angles)]


def with_site_labels(table: ColumnTable, unnamed: Unnamed) -> ColumnTable:
    """Label the unnamed sites of a day's new table again, with `unnamed` from the days before."""
    labels, arc = table.texts["site"]  # It has a value for each arc.
    labels = list(labels)
    for row, site in _unnamed_sites(table):
        labels[arc[row]] = site_label(site, unnamed)
    return ColumnTable(table.numbers, table.texts | {"site": Texts(labels, arc)})


def _unnamed_sites(table: ColumnTable) -> list[tuple[int, Site]]:
    """The first row and the site of each arc whose site has no name."""
    lat, lon = table.numbers["site_lat_deg"], table.numbers["site_lon_deg"]
    rows = np.flatnonzero(~table.texts["site_name"].where(bool) & ~np.isnan(lat))
    firsts = rows[np.unique(table.texts["arc"].codes[rows], return_index=True)[1]]
    return [(row, Site(lat.item(row), lon.item(row))) for row in firsts.tolist()]


def with_site_names(table: ColumnTable) -> ColumnTable:
    """Name the sites of a stored table that had no name then, and have one now."""
    arc, texts = table.texts["arc"].codes, dict(table.texts)
    for row, site in _unnamed_sites(table):
        if name := site_name(site):
            for column in ("site", "site_name"):
                values, codes = texts[column]
                values = values if name in values else [*values, name]
                texts[column] = Texts(values, np.where(arc == arc[row], values.index(name), codes))
    return ColumnTable(table.numbers, texts)
