"""Which days and files an archive has, found within a budget of requests."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial

from msgspec.structs import replace
from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.parsing.names import PREFIXES, PRODUCTS, FileName
from dstec.sources.archive.newest import candidate_days, newest_of
from dstec.sources.archive.web import (
    product_files,
    refuse_other_content,
    unrecognised_in,
)
from dstec.sources.http.client import FetchError, Http, OtherHostError, Reply
from dstec.sources.http.listing import Listing
from dstec.sources.http.tree import Tree, UnreadableListingError

# DORIS satellites in orbit, for when nothing can be listed. CAS's own example is of the first.
LIKELY_SATELLITES = ("H2C", "H2D", "JA3", "S3A", "S3B", "S6A", "CS2", "SRL", "SWO")

_MOST_ERRORS = 3
_FIRST_DAYS = 3


class GivenUpError(Exception):
    """More requests would tell nothing more."""


class Survey(Tree):
    """A tree that asks for nothing twice, and keeps what it has been told."""

    def __init__(self, url: str, http: Http, settings: RemoteSettings, today: date) -> None:
        """List a day, once, and keep its files."""
        super().__init__(url, http)
        self._settings = settings
        self._today = today
        self._replies: dict[URL, Reply] = {}
        self.listings: dict[URL, Listing | None] = {}
        self.files: dict[FileName, URL] = {}
        self.days_tried: set[date] = set()
        self.kind: str | None = None
        self.unlisted: dict[date, FetchError] = {}  # The server answered, but gave no listing.
        self.errors: list[FetchError] = []
        self.unrecognised: set[str] = set()
        self.exact: set[str] = set()  # Products whose search came to its end.
        self.guessed = False

    async def run(self) -> None:
        """Find each product's newest day.

        Raises GivenUpError or BudgetSpentError, and keeps what was found until then.
        """
        if self._settings.listings:
            for age in range(_FIRST_DAYS):
                if not self.kind:
                    await self._list(self._today - timedelta(age))
        if not self._settings.listings or (self.unlisted and not self.kind):
            await self._by_name()
            return
        days = await candidate_days(self, self._today)
        for one_by_one in (0, len(days)):
            for product in PRODUCTS:
                if product not in self.exact and await newest_of(
                    days, partial(self._is_listed, product), one_by_one
                ):
                    self.exact.add(product)
                    if product == "NRT":  # The newest day may have only some satellites yet.
                        await self._list(max(self.days_of(product)) - timedelta(1))

    def days_of(self, product: str) -> set[date]:
        return {name.day for name in self.files if name.product == product}

    async def listing(self, folder: URL) -> Listing | None:
        if folder not in self.listings:
            self._stop_if_paused()
            self.listings[folder] = await super().listing(folder)
        return self.listings[folder]

    async def download(self, url: URL, conditions: dict[str, str]) -> Reply:
        if conditions or url not in self._replies:
            self._stop_if_paused()
            reply = await super().download(url, conditions)
            if conditions:
                return reply
            self._replies[url] = reply
        return self._replies[url]

    def _stop_if_paused(self) -> None:
        if self.http.is_paused:
            self.errors.append(FetchError("the server asks for a pause (Retry-After); try later"))
            raise GivenUpError

    async def _is_listed(self, product: str, day: date) -> bool:
        await self._list(day)
        return day in self.days_of(product)

    async def _list(self, day: date) -> None:
        if day in self.days_tried:
            return
        try:
            listing = await self.listing(self.day_url(day))
        except FetchError as error:
            listing = None
            if isinstance(error, UnreadableListingError) or error.status == 403:
                self.unlisted[day] = error
            else:
                self._note(error)
        self.days_tried.add(day)
        if listing:
            self.kind = self.kind if self.files else listing.kind
            self.files |= {name: url for name, url in product_files(listing) if name.day == day}
            self.unrecognised.update(unrecognised_in(listing))

    def _note(self, error: FetchError) -> None:
        """Keep an error, and give up unless it may be a passing one."""
        self.errors.append(error)
        passing = (error.status or 0) >= 500 or self.kind or self.files
        if not passing or isinstance(error, OtherHostError) or len(self.errors) == _MOST_ERRORS:
            raise GivenUpError

    async def _by_name(self) -> None:
        """Find any one file, and then the newest day and the other satellites from there."""
        self.guessed = True
        satellites = self._settings.satellites or LIKELY_SATELLITES
        for first, generation in self._first_guesses(satellites):
            if await self._is_there(first, generation):
                break
        else:
            return

        async def has(product: str, day: date) -> bool:
            return await self._is_there(replace(first, day=day, product=product), generation)

        days = [self._today - timedelta(age) for age in range(100)]
        await newest_of(days[: days.index(first.day) + 1], partial(has, "NRT"), 0)
        self.exact.add("NRT")
        for satellite in satellites:
            await self._is_there(replace(first, satellite=satellite), generation)
        await has("NRT", max(self.days_of("NRT")) - timedelta(1))
        if await newest_of(days[1:], partial(has, "FIN"), 0):
            self.exact.add("FIN")

    def _first_guesses(self, satellites: tuple[str, ...]) -> Iterator[tuple[FileName, int]]:
        """Names and generations to try, the likeliest first."""

        def guess(age: int, satellite: str, prefix: tuple[str, int]) -> tuple[FileName, int]:
            producer, generation = prefix
            return FileName(self._today - timedelta(age), "NRT", satellite, producer), generation

        yield from (guess(1, satellites[0], each) for each in PREFIXES)
        yield from (guess(1, each, PREFIXES[0]) for each in satellites[1:])
        for age in (0, 2, 3, 4, 6, 9, 14, 21, 30, 45, 70):
            yield from (guess(age, satellites[0], each) for each in PREFIXES)

    async def _is_there(self, name: FileName, generation: int) -> bool:
        url = self.day_url(name.day) / name.spelt(generation)
        try:
            refuse_other_content(reply := await self.download(url, {}))
            if reply.status == 200:
                self.files[name] = url
        except FetchError as error:
            if error.status != 403:  # A bucket's word for an absent name.
                self._note(error)
        self.days_tried.add(name.day)
        return name in self.files
