"""The vertical electron content over a beacon, estimated from one pass.

It is good to about 5 TECU, which is too rough to publish, and enough for a ratio to the usual.
"""

from collections.abc import Callable

import numpy as np

from dstec.formats.ionosphere.geometry import mapping
from dstec.formats.ionosphere.irregularity import MIN_ELEVATION_DEG
from dstec.formats.parsing.blocks import Floats, Mask
from dstec.formats.parsing.checks import INNER_GAP_S
from dstec.messages import Arc

# Only the change of slant tells the content from the phase offset, so a pass must rise and set.
_MIN_ROWS = 40
_MIN_PEAK_DEG = 35
_MAX_END_DEG = 20


def vertical_tec(
    seconds: Floats, stec: Floats, elevation: Floats, flagged: Callable[[str], Mask]
) -> float | None:
    """Fit `STEC = M(e) * (V + g * t) + b` to one arc's rows, and give the size of V in TECU.

    So the file's sign does not matter. None if the pass lacks the geometry, or has a jump or a gap,
    after which `b` may differ. `flagged` gives the rows that have a flag.
    """
    if len(seconds) < _MIN_ROWS or elevation.max() < _MIN_PEAK_DEG:
        return None
    if flagged("stec_jump").any() or np.diff(seconds).max() > INNER_GAP_S:
        return None
    sound = (elevation >= MIN_ELEVATION_DEG) & ~flagged("dstec_mismatch")
    seconds, stec, elevation = seconds[sound], stec[sound], elevation[sound]
    if len(seconds) < _MIN_ROWS or max(elevation[0], elevation[-1]) > _MAX_END_DEG:
        return None
    slant, since_peak = mapping(elevation), seconds - seconds[elevation.argmax()]
    terms = np.column_stack([slant, slant * since_peak, np.ones(len(slant))])
    return round(abs(float(np.linalg.lstsq(terms, stec - stec[0], rcond=None)[0][0])), 2)


def vertical_tec_of_message(arc: Arc) -> float | None:
    """`vertical_tec` of an arc message."""
    series = arc.series

    def flagged(flag: str) -> Mask:
        return np.array([flag in flags for flags in series.flags])

    columns = (series.offset, series.stec, series.elevation)
    seconds, stec, elevation = (np.array(each) for each in columns)
    return vertical_tec(seconds, stec, elevation, flagged)
