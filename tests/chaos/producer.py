"""Files that grow and are revised, each with one hole until it is told to fill it."""

import asyncio
import time

from dstec.simulator.day import SimulatedDay
from tests.support.files import put, today, with_value

HOLE_S = (3600, 3 * 3600)
# One satellite comes by both ways, as from a mirror and a local copy.
ROUTES = {"JA3": ("drop",), "S6A": ("archive",), "H2C": ("drop", "archive")}


class Producer:
    def __init__(self, drop, archive, chance):
        self._drop, self._archive, self._chance = drop, archive, chance
        self._days = {name: SimulatedDay(name, today(-1), sparse=True) for name in ROUTES}
        self._until_s = dict.fromkeys(ROUTES, 5 * 3600)
        self.has_hole = True
        self.latest = {}

    async def run(self):
        while True:
            await self.write(self._chance.choice(list(ROUTES)))
            await asyncio.sleep(self._chance.uniform(0.05, 0.4))

    async def write(self, satellite):
        chance, day = self._chance, self._days[satellite]
        self._until_s[satellite] += chance.randrange(300)
        rows = day.rows(self._until_s[satellite], [HOLE_S] if self.has_hole else [])
        *rows, newest = rows
        if chance.random() < 0.3:  # Nearly every arc is revised, which takes several batches.
            rows[::20] = [with_value(row, 6, f"{chance.uniform(0, 360):.2f}") for row in rows[::20]]
        if chance.random() < 0.2:
            gone = f"\tL{chance.randrange(101, 154)}\t"
            rows = [row for row in rows if gone not in row]
        if chance.random() < 0.3:
            rows.sort(key=lambda row: row.split("\t")[1])
        data = self.latest[satellite] = day.gzipped([*rows, newest], level=1)
        if "archive" in ROUTES[satellite]:
            self._archive.put(day.name.spelt(), data, time.time())
        if "drop" in ROUTES[satellite] and chance.random() < 0.3:
            with (self._drop / day.name.spelt()).open("wb", buffering=0) as file:
                file.write(data[: len(data) * 9 // 10])
                try:
                    await asyncio.sleep(0.15)
                finally:
                    file.write(data[len(data) * 9 // 10 :])
        elif "drop" in ROUTES[satellite]:
            put(self._drop, day.name.spelt(), data)
