"""`dstec run --demo`: the real daemon on a simulated archive, with a broker that is thrown away.

The archive is on loopback. Its NRT files grow with the clock, and it fails on cue. It starts a
little behind the clock and then catches up, so that the first hours of a storm pass in seconds.
"""

import asyncio
import contextlib
import os
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, date, datetime, timedelta
from email.utils import formatdate
from functools import partial
from pathlib import Path

import numpy as np
from aiohttp import web
from msgspec.structs import replace

from dstec.base.output import write_file
from dstec.config import (
    EmbeddedSettings,
    NatsSettings,
    Period,
    RemoteSettings,
    ScoreSettings,
    Seconds,
    Settings,
)
from dstec.daemon.extra import Extras
from dstec.daemon.run import run_forever
from dstec.extras.maps.gim import USUAL_LAT, USUAL_LON, Gim
from dstec.extras.maps.ionex import Remarks, write_ionex
from dstec.extras.simulator.day import (
    DAY_S,
    ORBITS,
    Field,
    SimulatedDay,
    irregularities,
    smooth_vtec,
    storm,
)
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, parse_name

_MAPS_AFTER_S = 8  # The history goes first.
# Each is wrong in its own way, so that their combination is better than any.
_MAPS: dict[str, Field] = {
    "SIMULATED-early": lambda time, lat, lon: smooth_vtec(time + 2400, lat, lon),
    "SIMULATED-late": lambda time, lat, lon: smooth_vtec(time - 3600, lat, lon),
    "SIMULATED-no-crests": partial(smooth_vtec, crests=0.0),
}

# Seconds after the start: the archive is down, it catches up with the clock, and a hole in one
# satellite's history is filled.
OUTAGE_S = (20, 28)
CATCH_UP_S = (35, 60)
HOLE_FILLED_S = 90
BEHIND_S = 2.25 * 3600  # The storm begins where the data ends at first.
_STORM_HOURS, _STORM_STRENGTH = (0, 0.25, 6, 9), (0, 1, 1, 0)
# Each pass of the day in view needs a day before it, for its site's usual level.
HISTORY_S = 2 * DAY_S + 6 * 3600
_SHORT_PASS_ROWS = 10  # Enough for an irregularity. The passes of that earlier day have no more.
_USUAL_SHARE = 0.08  # Of the usual evening and auroral structure, so that the rest is calm.
_HOLE_SATELLITE = "S3B"
_HOLE_AGO_S = (9 * 3600, 7.3 * 3600)
_GROWS_EVERY_S = 10
_CUT_OFF_DEG = 15  # With the sparse sampling, this lets a day of history load in seconds.


async def run_demo(
    given: Settings, extras: Extras, on_start: Callable[[str, str | None], None]
) -> None:
    """Run the demo. It takes only the HTTP and log settings, so nothing simulated gets out."""
    os.environ["no_proxy"] = "127.0.0.1"
    with tempfile.TemporaryDirectory(prefix="dstec-demo-") as folder:
        maps = Path(folder, "maps")
        maps.mkdir()
        async with serve_archive() as url, asyncio.TaskGroup() as tasks:
            settings = Settings(
                nats=NatsSettings(simulated=True, retention=Seconds(86_400)),
                # Not 4222, where a real subscriber may be waiting for its broker to return.
                embedded=EmbeddedSettings(data_dir=folder, port=0),
                remote=RemoteSettings(url=(url,), poll=Period(2), nrt_days=3, products=("NRT",)),
                alerts=replace(
                    Settings().alerts,
                    gap_after=Period(3600),  # The higher cut-off makes the oceans wider.
                    down_after=Seconds(4),
                    recover_after=Seconds(3),
                    gap_confirm=Seconds(5),
                    interval=Period(1),
                ),
                score=ScoreSettings(maps=str(maps), interval=Period(15), combine=True),
                http=given.http,
                log=given.log,
            )
            tasks.create_task(_write_maps(maps))
            await run_forever(settings, extras, on_start)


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


