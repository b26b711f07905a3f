"""Completed arcs as their messages."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dstec.formats.ionosphere.irregularity import irregularities, rates_of_tec
from dstec.formats.ionosphere.locate import MIN_ROWS, locate
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows, arc_prefix, table_of
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.checks import dstec_range
from dstec.formats.parsing.names import FileName
from dstec.messages import Arc, Series, Span

_ARCS_AT_ONCE = 32


class Completion(NamedTuple):
    """An arc that is due its arc message."""

    rows: ArcRows
    revision: int = 1
    completed_by: str = "once"


def summaries(
    name: FileName, completions: Sequence[Completion], sites: SiteTable, simulated: bool = False
) -> Iterator[Arc]:
    """Make the arc messages, with site and statistics, a few arcs at a time."""
    for first in range(0, len(completions), _ARCS_AT_ONCE):
        some = completions[first : first + _ARCS_AT_ONCE]
        table = table_of([each.rows for each in some])
        angles = (table.elevation, table.azimuth, table.ipp_lat, table.ipp_lon)
        counts = [each.rows.count for each in some]
        columns = np.array([table.since_start / gpstime.SECOND, table.stec, table.dstec, *angles])
        for completion, own, place, (rot_mean, roti), irregularity in zip(
            some,
            np.split(columns, np.cumsum(counts[:-1], dtype=np.int64), axis=1),
            locate(counts, *angles),
            rates_of_tec(table),
            irregularities(table),
            strict=True,
        ):
            rows, site = completion.rows, place and sites.site_at(*place)
            series = _series(rows, own, irregularity.of_rows)
            dstec_min, dstec_max = dstec_range(series.dstec, series.flags)
            no_site = "no_fit" if rows.count >= MIN_ROWS else "too_few_rows"
            yield Arc(
                arc=arc_prefix(name) + rows.label,
                revision=completion.revision,
                product=name.product,
                satellite=name.satellite,
                prn=rows.key.prn,
                sat_id=rows.key.sat_id,
                day=name.day,
                reference=rows.reference,
                start=gpstime.to_utc(rows.start),
                end=gpstime.to_utc(rows.end),
                count=rows.count,
                completed_by=completion.completed_by,
                dstec_min=dstec_min,
                dstec_max=dstec_max,
                gaps=[Span(*map(gpstime.to_utc, gap)) for gap in rows.gaps],
                flags=tuple(sorted(set(rows.own_flags).union(*rows.row_flags.values()))),
                site=site,
                site_problem=None if site else no_site,
                rot_mean=rot_mean,
                roti=roti,
                series=series,
                irregularity=irregularity.of_arc,
                producer=name.producer,
                simulated=simulated,
            )


def _series(rows: ArcRows, columns: Floats, irregularity: list[float | None]) -> Series:
    offsets, stec, dstec, elevation, azimuth, lat, lon = columns.tolist()
    flags: list[tuple[str, ...]] = [()] * rows.count
    for index, row_flags in rows.row_flags.items():
        flags[index] = row_flags
    return Series(offsets, stec, dstec, elevation, azimuth, lat, lon, flags, irregularity)
