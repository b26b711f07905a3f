"""Files that grow and are revised, each with one hole until it is told to fill it."""

import asyncio
import time
from functools import cache

from dstec.extras.simulator.day import SimulatedDay
from tests.support.files import put, with_value

HOLE_S = (3600, 3 * 3600)
# One satellite comes by both ways, as from a mirror and a local copy.
ROUTES = {"JA3": ("drop",), "S6A": ("archive",), "H2C": ("drop", "archive")}


@cache
def _simulated(satellite, day):
    """A high cut-off keeps the files small: one or two batches' worth."""
    return SimulatedDay(satellite, day, sparse=True, cut_off_deg=25)


class Producer:
    def __init__(self, drop, archive, chance, day):
        self._drop, self._archive, self._chance = drop, archive, chance
        self._days = {name: _simulated(name, day) for name in ROUTES}
        self._until_s = dict.fromkeys(ROUTES, 4.5 * 3600)
        self._azimuths = {name: {} for name in ROUTES}  # By beacon, for some of its rows.
        self.has_hole = True
        self.latest = {}  # Each satellite's last version.
        self.newest = {}  # The epoch of its last row, as the file writes it.

    async def write(self, satellite=None, revised=0.0):
        """Each version ends in a new row. `revised` is the share of its beacons that change."""
        chance = self._chance
        satellite = satellite or chance.choice([*ROUTES, "JA3", "H2C"])  # A poll is a wait.
        *rows, newest = self._grown(satellite)
        azimuths, beacons = self._azimuths[satellite], sorted({_beacon(row) for row in rows})
        for beacon in chance.sample(beacons, round(len(beacons) * revised)):
            azimuths[beacon] = f"{chance.uniform(0, 360):.2f}"
        for index, row in enumerate(rows):
            if row[15:19] in ("0:02", "3:02", "6:02") and _beacon(row) in azimuths:
                rows[index] = with_value(row, 6, azimuths[_beacon(row)])
        if chance.random() < 0.15:
            gone = chance.choice(beacons)
            rows = [row for row in rows if _beacon(row) != gone]
        if chance.random() < 0.3:
            rows.sort(key=_beacon)
        day = self._days[satellite]
        data = self.latest[satellite] = day.gzipped([*rows, newest], level=1)
        await self._deliver(satellite, day.name.spelt(), data)

    def _grown(self, satellite):
        while True:
            self._until_s[satellite] += self._chance.randrange(10, 60)
            rows = self._days[satellite].rows(self._until_s[satellite], [HOLE_S] * self.has_hole)
            if rows[-1][:22] > self.newest.get(satellite, ""):
                self.newest[satellite] = rows[-1][:22]
                return rows

    async def _deliver(self, satellite, name, data):
        if "archive" in ROUTES[satellite]:
            self._archive.put(name, data, time.time())
        if "drop" in ROUTES[satellite] and self._chance.random() < 0.2:
            with (self._drop / name).open("wb", buffering=0) as file:
                file.write(data[: len(data) * 9 // 10])
                try:
                    await asyncio.sleep(0.15)
                finally:
                    file.write(data[len(data) * 9 // 10 :])
        elif "drop" in ROUTES[satellite]:
            put(self._drop, name, data)


def _beacon(row):
    return row.split("\t", 2)[1]
