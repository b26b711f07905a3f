"""The checks that compare the rows of an arc. They flag a row and never change it.

Many arcs are checked in one pass over the same arrays. No arc's result depends on the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.gpstime import SECOND
from dstec.messages import Arc

CUT_OFF = "cut_off"
FLAGS = (
    *("dstec_mismatch", "reference_mismatch", "above_max_elevation", "stec_jump", CUT_OFF),
    *("future_epoch", "reference_missing", "inner_gap"),
)

# Three values, each rounded to 0.01, can disagree by 0.015 with nothing wrong.
_TEC_TOLERANCE = 0.025
_ANGLE_TOLERANCE = 0.015
# Real steps stay under 10 TECU in 7 s. The allowance grows with the time between two rows.
JUMP_TECU = 20.0
_JUMP_TECU_PER_S = 2.0
# A larger step is a reset, however long the gap. In the storm of May 2024 a whole pass spans 334.
_RESET_TECU = 500.0
INNER_GAP_S = 15.0  # Sampling alternates 3 s and 7 s, and one lost sample makes 10 s.

Flags = dict[int, tuple[str, ...]]  # By row index. A row with no flag has no entry.


class ArcChecks(NamedTuple):
    """What the checks found in one arc."""

    at_reference: int | None  # The index of the row at Max_Epoch, if the arc has one.
    row_flags: Flags
    gaps: list[tuple[float, float]]


def check_arcs(
    rows: Floats, references: Floats, counts: Sequence[int], reference_epochs: Sequence[int]
) -> list[ArcChecks]:
    """Find each arc's reference row, row flags and gaps.

    `rows` has one arc after another, each in time order, and `references` their four angles.
    """
    epoch, stec, dstec, elevation = rows.T[:4]
    arc = np.arange(len(counts)).repeat(counts)
    firsts = np.cumsum(counts) - counts

    def each(mask: Mask) -> Iterator[tuple[int, int]]:
        """The arc, and the index in it, of each row that is marked."""
        (marked,) = mask.nonzero()
        return zip(arc[marked].tolist(), (marked - firsts[arc[marked]]).tolist(), strict=True)

    reference_epoch = np.repeat(np.array(reference_epochs, np.float64), counts)
    is_reference = epoch == reference_epoch
    at_reference = dict(each(is_reference))
    findings = [ArcChecks(at_reference.get(index), {}, []) for index in range(len(counts))]
    usual = firsts + [found.at_reference or 0 for found in findings]

    implied, reference_stec = stec - dstec, stec[usual]
    for index in set(range(len(counts))) - at_reference.keys():
        # With no reference row, most rows still agree on what its STEC must be.
        reference_stec[index] = _median(implied[firsts[index] : firsts[index] + counts[index]])

    other_reference = _differ(references, references[usual].T.repeat(counts, axis=1).T)
    other_reference[is_reference] = _differ(references[is_reference], rows[is_reference, 3:])

    steps, tec_steps = _steps(epoch, firsts), abs(_steps(stec, firsts))
    for flag, mask in (
        ("dstec_mismatch", abs(implied - reference_stec.repeat(counts)) > _TEC_TOLERANCE),
        ("reference_mismatch", other_reference),
        ("above_max_elevation", elevation > references[:, 0] + _ANGLE_TOLERANCE),
        ("stec_jump", _is_jump(tec_steps, steps)),
        (CUT_OFF, cut_off(arc, epoch, stec, dstec, reference_epoch)),
    ):
        for index, row in each(mask):
            flags = findings[index].row_flags
            flags[row] = (*flags.get(row, ()), flag)
    for index, row in each(steps > INNER_GAP_S * SECOND):
        after = firsts[index] + row
        findings[index].gaps.append((epoch.item(after - 1), epoch.item(after)))
    return findings


def cut_off(
    arc: Integers,
    epoch: Floats | Integers,
    stec: Floats,
    dstec: Floats,
    reference_epoch: Floats | Integers,
) -> Mask:
    """Mark the rows that have a jump between them and their arc's reference epoch.

    Each array has one value for each row, in any order. `arc` is any number that tells the arcs
    apart, and epochs are in microseconds. It reads no flags, so it also serves for rows that
    were stored without this one.
    """
    marked = np.zeros(len(arc), np.bool_)
    if not len(arc):
        return marked
    order = np.arange(len(arc))
    if ((arc[1:] < arc[:-1]) | ((arc[1:] == arc[:-1]) & (epoch[1:] < epoch[:-1]))).any():
        order = np.lexsort((epoch, arc))
        arc, epoch, stec, dstec = arc[order], epoch[order], stec[order], dstec[order]
        reference_epoch = reference_epoch[order]
    firsts = np.append(0, (arc[1:] != arc[:-1]).nonzero()[0] + 1)
    ends = np.append(firsts[1:], len(arc))
    # Nearly every arc has its reference row and only small steps, and needs no closer look.
    doubtful = np.logical_or.reduceat(abs(_steps(stec, firsts)) > JUMP_TECU, firsts)
    doubtful |= ~np.logical_or.reduceat(epoch == reference_epoch, firsts)
    for rows in map(slice, firsts[doubtful], ends[doubtful]):
        times = (epoch[rows] - reference_epoch[rows]).astype(np.float64)
        marked[order[rows]] = _cut_off_in_arc(times, stec[rows], dstec[rows])
    return marked


def with_cut_off(arc: Arc) -> Arc:
    """Add `cut_off` to an arc message that was stored without it. Others come back as they are."""
    if CUT_OFF in arc.flags or {"stec_jump", "inner_gap", "reference_missing"}.isdisjoint(
        arc.flags
    ):
        return arc
    series, reference_epoch = arc.series, gpstime.from_gpst(arc.reference.epoch_gpst)
    start = (arc.start - gpstime.to_utc(reference_epoch)).total_seconds()
    times = np.rint((start + np.array(series.offset)) * SECOND)
    marked = _cut_off_in_arc(times, np.array(series.stec), np.array(series.dstec))
    if not marked.any():
        return arc
    flags = [(*own, CUT_OFF) if cut else own for own, cut in zip(series.flags, marked, strict=True)]
    dstec_min, dstec_max = dstec_range(series.dstec, flags)
    return replace(
        arc,
        flags=tuple(sorted((*arc.flags, CUT_OFF))),
        series=replace(series, flags=flags),
        dstec_min=dstec_min,
        dstec_max=dstec_max,
    )


def dstec_range(
    dstec: list[float], flags: list[tuple[str, ...]]
) -> tuple[float | None, float | None]:
    """The least and greatest dSTEC of the rows whose flags do not doubt it."""
    if any(flags):
        doubts = {CUT_OFF, "dstec_mismatch"}
        dstec = [value for value, own in zip(dstec, flags, strict=True) if doubts.isdisjoint(own)]
    return min(dstec, default=None), max(dstec, default=None)


def _cut_off_in_arc(times: Floats, stec: Floats, dstec: Floats) -> Mask:
    """`cut_off` for one arc in time order. `times` are microseconds since its reference epoch."""
    at = int(times.searchsorted(0))
    missing = at == len(times) or times[at] != 0
    if missing:  # Put in the row that dSTEC implies, to see which side a jump near it is on.
        times, stec = np.insert(times, at, 0), np.insert(stec, at, _median(stec - dstec))
    tec_steps = abs(np.diff(stec))
    jumps = _is_jump(tec_steps, np.diff(times)) | (tec_steps > _RESET_TECU)
    if missing and 0 < at < len(jumps) and not jumps[at - 1 : at + 1].any():
        # The row that was put in must not split a jump into two steps that pass.
        larger = at if tec_steps[at] >= tec_steps[at - 1] else at - 1
        jumps[larger] = _is_jump(abs(stec[at + 1] - stec[at - 1]), times[at + 1] - times[at - 1])
    stretch = np.append(0, jumps.cumsum())
    marked: Mask = stretch != stretch[at]
    return np.delete(marked, at) if missing else marked


def _is_jump(tec_steps: Floats, time_steps: Floats) -> Mask:
    return (tec_steps > JUMP_TECU) & (tec_steps > _JUMP_TECU_PER_S * time_steps / SECOND)


def _median(values: Floats) -> float:
    """The lower median, which is always one of the values."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _steps(values: Floats, firsts: Integers) -> Floats:
    """Each row's change from the row before, or 0 for the first row of an arc."""
    steps = np.empty(len(values))
    steps[1:] = values[1:] - values[:-1]
    steps[firsts] = 0
    return steps


def _differ(angles: Floats, others: Floats) -> Mask:
    """The rows in which any angle differs. Only unequal ones are turned into -180..180."""
    differ: Mask = np.logical_or.reduce(angles != others, axis=1)
    if differ.any():
        turned = (angles[differ] - others[differ] + 180) % 360 - 180
        differ[differ.nonzero()] = (abs(turned) > _ANGLE_TOLERANCE).any(axis=1)
    return differ
