"""`dstec run --demo`: the real daemon on a simulated archive, with a broker that is thrown away."""

import asyncio
import os
import tempfile
import time
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from dstec.config.broker import EmbeddedSettings, NatsSettings
from dstec.config.settings import ScoreSettings, Settings
from dstec.config.sources import RemoteSettings
from dstec.config.values import Period, Seconds
from dstec.daemon.run import run_forever
from dstec.output import write_file
from dstec.parsing.gpstime import utc
from dstec.simulator.archive import serve_archive
from dstec.simulator.ionosphere import Field, ionex_text, smooth_vtec

_MAPS_AFTER_S = 8  # The history goes first.
# Each is wrong in its own way, so that their combination is better than any.
_MAPS: dict[str, Field] = {
    "SIMULATED-early": lambda time, lat, lon: smooth_vtec(time + 2400, lat, lon),
    "SIMULATED-late": lambda time, lat, lon: smooth_vtec(time - 3600, lat, lon),
    "SIMULATED-no-crests": partial(smooth_vtec, crests=0.0),
}


async def run_demo(given: Settings, on_start: Callable[[str, str | None], None]) -> None:
    """Only the HTTP and log settings are the user's, so nothing simulated can reach anyone."""
    os.environ["no_proxy"] = "127.0.0.1"
    with tempfile.TemporaryDirectory(prefix="dstec-demo-") as folder:
        maps = Path(folder, "maps")
        maps.mkdir()
        async with serve_archive() as url, asyncio.TaskGroup() as tasks:
            settings = Settings(
                nats=NatsSettings(simulated=True, retention=Seconds(86_400)),
                # Not 4222, where a real subscriber may be waiting for its broker to return.
                embedded=EmbeddedSettings(data_dir=folder, port=0),
                remote=RemoteSettings(url=(url,), poll=Period(2), nrt_days=1, products=("NRT",)),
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
            await run_forever(settings, on_start)


async def _write_maps(folder: Path) -> None:
    await asyncio.sleep(_MAPS_AFTER_S)
    while True:
        today = utc(time.time()).date()
        for day in (today, today - timedelta(1)):
            for name, field in _MAPS.items():
                await asyncio.to_thread(_write_map, folder / f"{name}_{day:%Y%j}.INX", day, field)
        await asyncio.sleep(600)


def _write_map(path: Path, day: date, field: Field) -> None:
    if not path.exists():
        write_file(path, ionex_text(day, field).encode())
