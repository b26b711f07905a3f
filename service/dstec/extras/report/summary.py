"""Summing up the table of files, for each feed. A feed is one product of one satellite."""

import time
from array import array
from collections.abc import Sequence
from datetime import date, datetime
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from msgspec import Struct

from dstec.base.times import parse_time
from dstec.config import AlertSettings
from dstec.extras.tables.column_table import COLUMNS
from dstec.extras.tables.days import Query
from dstec.extras.tables.history import Row, Spans, name_of, parse_coverage
from dstec.extras.tables.history_scan import HistoryScan
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName
from dstec.messages import Span

_LEAP_S = 60  # A file's day is of GPS time, and so begins some seconds before that of UTC.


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
