"""Activity and passes' ratios from daily files, for tables, the stream and the page alike."""

import asyncio
import math
from bisect import bisect_left
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from dstec.extras.activity.meter import (
    HISTORY_S,
    WINDOW_S,
    ActivityMeter,
    ArcLevel,
    UsualLevels,
)
from dstec.extras.tables.column_table import (
    VERTICAL_TEC,
    ColumnTable,
    Row,
    Texts,
    table_of_rows,
    unix_us,
)
from dstec.extras.tables.days import DAY_MARGIN_S
from dstec.formats.ionosphere.sites import position_label
from dstec.formats.ionosphere.vertical import vertical_tec
from dstec.formats.parsing.arc import arc_prefix
from dstec.formats.parsing.content import FUTURE_EPOCH
from dstec.formats.parsing.names import FileName, best_products
from dstec.messages import Activity
from dstec.stream.state.activity import FileLevels

_ARCS_A_STEP = 50  # About a millisecond of work, after which other tasks get a turn.


class FileArcs(NamedTuple):
    """The arcs of one file that have a level, and whether the file is all there."""

    arcs: list[ArcLevel]
    whole: bool


class PassRatio(NamedTuple):
    """A pass's irregularity over its site's usual level, and that level in TECU/min."""

    ratio: float
    usual: float


ReadArcs = Callable[[FileName], Awaitable[FileArcs]]


def arcs_in_levels(name: FileName, levels: FileLevels) -> FileArcs:
    """The arcs of a file's stored summary."""
    prefix, arcs = arc_prefix(name), []
    for label, stored in levels.arcs.items():
        if stored.level:
            start, end, lat, lon, level, site = stored.level
            arc, tec = prefix + label, stored.vertical_tec
            arcs.append(ArcLevel(end, start, name.satellite, lat, lon, level, site, arc, tec))
    return FileArcs(arcs, levels.condition == "whole" and not levels.unfinished)


def arcs_in_table(name: FileName, table: ColumnTable, whole: bool) -> FileArcs:
    """The arcs of a file's table of arcs."""
    unknown = np.isnan(table.numbers["site_lat_deg"] + table.numbers["irregularity_tecu_per_min"])
    future = table.texts["flags"].has_word(FUTURE_EPOCH)
    numbers, texts = table.take(~unknown & ~future)
    columns = (
        *(numbers["end_utc"] / 1e6, numbers["start_utc"] / 1e6),
        *(numbers["site_lat_deg"], numbers["site_lon_deg"], numbers["irregularity_tecu_per_min"]),
        np.nan_to_num(numbers.get(VERTICAL_TEC, np.zeros(len(texts["arc"].codes)))),
    )
    rows = zip(
        *(each.tolist() for each in columns),
        texts["site_name"].cells(),
        texts["arc"].cells(),
        strict=True,
    )
    arcs = []
    for end, start, lat, lon, level, tec, site_name, arc in rows:
        site = site_name or position_label(lat, lon)
        arcs.append(ArcLevel(end, start, name.satellite, lat, lon, level, site, arc, tec))
    return FileArcs(arcs, whole)


def with_vertical_tec(arcs: ColumnTable, records: ColumnTable) -> ColumnTable:
    """Add vertical TEC to a day's table of arcs from a dataset, which does not store it."""
    (ids, codes), flags = records.texts["arc"], records.texts["flags"]
    ends = np.bincount(codes, minlength=len(ids)).cumsum()
    found = {}
    for arc, rows in zip(ids, np.split(codes.argsort(kind="stable"), ends[:-1]), strict=False):
        epoch, stec, elevation = (
            records.numbers[name][rows] for name in ("epoch_gpst", "stec_tecu", "elevation_deg")
        )
        flagged = Texts(flags.values, flags.codes[rows]).has_word
        found[arc] = vertical_tec((epoch - epoch[:1]) / 1e6, stec, elevation, flagged)
    column = np.array([found.get(arc) for arc in arcs.texts["arc"].cells()], float)
    return ColumnTable(arcs.numbers | {VERTICAL_TEC: column}, arcs.texts)


def files_needed(names: Iterable[FileName], since: float) -> list[FileName]:
    """The files that readings from `since` onwards can depend on, in order."""
    return sorted(name for name in names if name.end_unix_s + DAY_MARGIN_S >= since - HISTORY_S)


async def best_arcs(names: Sequence[FileName], read: ReadArcs) -> list[ArcLevel]:
    """The arcs of the best product of each satellite's day, so that no pass counts twice.

    NRT stands in for a FIN file that is refused, partly missing or lacks hours of its day, if it
    has more arcs.
    """
    found = []
    for name in best_products(names):
        arcs, whole = await read(name)
        fallback = replace(name, product="NRT")
        if fallback != name and fallback in names and not (whole and _covers_day(name, arcs)):
            arcs = max(arcs, (await read(fallback)).arcs, key=len)
        found += arcs
    return found


def _covers_day(name: FileName, arcs: Iterable[ArcLevel]) -> bool:
    """Whether every reading's window in the file's day has one of its arcs."""
    times = sorted([name.start_unix_s, *(arc.end for arc in arcs), name.end_unix_s])
    return all(later - earlier < WINDOW_S for earlier, later in pairwise(times))


def history_of(name: FileName, names: Iterable[FileName]) -> list[FileName]:
    """The satellite's earlier files, which give the passes in one file their usual levels."""
    own = (it for it in names if (it.satellite, it.producer) == (name.satellite, name.producer))
    return files_needed((it for it in own if it.day < name.day), name.start_unix_s)


async def pass_ratios(
    name: FileName, names: Iterable[FileName], read: ReadArcs
) -> dict[str, PassRatio]:
    """The ratio of each arc in a file whose site has a usual level, by the arc's id.

    `names` are all the files that there are. The page and the tables both go by this.
    """
    history, own = await best_arcs(history_of(name, names), read), (await read(name)).arcs
    usual, ids, ratios = UsualLevels(), {arc.id for arc in own}, {}
    for number, arc in enumerate(sorted(history + own)):
        if number % _ARCS_A_STEP == 0:
            await asyncio.sleep(0)
        if not usual.counts(arc):
            continue
        if arc.id in ids and (level := usual.irregularity(arc)):
            ratios[arc.id] = PassRatio(float(f"{arc.irregularity / level:.3g}"), round(level, 4))
        usual.add(arc)
    return ratios


async def readings_between(
    names: Iterable[FileName],
    read: ReadArcs,
    since: float,
    until: float,
    pause: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0),
) -> AsyncGenerator[list[Activity], None]:
    """The readings with `since` <= time < `until`, about a day at a time.

    `names` are in order. Reading stops at the first day whose data has passed `until`. `pause` is
    awaited between small steps of the work.
    """
    meter, waiting = ActivityMeter(since), list[ArcLevel]()

    async def measure(before: float) -> tuple[list[Activity], bool]:
        count, found = bisect_left(waiting, before, key=lambda arc: arc.end), []
        ready, waiting[:count] = waiting[:count], []
        for number, arc in enumerate(ready):
            found += [each for each in meter.add(arc) if each.time_utc.timestamp() < until]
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


def activity_table(readings: Sequence[Activity], simulated: bool, producer: str) -> ColumnTable:
    """A row for each reading."""
    rows: list[Row] = [
        asdict(each) | {"simulated": simulated, "producer": producer} for each in readings
    ]
    for row in rows:
        row["time_utc"] = unix_us(row["time_utc"])
        row["sites"] = "; ".join(site.name for site in row["sites"])
    return table_of_rows(rows, "activity")
