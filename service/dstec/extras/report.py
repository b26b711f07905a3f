"""`dstec report`: the table of files summed up for each feed, and the alerts."""

import time
from array import array
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import click
import numpy as np
from msgspec import Struct

from dstec import command_line
from dstec.base.times import parse_time
from dstec.base.wording import counted, duration, moment
from dstec.config import AlertSettings
from dstec.config.loading import load_settings
from dstec.extras.tables.column_table import COLUMNS, Row
from dstec.extras.tables.days import Query
from dstec.extras.tables.export_command import query_of, range_options
from dstec.extras.tables.history import HistoryScan, Spans, name_of, parse_coverage
from dstec.extras.tables.scan import open_source
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.messages import Span

_LEAP_S = 60  # A file's day is of GPS time, and so begins some seconds before that of UTC.
_USUAL_DAYS = 7
_FEED_HEADINGS = (
    *("PRODUCT", "SAT", "RECORDS", "COVERED", "GAPS", "REJECTED", "REFUSED", "REVISIONS"),
    *("MEDIAN AGE", "95% AGE", "NEWEST"),
)


class FeedReport(Struct, kw_only=True):
    """One feed's figures. A figure that cannot be had is None."""

    product: str
    satellite: str
    files: int = 0
    versions: int = 0
    refused: int = 0  # Versions that could not be read at all.
    records: int = 0
    rejected: int = 0
    rejected_share: float | None = None  # Of all rows.
    covered_share: float | None = None
    gaps: list[Span] = []
    revisions: int = 0
    retractions: int = 0
    median_age_s: float | None = None
    p95_age_s: float | None = None
    newest: datetime | None = None


class Report(Struct):
    """What `dstec report --json` prints."""

    start: datetime
    end: datetime
    simulated: bool
    feeds: list[FeedReport]
    alerts: list[dict[str, Any]]
    missing: list[str]  # A sentence for each thing that the report could not take in.


class _FeedTally:
    """Adds up one feed's files."""

    def __init__(self, product: str, satellite: str) -> None:
        self.report = FeedReport(product=product, satellite=satellite)
        self.stored: list[FileName] = []  # All its files, in the range or not.
        self.unknown: Spans = []  # The days whose coverage is not known.
        self.simulated = False
        self._covered: Spans = []
        self._ages = {False: array("d"), True: array("d")}  # By whether the version is archival.

    def add(self, versions: Sequence[Row]) -> bool:
        """Count a file, from its rows in order. Gives whether its coverage is known."""
        report, last, newest = self.report, None, 0
        for row in versions:
            report.refused += row["outcome"] == "refused"
            report.revisions += row["revisions"]
            report.retractions += row["retractions"]
            self.simulated |= row["simulated"]
            if row["outcome"] in ("accepted", "unchanged") or row["published_records"]:
                last = row
            # Only new data arrives. A correction, or a second copy, says nothing of the delay.
            if row["published_records"] and (row["newest_utc"] or 0) > newest:
                newest = row["newest_utc"]
                self._ages[row["archival"]].append(row["data_age_s"])
        report.files += 1
        report.versions += len(versions)
        if last:
            report.records += last["records"]
            report.rejected += last["rejected"]
        coverages = [row["coverage"] for row in versions if row["coverage"] is not None]
        self._covered += parse_coverage(coverages[-1]) if coverages else []
        return bool(coverages)

    def finish(self, start_s: float, end_s: float, gap_after_s: float) -> FeedReport:
        """Work out the shares, the gaps and the ages for a range."""
        report = self.report
        if rows := report.records + report.rejected:
            report.rejected_share = report.rejected / rows
        if ages := self._ages[False] or self._ages[True]:
            report.median_age_s, report.p95_age_s = np.percentile(ages, [50, 95]).round(1).tolist()
        if self._covered:
            report.newest = utc(max(end for _, end in self._covered))

        def clipped(spans: Spans) -> Spans:
            return [
                (max(a, start_s), min(b, end_s)) for a, b in spans if a < end_s and b >= start_s
            ]

        ends = [(start_s, start_s), (end_s, end_s)]
        filled = merge_spans(clipped(self._covered + self.unknown) + ends, gap_after_s)
        holes = [(before[1], after[0]) for before, after in pairwise(filled)]
        if (known_s := end_s - start_s - _length(clipped(self.unknown))) > gap_after_s:
            report.covered_share = max(0.0, 1 - _length(holes) / known_s) if self._covered else 0.0
        # A gap has data on both sides, if only outside the range.
        days = [(it.start_unix_s, it.end_unix_s) for it in self.stored]
        outside = [(a, b) for a, b in days if b <= start_s or a >= end_s - _LEAP_S]
        known = self._covered + self.unknown + outside
        if known:
            first_s, last_s = min(known)[0], max(end for _, end in known)
            report.gaps = [Span(utc(a), utc(b)) for a, b in holes if first_s <= a and b <= last_s]
        return report


