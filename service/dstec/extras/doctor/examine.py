"""`dstec doctor`: examine an archive, with few requests and no broker.

It surveys the days, reads the newest file closely, and gives a verdict.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from functools import partial

from msgspec.structs import replace
from yarl import URL

from dstec.base.wording import counted, duration, excerpt, printable
from dstec.config import RemoteSettings
from dstec.daemon.sources.archive import web
from dstec.daemon.sources.http import (
    BudgetSpentError,
    FetchError,
    Http,
    OtherHostError,
    Reply,
    Tree,
    UnreadableListingError,
    label_of,
    open_http,
)
from dstec.daemon.sources.listing import Listing
from dstec.errors import FileRefusedError
from dstec.extras.doctor.findings import (
    DoctorReport,
    ProductDays,
    Sample,
    Validators,
    cadence_of,
    recommended_settings,
    seems_rolling,
    warnings_of,
)
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.content import future_after, with_future_flagged
from dstec.formats.parsing.names import NAME_FORM, PREFIXES, PRODUCTS, FileName
from dstec.formats.parsing.parser import parse
from dstec.formats.parsing.unpack import TOO_LARGE

MAX_REQUESTS = 36

_KEPT_FOR_SAMPLES = 6
_TIMEOUTS_A_STAGE = 4
# DORIS satellites in orbit, for when nothing can be listed. CAS's own example is of the first.
LIKELY_SATELLITES = ("H2C", "H2D", "JA3", "S3A", "S3B", "S6A", "CS2", "SRL", "SWO")

_MOST_ERRORS = 3
_FIRST_DAYS = 3


class GivenUpError(Exception):
    """More requests would tell nothing more."""


class Survey(Tree):
    """Searches an archive for its newest days as the daemon does, and keeps the listings."""

    def __init__(self, url: str, http: Http, settings: RemoteSettings, today: date) -> None:
        super().__init__(url, http)
        self._settings = settings
        self._today = today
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
        days = await web.candidate_days(self, self._today)
        for one_by_one in (0, len(days)):
            for product in PRODUCTS:
                if product not in self.exact and await web.newest_of(
                    days, partial(self._is_listed, product), one_by_one
                ):
                    self.exact.add(product)
                    if product == "NRT":  # The newest day may have only some satellites yet.
                        await self._list(max(self.days_of(product)) - timedelta(1))

    def days_of(self, product: str) -> set[date]:
        return {name.day for name in self.files if name.product == product}

    async def listing(self, folder: URL) -> Listing | None:
        if folder not in self.listings:
            self.listings[folder] = await super().listing(folder)
        return self.listings[folder]

    async def _is_listed(self, product: str, day: date) -> bool:
        await self._list(day)
        return day in self.days_of(product)

    async def _list(self, day: date) -> None:
        """List a day, once, and keep its files."""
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
            self.files |= {name: url for name, url in web.product_files(listing) if name.day == day}
            self.unrecognised.update(web.unrecognised_in(listing))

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
        await web.newest_of(days[: days.index(first.day) + 1], partial(has, "NRT"), 0)
        self.exact.add("NRT")
        for satellite in satellites:
            await self._is_there(replace(first, satellite=satellite), generation)
        await has("NRT", max(self.days_of("NRT")) - timedelta(1))
        if await web.newest_of(days[1:], partial(has, "FIN"), 0):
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
        if name in self.files:
            return True
        url = self.day_url(name.day) / name.spelt(generation)
        try:
            web.refuse_other_content(reply := await self.download(url, {}))
            if reply.status == 200:
                self.files[name] = url
        except FetchError as error:
            if error.status != 403:  # A bucket's word for an absent name.
                self._note(error)
        self.days_tried.add(name.day)
        return name in self.files


async def examine(
    url: str, settings: RemoteSettings, clock: Callable[[], float] = time.time
) -> DoctorReport:
    """Judge an archive with at most MAX_REQUESTS requests."""
    findings, samples = DoctorReport(printable(label_of(url))), list[Sample]()
    today = gpstime.utc(clock()).date()
    async with open_http(URL(url), settings) as http:
        survey = Survey(url, http, settings, today)
        for budget, stage in (
            (MAX_REQUESTS - _KEPT_FOR_SAMPLES, survey.run),
            (MAX_REQUESTS, lambda: _take_samples(survey, findings, samples, clock())),
        ):
            http.budget, limit_s = budget, settings.timeout * _TIMEOUTS_A_STAGE
            try:
                async with asyncio.timeout(limit_s):
                    with contextlib.suppress(BudgetSpentError, GivenUpError):
                        await stage()
            except TimeoutError:
                survey.errors.append(FetchError(f"the server took over {duration(limit_s)}"))
    findings.requests = http.requests
    findings.clock_skew_s = None if http.skew_s is None else round(http.skew_s)
    findings.cache_age_s = http.cache_age_s
    _note_survey(findings, survey, today)
    _note_samples(findings, samples, clock() + (http.skew_s or 0))
    findings.usable = bool(findings.sample and findings.sample.records)
    if findings.usable:
        failures = dict.fromkeys(f"A request failed: {error}." for error in survey.errors)
        findings.warnings = [*failures, *warnings_of(findings, settings)]
    else:
        findings.problems = _problems(findings, survey)
    findings.settings = recommended_settings(findings, settings, has_login=bool(URL(url).user))
    return findings


async def _take_samples(
    survey: Survey, findings: DoctorReport, samples: list[Sample], now: float
) -> None:
    """Download the newest file that has rows, and the same satellite's file before it."""
    names = sorted(survey.files, key=lambda name: (name.product != "NRT", -name.day.toordinal()))
    for name in names[:3]:
        if not (reply := await _download(survey, name)):
            continue
        samples[:] = [_sample_of(name, survey.files[name], reply, now)]
        findings.validators = Validators(reply.etag, reply.modified is not None)
        if samples[0].records:
            break
    else:
        return
    if reply.validators:
        with contextlib.suppress(FetchError):
            again = await survey.download(survey.files[name], reply.validators)
            if again.status == 304 or again.body == reply.body:
                findings.validators.honoured = again.status == 304
    same = (
        each for each in names if (each.product, each.satellite) == (name.product, name.satellite)
    )
    before = next((each for each in same if each.day < name.day), None)
    if before and (reply := await _download(survey, before)):
        samples.append(_sample_of(before, survey.files[before], reply, now))


