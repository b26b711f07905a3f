"""Answering one request for rows: reading them a day at a time, and sending them as they are made.

Answers are bounded in number, stop with their client, and are never cut silently. Reading and
encoding block, so they run on a loop in another thread. The loop that serves HTTP only passes
bytes on, and so can always answer the probes.
"""

import asyncio
import contextlib
import re
import socket
import struct
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import structlog
from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge

from dstec.base.blocking import background_loop
from dstec.errors import DstecError, describe
from dstec.extras.serve.inventory import REFUSED, Inventory, absent_days, log_warning
from dstec.extras.tables.column_table import ColumnTable, Texts
from dstec.extras.tables.columns import TIME_COLUMN, Column, TableKind
from dstec.extras.tables.days import EXPIRED, LOST, Day, MissingReason, OnWarning, TableSource
from dstec.extras.tables.query import DAY_MARGIN_S, Query
from dstec.extras.tables.scan import TableScan, absent_history
from dstec.formats.parsing.names import FileName

log = structlog.get_logger()

MakeScan = Callable[[TableSource, Query, OnWarning], TableScan]
T = TypeVar("T")

_ROWS_A_PIECE = 2000  # Some tens of milliseconds to encode, after which others get a turn.
_HELD_BYTES = 2**20  # Until there are more, nothing is sent, and a failure gets its own status.
_WRITE_BYTES = 2**16
_HEADER_CHARACTERS = 2000  # Proxies refuse long headers.
_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?![.\d]*[1-9]))", re.I)


class _SomeDays(NamedTuple):
    """A source with only some of another's days."""

    chosen: list[FileName]
    open_day: Callable[[FileName], Awaitable[Day]]

    async def names(self) -> list[FileName]:
        return self.chosen

    async def day(self, name: FileName) -> Day:
        return await self.open_day(name)


class RequestScan:
    """One request's pass over the source. Call `check`, and then go through its tables."""

    def __init__(self, inventory: Inventory, kind: TableKind, query: Query) -> None:
        """Choose the files that the query admits.

        Raises DstecError while the source cannot be read.
        """
        self._inventory = inventory
        self._listing = listing = inventory.current()
        self._kind = kind
        self._query = query
        self._names = sorted(filter(query.admits_file, listing.signatures))
        self._touched = list(filter(query.touches, self._names))
        self._unreadable: set[FileName] = set()
        self.reasons: dict[FileName, MissingReason] = {}  # Of the days that the range names.
        self.rows = 0

    async def check(self) -> None:
        """Learn what the days of the range lack, so that it can be told before their rows."""
        inventory, checked = self._inventory, set[FileName]()
        # A FIN day may prove to be empty, and then its NRT day is used as well.
        while due := sorted(set(inventory.used(self._touched, self._query)) - checked):
            for name in due:
                await inventory.check(self._listing, name, retry=True)
            checked.update(due)
        reasons = inventory.reasons(checked, self._kind)
        self._unreadable = {name for name, reason in reasons.items() if reason == REFUSED}
        self.reasons = {name: it for name, it in reasons.items() if self._query.names_day(name)}

    def missing(self) -> list[str]:
        """A sentence for each kind of data that the answer is so far known to lack."""
        absent, query = [], self._query
        if spans := self._inventory.spans(self._names):
            first_s = query.low_s if query.start else min(spans)[0]
            last_s = query.high_s if query.end else max(last for _, last in spans)
            absent = absent_days(self._names, first_s, last_s)
        if self._kind == "activity":
            absent += absent_history(query, {name.day for name in self._names})
        return absent + self._inventory.describe(self.reasons)

    def refuse_if_all_gone(self) -> None:
        """Raise DstecError if there is no row, although the range should have some."""
        if not self.rows and {EXPIRED, LOST, REFUSED} & set(self.reasons.values()):
            raise DstecError("; ".join(self.missing()))

    async def in_time_order(self, columns: Sequence[Column]) -> AsyncGenerator[ColumnTable, None]:
        """Some columns of all the rows in small pieces, in time order across files and days."""
        time_column, waiting = TIME_COLUMN[self._kind], list[ColumnTable]()
        if self._kind == "activity":  # It is made in order.
            async with contextlib.aclosing(self.tables()) as tables:
                async for table in tables:
                    yield table
            return
        days = [list(group) for _, group in groupby(self._touched, lambda name: name.day)]
        for names in days:
            async with contextlib.aclosing(self.tables(names)) as tables:
                waiting += [_only(table, columns) async for table in tables]
            if not waiting:
                continue
            joined = _joined(waiting)
            times = joined.numbers[time_column]
            order = times.argsort(kind="stable")
            # The next day's files may have rows from before this day's end.
            safe_us = np.inf if names is days[-1] else (names[0].end_unix_s - DAY_MARGIN_S) * 1e6
            ready = order[: np.count_nonzero(times < safe_us)]
            for start in range(0, len(ready), _ROWS_A_PIECE):
                yield _rows(joined, ready[start : start + _ROWS_A_PIECE])
            waiting = [_rows(joined, order[len(ready) :])]
            del joined, times, order, ready  # Or two days would be in memory.

    async def tables(
        self, names: Sequence[FileName] = (), make_scan: MakeScan = TableScan
    ) -> AsyncGenerator[ColumnTable, None]:
        """Scan some days, or all, in the order of `dstec export`. Note what proves missing."""
        readable = [name for name in names or self._names if name not in self._unreadable]
        kept_day = partial(self._inventory.day_of_arcs, self._listing)
        open_day = kept_day if self._kind == "activity" else self._listing.source.day
        scan = make_scan(_SomeDays(readable, open_day), self._query, log_warning)
        async for table in scan.tables(self._kind, "", shown=False):
            self.rows += table.rows
            self._note(scan)
            yield table
        self._note(scan)

    def _note(self, scan: TableScan) -> None:
        """Keep what a scan has found to be missing, for this request and for later ones."""
        for name, reason in (scan.incomplete | dict.fromkeys(scan.refused, REFUSED)).items():
            # Activity rests on the days before the range too.
            matters = self._kind == "activity" or self._query.names_day(name)
            if matters and name not in self.reasons:
                self.reasons[name] = reason
                self._inventory.note_missing(name, reason)


