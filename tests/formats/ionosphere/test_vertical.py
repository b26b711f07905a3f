"""Vertical TEC from one pass, through a thin shell whose content is known."""

import numpy as np
import pytest

from dstec.formats.ionosphere.geometry import mapping
from dstec.formats.ionosphere.vertical import vertical_tec

SECONDS = np.arange(0.0, 901, 10)


def fitted(rows=slice(None), peak_deg=60, sign=-1, flag=None):
    """A pass through 20 TECU with a gradient. A flagged row is 50 TECU off."""
    elevation = 10 + (peak_deg - 10) * np.sin(SECONDS * np.pi / 900)
    stec = sign * mapping(elevation) * (20 + (SECONDS - 450) / 100) - 1_046_000
    marked = (SECONDS == 300) & bool(flag)
    stec += 50 * marked
    return vertical_tec(
        SECONDS[rows], stec[rows], elevation[rows], lambda name: marked[rows] & (name == flag)
    )


@pytest.mark.parametrize("how", [{}, {"sign": 1}, {"flag": "dstec_mismatch"}])
def test_the_content_is_found_in_either_sign_and_without_doubted_rows(how):
    assert fitted(**how) == 20


@pytest.mark.parametrize(
    "how",
    [
        {"peak_deg": 30},
        {"rows": slice(60)},
        {"rows": slice(0)},
        {"rows": np.abs(SECONDS - 300) > 20},
        {"flag": "stec_jump"},
    ],
)
def test_a_low_cut_or_broken_pass_gives_none(how):
    assert fitted(**how) is None
