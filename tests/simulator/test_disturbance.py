from datetime import date

import numpy as np
import pytest

from dstec.arcs.summary import Completion, summaries
from dstec.ionosphere.sites import SiteTable
from dstec.parsing.names import FileName
from dstec.parsing.parser import parse
from dstec.simulator.demo import DISTURBED_FOR_S, demo_day
from dstec.simulator.ionosphere import PATCH_LAT, PATCH_LON


@pytest.mark.parametrize(("day", "hour"), [(date(2025, 3, 1), 8), (date(2026, 7, 9), 20)])
def test_the_demos_disturbance_stands_out_in_irregularity_and_not_in_roti(day, hour):
    arcs = []
    for satellite in ("JA3", "H2C", "S3A"):
        name = FileName(day, "NRT", satellite)
        started = name.start_unix_s + hour * 3600
        content = parse(name.spelt(), [demo_day(name, started).text().encode()])
        arcs += summaries(name, [Completion(arc) for arc in content.arcs], SiteTable())
    disturbed, calm = [], []
    for arc in (arc for arc in arcs if arc.irregularity is not None):
        since = arc.start.timestamp() - (started - DISTURBED_FOR_S)
        north = np.abs(np.array(arc.series.ipp_lat) - PATCH_LAT)
        east = np.abs(np.array(arc.series.ipp_lon) - PATCH_LON)
        if since > 1800 and ((north < 10) & (east < 18)).mean() > 0.5:
            disturbed.append(arc)
        elif since < -1800 or not ((north < 20) & (east < 36)).any():
            calm.append(arc)

    def share_standing_out(measure):
        level = np.percentile([getattr(arc, measure) for arc in calm], 99)
        return np.mean([getattr(arc, measure) > level for arc in disturbed])

    assert len(disturbed) > 10
    assert share_standing_out("irregularity") >= 0.9
    assert share_standing_out("roti") <= 0.05
