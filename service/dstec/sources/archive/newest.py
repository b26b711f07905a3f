"""Finding an archive's newest day with few requests, whether or not its years can be listed."""

import re
from collections.abc import Awaitable, Callable, Sequence
from datetime import date, timedelta

from yarl import URL

from dstec.sources.archive.schedule import days_between
from dstec.sources.http.client import FetchError
from dstec.sources.http.tree import Tree

_YEARS = 2  # How many year indexes are read.
_BLIND_DAYS = 800  # How far back an archive with no index is probed.
_STRIDE = 1.5


async def candidate_days(tree: Tree, last: date, after: date | None = None) -> list[date]:
    """The days that may have a folder, newest first: those in the year indexes, or else all."""
    first = after + timedelta(1) if after else date.min
    years = [last.year - back for back in range(_YEARS)]
    if after is None and (listed := await _numbered_folders(tree, tree.root / "", 4)):
        years = sorted((each for each in listed if 1980 <= each <= last.year), reverse=True)
    elif after:
        years = sorted({*years, after.year, after.year + 1}, reverse=True)
    indexes = {
        year: await _numbered_folders(tree, tree.root / f"{year}/", 3)
        for year in (years if after else years[:_YEARS])
        if first.year <= year <= last.year
    }
    if not any(indexes.values()):
        end = min(last, date(max(indexes, default=last.year), 12, 31))
        return days_between(max(first, end - timedelta(_BLIND_DAYS)), end)[::-1]
    return [
        day
        for year, numbers in indexes.items()
        for day in days_between(date(year, 1, 1), date(year, 12, 31))[::-1]
        if first <= day <= last and (numbers is None or day.timetuple().tm_yday in numbers)
    ]


async def newest_of(
    days: Sequence[date], has_files: Callable[[date], Awaitable[bool]], one_by_one: int
) -> date | None:
    """The first of `days` that has files.

    Strides that grow find an unbroken run of days, and halving finds its end. Strides can step
    over a lone day, so if they find nothing, the first `one_by_one` days are each tried.
    """
    strides = _strides(len(days))
    for miss, hit in zip([-1, *strides], strides, strict=False):
        if await has_files(days[hit]):
            return days[await _edge(days, has_files, miss, hit)]
    for index, day in enumerate(days[:one_by_one]):
        if index not in strides and await has_files(day):
            return day
    return None


def _strides(count: int) -> list[int]:
    """Indexes below `count`, at growing distances."""
    indexes, index = [], 0
    while index < count - 1:
        indexes.append(index)
        index = max(index + 1, int(index * _STRIDE))
    return [*indexes, count - 1] if count else []


async def _edge(
    days: Sequence[date], has_files: Callable[[date], Awaitable[bool]], miss: int, hit: int
) -> int:
    """The first index after `miss` that has files, found by halving. `hit` has some."""
    while hit - miss > 1:
        middle = (hit + miss) // 2
        miss, hit = (miss, middle) if await has_files(days[middle]) else (middle, hit)
    return hit


async def _numbered_folders(tree: Tree, folder: URL, digits: int) -> set[int] | None:
    """None if the folder may be there, but cannot be listed."""
    try:
        listing = await tree.listing(folder)
    except FetchError:
        return None
    names = [*listing.folders, *listing.files] if listing else []
    return {int(name) for name in names if re.fullmatch(f"[0-9]{{{digits}}}", name)}
