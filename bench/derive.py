"""A day of one satellite, from RINEX to dSTEC."""

import statistics

import ncompress

from bench.processes import cost_of
from bench.results import Result
from bench.sizes import sized
from dstec.extras.simulator.day import SimulatedDay
from dstec.extras.simulator.raw import SimulatedRinex, sp3_text
from tests.support.files import OLD_DAY, put


async def derive(work):
    """Each is timed as a whole command. The inputs are packed as IGN's and CNES's are."""
    day = SimulatedDay("JA3", OLD_DAY, cut_off_deg=5)
    text = SimulatedRinex.of(day).text(0, sized(86_400, 3600)).encode()
    rinex = put(work, "rinex.Z", ncompress.compress(text))
    orbit = put(work, "orbit.sp3", sp3_text(day.track, OLD_DAY, days=10).encode())
    ours, checks = [], []
    for number in range(sized(5, 1)):
        folder = work / str(number)
        ours.append(await cost_of(work, "derive", rinex, "--orbit", orbit, "-o", folder))
        checks.append(await cost_of(work, "check", folder))
    derive_s, check_s = (statistics.median(it.seconds for it in each) for each in (ours, checks))
    yield Result(
        "A day of RINEX derived, time over that of `dstec check` on the result",
        "<= 5",
        f"{derive_s / check_s:.1f}",
        derive_s <= 5 * check_s,
        f"{derive_s:.2f} s and {check_s:.2f} s for {len(text) / 1e6:.1f} MB",
    )
    peak = max(each.peak_megabytes for each in ours)
    yield Result("Its peak memory", "under 200 MB", f"{peak:.0f} MB", peak < 200, "")
