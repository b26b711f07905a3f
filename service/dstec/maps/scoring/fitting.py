"""The fit of sign * dSTEC = scale * model + offset * (M(e) - M(e_ref)), from sums over rows.

The scale and the offset take up what a map's level does, and what the satellite's height does.
What is left is the map's error in structure.
"""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from dstec.ionosphere.geometry import Floats
from dstec.messages import Fit

MIN_ARCS = 5
MIN_ROWS = 50
_FLAT = 1e-9  # With a smaller share of structure than this, a map is flat but for rounding.


class Fitted(Struct, frozen=True):
    """The fits of all satellites that have enough data."""

    fits: dict[str, Fit]
    count: int
    rms: float | None
    skill: float | None


def terms_of(measured: Floats, model: Floats, slant: Floats, stands_for_arc: Floats) -> Floats:
    """Eight terms for each row. Their sums can be added across files, and serve either sign."""
    d, m, g = measured, model, slant
    return np.array([np.ones(len(d)), stands_for_arc, d * d, m * m, g * g, d * m, d * g, m * g])


def fit(sums_by_satellite: Mapping[str, Floats], sign: int | None) -> Fitted:
    fits, rows, left, flat = {}, 0, 0.0, 0.0
    for satellite, sums in sorted(sums_by_satellite.items()):
        count, arcs, dd, mm, gg, dm, dg, mg = sums.tolist()
        if count < MIN_ROWS or arcs < MIN_ARCS or gg <= 0:
            continue
        # Take the flat ionosphere out of both sides. What remains of the model is its structure.
        own_flat = max(0.0, dd - dg * dg / gg)
        structure, shared = mm - mg * mg / gg, dm - dg * mg / gg
        scale = shared / structure if structure > _FLAT * mm else 0.0
        offset = (dg - scale * mg) / gg
        own_left = max(0.0, own_flat - scale * shared)
        fits[satellite] = Fit(
            round(count),
            round(sign * scale, 4) + 0.0 if sign else None,
            round(sign * offset, 4) + 0.0 if sign else None,
            *_figures(count, own_left, own_flat),
        )
        rows, left, flat = rows + round(count), left + own_left, flat + own_flat
    return Fitted(fits, rows, *_figures(rows, left, flat)) if fits else Fitted({}, 0, None, None)


def _figures(count: float, left: float, flat: float) -> tuple[float, float]:
    return round(math.sqrt(left / count), 4), round(1 - math.sqrt(left / flat), 4) if flat else 0.0
