"""Following archives of maps, into the cache."""

import asyncio
import time
from collections.abc import Iterable
from datetime import date, timedelta
from fnmatch import fnmatchcase

import structlog
from yarl import URL

from dstec.config.loading import CAS_URL
from dstec.config.settings import Settings
from dstec.errors import DstecError, FileRefusedError
from dstec.maps.ionex.reader import read_ionex
from dstec.maps.live.folder import MapCache
from dstec.parsing.gpstime import utc
from dstec.parsing.names import FileName, day_folder
from dstec.sources.archive.holdings import NoHoldings
from dstec.sources.archive.rates import Rates, Window
from dstec.sources.archive.source import ArchiveSource
from dstec.sources.source import NotTakenError, Outcome, Refetch, Version, digest_of
from dstec.wording import printable

log = structlog.get_logger()

_CAS_TREES = ("/pub/product/iono/ionex", "/pub/product/rts/iono")  # Rapid and final; real-time.
_PRODUCT = "map"
_NOTHING_FOUND = "nothing found"


def archives_of(entries: Iterable[str]) -> list[str]:
    cas = [str(URL(CAS_URL).with_path(tree)) for tree in _CAS_TREES]
    return list(
        dict.fromkeys(url for each in entries for url in (cas if each == "cas" else [each]))
    )


class MapArchive:
    """Only a map that can be read goes into the cache, so a bad version never replaces a good."""

    def __init__(self, url: str, settings: Settings, cache: MapCache) -> None:
        self._settings = score = settings.score
        self._cache = cache
        windows = {_PRODUCT: Window(score.remote_days, score.remote_poll)}
        rates = Rates(windows, score.remote_poll, history=False)
        self.downloads = ArchiveSource(
            url, settings.remote, self._take, NoHoldings(), maps=(rates, self._name_of)
        )
        self.health = self.downloads.health
        self._key = digest_of(self.health.address.encode())[:8]
        self._refused: dict[str, date] = {}
        self._newest = date.min
        self._one_at_a_time = asyncio.Lock()

    def review(self) -> None:
        """An archive with no map in the days followed is failing, though it answers."""
        health, now, first = self.health, time.time(), self._first_day()
        for place in [place for place, day in self._refused.items() if day < first]:
            del self._refused[place]
            health.forget(place, now)
        if self._newest >= first:
            health.forget(_NOTHING_FOUND, now)
        elif not self.downloads.busy and not health.failing:
            cause = (
                f"it has no map since {first} that matches score.remote_filter; "
                "the address must be that of the folder which holds the years"
            )
            health.failed(_NOTHING_FOUND, cause, now)
            log.warning("no_maps_found", source=health.label, cause=cause)

    def _first_day(self) -> date:
        return utc(time.time()).date() - timedelta(self._settings.remote_days)

    def _name_of(self, file: str, day: date) -> FileName | None:
        """A wanted map is known by the day of its folder."""
        patterns = self._settings.remote_filter
        wanted = any(fnmatchcase(file.lower(), each.lower()) for each in patterns)
        return FileName(day, _PRODUCT, "") if wanted else None

    async def _take(self, version: Version, refetch: Refetch) -> Outcome:
        """Put a map in the cache. One that cannot be read may be half written, until it settles."""
        if version.refusal:
            raise NotTakenError(f"{version.file}: {version.refusal}")
        day = version.name.day
        place = f"{day_folder(day)}/{version.file}"
        self._newest = max(self._newest, day)
        try:
            async with self._one_at_a_time:
                dropped = await self._store(version)
        except FileRefusedError as error:
            if version.settled:
                source = self.health.label
                log.warning("map_refused", source=source, file=error.file, problem=error.problem)
                self._refused[place] = day
                self.health.failed(place, str(error), time.time())
            return "refused" if version.settled else "pending"
        except DstecError as error:
            raise NotTakenError(printable(str(error))) from None
        if followed := [day for day in dropped if day >= day_folder(self._first_day())]:
            log.warning("map_cache_too_small", dropped=followed, hint="raise score.cache_size")
        self._refused.pop(place, None)
        self.health.forget(place, time.time())
        return "accepted"

    async def _store(self, version: Version) -> list[str]:
        gim = await asyncio.to_thread(read_ionex, version.file, version.data)
        first, last = gim.span
        # A server may give each new epoch the name of the last one. They must all be kept.
        name = f"{utc(first):%j-%H%M%S}/{version.file}" if first == last else version.file
        return await self._cache.store(self._key, version.name.day, name, version.data)
