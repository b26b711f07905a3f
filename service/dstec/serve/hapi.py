"""The endpoints of HAPI 3.2, the Heliophysics Application Programmer's Interface."""

import contextlib
import html
import math
from collections.abc import AsyncGenerator, Sequence
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import NamedTuple

import msgspec
from aiohttp import web

from dstec.errors import DstecError
from dstec.ionosphere.activity import STEP_S, ZONES
from dstec.parsing.names import DERIVED, FileName
from dstec.serve.hapi_formats import FORMATS, parameter_of, parse_hapi_time, spell_time
from dstec.serve.inventory import Inventory, absent_days
from dstec.serve.reading import Reading
from dstec.serve.streaming import Answer, Streamer
from dstec.tables.columns import COLUMNS, KINDS, Column, TableKind
from dstec.tables.query import Query
from dstec.version import __version__
from dstec.wording import counted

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
    "activity": "A row is one zone's ionospheric activity in the three hours up to its time.",
}
_CADENCES = {"record": "PT5S", "activity": f"PT{STEP_S // 60}M"}  # Records: 3 and 7 s in turn.
_SAMPLE_S = 3 * 3600
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LATEST_US = 8 * 10**15  # In 2223, after the last day that a file can be named for.


class RequestError(Exception):
    """A request that gets an error of HAPI's. `detail` never quotes the request."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(detail)
        self.code = code


def status_of(code: int, detail: str = "") -> Document:
    """The two members with which every HAPI document begins."""
    message = f"{_MESSAGES[code]}: {detail}" if detail else _MESSAGES[code]
    message = message if code < 1400 else f"HAPI error {code}: {message}"
    return {"HAPI": "3.2", "status": {"code": code, "message": message}}


def error_response(code: int, detail: str, status: int | None = None) -> web.Response:
    """An error as a HAPI document. The HTTP status is the usual one of the code, unless given."""
    status = status or (404 if code in (1406, 1407) else 400 if code < 1500 else 500)
    response = _json_response(status_of(code, detail))
    response.set_status(status, f"HAPI {code} {_MESSAGES[code]}")
    return response


def _json_response(document: Document) -> web.Response:
    return web.Response(body=_pretty(document) + b"\n", content_type="application/json")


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


def datasets_of(names: Sequence[FileName]) -> dict[str, HapiDataset]:
    """The catalog of some days, by id."""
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
            for each in datasets_of(inventory.names).values()
        ]
        page = _LANDING_PAGE.format(
            notes="".join(f"<p><b>Warning:</b> {html.escape(each)}\n" for each in notes),
            entries="\n".join(entries),
        )
        return web.Response(text=page, content_type="text/html")

    async def _about(self, request: web.Request) -> web.Response:
        _arguments(request)
        about = {
            "id": "doris-dstec",
            "title": "DORIS dSTEC",
            "contact": "The operator of this server",
            "description": "The ionosphere as DORIS satellites measure it. "
            f"Served by doris-dstec {__version__}.",
        }
        return _json_response(status_of(1200) | about)

    async def _capabilities(self, request: web.Request) -> web.Response:
        _arguments(request)
        offered = {"outputFormats": list(FORMATS), "catalogDepthOptions": ["dataset", "all"]}
        return _json_response(status_of(1200) | offered)

    async def _catalog(self, request: web.Request) -> web.Response:
        depth = _arguments(request, "depth", "resolve_references").get("depth", "dataset")
        if depth not in ("dataset", "all"):
            raise RequestError(1413)
        entries: list[Document] = []
        for dataset in self._datasets().values():
            entries.append({"id": dataset.id, "title": self._title(dataset)})
            if depth == "all":
                entries[-1]["info"] = self._described(dataset, COLUMNS[dataset.kind])
        return _json_response(status_of(1200) | {"catalog": entries})

    async def _info(self, request: web.Request) -> web.Response:
        given = _arguments(request, "dataset", "parameters", "resolve_references")
        return _json_response(status_of(1200) | self._described(*self._chosen(given)))

    async def _data(self, request: web.Request) -> web.StreamResponse:
        given = _arguments(request, "dataset", "start", "stop", "parameters", "include", "format")
        dataset, columns = self._chosen(given)
        query = _query(dataset, _time(given, "start", 1402), _time(given, "stop", 1403))
        if (form := given.get("format", "csv")) not in FORMATS:
            raise RequestError(1409)
        if given.get("include", "header") != "header":
            raise RequestError(1410)
        reading = Reading(self._inventory, dataset.kind, query)

        def code() -> int:
            return 1200 if reading.rows else 1201

        def opening() -> bytes:
            if form != "json" and "include" not in given:
                return b""
            missing = reading.missing()
            detail = f"but data is missing: {'; '.join(missing)}" if missing else ""
            described = self._described(dataset, columns) | {"x_missing": missing, "format": form}
            header = _pretty(status_of(code(), detail) | described)
            if form == "json":
                return header.removesuffix(b"\n}") + b',\n  "data": [\n'
            return b"".join(b"#" + line + b"\n" for line in header.split(b"\n"))

        async def pieces() -> AsyncGenerator[bytes, None]:
            separator = b""
            async with contextlib.aclosing(reading.in_time_order(columns)) as tables:
                async for table in tables:
                    if dataset.zone:
                        table = table.take(table.texts["zone"].where(dataset.zone.__eq__))
                    if table.rows:
                        yield separator + FORMATS[form].encode(table, columns)
                        separator = FORMATS[form].separator

        answer = Answer(
            reading,
            FORMATS[form].content_type,
            opening,
            pieces(),
            closing=lambda: b"\n]}\n" if form == "json" else b"",
            reason=lambda: f"OK; HAPI {code()} {_MESSAGES[code()]}",
        )
        return await self._streamer.stream(request, answer)

    def _datasets(self) -> dict[str, HapiDataset]:
        return datasets_of(list(self._inventory.current().signatures))

    def _chosen(self, given: dict[str, str]) -> tuple[HapiDataset, list[Column]]:
        """The dataset that a request names, and its columns. The time is always the first."""
        if "dataset" not in given:
            raise RequestError(1400, "dataset is required")
        if not (dataset := self._datasets().get(given["dataset"])):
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
        if not (spans := inventory.spans(names)):
            raise DstecError("the dataset has just lost its last file")
        start_s, stop_s = min(spans)[0], max(last for _, last in spans) + 1
        missing = absent_days(names, start_s, stop_s)
        missing += inventory.describe(inventory.reasons(names, dataset.kind))
        if unchecked := inventory.unchecked(names):
            missing.append(f"{counted(len(unchecked), 'file')} may lack data: not yet checked")
        sample_s = _SAMPLE_S * (8 if dataset.kind == "activity" else 1)
        best = "" if dataset.product else " A satellite's day is FIN where there is one, else NRT."
        described: Document = {
            "startDate": spell_time(start_s),
            "stopDate": spell_time(stop_s),
            "sampleStartDate": spell_time(max(start_s, stop_s - sample_s)),
            "sampleStopDate": spell_time(stop_s),
            "description": f"{self._title(dataset)}. {_ABOUT_ROWS[dataset.kind]}{best}",
            "timeStampLocation": {"arc": "begin", "activity": "end"}.get(dataset.kind, "center"),
            "x_simulated": inventory.simulated(names),
            "x_producers": sorted({name.producer for name in names}),
            "x_missing": missing,
        }
        if cadence := _CADENCES.get(dataset.kind):
            described["cadence"] = cadence
        return described | {"parameters": list(map(parameter_of, columns))}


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


_LANDING_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>DORIS dSTEC</title>
<h1>DORIS dSTEC</h1>
<p>The ionosphere as DORIS satellites measure it. Give this page's address to any HAPI client.
{notes}<p>The endpoints are <a href="hapi/about">about</a>,
<a href="hapi/capabilities">capabilities</a>, <a href="hapi/catalog">catalog</a>, info and data, as
in <code>hapi/data?dataset=arcs&amp;start=2025-09-22Z&amp;stop=2025-09-23Z</code>.
For a map, <a href="arcs.geojson?start=24h">the last day's arcs</a> are GeoJSON.
<h2>Datasets</h2>
<ul>
{entries}
</ul>
</html>
"""