def _length(spans: Spans) -> float:
    return sum(end - start for start, end in spans)


async def make_report(scan: HistoryScan, query: Query, settings: AlertSettings) -> Report:
    """Sum up the scan of a query whose range has a start. Raises DstecError."""
    feeds: dict[tuple[str, str], _FeedTally] = {}
    covered, days = set[FileName](), list[date]()

    def tally_of(name: FileName) -> _FeedTally:
        key = name.product, name.satellite
        return feeds.get(key) or feeds.setdefault(key, _FeedTally(*key))

    async for rows in scan.versions("Reading"):
        for name, versions in groupby(rows, name_of):
            days.append(name.day)
            if tally_of(name).add(list(versions)):
                covered.add(name)
    for name in scan.stored:
        # A feed that stopped shortly before the range has a line too, with no records.
        if query.overlaps(name.start_unix_s + _LEAP_S, name.end_unix_s + settings.retire_after):
            tally_of(name)
        if query.names_day(name) and name not in covered:
            tally_of(name).unknown.append((name.start_unix_s, name.end_unix_s))
    for name in scan.stored:
        if (name.product, name.satellite) in feeds:
            tally_of(name).stored.append(name)

    start_s, end_s, notes = _stored_range(query, sorted({*days, *(it.day for it in scan.stored)}))
    reports = [feeds[key].finish(start_s, end_s, settings.gap_after) for key in sorted(feeds)]
    alerts = list(map(_with_times, await scan.episodes()))
    simulated = any(each.simulated for each in feeds.values())
    return Report(utc(start_s), utc(end_s), simulated, reports, alerts, notes + scan.missing())


def _stored_range(query: Query, days: list[date]) -> tuple[float, float, list[str]]:
    """The range to judge, and a sentence for each end at which it reaches past the stored days.

    It begins no earlier than they do. But it does not end with them, or a feed that has stopped
    would look whole.
    """
    start_s, end_s = query.low_s, max(query.low_s, min(query.high_s, time.time()))
    if not any(map(query.reaches_day, days)):
        stored = f": the files are from {days[0]} to {days[-1]}" if days else ""
        return start_s, end_s, [f"nothing is stored for the range{stored}"]
    first_s, last_s = (parse_time(day).timestamp() for day in (days[0], days[-1]))
    notes = []
    if start_s < first_s:
        start_s = min(first_s, end_s)
        notes.append(
            f"the range begins before the first stored day, so the report is from {days[0]}"
        )
    if (query.high_s if query.end else end_s) > last_s + 86_400:
        notes.append(f"the range ends after the last stored day, {days[-1]}")
    return start_s, end_s, notes


def _with_times(episode: Row) -> dict[str, Any]:
    """An alert's row, in the table's order, with its times as datetimes."""
    return {
        name: utc(episode[name] / 1e6) if form == "utc" and episode[name] else episode[name]
        for name, form, *_ in COLUMNS["alert"]
    }


