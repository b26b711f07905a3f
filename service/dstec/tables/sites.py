"""The sites of arcs that come with none: those of files, and open ones in the stream."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dstec.config.loading import read_text
from dstec.config.settings import Settings
from dstec.errors import DstecError, FileRefusedError
from dstec.ionosphere.locate import locate
from dstec.ionosphere.sites import SiteTable, parse_sites
from dstec.messages import Site

_bundled_table = cache(SiteTable)


def site_table(settings: Settings) -> SiteTable:
    file = settings.arcs.sites
    if not file:
        return _bundled_table()
    try:
        return SiteTable(parse_sites(file, read_text(Path(file).expanduser())))
    except FileRefusedError as error:
        raise DstecError(f"arcs.sites: {error}") from None


def located_sites(
    counts: Sequence[int], angles: Sequence[NDArray[np.float64]], table: SiteTable
) -> list[Site | None]:
    """`angles` are elevation, azimuth, latitude and longitude, for one arc after another."""
    return [place and table.site_at(*place) for place in locate(counts, *angles)]