async def _download(survey: Survey, name: FileName) -> Reply | None:
    try:
        reply = await survey.download(survey.files[name], {})
    except FetchError as error:
        survey.errors.append(error)
        return None
    if reply.status == 404:
        survey.errors.append(FetchError(f"{survey.files[name].name} is listed, but not there"))
    return reply if reply.status == 200 else None


def _sample_of(name: FileName, url: URL, reply: Reply, now: float) -> Sample:
    """Parse a download, and sum it up."""
    sample = Sample(printable(url.name), name.day, name.product, len(reply.body), reply.modified)
    try:
        if reply.too_large:
            raise FileRefusedError(sample.file, TOO_LARGE)
        content = parse(url.name, [reply.body])
    except FileRefusedError as error:
        sample.refusal = printable(error.problem)
        return sample
    content = with_future_flagged(content, future_after(content, reply.modified, now))
    sample.header = {printable(key): printable(value) for key, value in content.header.items()}
    sample.unfinished = content.unfinished
    sample.row_order = "time" if content.in_time_order else "other"
    sample.records, sample.arcs = content.records, len(content.arcs)
    sample.flags, sample.rejections = content.flag_counts(), dict(content.rejections.counts)
    for rejection in content.rejections.examples[:1]:
        sample.first_rejection = printable(f"line {rejection.line}: {rejection.cause}")
    if spans := content.coverage(0):
        sample.first_row, sample.last_row = spans[0][0], spans[-1][1]
    return sample


