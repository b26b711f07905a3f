"""The daemon's event loop while it reads, scores and combines large maps."""

from bench.inputs import put_days
from bench.live import TIMED, longest_stall, taken
from bench.processes import peak_megabytes, running
from bench.sizes import sized
from tests.support.files import OLD_DAY, put
from tests.support.maps import displaced, ionex
from tests.support.waiting import until

SERIES = {"aaag": 3, "bbbg": -4, "cccg": 6}  # Each is displaced by so many degrees.


async def maps(work):
    hours = [minute / 60 for minute in range(0, sized(1440, 120), 5)]
    for series, north in SERIES.items():
        put(work / "later", f"{series}{OLD_DAY:%j0.%y}i", ionex(displaced(north), hours))
    (work / "maps").mkdir()
    rows = put_days(work / "files", ("H2C", "JA3", "S3A"))
    async with running(work, command=TIMED, score_maps="maps", score_combine=True) as (daemon, _):
        (work / "files").replace(work / "drop/files")
        await taken(daemon, 3)
        before = peak_megabytes(daemon.process.pid)
        (work / "later").replace(work / "maps/later")
        await until(lambda: daemon.events("maps_combined"), 120, 0.2)
        after = peak_megabytes(daemon.process.pid)
    yield longest_stall(
        work,
        "while maps are read, scored and combined",
        f"{len(SERIES)} files of {len(hours)} maps, {rows:,} records; "
        f"peak memory rose from {before:.0f} to {after:.0f} MB",
    )