def _only(table: ColumnTable, columns: Sequence[Column]) -> ColumnTable:
    """Some columns of a table. It keeps `product`, as a table counts its rows by a text column."""
    names = {"product", *(column.name for column in columns)}
    return ColumnTable(
        {name: cells for name, cells in table.numbers.items() if name in names},
        {name: cells for name, cells in table.texts.items() if name in names},
    )


def _joined(tables: list[ColumnTable]) -> ColumnTable:
    """One table after another. It empties them, so that no column is in memory twice for long."""
    joined = ColumnTable({}, {})
    for name in list(tables[0].numbers):
        joined.numbers[name] = np.concatenate([each.numbers.pop(name) for each in tables])
    for name in list(tables[0].texts):
        values, codes = list[str | None](), []
        for texts in (each.texts.pop(name) for each in tables):
            codes.append(texts.codes.astype(np.int32) + len(values))
            values += texts.values
        joined.texts[name] = Texts(values, np.concatenate(codes))
    return joined


def _rows(table: ColumnTable, indices: np.ndarray) -> ColumnTable:
    """Some rows of a table, with only the texts that they use."""
    taken = table.take(indices)
    for name, (values, codes) in taken.texts.items():
        used, codes = np.unique(codes, return_inverse=True)
        taken.texts[name] = Texts([values[each] for each in used.tolist()], codes)
    return taken


class Limits(NamedTuple):
    """How many answers are made at once, how long another waits, and how long one may stall."""

    at_once: int = 4
    queue_s: float = 10
    stall_s: float = 30


class BusyError(Exception):
    """As many answers as the limit allows are under way."""


class StreamedAnswer(NamedTuple):
    """The parts of a streamed answer. `opening` is called once the first pieces have been made."""

    scan: RequestScan
    content_type: str
    opening: Callable[[], bytes]
    pieces: AsyncGenerator[bytes, None]
    closing: Callable[[], bytes]
    reason: Callable[[], str] = lambda: "OK"  # The words in the HTTP status line.


