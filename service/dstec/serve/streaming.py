"""Sending an answer as it is made: bounded in number, stopped with its client, never cut silently.

Reading and encoding block, so they run on a loop in another thread. The loop that serves HTTP
only passes bytes on, and so can always answer the probes.
"""

import asyncio
import contextlib
import re
import socket
import struct
import time
from collections.abc import AsyncGenerator, Callable, Coroutine
from typing import Any, NamedTuple, TypeVar

import structlog
from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Gauge

from dstec.blocking import background_loop
from dstec.errors import DstecError, describe
from dstec.serve.reading import Reading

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
    stall_s: float = 30


class BusyError(Exception):
    """As many answers as the limit allows are under way."""


class Answer(NamedTuple):
    """The parts of a streamed answer. `opening` is called once the first pieces have been made."""

    reading: Reading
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

    async def stream(self, request: web.Request, answer: Answer) -> web.StreamResponse:
        """Raises BusyError or DstecError, but only while an error can still be the answer."""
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
                rows=answer.reading.rows,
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
    """One response. Its coroutines are called on the loop that reads, and run on that of HTTP."""

    def __init__(self, request: web.Request, stall_s: float) -> None:
        self._request = request
        self._stall_s = stall_s
        self._loop = asyncio.get_running_loop()
        self.response = web.StreamResponse(headers={"Vary": "Accept-Encoding"})
        self.wants_body = request.method != "HEAD"
        self.told_missing = self.ended = self.client_left = False

    async def begin(self, answer: Answer, missing: list[str]) -> None:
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
        await on_loop(self._loop, self._begin())

    async def _begin(self) -> None:
        self._reset_on_close(True)
        await self._unless_stalled(self.response.prepare(self._request))
        if not self.wants_body:
            await self._end()

    async def send(self, data: bytes) -> None:
        await on_loop(self._loop, self._write(data))

    async def _write(self, data: bytes) -> None:
        for start in range(0, len(data), _WRITE_BYTES):
            await self._unless_stalled(self.response.write(data[start : start + _WRITE_BYTES]))

    async def end(self) -> None:
        await on_loop(self._loop, self._end())

    async def _end(self) -> None:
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


async def _produce(answer: Answer, sender: _Sender) -> None:
    """Make and send an answer. It is ended only if it lacks no more than its headers said."""
    reading, held = answer.reading, bytearray()
    await reading.check()
    async with contextlib.aclosing(answer.pieces) as pieces:
        async for piece in pieces:
            held += piece
            if len(held) > _HELD_BYTES:
                break
        reading.refuse_if_all_gone()
        told, opening = set(reading.reasons), answer.opening()
        await sender.begin(answer, reading.missing())
        if not sender.wants_body:
            return
        await sender.send(opening + held)
        async for piece in pieces:
            await sender.send(piece)
    if reading.reasons.keys() - told:  # The next request will tell of it from the start.
        raise DstecError(f"data went missing meanwhile: {'; '.join(reading.missing())}")
    await sender.send(answer.closing())
    await sender.end()
