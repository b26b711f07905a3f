"""The rows of several arcs as numpy columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dstec.parsing.arc import ArcRows, values_of
from dstec.parsing.arrays import Floats, Integers, Mask


class Table(NamedTuple):
    """The rows of several arcs. Each array has a value for each row, and epochs are GPS time."""

    arcs: Sequence[ArcRows]
    flag_sets: list[tuple[str, ...]]  # Each combination of flags that occurs. The first is ().
    arc: Integers  # An index into `arcs`.
    flags: Integers  # An index into `flag_sets`.
    epoch: Integers
    stec: Floats
    dstec: Floats
    elevation: Floats
    azimuth: Floats
    ipp_lat: Floats
    ipp_lon: Floats

    @property
    def since_start(self) -> Integers:
        """Microseconds since the first row of the same arc."""
        return self.epoch - np.array([arc.start for arc in self.arcs], np.int64)[self.arc]

    def flagged(self, flag: str) -> Mask:
        return np.array([flag in flags for flags in self.flag_sets]).take(self.flags)


def table_of(arcs: Sequence[ArcRows]) -> Table:
    """Make a table of one arc after another, each in time order."""
    counts = np.array([arc.count for arc in arcs], np.int64)
    flag_sets: dict[tuple[str, ...], int] = {(): 0}
    flags = np.zeros(counts.sum(), np.int64)
    for arc, first in zip(arcs, (counts.cumsum() - counts).tolist(), strict=True):
        for row, row_flags in arc.row_flags.items():
            flags[first + row] = flag_sets.setdefault(row_flags, len(flag_sets))
    epoch, *values = values_of(arcs).T
    return Table(
        arcs,
        list(flag_sets),
        np.arange(len(arcs)).repeat(counts),
        flags,
        epoch.astype(np.int64),
        *values,
    )
