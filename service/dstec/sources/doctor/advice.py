"""What follows from the findings: warnings, and the settings to use. No I/O."""

import json
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from dstec.config.alerts import AlertSettings
from dstec.config.sources import RemoteSettings
from dstec.config.values import DAY, MINUTE
from dstec.parsing.names import NAME_FORM, PRODUCTS
from dstec.sources.doctor.findings import Findings
from dstec.wording import counted, duration

_STOPPED_DAYS = {"NRT": 14, "FIN": 120}  # A feed that is later than this is hardly just slow.
_SPARE_DAYS = {"NRT": 2, "FIN": 7}
_LONG_RECORD_DAYS = 90  # With this much of one product, the other is not just yet to come.


class _Setting(NamedTuple):
    name: str
    value: object
    why: str = ""


def warnings_of(findings: Findings, given: RemoteSettings) -> Iterator[str]:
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


def recommended_settings(findings: Findings, given: RemoteSettings, has_login: bool) -> str:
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


def _settings(findings: Findings, given: RemoteSettings, has_login: bool) -> Iterator[_Setting]:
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


def _of_days(findings: Findings) -> Iterator[_Setting]:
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
