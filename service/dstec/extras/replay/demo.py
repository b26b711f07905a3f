"""`dstec run --demo`: a replay of simulated days, with a hole, an outage and a storm.

It starts some hours in the past, with two days of history. Once it has caught up with the
machine's clock, it goes on in real time.
"""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from dstec import config
from dstec.base.output import write_file
from dstec.daemon.extra import Extras
from dstec.daemon.run import OnStart
from dstec.daemon.sources.archive.schedule import days_between
from dstec.extras.replay.player import Delivery, Outage, Player
from dstec.extras.simulator.day import (
    DAY_S,
    ORBITS,
    Field,
    SimulatedDay,
    irregularities,
    simulated_map,
    smooth_vtec,
    storm,
)
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.gpstime import from_unix_s, to_gpst, utc
from dstec.formats.parsing.names import FileName

_MAPS_AFTER_S = 8  # The history goes first.
# Each is wrong in its own way, so that their combination is better than any.
_MAPS: dict[str, Field] = {
    "SIMULATED-early": lambda time, lat, lon: smooth_vtec(time + 2400, lat, lon),
    "SIMULATED-late": lambda time, lat, lon: smooth_vtec(time - 3600, lat, lon),
    "SIMULATED-no-crests": partial(smooth_vtec, crests=0.0),
}

_SPEED = 300
# The script, in seconds before the demo was started.
BEGINS_S = 6 * config.HOUR
_HOLE_S, _HOLE_FILLED_S = (13 * config.HOUR, 11.3 * config.HOUR), 1 * config.HOUR
_OUTAGE_S = (5 * config.HOUR, 4.25 * config.HOUR)
STORM_S = 3 * config.HOUR
HISTORY_S = 2 * DAY_S + BEGINS_S  # Each pass in view needs a day before it, for its usual level.

_HOLE_SATELLITE = "S3B"
_STORM_HOURS, _STORM_STRENGTH = (0, 0.25, 6, 9), (0, 1, 1, 0)
_SHORT_PASS_ROWS = 10  # Enough for an irregularity. The passes of the first day have no more.
_USUAL_SHARE = 0.08  # Of the usual evening and auroral structure, so that the rest is calm.
_CUT_OFF_DEG = 15  # With the sparse sampling, this lets a day of history load in seconds.
_PIECE_S, _LIVE_PIECE_S = 30 * config.MINUTE, 10  # While catching up, and afterwards.


async def run_demo(given: config.Settings, extras: Extras, on_start: OnStart) -> None:
    """Run the demo. It takes only the HTTP and log settings, so nothing simulated gets out."""
    started = time.time()
    with tempfile.TemporaryDirectory(prefix="dstec-demo-") as maps:
        settings = config.Settings(
            nats=config.NatsSettings(retention=config.Seconds(DAY_S)),
            # The higher cut-off widens the oceans.
            alerts=config.AlertSettings(gap_after=config.Period(config.HOUR)),
            score=config.ScoreSettings(maps=maps, interval=config.Period(15), combine=True),
            http=given.http,
            log=given.log,
        )
        player = Player(demo_events(started), started - BEGINS_S, _SPEED, ceiling=time.time)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_write_maps(Path(maps)))
            await player.play(settings, extras, on_start)


def demo_events(started: float) -> Iterator[Delivery | Outage]:
    """What the demo's source does, for ever. Each round delivers the files that have grown."""
    day_of = lru_cache(2 * len(ORBITS))(partial(demo_day, started=started))
    hole = [started - each for each in _HOLE_S]
    now, before = started - BEGINS_S, started - HISTORY_S
    while True:
        if started - _OUTAGE_S[0] <= now < started - _OUTAGE_S[1]:
            yield Outage(now, "a simulated outage")
            now = started - _OUTAGE_S[1]
        has_hole = now < started - _HOLE_FILLED_S
        for satellite in ORBITS:
            is_filled = satellite == _HOLE_SATELLITE and before < started - _HOLE_FILLED_S <= now
            since = min(before, hole[0]) if is_filled else before
            for day in days_between(_gps_day(since), _gps_day(now)):
                name = FileName(day, "NRT", satellite)
                cuts = [
                    (0, started - HISTORY_S),
                    *[hole] * (has_hole and satellite == _HOLE_SATELLITE),
                ]
                without = [(a - name.start_unix_s, b - name.start_unix_s) for a, b in cuts]
                if rows := day_of(name).rows(now - name.start_unix_s, without):
                    yield Delivery(now, name, day_of(name).text(rows).encode())
        # A machine that has fallen behind its own clock catches up in long pieces too.
        now, before = min(now + _PIECE_S, max(now + _LIVE_PIECE_S, time.time())), now


def _gps_day(unix_s: float) -> date:
    return to_gpst(from_unix_s(unix_s)).date()


def demo_day(name: FileName, started: float) -> SimulatedDay:
    """A day of the demo that started then."""
    onset = started - STORM_S

    def structure(unix_s: Floats, lat: Floats, lon: Floats) -> Floats:
        strength: Floats = np.interp((unix_s - onset) / 3600, _STORM_HOURS, _STORM_STRENGTH)
        return _USUAL_SHARE * irregularities(unix_s, lat, lon) + strength * storm(unix_s, lat, lon)

    day = SimulatedDay(
        name.satellite, name.day, sparse=True, cut_off_deg=_CUT_OFF_DEG, structure=structure
    )
    for each in day.passes:
        if name.start_unix_s + each.seconds[-1] < onset - DAY_S:
            first = max(0, (len(each.seconds) - _SHORT_PASS_ROWS) // 2)
            middle = slice(first, first + _SHORT_PASS_ROWS)
            each.seconds, each.values = each.seconds[middle], each.values[middle]
    return day


async def _write_maps(folder: Path) -> None:
    """Keep simulated maps of today and yesterday in a folder."""
    await asyncio.sleep(_MAPS_AFTER_S)
    while True:
        today = utc(time.time()).date()
        for day in (today, today - timedelta(1)):
            for name, field in _MAPS.items():
                await asyncio.to_thread(_write_map, folder / f"{name}_{day:%Y%j}.INX", day, field)
        await asyncio.sleep(600)


def _write_map(path: Path, day: date, field: Field) -> None:
    if not path.exists():
        write_file(path, simulated_map(day, field))