def _note_survey(findings: DoctorReport, survey: Survey, today: date) -> None:
    """Fill in the findings on listings, products and satellites."""
    findings.listing = survey.kind
    findings.listing_problem = next(map(str, survey.unlisted.values()), None)
    findings.year_index = any(
        listing and listing.folders and re.search(r"/\d{4}/$", folder.path)
        for folder, listing in survey.listings.items()
    )
    findings.ignored = [printable(name) for name in sorted(survey.unrecognised)[-5:]]
    for product in PRODUCTS:
        if days := survey.days_of(product):
            names = [name for name in survey.files if name.product == product]
            recent = {name.satellite for name in names if (max(days) - name.day).days <= 7}
            lag_days, exact = (today - max(days)).days, product in survey.exact
            findings.products[product] = ProductDays(
                max(days), lag_days, sorted(recent), min(days), exact
            )
    products = findings.products.values()
    findings.newest_day = max((each.newest_day for each in products), default=None)
    findings.satellites = sorted({code for each in products for code in each.satellites})
    # A redirect that drops a day's path is more likely a login than a mirror.
    findings.redirect_hosts = sorted(
        {
            printable(error.target.host or "")
            for error in survey.errors
            if isinstance(error, OtherHostError)
            and (survey.files or re.search(r"/\d{4}/\d{3}/", error.target.path))
        }
    )


def _note_samples(findings: DoctorReport, samples: list[Sample], server_now: float) -> None:
    """Fill in the findings on the newest file and the rhythm."""
    findings.sample = newest = samples[0] if samples else None
    if newest and newest.records and newest.product == "NRT":
        before = next((each for each in samples[1:] if each.records), None)
        findings.cadence, findings.cadence_reason = cadence_of(newest, before, server_now)
        findings.rolling = seems_rolling(newest, before)


def _problems(findings: DoctorReport, survey: Survey) -> list[str]:
    """Why the archive cannot be used."""
    if sample := findings.sample:
        why = sample.refusal or sample.first_rejection or sample.unfinished or "it has no rows"
        return [f"No file that was tried has a usable row. In {sample.file}: {why}."]
    problems = [f"A request failed: {error}." for error in survey.errors]
    if any(error.status in (401, 403) for error in survey.errors):
        problems.append("If a password is needed, give it as https://USER:PASSWORD@HOST/PATH.")
    if any(isinstance(each, OtherHostError) for each in survey.errors):
        mirror = "If you trust that host, look again with the settings below."
        login = "The redirect drops the day's path, so it probably leads to a login page."
        problems.append(mirror if findings.redirect_hosts else login)
    if findings.listing_problem and not survey.files:
        problems.insert(0, f"No day could be listed: {findings.listing_problem}.")
    if findings.ignored:
        example = excerpt(findings.ignored[-1], 80)
        problems.append(f"It has names such as {example}, but only {NAME_FORM} is understood.")
    elif not survey.errors:
        problems += _nothing_found(survey)
    return list(dict.fromkeys(problems))


def _nothing_found(survey: Survey) -> list[str]:
    """What to say when every request worked and none found a file."""
    days = sorted(survey.days_tried)
    if not days:
        return ["The requests ran out in redirects."]
    tried = f"{counted(len(days), 'day')} tried, from {days[0]} to {days[-1]}"
    if survey.guessed:
        cure = "If you know a satellite that it has, name it with --satellite."
        return [f"No file could be fetched by name on any of the {tried}. {cure}"]
    advice = "The address must be that of the folder which holds the years"
    top = survey.listings.get(survey.root / "")
    if re.search(r"/\d{4}(/\d{3})?/?$", survey.root.path):
        advice += ", so leave the year and the day out of it"
    elif top and top.folders:
        advice += f". This one holds {printable(', '.join(sorted(top.folders)[:8]))}"
    return [f"There is no dSTEC file on any of the {tried}.", f"{advice}."]
