"""`dstec report`."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from dstec.base.wording import counted, duration, moment
from dstec.command_line import (
    broker_options,
    complain,
    finish,
    print_json,
    print_table,
    run_until_signalled,
)
from dstec.config.loading import load_settings
from dstec.extras.report.summary import FeedReport, Report, make_report
from dstec.extras.tables.days import Query
from dstec.extras.tables.export_command import query_of, range_options
from dstec.extras.tables.history_scan import HistoryScan
from dstec.extras.tables.scan import open_source

_USUAL_DAYS = 7
_FEED_HEADINGS = (
    *("PRODUCT", "SAT", "RECORDS", "COVERED", "GAPS", "REJECTED", "REFUSED", "REVISIONS"),
    *("MEDIAN AGE", "95% AGE", "NEWEST"),
)


@click.command()
@click.argument("dataset", required=False)
@range_options
@click.option("--json", "as_json", is_flag=True, help="Print one object, with feeds and alerts.")
@broker_options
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
        async with open_source([dataset] if dataset else [], config, complain, nats=nats) as source:
            query, notes = asked, []
            names = [] if first or last else await source.names()
            if names and not any(map(query.names_day, names)):
                query = _whole_days(Query(end=names[-1].day))
                notes = [
                    f"the last seven days have no file, so the report ends with {names[-1].day}"
                ]
            scan = HistoryScan(source, query, complain)
            found = await make_report(scan, query, load_settings(config).alerts)
            found.missing[:0] = notes
            return found, scan.whole

    found, whole = run_until_signalled(work())
    if as_json:
        print_json(found)
    else:
        _print(found)
    finish(whole and any(feed.files for feed in found.feeds), *found.missing)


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
    print_table(_FEED_HEADINGS, map(_feed_cells, found.feeds), left=(0, 1, 10))
    gaps = [
        (it.product, it.satellite, _time(gap.start), _time(gap.end), _between(gap.start, gap.end))
        for it in found.feeds
        for gap in it.gaps
    ]
    if gaps:
        click.echo(f"\n{counted(len(gaps), 'gap')}")
        print_table(("PRODUCT", "SAT", "FROM", "TO", "LENGTH"), gaps, left=range(4))
    click.echo(f"\n{counted(len(found.alerts), 'alert')}")
    if found.alerts:
        headings = ("FIRED", "KIND", "STATE", "SUMMARY")
        print_table(headings, map(_alert_cells, found.alerts), left=range(4))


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
