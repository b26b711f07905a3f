"""The daemon's history as tables: a row for each version of a file, and for each alert.

The rows are few beside the records, so they are handled as dictionaries. Times in them are
microseconds since 1970, and null is None.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from typing import Any, NamedTuple, Protocol

import numpy as np

from dstec.extras.tables.column_table import (
    COLUMNS,
    NO_TIME,
    ColumnTable,
    TableKind,
    Texts,
    unix_us,
)
from dstec.extras.tables.days import MissingReason, Query
from dstec.formats.parsing.names import FileName
from dstec.messages import Alert, File

Row = dict[str, Any]
Spans = list[tuple[float, float]]  # In Unix seconds.

_NUMPY_TYPES = {"utc": np.int64, "integer": np.int64, "number": float, "boolean": bool}
_SET_AT_RESOLUTION = ("end_utc", "resolved_utc", "state", "resolution", "expired")


class Versions(NamedTuple):
    """The rows of one day's files, and why some files lack any or all of theirs."""

    rows: list[Row]
    missing: dict[FileName, MissingReason]


class History(Protocol):
    """The stream or a dataset, as a source of these tables."""

    async def days(self) -> dict[date, list[FileName]]:
        """Each day in order, with the files that should have rows."""

    async def versions(self, day: date, names: Sequence[FileName]) -> Versions:
        """The rows of some files of a day. There may be those of its other files too."""

    async def episodes(self, query: Query) -> tuple[list[Row], str | None]:
        """Every alert, and a sentence if the query's range may have had more."""


def by_day(names: Iterable[FileName]) -> dict[date, list[FileName]]:
    days = defaultdict[date, list[FileName]](list)
    for name in sorted(names):
        days[name.day].append(name)
    return dict(days)


def name_of(version: Row) -> FileName:
    day = date.fromisoformat(version["day"])
    return FileName(day, version["product"], version["satellite"], version["producer"])


def version_row(file: File) -> Row:
    """A file message as a row. The message does not have its `coverage`."""
    same = ("product", "satellite", "name", "source", "outcome", "problem", "records", "duplicates")
    return {key: getattr(file, key) for key in (*same, "arcs", "archival", "simulated")} | {
        "time_utc": unix_us(file.time_utc),
        "day": str(file.day),
        "rejected": sum(file.rejections.values()),
        "published_records": file.published.records,
        "revisions": file.published.revisions,
        "retractions": file.published.retractions,
        "newest_utc": file.newest and unix_us(file.newest),
        "detection_latency_s": file.latency.detection,
        "commit_latency_s": file.latency.commit,
        "data_age_s": file.latency.data_age,
        "coverage": None,
        "producer": file.producer,
    }


def spell_coverage(spans: Spans) -> str:
    """Spans as ISO 8601 intervals, to the second, separated by spaces."""
    intervals = ((datetime.fromtimestamp(round(end), UTC) for end in span) for span in spans)
    return " ".join("/".join(f"{end:%FT%TZ}" for end in ends) for ends in intervals)


def parse_coverage(text: str) -> Spans:
    intervals = (map(datetime.fromisoformat, each.split("/")) for each in text.split())
    return [(start.timestamp(), end.timestamp()) for start, end in intervals]


def merged_versions(rows: Iterable[Row]) -> list[Row]:
    """Each version once, in the table's order. Of two rows of one version, the later stands."""
    once = {(it["product"], it["satellite"], it["time_utc"], it["name"]): it for it in rows}
    return sorted(once.values(), key=lambda it: (it["product"], it["satellite"], it["time_utc"]))


def alert_row(alert: Alert) -> Row:
    """An alert message as a row, which has only the beginning or the end of its episode."""
    firing, time = alert.state == "firing", unix_us(alert.time_utc)
    same = ("kind", "key", "satellite", "severity", "state", "value", "explained_by", "expired")
    return {key: getattr(alert, key) for key in (*same, "archival", "simulated")} | {
        "start_utc": unix_us(alert.start),
        "end_utc": alert.end and unix_us(alert.end),
        "fired_utc": time if firing else None,
        "resolved_utc": None if firing else time,
        "summary": alert.summary if firing else None,
        "resolution": None if firing else alert.summary,
    }


def merged_episodes(rows: Iterable[Row]) -> list[Row]:
    """Join the rows of each episode into one. They are given in the order in which they were read.

    An episode takes its beginning from the first row that has one, and once resolved stays so.
    """
    alerts = defaultdict[tuple[str, str], list[Row]](list)
    for row in rows:
        episodes = alerts[row["kind"], row["key"]]
        episode = next((each for each in reversed(episodes) if _same_episode(each, row)), None)
        if episode is None:
            episodes.append(dict(row))
            continue
        ending = episode if episode["resolved_utc"] else row
        episode |= ({} if episode["fired_utc"] else row) | {
            it: ending[it] for it in _SET_AT_RESOLUTION
        }
    every = (episode for episodes in alerts.values() for episode in episodes)
    return sorted(
        every, key=lambda it: (it["start_utc"], it["kind"], it["key"], it["fired_utc"] or 0)
    )


def _same_episode(episode: Row, row: Row) -> bool:
    """Whether a row repeats an episode of its kind and key, or is the resolution that it lacks."""
    if any(row[time] and row[time] == episode[time] for time in ("fired_utc", "resolved_utc")):
        return True
    if episode["resolved_utc"] or row["fired_utc"] or row["resolved_utc"] < episode["fired_utc"]:
        return False
    return bool(episode["state"] == "firing" or episode["start_utc"] == row["start_utc"])


def selects_episode(query: Query, episode: Row) -> bool:
    """Whether the query's range meets an alert's trouble, or the time for which it fired."""
    satellites = query.selection.satellites
    if query.selection.is_empty or (satellites and episode["satellite"] not in satellites):
        return False
    fired = episode["fired_utc"] or episode["resolved_utc"]
    last = episode["resolved_utc"] or (math.inf if episode["state"] == "firing" else fired)
    spans = (episode["start_utc"], episode["end_utc"] or last), (fired, last)
    return any(query.overlaps(first / 1e6, last / 1e6) for first, last in spans)


def table_of_rows(rows: Sequence[Row], kind: TableKind) -> ColumnTable:
    table = ColumnTable({}, {})
    for name, form, *_ in COLUMNS[kind]:
        cells = [row[name] for row in rows]
        if form == "text":
            table.texts[name] = Texts.of(cells)
        else:
            cells = [each or NO_TIME for each in cells] if form == "utc" else cells
            table.numbers[name] = np.array(cells, _NUMPY_TYPES[form])
    return table
