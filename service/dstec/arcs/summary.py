"""A completed arc as its message."""

from dstec.ionosphere.locate import MIN_ROWS, locate
from dstec.ionosphere.series import rate_of_tec, tied_to_reference
from dstec.ionosphere.sites import SiteTable
from dstec.messages import Arc, Series, Span
from dstec.product import gpstime
from dstec.product.arc import ArcRows, arc_id
from dstec.product.names import FileName


def summarise(
    name: FileName,
    rows: ArcRows,
    sites: SiteTable | None,
    *,
    revision: int,
    completed_by: str,
    simulated: bool = False,
) -> Arc:
    """With no `sites` the beacon is not located, which saves most of the time."""
    epochs, *values = rows.columns()
    flags: list[tuple[str, ...]] = [()] * rows.count
    for index, row_flags in rows.row_flags.items():
        flags[index] = row_flags
    start, second = rows.start, gpstime.SECOND
    stec, dstec, elevation, azimuth, lat, lon = values
    offsets = [(epoch - start) / second for epoch in epochs]
    series = Series(offsets, stec, dstec, elevation, azimuth, lat, lon, flags)
    tied = tied_to_reference(series, (rows.key.reference_epoch - start) / second)
    sound = [dstec[i] for i in tied if "dstec_mismatch" not in flags[i]]
    place = locate(series) if sites and rows.count >= MIN_ROWS else None
    rot_mean, roti = rate_of_tec(series)
    return Arc(
        arc=arc_id(name, rows.key),
        revision=revision,
        product=name.product,
        satellite=name.satellite,
        prn=rows.key.prn,
        sat_id=rows.key.sat_id,
        day=name.day,
        reference=rows.reference,
        start=gpstime.to_utc(start),
        end=gpstime.to_utc(rows.end),
        count=rows.count,
        completed_by=completed_by,
        dstec_min=min(sound, default=None),
        dstec_max=max(sound, default=None),
        gaps=[Span(*map(gpstime.to_utc, gap)) for gap in rows.gaps],
        flags=tuple(sorted(set(rows.own_flags).union(*rows.row_flags.values()))),
        site=sites.site_at(*place) if sites and place else None,
        site_problem=None if place else "no_fit" if rows.count >= MIN_ROWS else "too_few_rows",
        rot_mean=rot_mean,
        roti=roti,
        series=series,
        simulated=simulated,
    )
