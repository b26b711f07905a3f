"""What one version of a file holds, and which of its rows are dated in the future."""

from collections import Counter
from itertools import pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows, values_of
from dstec.formats.parsing.checks import CUT_OFF
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.rows import Rejections

_NORMAL_CUT_OFF_SHARE = 1 / 3

FUTURE_EPOCH = "future_epoch"

_FILE_SLACK_S = 2  # A fast clock's time, if believed, would outrank the next version's.
_ROW_SLACK_S = 300
_STRAY_S = 1800  # Longer than any hole that an ocean makes.


class Content(Struct):
    """One parsed version of a file."""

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
        """The epoch of the last row that is not dated in the future."""
        if self.future_after is None:
            return self.arcs[-1].end if self.arcs else None
        ends = (arc.last_epoch_until(self.future_after) for arc in self.arcs)
        return max(filter(None, ends), default=None)

    def flag_counts(self) -> dict[str, int]:
        """How many rows or arcs have each flag."""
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
    """Sort spans, and join those that overlap or lie within `bridge_s` of each other."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if merged and start - merged[-1][1] <= bridge_s:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def credible(modified: float | None, now: float) -> float | None:
    """A modification time, or None if it lies in the future."""
    return modified if modified is not None and modified <= now + _FILE_SLACK_S else None


def future_after(content: Content, modified: float | None, now: float) -> float | None:
    """The epoch after which this version's rows are impossible, or None if it has none such.

    If the data runs on through the modification time, or mostly follows it, then it is that
    time which is wrong, as after a mistaken time zone. Only the clock is then believed.
    """
    if not content.arcs:
        return None
    newest = content.arcs[-1].end
    if modified is not None and modified < now:
        written = gpstime.from_unix_s(modified + _ROW_SLACK_S)
        if newest > written and _only_strays_follow(content, modified + _ROW_SLACK_S):
            return written
    present = gpstime.from_unix_s(now + _ROW_SLACK_S)
    return present if newest > present else None


def with_future_flagged(content: Content, after: float | None) -> Content:
    """A copy in which the rows after an epoch are flagged `future_epoch`."""
    if after is None:
        return content
    arcs = [
        arc.flagged_after(after, FUTURE_EPOCH) if arc.end > after else arc for arc in content.arcs
    ]
    return replace(content, arcs=arcs, future_after=after)


def _only_strays_follow(content: Content, unix_s: float) -> bool:
    """Whether a time falls in a long hole in the data, with most of it before."""
    spans = content.coverage(_STRAY_S)
    if any(start <= unix_s < end for start, end in spans):
        return False
    before = sum(end - start for start, end in spans if end <= unix_s)
    after = sum(end - start for start, end in spans if start > unix_s)
    return after < before
