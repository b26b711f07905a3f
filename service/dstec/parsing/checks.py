"""The checks that compare the rows of an arc. They flag a row and never change it.

Many arcs are checked in one pass over the same arrays. No arc's result depends on the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dstec.parsing.arrays import Floats, Integers, Mask
from dstec.parsing.gpstime import SECOND

# Three values, each rounded to 0.01, can disagree by 0.015 with nothing wrong.
_TEC_TOLERANCE = 0.025
_ANGLE_TOLERANCE = 0.015
# Real steps stay under 10 TECU in 7 s. The allowance grows with the time between two rows.
_JUMP_TECU = 20.0
_JUMP_TECU_PER_S = 2.0
INNER_GAP_S = 15.0  # Sampling alternates 3 s and 7 s, and one lost sample makes 10 s.

Flags = dict[int, tuple[str, ...]]  # By row index. A row with no flag has no entry.


class Findings(NamedTuple):
    at_reference: int | None  # The index of the row at Max_Epoch, if the arc has one.
    row_flags: Flags
    gaps: list[tuple[float, float]]


def check_arcs(
    rows: Floats, references: Floats, counts: Sequence[int], reference_epochs: Sequence[int]
) -> list[Findings]:
    """`rows` has one arc after another, each in time order, and `references` their four angles."""
    epoch, stec, dstec, elevation = rows.T[:4]
    arc = np.arange(len(counts)).repeat(counts)
    firsts = np.cumsum(counts) - counts

    def each(mask: Mask) -> Iterator[tuple[int, int]]:
        """The arc, and the index in it, of each row that is marked."""
        (marked,) = mask.nonzero()
        return zip(arc[marked].tolist(), (marked - firsts[arc[marked]]).tolist(), strict=True)

    is_reference = epoch == np.repeat(np.array(reference_epochs, np.float64), counts)
    at_reference = dict(each(is_reference))
    findings = [Findings(at_reference.get(index), {}, []) for index in range(len(counts))]
    usual = firsts + [found.at_reference or 0 for found in findings]

    implied, reference_stec = stec - dstec, stec[usual]
    for index in set(range(len(counts))) - at_reference.keys():
        # With no reference row, most rows still agree on what its STEC must be.
        own = implied[firsts[index] : firsts[index] + counts[index]]
        reference_stec[index] = np.sort(own)[(len(own) - 1) // 2]

    other_reference = _differ(references, references[usual].repeat(counts, axis=0))
    other_reference[is_reference] = _differ(references[is_reference], rows[is_reference, 3:])

    steps, tec_steps = _steps(epoch, firsts), abs(_steps(stec, firsts))
    for flag, mask in (
        ("dstec_mismatch", abs(implied - reference_stec[arc]) > _TEC_TOLERANCE),
        ("reference_mismatch", other_reference),
        ("above_max_elevation", elevation > references[:, 0] + _ANGLE_TOLERANCE),
        ("stec_jump", (tec_steps > _JUMP_TECU) & (tec_steps > _JUMP_TECU_PER_S * steps / SECOND)),
    ):
        for index, row in each(mask):
            flags = findings[index].row_flags
            flags[row] = (*flags.get(row, ()), flag)
    for index, row in each(steps > INNER_GAP_S * SECOND):
        after = firsts[index] + row
        findings[index].gaps.append((epoch.item(after - 1), epoch.item(after)))
    return findings


def _steps(values: Floats, firsts: Integers) -> Floats:
    """From the row before, or 0 for the first row of an arc."""
    steps = np.empty(len(values))
    steps[1:] = values[1:] - values[:-1]
    steps[firsts] = 0
    return steps


def _differ(angles: Floats, others: Floats) -> Mask:
    """By row. Nearly all are equal, so only the rest are turned into -180..180."""
    differences = (angles - others).ravel()
    (unequal,) = (differences != 0).nonzero()
    differ = np.zeros(len(angles), np.bool_)
    differ[unequal[abs((differences[unequal] + 180) % 360 - 180) > _ANGLE_TOLERANCE] // 4] = True
    return differ
