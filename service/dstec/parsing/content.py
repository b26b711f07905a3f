"""What one version of a file holds."""

from collections import Counter
from itertools import pairwise

import numpy as np
from msgspec import Struct

from dstec.parsing import gpstime
from dstec.parsing.arc import ArcRows, values_of
from dstec.parsing.checks import CUT_OFF
from dstec.parsing.names import FileName
from dstec.parsing.rows import Rejections

_NORMAL_CUT_OFF_SHARE = 1 / 3


class Content(Struct):
    name: FileName
    header: dict[str, str]
    arcs: list[ArcRows]  # In the order in which they end.
    rejections: Rejections
    in_time_order: bool
    unfinished: str | None  # Why the version seems to be still being written.
    future_after: float | None = None  # Rows after this epoch cannot have been measured yet.

    @property
    def simulated(self) -> bool:
        return "Simulated" in self.header

    @property
    def records(self) -> int:
        return sum(arc.count for arc in self.arcs)

    @property
    def flagged(self) -> int:
        """The number of flagged rows that count towards `low_quality`.

        Resets near the horizon are normal, so rows that are only `cut_off` count only when they
        are a large part of the file.
        """
        flags = [each for arc in self.arcs for each in arc.row_flags.values()]
        only_cut_off = flags.count((CUT_OFF,))
        normal = only_cut_off <= _NORMAL_CUT_OFF_SHARE * self.records
        return len(flags) - only_cut_off if normal else len(flags)

    @property
    def duplicates(self) -> int:
        return sum(arc.duplicates for arc in self.arcs)

    @property
    def newest_epoch(self) -> float | None:
        """Of the rows that can be true."""
        if self.future_after is None:
            return self.arcs[-1].end if self.arcs else None
        ends = (arc.last_epoch_until(self.future_after) for arc in self.arcs)
        return max(filter(None, ends), default=None)

    def flag_counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for arc in self.arcs:
            for flags in (arc.own_flags, *arc.row_flags.values()):
                for flag in flags:
                    counts[flag] += 1
        return dict(counts)

    def frozen_share(self) -> float:
        """The share of the steps within arcs in which STEC or dSTEC does not change."""
        tec = values_of(self.arcs)[:, 1:3]
        repeats = (tec[1:] == tec[:-1]).any(axis=1)
        last_rows = np.cumsum([arc.count for arc in self.arcs[:-1]], dtype=np.int64) - 1
        repeats[last_rows] = False
        return round(int(repeats.sum()) / max(1, len(tec) - len(self.arcs)), 4)

    def longest_hole_s(self) -> float:
        return max(
            (after[0] - before[1] for before, after in pairwise(self.coverage(0))), default=0
        )

    def coverage(self, bridge_s: float) -> list[tuple[float, float]]:
        """The stretches with data, in Unix seconds. Holes up to `bridge_s` are closed."""
        spans: list[tuple[float, float]] = []
        for arc in self.arcs:
            if self.future_after is None or arc.end <= self.future_after:
                spans += arc.spans
            elif last := arc.last_epoch_until(self.future_after):
                last_s = round(gpstime.to_unix_s(last), 3)
                spans += [(start, min(end, last_s)) for start, end in arc.spans if start <= last_s]
        return merge_spans(spans, bridge_s)


def merge_spans(spans: list[tuple[float, float]], bridge_s: float) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if merged and start - merged[-1][1] <= bridge_s:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged
