"""Rows as record messages."""

from datetime import timedelta

from dstec.messages import Record
from dstec.product import gpstime
from dstec.product.arc import ArcRows, arc_prefix
from dstec.product.names import FileName


def records_of(
    name: FileName, arc: ArcRows, rows: range, revision: int = 1, simulated: bool = False
) -> list[Record]:
    part = slice(rows.start, rows.stop)
    epochs, *values = (column[part] for column in arc.columns())
    # Adding to one datetime is several times quicker than making each from its epoch.
    first = gpstime.to_gpst(epochs[0])
    microsecond = timedelta(microseconds=1)
    offsets = [microsecond * int(epoch - epochs[0]) for epoch in epochs]
    if gpstime.ahead_of_utc_s(epochs[0]) == gpstime.ahead_of_utc_s(epochs[-1]):
        first_utc = gpstime.to_utc(epochs[0])
        times = [first_utc + offset for offset in offsets]
    else:
        times = [gpstime.to_utc(epoch) for epoch in epochs]
    identity, product, satellite = arc_prefix(name) + arc.label, name.product, name.satellite
    prn, sat_id, flags = arc.key.prn, arc.key.sat_id, arc.row_flags.get
    return [
        Record(
            identity, revision, product, satellite, prn, sat_id, first + offset, time,
            stec, dstec, elevation, azimuth, lat, lon, reference, flags(index, ()),
            simulated=simulated,
        )
        for index, offset, time, reference, stec, dstec, elevation, azimuth, lat, lon in zip(
            rows, offsets, times, arc.references()[part], *values, strict=True
        )
    ]  # fmt: skip
