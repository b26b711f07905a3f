"""What the doctor found, which is also its JSON, and the rhythm and advice that follow.

No I/O. Times are Unix seconds.
"""

import json
import textwrap
from collections.abc import Iterator
from datetime import date
from typing import Literal, NamedTuple

from msgspec import Struct

from dstec.base.wording import counted, duration
from dstec.config import DAY, HOUR, MINUTE, AlertSettings, RemoteSettings
from dstec.formats.checkpoint import Cadence
from dstec.formats.parsing.content import credible
from dstec.formats.parsing.names import NAME_FORM, PRODUCTS, FileName

_NEXT_PIECE_S = 3 * HOUR  # A file that grows is written at least this often.
_LONGEST_HOLE_S = 3 * HOUR
_STOPPED_DAYS = {"NRT": 14, "FIN": 120}  # A feed that is later than this is hardly just slow.
_SPARE_DAYS = {"NRT": 2, "FIN": 7}
_LONG_RECORD_DAYS = 90  # With this much of one product, the other is not just yet to come.


class ProductDays(Struct):
    """The days on which one product was seen."""

    newest_day: date
    lag_days: int
    satellites: list[str]
    oldest_day_seen: date
    exact: bool  # If not, the requests ran out, and there may be a newer day.


class Validators(Struct):
    """What the server gives for conditional requests."""

    etag: bool
    last_modified: bool
    honoured: bool | None = None  # A conditional request got a 304. None if none could be made.


class Sample(Struct):
    """One file, downloaded and parsed."""

    file: str
    day: date
    product: str
    bytes: int
    modified: float | None
    refusal: str | None = None
    unfinished: str | None = None
    header: dict[str, str] = {}
    row_order: Literal["time", "other"] | None = None
    records: int = 0
    arcs: int = 0
    first_row: float | None = None
    last_row: float | None = None
    flags: dict[str, int] = {}
    rejections: dict[str, int] = {}
    first_rejection: str | None = None


class DoctorReport(Struct):
    """The whole report on one archive."""

    url: str
    usable: bool = False
    requests: int = 0
    listing: str | None = None  # Its kind. None if no day could be listed.
    listing_problem: str | None = None  # What came in place of a listing, for some day at least.
    year_index: bool = False
    validators: Validators | None = None
    clock_skew_s: float | None = None  # The server's clock, less this machine's.
    cache_age_s: int | None = None  # The oldest answer that a cache gave. None if none was met.
    newest_day: date | None = None
    products: dict[str, ProductDays] = {}
    satellites: list[str] = []
    cadence: Cadence = "unknown"
    cadence_reason: str = "no NRT file was read"
    rolling: bool = False
    sample: Sample | None = None
    ignored: list[str] = []
    redirect_hosts: list[str] = []  # That seem to serve the archive, and are not allowed yet.
    problems: list[str] = []  # Why it cannot be used.
    warnings: list[str] = []
    settings: str = ""  # Recommended, as TOML.


def cadence_of(newest: Sample, before: Sample | None, now: float) -> tuple[Cadence, str]:
    """Whether files grow or come daily, and why that seems so.

    `before` is the same satellite's file of an earlier day. `now` is by the server's clock.
    """
    end, written = _start(newest) + DAY, credible(newest.modified, now)
    if now < end:
        return "growing", "today's file is there before the day has ended"
    if written is not None and written < end - MINUTE:
        return "growing", "the newest file was last written before its day had ended"
    fresh = written is None or now - written < _NEXT_PIECE_S
    if fresh and before and _short_by_s(before) < HOUR < _short_by_s(newest):
        return "growing", "the newest file holds only a part of its day, unlike the one before"
    if written is None:
        if now - end < 2 * _NEXT_PIECE_S:
            return "unknown", "the server gives no file times, and it is early; try after 06:00 UTC"
        return "daily", "a day's file is not there while the day lasts"
    if fresh and written - end < 20 * MINUTE:
        return "unknown", "the day has only just ended; try again in a few hours"
    reason = f"the newest file was written {duration(written - end)} after its day ended"
    caveat = ". That was a short while ago, so look again later to be sure" if fresh else ""
    return "daily", f"{reason}, and the next day has none{caveat}"


def seems_rolling(newest: Sample, before: Sample | None) -> bool:
    """Whether files lack the start of their day. In a finished day that is easiest to see."""
    if before is None:
        return _lacks_start(newest)
    span_s = _span_s(before) + _LONGEST_HOLE_S
    ends_with_day = _short_by_s(before) < _LONGEST_HOLE_S
    return _lacks_start(before) and ends_with_day and _span_s(newest) <= span_s


def _lacks_start(sample: Sample) -> bool:
    return (sample.first_row or 0) - _start(sample) > _LONGEST_HOLE_S and _span_s(sample) < DAY / 2


