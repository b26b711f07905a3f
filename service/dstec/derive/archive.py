"""IGN's folders of RINEX as the reconciler sees an archive, and the fetching of daily files."""

import asyncio
import re
import time
from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

from dstec.blocking import off_loop
from dstec.derive.batch import Batch
from dstec.derive.mirrors import Mirror
from dstec.derive.satellites import Satellite
from dstec.errors import FileRefusedError
from dstec.parsing.names import FileName
from dstec.sources.archive.holdings import NoHoldings
from dstec.sources.archive.rates import Rates, Window
from dstec.sources.archive.reconciler import Reconciler
from dstec.sources.archive.remote import Download, Entry, Search
from dstec.sources.archive.schedule import days_between
from dstec.sources.source import Outcome, Refetch, SourceTracker, Version
from dstec.state.archives import Seen
from dstec.state.runners import SourceKind
from dstec.wording import counted

WORK_PATIENCE_S = 600  # For one file, which may have to wait for another writer's lock.
LAYOUT = "--remote must be the folder that holds ja3/, cs2/ and the like"


class Wanted(NamedTuple):
    """What is to be taken from an archive."""

    satellites: Sequence[Satellite]
    named: bool  # The user has named them, so one that the archive lacks is a failure.
    first: date
    last: date


class SatelliteFolder:
    """One satellite's part of an archive, with a reconciler of its own.

    A subclass says which files a day has, and what becomes of each.
    """

    def __init__(self, mirror: Mirror, satellite: Satellite, poll_s: float) -> None:
        self.mirror = mirror
        self.satellite = satellite
        self.prefix = satellite.code.lower()
        label = f"{mirror.label}/{self.prefix}"
        self.health = SourceTracker.start(SourceKind.of_label(label), label, time.time())
        rates = Rates({"NRT": Window(0, poll_s)}, poll_s, history=False)
        self.reconciler = Reconciler(self, NoHoldings(), self.take, rates, self.health, time.time)

    def folder(self, day: date) -> str:
        return f"{self.health.label}/"

    async def list_day(self, day: date) -> list[Entry]:
        raise NotImplementedError

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        raise NotImplementedError

    async def fetch(
        self, entry: Entry, seen: Seen | None
    ) -> Download | Literal["unchanged", "absent"]:
        return await self.mirror.download(entry.link, {}) or "unchanged"

    async def find_newest(self, product: str, last: date, after: date | None) -> Search:
        return Search(None, 0)

    def doubt(self) -> str | None:
        return None

    def entry(self, day: date, folder: str, file: str) -> Entry:
        path = f"{self.prefix}/{folder}/{file}"
        name = FileName(day, "NRT", self.satellite.code)
        return Entry(name, file, f"{self.mirror.label}/{path}", path)


class _DailyFolder(SatelliteFolder):
    """The daily files, SSS/YYYY/SSSrxYYDDD.LLL.Z, of which the highest version LLL is taken."""

    def __init__(self, mirror: Mirror, satellite: Satellite, batch: Batch) -> None:
        super().__init__(mirror, satellite, 60)
        self._batch = batch
        self._one_at_a_time = asyncio.Lock()
        self._years: dict[int, list[str]] = {}
        self.found: set[date] = set()

    def folder(self, day: date) -> str:
        return f"{self.health.label}/{day.year}/"

    async def list_day(self, day: date) -> list[Entry]:
        async with self._one_at_a_time:
            if day.year not in self._years:
                names = await self.mirror.names(f"{self.prefix}/{day.year}")
                self._years[day.year] = sorted(names or ())
        wanted = re.compile(rf"{self.prefix}rx{day:%y%j}(\.\d{{3}})?(\.Z|\.gz)?", re.I)
        matches = filter(None, map(wanted.fullmatch, self._years[day.year]))
        if newest := max(matches, key=lambda match: match[1] or "", default=None):
            self.found.add(day)
            return [self.entry(day, str(day.year), newest[0])]
        return []

    async def take(self, version: Version, refetch: Refetch) -> Outcome:
        async with self._one_at_a_time:
            await off_loop("derive", self._add, version, patience_s=WORK_PATIENCE_S)
        return "accepted"

    def _add(self, version: Version) -> None:
        try:
            if version.refusal:
                raise FileRefusedError(version.place, version.refusal)
            self._batch.add_rinex(version.place, version.data)
        except FileRefusedError as error:
            self._batch.fail(str(error))


async def fetch_days(mirror: Mirror, wanted: Wanted, batch: Batch) -> None:
    """Give `batch` the daily files, and tell it of each that cannot be had."""
    days, absent = days_between(wanted.first, wanted.last), []
    for satellite in wanted.satellites:
        folder = _DailyFolder(mirror, satellite, batch)
        failed = await folder.reconciler.take_days(days, lambda entry: None, compare=False)
        if failed:
            cause = "; ".join(folder.health.failing[:3])
            batch.fail(f"{folder.health.label}: {_listed(failed)} could not be fetched: {cause}")
            if not folder.health.last_success and not folder.found:
                batch.fail("the archive does not answer, so no more was asked of it")
                return
        missing = sorted(set(days) - folder.found - set(failed))
        if len(missing) == len(days) and not wanted.named:
            absent.append(satellite.code)
        elif missing:
            batch.fail(f"{folder.health.label}: it has no file for {_listed(missing)}")
    if len(absent) == len(wanted.satellites):
        batch.fail(f"{mirror.label}: it has no daily file for these days; {LAYOUT}")
    elif absent:
        batch.complain(f"{mirror.label}: it has no file of {', '.join(absent)} for these days")


def _listed(days: list[date]) -> str:
    more = f" and {counted(len(days) - 5, 'more day')}" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more
