"""The rows of one arc, from its arc message where that is enough, and else from its records."""

import struct
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstec.messages import Arc, Record
from dstec.parsing import gpstime
from dstec.parsing.arc import digest_of_rows
from dstec.tables.column_table import unix_us
from dstec.tables.columns import ANGLES

_angles = attrgetter(*ANGLES)
_measured = attrgetter("stec", "dstec", *ANGLES)


class ArcValues(NamedTuple):
    values: NDArray[np.float64]  # Row by epoch, the six measured values and four of the reference.
    flags: Sequence[tuple[str, ...]]


def from_message(arc: Arc, digest: str) -> ArcValues | None:
    """None unless the result has the digest of the published records.

    The message has one reference for all its rows, and times in UTC. Records may each have
    their own reference, and in a leap second UTC does not tell GPS time.
    """
    series, reference = arc.series, _angles(arc.reference)
    ahead_s = gpstime.ahead_of_utc_s(gpstime.from_gpst(arc.reference.epoch_gpst))
    values = np.empty((arc.count, 11))
    pack = struct.Struct(f"{arc.count}d").pack  # Three times as quick as numpy, from lists.
    packed = b"".join([pack(*column) for column in (series.offset, *_measured(series))])
    values[:, :7] = np.frombuffer(packed).reshape(7, -1).T
    start = unix_us(arc.start) + ahead_s * gpstime.SECOND
    values[:, 0] = np.rint(values[:, 0] * gpstime.SECOND) + start
    values[:, 7:] = reference
    flagged = [each for each in enumerate(series.flags) if each[1]] if arc.flags else []
    found = digest_of_rows(np.ascontiguousarray(values[:, :7]), [(*reference, arc.count)], flagged)
    return ArcValues(values, series.flags) if found == digest else None


def from_records(records: Sequence[Record]) -> ArcValues:
    rows = [
        (gpstime.from_gpst(each.epoch_gpst), *_measured(each), *_angles(each.reference))
        for each in records
    ]
    return ArcValues(np.array(rows), [each.flags for each in records])