def simulated_map(day: date, field: Field = smooth_vtec, interval_s: int = 7200) -> bytes:
    """A day of a field as a plain IONEX file on the usual global grid."""
    start = datetime(day.year, day.month, day.day, tzinfo=UTC)
    times = start.timestamp() + np.arange(0, DAY_S + 1, interval_s, dtype=float)
    lats, lons = USUAL_LAT.points()[:, None], USUAL_LON.points()[None, :]
    values = np.array([field(each, lats, lons) for each in times]).round(1).astype(np.float32)
    gim = Gim("", times, USUAL_LAT, USUAL_LON, values, interval_s=interval_s)
    return write_ionex(gim, start, Remarks(["Simulated by doris-dstec"]))


def demo_day(name: FileName, started: float) -> SimulatedDay:
    """A day of the demo that started then."""
    onset = started - BEHIND_S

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


class DemoArchive:
    """Serves the last days of each satellite, with one outage and one hole that is filled."""

    def __init__(self) -> None:
        self._started = time.time()
        self._days: dict[FileName, SimulatedDay] = {}

    async def listing(self, request: web.Request) -> web.Response:
        """Serve the index of a day's folder."""
        names = self._names(request)
        links = "".join(f'<a href="{name.spelt()}">{name.spelt()}</a>\n' for name in names)
        page = f"<h1>Index of a simulated archive</h1><pre>\n{links}</pre>"
        return web.Response(text=page, content_type="text/html")

    async def file(self, request: web.Request) -> web.Response:
        """Serve a file as far as it has grown."""
        name = parse_name(request.match_info["file"])
        if name is None or name not in self._names(request):
            raise web.HTTPNotFound
        now, midnight = time.time(), name.start_unix_s
        modified = self._grew_at(name, now)
        grown = min(self._data_until(modified), name.end_unix_s)
        if grown == name.end_unix_s:
            modified = grown
        without = [(0.0, self._started - HISTORY_S - midnight)]
        if name.satellite == _HOLE_SATELLITE:
            if now - self._started < HOLE_FILLED_S:
                start, end = (self._started - ago - midnight for ago in _HOLE_AGO_S)
                without.append((start, end))
            else:
                modified = max(modified, self._started + HOLE_FILLED_S)
        headers = {
            "ETag": f'"{grown:.0f}-{len(without)}"',
            "Last-Modified": formatdate(modified, usegmt=True),
        }
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304)
        if name not in self._days:
            self._days = {old: day for old, day in self._days.items() if old.days_old(now) <= 3}
            self._days[name] = demo_day(name, self._started)
        day = self._days[name]
        body = day.gzipped(day.rows(grown - midnight, without), level=1)
        return web.Response(body=body, headers=headers, content_type="application/gzip")

    def _grew_at(self, name: FileName, now: float) -> float:
        """When a file last grew.

        Each satellite has its own moment in the cycle, so that they do not all come at once.
        """
        return now - (now - list(ORBITS).index(name.satellite)) % _GROWS_EVERY_S

    def _data_until(self, now: float) -> float:
        return now - float(np.interp(now - self._started, CATCH_UP_S, (BEHIND_S, 0)))

    def _names(self, request: web.Request) -> list[FileName]:
        """The files in the requested folder. Raises the HTTP error to answer with."""
        now = time.time()
        if OUTAGE_S[0] <= now - self._started < OUTAGE_S[1]:
            raise web.HTTPServiceUnavailable(reason="Simulated outage")
        try:
            day: date = datetime.strptime(request.match_info["day"], "%Y/%j").date()
        except ValueError:
            raise web.HTTPNotFound from None
        names = [FileName(day, "NRT", satellite) for satellite in ORBITS]
        begun = [it for it in names if it.start_unix_s < self._data_until(self._grew_at(it, now))]
        if not begun or begun[0].end_unix_s < self._started - HISTORY_S:
            raise web.HTTPNotFound
        return begun


@contextlib.asynccontextmanager
async def serve_archive() -> AsyncIterator[str]:
    """Serve the simulated archive on loopback, and give its URL."""
    archive, app = DemoArchive(), web.Application()
    app.router.add_get(r"/{day:\d+/\d+}/", archive.listing)
    app.router.add_get(r"/{day:\d+/\d+}/{file}", archive.file)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
