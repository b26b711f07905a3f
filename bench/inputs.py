"""Simulated files for the parts."""

from zlib_ng import gzip_ng

from bench.sizes import sized
from dstec.extras.simulator.day import DAY_S, SimulatedDay
from tests.support.files import OLD_DAY, put


def put_days(folder, satellites, day=OLD_DAY):
    """A file for each satellite. Gives the number of rows."""
    count = 0
    for satellite in satellites:
        source = SimulatedDay(satellite, day)
        rows = source.rows(sized(DAY_S, 3600))
        put(folder, source.name.spelt(), source.gzipped(rows))
        count += len(rows)
    return count


def long_day(satellite, day):
    """A day and its rows. One satellite has 45,000 at most, so it takes those of a second too."""
    source = SimulatedDay(satellite, day)
    return source, sorted(source.rows() + SimulatedDay("CS2", day).rows())


def moved(text, day, to):
    """A gzip file with the same rows on another day, which is far quicker than simulating it."""
    return gzip_ng.compress(text.replace(f"{day:%Y/%m/%d}", f"{to:%Y/%m/%d}").encode(), 1)