@click.command()
@click.argument("dataset", required=False)
@range_options
@click.option("--json", "as_json", is_flag=True, help="Print one object, with feeds and alerts.")
@command_line.broker_options
def report(
    dataset: str | None,
    first: str | None,
    last: str | None,
    as_json: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Show how complete, sound and late each feed has been, and which alerts fired.

    It reads the stream, unless DATASET is given. It covers whole UTC days of data: by default today
    and the seven days before, or if those have no file, the last seven days that are stored.

    The exit code is 1 if the range has no file, or some of its history has expired or is missing.
    Gaps and alerts do not change it.
    """
    asked = _whole_days(query_of(first, last))

    async def work() -> tuple[Report, bool]:
        async with open_source(
            [dataset] if dataset else [], config, command_line.complain, nats=nats
        ) as source:
            query, notes = asked, []
            names = [] if first or last else await source.names()
            if names and not any(map(query.names_day, names)):
                query = _whole_days(Query(end=names[-1].day))
                notes = [
                    f"the last seven days have no file, so the report ends with {names[-1].day}"
                ]
            scan = HistoryScan(source, query, command_line.complain)
            found = await make_report(scan, query, load_settings(config).alerts)
            found.missing[:0] = notes
            return found, scan.whole

    found, whole = command_line.run_until_signalled(work())
    if as_json:
        command_line.print_json(found)
    else:
        _print(found)
    command_line.finish(whole and any(feed.files for feed in found.feeds), *found.missing)


def _whole_days(asked: Query) -> Query:
    """Widen a range to whole days, as a file's counts cannot be split, and give it a start."""
    last_day = ((asked.end or datetime.now(UTC)) - timedelta(microseconds=1)).astimezone(UTC).date()
    usual_start = last_day - timedelta(_USUAL_DAYS - bool(asked.end))
    first_day = asked.start.astimezone(UTC).date() if asked.start else usual_start
    return Query(first_day, last_day if asked.end else None)


def _print(found: Report) -> None:
    click.echo(
        f"From {_time(found.start)} to {_time(found.end)}{' (SIMULATED)' * found.simulated}\n"
    )
    command_line.print_table(_FEED_HEADINGS, map(_feed_cells, found.feeds), left=(0, 1, 10))
    gaps = [
        (it.product, it.satellite, _time(gap.start), _time(gap.end), _between(gap.start, gap.end))
        for it in found.feeds
        for gap in it.gaps
    ]
    if gaps:
        click.echo(f"\n{counted(len(gaps), 'gap')}")
        command_line.print_table(("PRODUCT", "SAT", "FROM", "TO", "LENGTH"), gaps, left=range(4))
    click.echo(f"\n{counted(len(found.alerts), 'alert')}")
    if found.alerts:
        headings = ("FIRED", "KIND", "STATE", "SUMMARY")
        command_line.print_table(headings, map(_alert_cells, found.alerts), left=range(4))


def _feed_cells(feed: FeedReport) -> list[str]:
    ages = (feed.median_age_s, feed.p95_age_s)
    return [
        feed.product,
        feed.satellite,
        f"{feed.records:,}",
        _percentage(feed.covered_share),
        str(len(feed.gaps)),
        _percentage(feed.rejected_share),
        f"{feed.refused:,}",
        f"{feed.revisions:,}",
        *("-" if age is None else duration(age) for age in ages),
        _time(feed.newest),
    ]


def _alert_cells(alert: dict[str, Any]) -> list[str]:
    state, fired, resolved = alert["state"], alert["fired_utc"], alert["resolved_utc"]
    state = "expired" if alert["expired"] else state
    if fired and resolved:
        state += f" after {_between(fired, resolved)}"
    return [_time(fired), alert["kind"], state, alert["summary"] or alert["resolution"]]


def _percentage(share: float | None) -> str:
    """A share in per cent. Only none is 0.0%, and only all is 100.0%."""
    if share is None:
        return "-"
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _time(time: datetime | None) -> str:
    return moment(time.timestamp()) if time else "-"


def _between(start: datetime, end: datetime) -> str:
    return duration((end - start).total_seconds())
