"""HAPI 3.2, the Heliophysics Application Programmer's Interface: its endpoints and formats."""

import csv
import html
import io
import math
import re
from collections.abc import AsyncIterator, Callable, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from importlib.resources import files
from typing import Any, NamedTuple

import msgspec
import numpy as np
from aiohttp import web

from dstec.base.times import parse_time
from dstec.base.wording import counted
from dstec.errors import DstecError
from dstec.extras.activity.meter import STEP_S, ZONES
from dstec.extras.serve.inventory import Inventory
from dstec.extras.serve.request_scan import RequestScan
from dstec.extras.serve.streaming import StreamedAnswer, Streamer
from dstec.extras.tables.column_table import (
    COLUMNS,
    KINDS,
    Column,
    ColumnTable,
    TableKind,
)
from dstec.extras.tables.days import Query, absent_days
from dstec.extras.tables.writers import plain_cells, spreadsheet_text
from dstec.formats.parsing.names import DERIVED, FileName
from dstec.version import __version__

Document = dict[str, object]

_MESSAGES = {
    1200: "OK",
    1201: "OK - no data for time range",
    1400: "Bad request - user input error",
    1401: "Bad request - unknown API parameter name",
    1402: "Bad request - syntax error in start time",
    1403: "Bad request - syntax error in stop time",
    1404: "Bad request - start equal to or after stop",
    1406: "Bad request - unknown dataset id",
    1407: "Bad request - unknown dataset parameter",
    1409: "Bad request - unsupported output format",
    1410: "Bad request - unsupported include value",
    1411: "Bad request - out-of-order or duplicate parameters",
    1412: "Bad request - unsupported resolve_references value",
    1413: "Bad request - unsupported depth value",
    1500: "Internal server error",
    1501: "Internal server error - upstream request error",
}
_HAPI_2_NAMES = {"id": "dataset", "time.min": "start", "time.max": "stop"}
_ABOUT_ROWS: dict[TableKind, str] = {
    "record": "A row is one measurement of a DORIS beacon. Several rows may have the same time.",
    "arc": "A row sums up one pass over a DORIS beacon, and is selected by its start.",
    "activity": "A row is one zone's ionospheric activity in the three hours up to its time. "
    "The level quiet means no unusual irregularity, and says nothing of Kp.",
}
_CADENCES = {"record": "PT5S", "activity": f"PT{STEP_S // 60}M"}  # Records: 3 and 7 s in turn.
_SAMPLE_S = 3 * 3600
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LATEST_US = 8 * 10**15  # In 2223, after the last day that a file can be named for.

_TIME = re.compile(
    r"""(?P<year>\d{4}) (?: -(?P<month>\d\d) | -(?P<day>\d{3}|\d\d-\d\d)
        (?: T(?P<hour>\d\d) (?: :(?P<minute>[0-5]\d) (?: :(?P<second>\d\d(?:\.\d{0,30})?) )? )? )?
    )? Z?""",
    re.ASCII | re.VERBOSE,
)
_NO_TEXT = "none"  # HAPI's verifier takes an empty cell for an absent one.
# A time of HAPI's is UTC, so one in GPS time is a string.
_TYPES = {
    "utc": "isotime",
    "gpst": "string",
    "text": "string",
    "number": "double",
    "integer": "integer",
    "boolean": "integer",
}