async def on_loop(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on another thread's loop. It is cancelled with the caller."""
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


class Streamer:
    """Streams answers, within the limits, and counts how each ended."""

    def __init__(self, limits: Limits, registry: CollectorRegistry) -> None:
        self._limits = limits
        self._slots = asyncio.Semaphore(limits.at_once)
        self._active = Gauge("dstec_serve_active_requests", "Answers under way.", registry=registry)
        ended = "Requests for rows, by how they ended: whole, partial, busy, failed or left."
        self._ended = Counter("dstec_serve_requests", ended, ["outcome"], registry=registry)
        for outcome in ("whole", "partial", "busy", "failed", "left"):
            self._ended.labels(outcome)

    async def stream(self, request: web.Request, answer: StreamedAnswer) -> web.StreamResponse:
        """Send an answer piece by piece.

        Raises BusyError or DstecError, but only while an error can still be the answer.
        """
        sender, began = _Sender(request, self._limits.stall_s), time.monotonic()
        outcome, cause = "left", None
        try:
            await self._take_slot()
            try:
                with self._active.track_inprogress():
                    await on_loop(background_loop(), _produce(answer, sender))
            finally:
                self._slots.release()
        except BusyError:
            outcome = "busy"
            raise
        except Exception as error:
            outcome, cause = "left" if sender.client_left else "failed", describe(error)
            if not sender.response.prepared:
                raise
            if not (sender.client_left or isinstance(error, DstecError)):
                log.exception("request_failed", request=request.raw_path)
        finally:
            if sender.ended:  # A client may leave at once, and so cancel this.
                outcome = "partial" if sender.told_missing else "whole"
            elif sender.response.prepared and request.transport:
                request.transport.abort()
            self._ended.labels(outcome).inc()
            (log.error if outcome == "failed" else log.info)(
                "request_ended",
                request=request.raw_path,
                outcome=outcome,
                rows=answer.scan.rows,
                took_s=round(time.monotonic() - began, 3),
                cause=cause,
            )
        return sender.response

    async def _take_slot(self) -> None:
        try:
            async with asyncio.timeout(self._limits.queue_s):
                await self._slots.acquire()
        except TimeoutError:
            raise BusyError(f"{self._limits.at_once} requests are under way: try again") from None


class _Sender:
    """One response. Its coroutines must run on `loop`, which is that of HTTP."""

    def __init__(self, request: web.Request, stall_s: float) -> None:
        self._request = request
        self._stall_s = stall_s
        self.loop = asyncio.get_running_loop()
        self.response = web.StreamResponse(headers={"Vary": "Accept-Encoding"})
        self.wants_body = request.method != "HEAD"
        self.told_missing = self.ended = self.client_left = False

    async def begin(self, answer: StreamedAnswer, missing: list[str]) -> None:
        """Send the status and the headers."""
        response = self.response
        response.set_status(200, answer.reason())
        response.headers["Content-Type"] = answer.content_type
        if missing:
            told = "; ".join(missing).encode("ascii", "backslashreplace").decode()
            response.headers["X-Missing-Data"] = told[:_HEADER_CHARACTERS]
        if self.wants_body and _GZIP.search(self._request.headers.get("Accept-Encoding", "")):
            response.enable_compression(web.ContentCoding.gzip)
        self.told_missing = bool(missing)
        self._reset_on_close(True)
        await self._unless_stalled(self.response.prepare(self._request))
        if not self.wants_body:
            await self.end()

    async def send(self, data: bytes) -> None:
        for start in range(0, len(data), _WRITE_BYTES):
            await self._unless_stalled(self.response.write(data[start : start + _WRITE_BYTES]))

    async def end(self) -> None:
        await self._unless_stalled(self.response.write_eof())
        self._reset_on_close(False)
        self.ended = True

    async def _unless_stalled(self, sending: Coroutine[Any, Any, object]) -> None:
        try:
            async with asyncio.timeout(self._stall_s):
                await sending
        except OSError:  # As a time-out is.
            self.client_left = True
            raise

    def _reset_on_close(self, reset: bool) -> None:
        """Have the kernel reset the connection if it is closed, even by the process's death.

        In HTTP/1.0, which proxies may speak, an ordinary close marks the end of a whole answer.
        """
        if transport := self._request.transport:
            with contextlib.suppress(OSError):
                linger = (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
                transport.get_extra_info("socket").setsockopt(*linger)


async def _produce(answer: StreamedAnswer, sender: _Sender) -> None:
    """Make and send an answer. It is ended only if it lacks no more than its headers said."""
    scan, held = answer.scan, bytearray()
    await scan.check()
    async with contextlib.aclosing(answer.pieces) as pieces:
        async for piece in pieces:
            held += piece
            if len(held) > _HELD_BYTES:
                break
        scan.refuse_if_all_gone()
        told, opening = set(scan.reasons), answer.opening()
        await on_loop(sender.loop, sender.begin(answer, scan.missing()))
        if not sender.wants_body:
            return
        await on_loop(sender.loop, sender.send(opening + held))
        async for piece in pieces:
            await on_loop(sender.loop, sender.send(piece))
    if scan.reasons.keys() - told:  # The next request will tell of it from the start.
        raise DstecError(f"data went missing meanwhile: {'; '.join(scan.missing())}")
    await on_loop(sender.loop, sender.send(answer.closing()))
    await on_loop(sender.loop, sender.end())