def _start(sample: Sample) -> float:
    return FileName(sample.day, sample.product, "").start_unix_s


def _span_s(sample: Sample) -> float:
    return (sample.last_row or 0) - (sample.first_row or 0)


def _short_by_s(sample: Sample) -> float:
    return _start(sample) + DAY - (sample.last_row or 0)


# Advice


class _Setting(NamedTuple):
    name: str
    value: object
    why: str = ""


def warnings_of(findings: DoctorReport, given: RemoteSettings) -> Iterator[str]:
    """What a user should know of an archive that can be used."""
    if abs(findings.clock_skew_s or 0) > MINUTE:
        yield (
            f"The two clocks differ by {duration(abs(findings.clock_skew_s or 0))}. "
            "Check this machine's, as latencies and alerts depend on it."
        )
    if (age_s := findings.cache_age_s) is not None:
        yield (
            f"A cache answers for the archive, with copies up to {duration(age_s)} old. "
            "New files may be seen that much later."
        )
    for name, product in findings.products.items():
        if product.lag_days > _STOPPED_DAYS[name]:
            yield f"{name} is {product.lag_days} days behind, so it may have stopped."
    if findings.ignored:
        yield f"Names such as {findings.ignored[-1]} are not like {NAME_FORM}, and are ignored."
    if findings.listing is None and not given.satellites:
        yield "The satellites were guessed. Add any other that you know of to remote.satellites."
    if findings.sample and "Simulated" in findings.sample.header:
        yield "The file is marked as simulated, and a stream of real data refuses such files."


def recommended_settings(findings: DoctorReport, given: RemoteSettings, has_login: bool) -> str:
    """The settings to use, as TOML. Empty if none would make the archive usable."""
    if not (findings.usable or findings.redirect_hosts):
        return ""
    lines, section = list[str](), None
    for name, value, why in _settings(findings, given, has_login):
        if section != (section := name.partition(".")[0]):
            lines += ["", f"[{section}]"]
        lines += textwrap.wrap(why, 80, initial_indent="# ", subsequent_indent="# ")
        lines.append(f"{name.partition('.')[2]} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join(lines[1:]) + "\n"


def _settings(findings: DoctorReport, given: RemoteSettings, has_login: bool) -> Iterator[_Setting]:
    """Each setting that should differ from its default, in the order of the sections."""
    login = "Add the user and password, or give the whole address in DSTEC_REMOTE_URL."
    yield _Setting("remote.url", [findings.url], login * has_login)
    if given.ca_file:
        yield _Setting("remote.ca_file", given.ca_file)
    if hosts := sorted({*given.redirect_hosts, *findings.redirect_hosts}):
        yield _Setting("remote.redirect_hosts", hosts, "The archive redirects to another host.")
    if not findings.usable:
        return
    if findings.listing is None:
        yield _Setting("remote.listings", False, "Days cannot be listed.")
    if findings.listing is None or findings.listing_problem or given.satellites:
        why = "Only these are followed. Where a day cannot be listed, they are fetched by name."
        yield _Setting("remote.satellites", given.satellites or findings.satellites, why)
    yield from _of_days(findings)
    validators = findings.validators
    if validators and (
        validators.honoured is False or not (validators.etag or validators.last_modified)
    ):
        yield _Setting("remote.poll", "10m", "Each poll has to download every file again.")
    if findings.rolling:
        yield _Setting("arcs.rolling", True, "A file seems to hold only the latest passes.")
    if nrt := findings.products.get("NRT"):
        expected = [each for each in nrt.satellites if each in (given.satellites or nrt.satellites)]
        yield _Setting("alerts.expected", expected, "Alert if one of these never delivers.")
        days = nrt.lag_days + _SPARE_DAYS["NRT"]
        if days * DAY > AlertSettings().live_window + DAY and nrt.lag_days <= _STOPPED_DAYS["NRT"]:
            yield _Setting("alerts.live_window", f"{days}d", "Files this late are still live data.")


def _of_days(findings: DoctorReport) -> Iterator[_Setting]:
    """Windows that reach back to each product's newest day, and the products to follow."""
    usual = RemoteSettings()
    for name, product in findings.products.items():
        key, days = f"{name.lower()}_days", product.lag_days + _SPARE_DAYS[name]
        if days > getattr(usual, key) and product.lag_days <= _STOPPED_DAYS[name]:
            yield _Setting(
                f"remote.{key}", days, f"{name} is {counted(product.lag_days, 'day')} behind."
            )
        span_days = (product.newest_day - product.oldest_day_seen).days
        if len(findings.products) < len(PRODUCTS) and span_days >= _LONG_RECORD_DAYS:
            why = f"The days that were sampled, over {span_days} days, have nothing else."
            yield _Setting("remote.products", [name], why)