class RequestError(Exception):
    """A request that gets an error of HAPI's. `detail` never quotes the request."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(detail)
        self.code = code


def _status_of(code: int, detail: str = "") -> Document:
    """The two members with which every HAPI document begins."""
    message = f"{_MESSAGES[code]}: {detail}" if detail else _MESSAGES[code]
    message = message if code < 1400 else f"HAPI error {code}: {message}"
    return {"HAPI": "3.2", "status": {"code": code, "message": message}}


def error_response(code: int, detail: str, status: int | None = None) -> web.Response:
    """An error as a HAPI document. The HTTP status is the usual one of the code, unless given."""
    status = status or (404 if code in (1406, 1407) else 400 if code < 1500 else 500)
    body, reason = _pretty(_status_of(code, detail)) + b"\n", f"HAPI {code} {_MESSAGES[code]}"
    return web.Response(body=body, status=status, reason=reason, content_type="application/json")


def _ok(document: Document) -> web.Response:
    body = _pretty(_status_of(1200) | document) + b"\n"
    return web.Response(body=body, content_type="application/json")


def _pretty(document: Document) -> bytes:
    return msgspec.json.format(msgspec.json.encode(document))


class HapiDataset(NamedTuple):
    """One entry of the catalog. With no product it has the best, so no pass is in it twice."""

    kind: TableKind
    satellite: str | None = None
    product: str | None = None
    zone: str | None = None

    @property
    def id(self) -> str:
        table = self.kind if self.kind == "activity" else f"{self.kind}s"
        return "_".join(filter(None, (table, self.satellite, self.product, self.zone)))

    @property
    def title(self) -> str:
        if self.kind == "activity":
            return f"Activity, {self.zone or 'all zones'}"
        return f"dSTEC {self.kind}s, {self.satellite or 'all'}, {self.product or 'best'}"

    def query(self, start: datetime | None = None, stop: datetime | None = None) -> Query:
        return Query(start, stop, self.product or "best", self.satellite)


def _datasets_of(names: Sequence[FileName]) -> dict[str, HapiDataset]:
    """The datasets of some days, by id."""
    feeds = {(name.satellite, name.product) for name in names}
    choices = {(sat, product) for it in feeds for sat in ("", it[0]) for product in ("", it[1])}
    found = [
        HapiDataset(kind, satellite or None, product or None)
        for kind in KINDS
        for satellite, product in sorted(choices)
    ]
    found += [HapiDataset("activity", zone=zone) for zone in (None, *ZONES) if names]
    return {each.id: each for each in found}


class Hapi:
    """The handlers under /hapi. They raise RequestError, BusyError and DstecError."""

    def __init__(self, inventory: Inventory, streamer: Streamer) -> None:
        self._inventory = inventory
        self._streamer = streamer

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/hapi", self._landing_page)
        app.router.add_get("/hapi/about", self._about)
        app.router.add_get("/hapi/capabilities", self._capabilities)
        app.router.add_get("/hapi/catalog", self._catalog)
        app.router.add_get("/hapi/info", self._info)
        app.router.add_get("/hapi/data", self._data)

    async def _landing_page(self, request: web.Request) -> web.Response:
        inventory = self._inventory
        problem = inventory.why_not_ready()
        notes = [problem] if problem else inventory.warnings()
        entries = [
            f'<li><a href="hapi/info?dataset={html.escape(each.id)}">{html.escape(each.id)}</a>: '
            f"{html.escape(self._title(each))}"
            for each in self._listed(inventory.names)
        ]
        page = _LANDING_PAGE.format(
            notes="".join(f"<p><b>Warning:</b> {html.escape(each)}\n" for each in notes),
            entries="\n".join(entries),
        )
        return web.Response(text=page, content_type="text/html")

    async def _about(self, request: web.Request) -> web.Response:
        _arguments(request)
        about: Document = {
            "id": "doris-dstec",
            "title": "DORIS dSTEC",
            "contact": "The operator of this server",
            "description": "The ionosphere as DORIS satellites measure it. "
            f"Served by doris-dstec {__version__}.",
        }
        return _ok(about)

    async def _capabilities(self, request: web.Request) -> web.Response:
        _arguments(request)
        return _ok({"outputFormats": list(_FORMATS), "catalogDepthOptions": ["dataset", "all"]})

    async def _catalog(self, request: web.Request) -> web.Response:
        depth = _arguments(request, "depth", "resolve_references").get("depth", "dataset")
        if depth not in ("dataset", "all"):
            raise RequestError(1413)
        entries: list[Document] = []
        for dataset in self._listed(list(self._inventory.current().signatures)):
            entries.append({"id": dataset.id, "title": self._title(dataset)})
            if depth == "all":
                entries[-1]["info"] = self._described(dataset, COLUMNS[dataset.kind])
        return _ok({"catalog": entries})

    async def _info(self, request: web.Request) -> web.Response:
        given = _arguments(request, "dataset", "parameters", "resolve_references")
        return _ok(self._described(*self._chosen(given)))

    async def _data(self, request: web.Request) -> web.StreamResponse:
        given = _arguments(request, "dataset", "start", "stop", "parameters", "include", "format")
        dataset, columns = self._chosen(given)
        query = _query(dataset, _time(given, "start", 1402), _time(given, "stop", 1403))
        if (form := given.get("format", "csv")) not in _FORMATS:
            raise RequestError(1409)
        if given.get("include", "header") != "header":
            raise RequestError(1410)
        scan = RequestScan(self._inventory, dataset.kind, query)

        def code() -> int:
            return 1200 if scan.rows else 1201

        def opening() -> bytes:
            if form != "json" and "include" not in given:
                return b""
            missing = scan.missing()
            detail = f"but data is missing: {'; '.join(missing)}" if missing else ""
            described = self._described(dataset, columns) | {"x_missing": missing, "format": form}
            header = _pretty(_status_of(code(), detail) | described)
            if form == "json":
                return header.removesuffix(b"\n}") + b',\n  "data": [\n'
            return b"".join(b"#" + line + b"\n" for line in header.split(b"\n"))

        async def pieces() -> AsyncIterator[bytes]:
            separator = b""
            async for table in scan.in_time_order():
                if dataset.zone:
                    table = table.take(table.texts["zone"].where(dataset.zone.__eq__))
                if table.rows:
                    yield separator + _FORMATS[form].encode(table, columns)
                    separator = _FORMATS[form].separator

        answer = StreamedAnswer(
            scan,
            _FORMATS[form].content_type,
            opening,
            pieces(),
            closing=lambda: b"\n]}\n" if form == "json" else b"",
            reason=lambda: f"OK; HAPI {code()} {_MESSAGES[code()]}",
        )
        return await self._streamer.stream(request, answer)

    def _listed(self, names: Sequence[FileName]) -> list[HapiDataset]:
        """The catalog. Activity is left out while there is too little data for a single reading."""
        measured = len({it.day for it in names}) > 1 or self._inventory.spans(names, "activity")
        return [it for it in _datasets_of(names).values() if measured or it.kind != "activity"]

    def _chosen(self, given: dict[str, str]) -> tuple[HapiDataset, list[Column]]:
        """The dataset that a request names, and its columns. The time is always the first."""
        if "dataset" not in given:
            raise RequestError(1400, "dataset is required")
        datasets = _datasets_of(list(self._inventory.current().signatures))
        if not (dataset := datasets.get(given["dataset"])):
            raise RequestError(1406, "/hapi/catalog lists them")
        columns = COLUMNS[dataset.kind]
        if not given.get("parameters"):
            return dataset, columns
        places = {column.name: place for place, column in enumerate(columns)}
        wanted = [places.get(each, -1) for each in given["parameters"].split(",")]
        if -1 in wanted:
            raise RequestError(1407, "/hapi/info lists them")
        if wanted != sorted(set(wanted)):
            raise RequestError(1411, "give them in the order of /hapi/info")
        return dataset, [columns[place] for place in sorted({0, *wanted})]

    def _title(self, dataset: HapiDataset) -> str:
        """The dataset's title, which says so if it is simulated or derived."""
        names = list(filter(dataset.query().admits_file, self._inventory.names))
        simulated = " (SIMULATED)" if self._inventory.simulated(names) else ""
        derived = any(name.producer == DERIVED for name in names)
        return dataset.title + simulated + (" (derived, not CAS's)" if derived else "")

    def _described(self, dataset: HapiDataset, columns: Sequence[Column]) -> Document:
        """The body of /hapi/info. `x_missing` has what the whole dataset is known to lack."""
        inventory = self._inventory
        names = inventory.used(inventory.names, dataset.query())
        if not names:
            raise DstecError("the dataset has just lost its last file")
        start_s, last_s = inventory.extent(names)
        stop_s = last_s + 1
        missing = absent_days(names, start_s, stop_s)
        missing += inventory.describe(inventory.reasons(names, [dataset.kind]))
        if unchecked := inventory.unchecked(names):
            missing.append(f"{counted(len(unchecked), 'file')} may lack data: not yet checked")
        best = "" if dataset.product else " A satellite's day is FIN, unless NRT is far fuller."
        described: Document = {
            "startDate": _spell_time(start_s),
            "stopDate": _spell_time(stop_s),
            "description": f"{self._title(dataset)}. {_ABOUT_ROWS[dataset.kind]}{best}",
            "timeStampLocation": {"arc": "begin", "activity": "end"}.get(dataset.kind, "center"),
            "x_simulated": inventory.simulated(names),
            "x_producers": sorted({name.producer for name in names}),
            "x_missing": missing,
        }
        # The sample ends with the newest row. A dataset that has no row has no sample.
        newest_s = max((end for _, end in inventory.spans(names, dataset.kind).values()), default=0)
        if newest_s >= start_s:
            first_s = max(start_s, newest_s - _SAMPLE_S * (8 if dataset.kind == "activity" else 1))
            described["sampleStartDate"] = _spell_time(first_s)
            described["sampleStopDate"] = _spell_time(newest_s + 1)
        if cadence := _CADENCES.get(dataset.kind):
            described["cadence"] = cadence
        return described | {"parameters": list(map(_parameter_of, columns))}


