"""The checks that compare the rows of one arc. They flag a row and never change it."""

from collections import defaultdict
from collections.abc import Sequence
from operator import sub
from statistics import median_low
from typing import NamedTuple

from dstec.messages import Reference
from dstec.product.gpstime import SECOND

# Three values, each rounded to 0.01, can disagree by 0.015 with nothing wrong.
_TEC_TOLERANCE = 0.025
_ANGLE_TOLERANCE = 0.015
# Real steps stay under 10 TECU in 7 s. The allowance grows with the time between two rows.
_JUMP_TECU = 20.0
_JUMP_TECU_PER_S = 2.0
INNER_GAP_S = 15.0  # Sampling alternates 3 s and 7 s, and one lost sample makes 10 s.

Flags = dict[int, tuple[str, ...]]  # By row index. A row with no flag has no entry.


class Columns(NamedTuple):
    epoch: list[float]
    stec: list[float]
    dstec: list[float]
    elevation: list[float]
    azimuth: list[float]
    ipp_lat: list[float]
    ipp_lon: list[float]


def flag_rows(rows: Columns, references: Sequence[Reference], at_reference: int | None) -> Flags:
    """`at_reference` is the index of the row at Max_Epoch, if the arc has one."""
    flags: defaultdict[int, tuple[str, ...]] = defaultdict(tuple)
    for flag, indices in (
        ("dstec_mismatch", _dstec_mismatches(rows, at_reference)),
        ("reference_mismatch", _reference_mismatches(rows, references, at_reference)),
        ("above_max_elevation", _above_max_elevation(rows, references)),
        ("stec_jump", _jumps(rows)),
    ):
        for index in indices:
            flags[index] += (flag,)
    return dict(flags)


def inner_gaps(epochs: list[float]) -> list[tuple[float, float]]:
    steps = map(sub, epochs[1:], epochs)
    limit = INNER_GAP_S * SECOND
    return [(epochs[i], epochs[i + 1]) for i, step in enumerate(steps) if step > limit]


def _dstec_mismatches(rows: Columns, at_reference: int | None) -> list[int]:
    implied = list(map(sub, rows.stec, rows.dstec))
    # With no reference row, most rows still agree on what its STEC must be.
    stec = median_low(implied) if at_reference is None else rows.stec[at_reference]
    if stec - min(implied) <= _TEC_TOLERANCE >= max(implied) - stec:
        return []
    return [i for i, value in enumerate(implied) if abs(value - stec) > _TEC_TOLERANCE]


def _reference_mismatches(
    rows: Columns, references: Sequence[Reference], at_reference: int | None
) -> list[int]:
    usual = references[at_reference or 0]
    found = []
    if references.count(usual) < len(references):
        found = [i for i, each in enumerate(references) if _differs(each, _angles(usual))]
    if at_reference is not None and _differs(usual, [column[at_reference] for column in rows[3:]]):
        found.append(at_reference)
    return found


def _angles(reference: Reference) -> list[float]:
    return [reference.elevation, reference.azimuth, reference.ipp_lat, reference.ipp_lon]


def _differs(reference: Reference, angles: list[float]) -> bool:
    differences = map(sub, _angles(reference), angles)
    return any(abs((each + 180) % 360 - 180) > _ANGLE_TOLERANCE for each in differences)


def _above_max_elevation(rows: Columns, references: Sequence[Reference]) -> list[int]:
    return [
        i
        for i, elevation in enumerate(rows.elevation)
        if elevation > references[i].elevation + _ANGLE_TOLERANCE
    ]


def _jumps(rows: Columns) -> list[int]:
    steps = map(abs, map(sub, rows.stec[1:], rows.stec))
    return [
        i
        for i, step in enumerate(steps, 1)
        if step > _JUMP_TECU
        and step > _JUMP_TECU_PER_S * (rows.epoch[i] - rows.epoch[i - 1]) / SECOND
    ]
