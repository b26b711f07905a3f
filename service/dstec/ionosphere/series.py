"""Statistics of one arc. A jump stays out of all of them."""

import math
from bisect import bisect_left, bisect_right

from dstec.messages import Series

_ROT_STEP_S = 10.0
_ROT_SLACK_S = 0.5
_MIN_DIFFERENCES = 6


def tied_to_reference(series: Series, reference_offset_s: float) -> range:
    """The rows with no jump between them and the reference epoch."""
    count = len(series.offset)
    if not any(series.flags):
        return range(count)
    jumps = [i for i, flags in enumerate(series.flags) if "stec_jump" in flags]
    reference = min(bisect_left(series.offset, reference_offset_s - 1e-4), count - 1)
    edges = [0, *jumps, count]
    after = bisect_right(jumps, reference)
    return range(edges[after], edges[after + 1])


def rate_of_tec(series: Series) -> tuple[float | None, float | None]:
    """Mean and standard deviation (ROTI) in TECU/min, over successive 10 s differences."""
    offsets, flags, stec = series.offset, series.flags, series.stec
    flagged = any(flags)
    rates = []
    start = 0
    while start < len(offsets) - 1:
        end = bisect_left(offsets, offsets[start] + _ROT_STEP_S - _ROT_SLACK_S, start)
        if end == len(offsets):
            break
        step = offsets[end] - offsets[start]
        if step > _ROT_STEP_S + _ROT_SLACK_S:
            start += 1  # An inner gap, or a lost sample: the grid starts again.
            continue
        # The other flags doubt a row's angles, which the rate does not use.
        if not flagged or not (
            "dstec_mismatch" in flags[start] + flags[end]
            or any("stec_jump" in each for each in flags[start + 1 : end + 1])
        ):
            rates.append((stec[end] - stec[start]) * 60 / step)
        start = end
    if len(rates) < _MIN_DIFFERENCES:
        return None, None
    mean = sum(rates) / len(rates)
    variance = sum([(rate - mean) ** 2 for rate in rates]) / len(rates)
    return round(mean, 3), round(math.sqrt(variance), 3)