def _arguments(request: web.Request, *allowed: str) -> dict[str, str]:
    """A request's arguments, under their names in HAPI 3."""
    given = {_HAPI_2_NAMES.get(name, name): value for name, value in request.query.items()}
    if given.keys() - allowed:
        raise RequestError(1401, f"this endpoint takes {', '.join(allowed) or 'none'}")
    if len(given) < len(request.query):
        raise RequestError(1400, "an argument is given twice")
    if given.get("resolve_references", "true") not in ("true", "false"):
        raise RequestError(1412)
    return given


def _time(given: dict[str, str], name: str, code: int) -> Fraction:
    try:
        return parse_hapi_time(given.get(name, ""))
    except ValueError:
        raise RequestError(code, "give one such as 2025-09-22T12:00Z or 2025-265Z") from None


def _query(dataset: HapiDataset, start_s: Fraction, stop_s: Fraction) -> Query:
    """The query for start <= time < stop. Rows are at whole microseconds, so both round up."""
    if start_s >= stop_s:
        raise RequestError(1404)
    start, stop = (
        _EPOCH + timedelta(microseconds=min(max(math.ceil(each * 10**6), 0), _LATEST_US))
        for each in (start_s, stop_s)
    )
    return dataset.query(start, stop) if start < stop else Query(satellite=[])


