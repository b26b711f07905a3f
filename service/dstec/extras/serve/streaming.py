"""Sending the answer to a request for rows, piece by piece as it is made.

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
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, NamedTuple, TypeVar

import structlog
from aiohttp import web
from prometheus_client import Gauge

from dstec.base.blocking import background_loop
from dstec.base.registry import Registry
from dstec.errors import DstecError, describe
from dstec.extras.serve.request_scan import RequestScan

log = structlog.get_logger()

T = TypeVar("T")

_HELD_BYTES = 2**20  # Until there are more, nothing is sent, and a failure gets its own status.
_WRITE_BYTES = 2**16
_HEADER_CHARACTERS = 2000  # Proxies refuse long headers.
_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?![.\d]*[1-9]))", re.I)


class Limits(NamedTuple):
    """How many answers are made at once, how long another waits, and how long one may stall."""

    at_once: int = 4
    queue_s: float = 10
    stall_s: float = 30  # It holds only while every place is taken.


class BusyError(Exception):
    """As many answers as the limit allows are under way."""


class StreamedAnswer(NamedTuple):
    """The parts of a streamed answer. `opening` is called once the first pieces have been made."""

    scan: RequestScan
    content_type: str
    opening: Callable[[], bytes]
    pieces: AsyncIterator[bytes]
    closing: Callable[[], bytes]
    reason: Callable[[], str] = lambda: "OK"  # The words in the HTTP status line.


async def on_reading_loop(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on the loop that reads. It is cancelled with the caller."""
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, background_loop()))


class Streamer:
    """Streams answers, within the limits, and counts how each ended."""

    def __init__(self, limits: Limits, registry: Registry) -> None:
        self._limits = limits
        self._places = asyncio.Semaphore(limits.at_once)
        self._active = Gauge("dstec_serve_active_requests", "Answers under way.", registry=registry)
        ended = "Requests for rows, by how they ended: whole, partial, busy, failed or left."
        outcomes = "whole", "partial", "busy", "failed", "left"
        self._ended = registry.counter("requests", ended, outcome=outcomes)

    async def stream(self, request: web.Request, answer: StreamedAnswer) -> web.StreamResponse:
        """Send an answer. Raises BusyError or DstecError, but only before its status is sent."""
        response, began = web.StreamResponse(), time.monotonic()
        outcome, cause = "left", None
        try:
            async with self._place():
                await self._send(request, response, answer)
            await response.write_eof()
            _set_socket(request, reset_on_close=False)
            outcome = "partial" if "X-Missing-Data" in response.headers else "whole"
        except ConnectionError as error:
            cause = describe(error)
        except Exception as error:
            outcome, cause = "busy" if isinstance(error, BusyError) else "failed", describe(error)
            if not response.prepared:
                raise
            if not isinstance(error, DstecError):
                log.exception("request_failed", request=request.raw_path)
        finally:
            if outcome in ("left", "failed") and response.prepared and request.transport:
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
        return response

    @contextlib.asynccontextmanager
    async def _place(self) -> AsyncIterator[None]:
        try:
            await asyncio.wait_for(self._places.acquire(), self._limits.queue_s)
        except TimeoutError:
            raise BusyError(f"{self._limits.at_once} requests are under way: try again") from None
        try:
            with self._active.track_inprogress():
                yield
        finally:
            self._places.release()

    async def _send(
        self, request: web.Request, response: web.StreamResponse, answer: StreamedAnswer
    ) -> None:
        """Send all but the end of an answer. Raises DstecError if it lacks more than it said."""
        scan = answer.scan
        await on_reading_loop(scan.check())
        data = await on_reading_loop(_more_than(_HELD_BYTES, answer.pieces))
        scan.refuse_if_all_gone()
        announced, data = set(scan.reasons), answer.opening() + data
        _set_headers(request, response, answer)
        _set_socket(request, reset_on_close=True)
        await self._write(response.prepare(request))
        if request.method != "HEAD":
            while data:
                for start in range(0, len(data), _WRITE_BYTES):
                    await self._write(response.write(data[start : start + _WRITE_BYTES]))
                data = await on_reading_loop(_more_than(0, answer.pieces))
            if scan.reasons.keys() - announced:  # The next request will say so from the start.
                raise DstecError(f"data went missing meanwhile: {'; '.join(scan.missing())}")
            await self._write(response.write(answer.closing()))

    async def _write(self, writing: Coroutine[Any, Any, object]) -> None:
        """Wait for the client to take some bytes. It may stall for as long as a place is free."""
        task = asyncio.create_task(writing)
        try:
            while not task.done():
                await asyncio.wait([task], timeout=self._limits.stall_s)
                if self._places.locked() and not task.done():
                    raise ConnectionAbortedError("the client has stalled, and the server is full")
            task.result()
        finally:
            task.cancel()


async def _more_than(count: int, pieces: AsyncIterator[bytes]) -> bytes:
    """The next pieces, until they have more than `count` bytes. Empty at the end."""
    data = bytearray()
    async for piece in pieces:
        data += piece
        if len(data) > count:
            break
    return bytes(data)


def _set_headers(
    request: web.Request, response: web.StreamResponse, answer: StreamedAnswer
) -> None:
    response.set_status(200, answer.reason())
    response.headers.update({"Content-Type": answer.content_type, "Vary": "Accept-Encoding"})
    if missing := answer.scan.missing():
        text = "; ".join(missing).encode("ascii", "backslashreplace").decode()
        response.headers["X-Missing-Data"] = text[:_HEADER_CHARACTERS]
    if request.method != "HEAD" and _GZIP.search(request.headers.get("Accept-Encoding", "")):
        response.enable_compression(web.ContentCoding.gzip)


def _set_socket(request: web.Request, reset_on_close: bool) -> None:
    """Have the kernel queue little, and reset the connection if it closes before the answer ends.

    With megabytes queued, a slow client would seem to have stalled. And in HTTP/1.0, which proxies
    may speak, an ordinary close marks the end of a whole answer, even at the process's death.
    """
    if request.transport:
        with contextlib.suppress(OSError):
            set_option = request.transport.get_extra_info("socket").setsockopt
            set_option(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset_on_close, 0))
            set_option(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _WRITE_BYTES)
