"""Examining an archive: a survey of its days, a close look at its newest file, and a verdict."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable
from datetime import date

from yarl import URL

from dstec.config.sources import RemoteSettings
from dstec.errors import FileRefusedError
from dstec.parsing import gpstime
from dstec.parsing.content import future_after, with_future_flagged
from dstec.parsing.names import NAME_FORM, PRODUCTS, FileName
from dstec.parsing.parser import parse
from dstec.parsing.unpack import TOO_LARGE
from dstec.sources.doctor.advice import recommended_settings, warnings_of
from dstec.sources.doctor.findings import (
    Findings,
    Product,
    Sample,
    Validators,
    cadence_of,
    seems_rolling,
)
from dstec.sources.doctor.survey import GivenUpError, Survey
from dstec.sources.http.client import BudgetSpentError, FetchError, OtherHostError, Reply, open_http
from dstec.sources.http.tree import label_of
from dstec.wording import counted, duration, excerpt, printable

MAX_REQUESTS = 36

_KEPT_FOR_SAMPLES = 6
_TIMEOUTS_A_STAGE = 4


async def examine(
    url: str, settings: RemoteSettings, clock: Callable[[], float] = time.time
) -> Findings:
    """Judge an archive with at most MAX_REQUESTS requests."""
    findings, samples = Findings(printable(label_of(url))), list[Sample]()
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
    survey: Survey, findings: Findings, samples: list[Sample], now: float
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


def _note_survey(findings: Findings, survey: Survey, today: date) -> None:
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
            findings.products[product] = Product(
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


def _note_samples(findings: Findings, samples: list[Sample], server_now: float) -> None:
    """Fill in the findings on the newest file and the rhythm."""
    findings.sample = newest = samples[0] if samples else None
    if newest and newest.records and newest.product == "NRT":
        before = next((each for each in samples[1:] if each.records), None)
        findings.cadence, findings.cadence_reason = cadence_of(newest, before, server_now)
        findings.rolling = seems_rolling(newest, before)


def _problems(findings: Findings, survey: Survey) -> list[str]:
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