def parse_hapi_time(text: str) -> Fraction:
    """Unix seconds of a restricted ISO 8601 time, to any precision. Raises ValueError.

    What is left off its end has its least value. A leap second counts as the midnight after it.
    """
    if not (match := _TIME.fullmatch(text)):
        raise ValueError
    midnight = parse_time(f"{match['year']}-{match['day'] or match['month'] or '01'}")
    minutes = int(match["hour"] or 0) * 60 + int(match["minute"] or 0)
    second = Fraction(match["second"] or 0)
    if second >= (61 if minutes == 1439 else 60) or (minutes, second) > (1440, 0):
        raise ValueError
    return int(midnight.timestamp()) + minutes * 60 + min(second, Fraction(60))


def _spell_time(unix_s: float) -> str:
    """The second in which a time lies."""
    return f"{np.datetime64(math.floor(unix_s), 's')}Z"


def _parameter_of(column: Column) -> dict[str, object]:
    """A column as /hapi/info describes it."""
    parameter: dict[str, object] = {
        "name": column.name,
        "type": _TYPES[column.form],
        "units": "UTC" if column.form == "utc" else column.unit,
        "fill": "NaN" if column.form == "number" else None,
        "description": column.description,
    }
    if column.name in ("site", "site_name", "sites", "flags"):
        parameter["fill"] = _NO_TEXT
    if column.length:
        parameter["length"] = column.length
    return parameter


def _fitted(text: str | None, length: int) -> str:
    """A text of at most `length` bytes. One that is cut ends in "...", after a whole character."""
    encoded = (text or "").encode()
    if len(encoded) > length:
        return encoded[: length - 3].decode(errors="ignore") + "..."
    return text or _NO_TEXT


def _cells(table: ColumnTable, column: Column, for_csv: bool = False) -> list[Any]:
    """A column's cells as JSON or CSV has them."""

    def spell(text: str | None) -> str:
        return _fitted(spreadsheet_text(text) if for_csv else text, column.length)

    cells = plain_cells(table, column, "NaN" if for_csv else None, spell)
    return list(map(int, cells)) if column.form == "boolean" else cells


def _csv(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    text, cells = io.StringIO(), [_cells(table, each, for_csv=True) for each in columns]
    csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def _json(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    rows = list(zip(*(_cells(table, each) for each in columns), strict=True))
    return msgspec.json.encode(rows)[1:-1]


def _binary(table: ColumnTable, columns: Sequence[Column]) -> bytes:
    numeric = {"double": "<f8", "integer": "<i4"}
    layout = [(it.name, numeric.get(_TYPES[it.form], f"S{it.length}")) for it in columns]
    rows = np.empty(table.rows, layout)
    for column in columns:
        if column.length:
            rows[column.name] = list(map(str.encode, _cells(table, column)))
        else:
            rows[column.name] = table.numbers[column.name]
    return rows.tobytes()


class _Format(NamedTuple):
    """One of HAPI's output formats."""

    content_type: str
    encode: Callable[[ColumnTable, Sequence[Column]], bytes]
    separator: bytes = b""  # Between two pieces of rows.


_FORMATS = {
    "csv": _Format("text/csv; charset=utf-8", _csv),
    "binary": _Format("application/octet-stream", _binary),
    "json": _Format("application/json", _json, b",\n"),
}


_LANDING_PAGE = (files("dstec.extras.serve") / "landing.html").read_text("utf-8")
