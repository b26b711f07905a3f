"""Activity from daily files, for tables and for the stream's messages alike."""

import asyncio
import math
from bisect import bisect_left
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dstec.extras.activity.meter import HISTORY_S, ActivityMeter, ArcLevel, Reading
from dstec.extras.tables.column_table import ColumnTable, Texts
from dstec.extras.tables.query import DAY_MARGIN_S
from dstec.formats.ionosphere.sites import position_label
from dstec.formats.parsing.content import FUTURE_EPOCH
from dstec.formats.parsing.names import FileName, best_products
from dstec.stream.state.activity import FileLevels

_ARCS_A_STEP = 50  # About a millisecond of work, after which other tasks get a turn.


class FileArcs(NamedTuple):
    """The arcs of one file that have a level, and whether the file is all there."""

    arcs: list[ArcLevel]
    whole: bool


ReadArcs = Callable[[FileName], Awaitable[FileArcs]]


def arcs_in_levels(name: FileName, levels: FileLevels) -> FileArcs:
    """The arcs of a file's stored summary."""
    stored = (arc.level for arc in levels.arcs.values() if arc.level)
    arcs = [
        ArcLevel(end, start, name.satellite, lat, lon, irregularity, site)
        for start, end, lat, lon, irregularity, site in stored
    ]
    return FileArcs(arcs, levels.condition == "whole" and not levels.unfinished)


def arcs_in_table(name: FileName, table: ColumnTable, whole: bool) -> FileArcs:
    """The arcs of a file's table of arcs."""
    unknown = np.isnan(table.numbers["site_lat_deg"] + table.numbers["irregularity_tecu_per_min"])
    future = table.texts["flags"].has_word(FUTURE_EPOCH)
    numbers, texts = table.take(~unknown & ~future)
    site_names, codes = texts["site_name"]
    columns = (
        *(numbers["end_utc"] / 1e6, numbers["start_utc"] / 1e6),
        *(numbers["site_lat_deg"], numbers["site_lon_deg"]),
        *(numbers["irregularity_tecu_per_min"], codes),
    )
    arcs = []
    for end, start, lat, lon, level, code in zip(*(it.tolist() for it in columns), strict=True):
        site = site_names[code] or position_label(lat, lon)
        arcs.append(ArcLevel(end, start, name.satellite, lat, lon, level, site))
    return FileArcs(arcs, whole)


def files_needed(names: Iterable[FileName], since: float) -> list[FileName]:
    """The files that readings from `since` onwards can depend on, in order."""
    return sorted(name for name in names if name.end_unix_s + DAY_MARGIN_S >= since - HISTORY_S)


async def best_arcs(names: Sequence[FileName], read: ReadArcs) -> list[ArcLevel]:
    """The arcs of the best product of each satellite's day, so that no pass counts twice.

    NRT stands in for a FIN file that is refused or partly missing, if it has more arcs.
    """
    found = []
    for name in best_products(names):
        arcs, whole = await read(name)
        fallback = replace(name, product="NRT")
        if not (whole and arcs) and fallback != name and fallback in names:
            arcs = max(arcs, (await read(fallback)).arcs, key=len)
        found += arcs
    return found


async def readings_between(
    names: Iterable[FileName],
    read: ReadArcs,
    since: float,
    until: float,
    pause: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0),
) -> AsyncGenerator[list[Reading], None]:
    """The readings with `since` <= time < `until`, about a day at a time.

    `names` are in order. Reading stops at the first day whose data has passed `until`. `pause` is
    awaited between small steps of the work.
    """
    meter, waiting = ActivityMeter(since), list[ArcLevel]()

    async def measure(before: float) -> tuple[list[Reading], bool]:
        count, found = bisect_left(waiting, before, key=lambda arc: arc.end), []
        ready, waiting[:count] = waiting[:count], []
        for number, arc in enumerate(ready):
            found += [each for each in meter.add(arc) if each.time < until]
            if arc.end > until:
                return found, True
            if number % _ARCS_A_STEP == 0:
                await pause()
        return found, False

    for _, group in groupby(names, lambda name: name.day):
        files = list(group)
        waiting += await best_arcs(files, read)
        waiting.sort()
        # The next day's files may hold arcs that end before this day does.
        found, finished = await measure(before=files[0].end_unix_s - DAY_MARGIN_S)
        yield found
        if finished:
            return
    yield (await measure(before=math.inf))[0]


def activity_table(readings: Sequence[Reading], simulated: bool, producer: str) -> ColumnTable:
    """A row for each reading."""
    numbers = {
        "time_utc": np.array([each.time * 1_000_000 for each in readings], np.int64),
        "activity": np.array([each.activity for each in readings], float),
        "arcs": np.array([each.arcs for each in readings], np.int64),
        "simulated": np.full(len(readings), simulated),
    }
    texts: dict[str, Sequence[str | None]] = {
        "producer": [producer] * len(readings),
        "zone": [each.zone for each in readings],
        "level": [each.level for each in readings],
        "sites": ["; ".join(site.site for site in each.sites) for each in readings],
    }
    return ColumnTable(numbers, {name: Texts.of(values) for name, values in texts.items()})
