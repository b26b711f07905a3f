"""An archive on loopback that misbehaves as it is told."""

import asyncio
import contextlib
import hashlib
import time
from collections import defaultdict
from email.utils import formatdate

from aiohttp import web

from dstec.config import Period, RemoteSettings
from dstec.daemon.sources.archive.web import ArchiveSource
from dstec.formats.parsing.names import day_folder, parse_name
from tests.support.holdings import MemoryStream

FAULTS = ("html", "cut", "cut_unframed", "mixed", "stall", "reset", "429", "503", "500", "loop")


class ScriptedArchive:
    """`faults` is used up by requests for files. `outage` applies to every request."""

    def __init__(self, validators=("ETag", "Last-Modified"), tls=None):
        self.files = {}
        self.faults = []
        self.faults_by_name = defaultdict(list)
        self.outage = None
        self.listing = "on"
        self.year_index = True
        self.absent = 404  # The status for a name that is not there.
        self.page = None  # What is sent in place of any listing.
        self.encoding = None
        self.requests = []  # Time, path, status and headers.
        self.most_at_once = self._at_once = 0
        self._validators, self._tls = validators, tls

    async def __aenter__(self):
        app = web.Application()
        app.router.add_get("/{path:.*}", self._serve)
        self._runner = web.AppRunner(app, shutdown_timeout=0.05, handler_cancellation=True)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self._tls).start()
        self.origin = f"http{'s' * bool(self._tls)}://127.0.0.1:{self._runner.addresses[0][1]}"
        self.url = self.origin + "/dstec"
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    def put(self, name, data, modified=None):
        path = f"/dstec/{day_folder(parse_name(name).day)}/{name}"
        self.files[path] = (data, modified or time.time())

    def answers(self, status, part=".DSTEC"):
        return sum(part in path and got == status for _, path, got, _ in self.requests)

    async def _serve(self, request):
        self._at_once += 1
        self.most_at_once = max(self.most_at_once, self._at_once)
        try:
            await asyncio.sleep(0.002)
            response = await self._answer(request)
        finally:
            self._at_once -= 1
        self.requests.append((time.monotonic(), request.path, response.status, request.headers))
        return response

    async def _answer(self, request):
        path = request.path
        if self.outage:
            return await self._misbehave(self.outage, request, b"\x1f\x8b" * 50)
        if path.startswith("/moved/"):
            return web.Response(status=301, headers={"Location": "/dstec/" + path[7:]})
        if path.endswith("/"):
            names = [each[len(path) :] for each in self.files if each.startswith(path)]
            if self.listing != "on":
                return web.Response(status=403)
            if self.page is not None:
                return web.Response(text=self.page, content_type="text/html")
            if not self.year_index and any("/" in name for name in names):
                return web.Response(status=404)
            links = "".join(f'<a href="{name}">{name}</a>\n' for name in names)
            return web.Response(text=links, content_type="text/html", status=200 if names else 404)
        if path not in self.files:
            return web.Response(status=self.absent)
        data, modified = self.files[path]
        if faults := self.faults_by_name[path.rpartition("/")[2]] or self.faults:
            return await self._misbehave(faults.pop(0), request, data)
        known = {
            "ETag": f'"{hashlib.sha256(data).hexdigest()[:16]}"',
            "Last-Modified": formatdate(int(modified), usegmt=True),
        }
        headers = {name: known[name] for name in self._validators}
        for name, condition in (("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since")):
            if name in headers and condition in request.headers:
                if request.headers[condition] == headers[name]:
                    return web.Response(status=304)
                break
        if self.encoding:
            headers["Content-Encoding"] = self.encoding
        return web.Response(body=data, headers=headers)

    async def _misbehave(self, fault, request, data):
        half = len(data) // 2
        if fault.isdigit():
            wait = {"Retry-After": "1"} if fault in ("429", "503") else {}
            return web.Response(status=int(fault), headers=wait)
        if fault == "html":
            page = "<!DOCTYPE html><html><h1>Service unavailable</h1></html>"
            return web.Response(text=page, content_type="text/html")
        if fault == "mixed":  # Replaced in the middle of the download.
            return web.Response(body=data[:-8] + bytes(8))
        if fault in ("loop", "elsewhere"):
            target = request.path if fault == "loop" else f"http://localhost:{request.url.port}/x"
            return web.Response(status=302, headers={"Location": target})
        length = f"Content-Length: {len(data)}\r\n" if fault != "cut_unframed" else ""
        if fault != "reset":
            head = f"HTTP/1.1 200 OK\r\nConnection: close\r\n{length}\r\n"
            request.transport.write(head.encode() + data[:half])
        if fault == "stall":
            await asyncio.sleep(3600)
        request.transport.close()
        return web.Response(status=599)


@contextlib.asynccontextmanager
async def serving(answer):
    """A server on loopback that answers every request by this function. Gives its address."""
    runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.05)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def remote_source(url, clock=time.time, statuses=(), outcome="accepted", **settings):
    """The source alone, with a stream in memory. Gives it, and the versions that it offers."""
    stream = MemoryStream(clock, statuses, outcome)
    settings = {"poll": Period(0.05), "products": ("NRT",), "timeout": Period(5)} | settings
    source = ArchiveSource(url, RemoteSettings(**settings), stream.take, stream.holdings(), clock)
    return source, stream.offered


@contextlib.asynccontextmanager
async def following(*arguments, **settings):
    source, offered = remote_source(*arguments, **settings)
    task = asyncio.create_task(source.run())
    try:
        yield source, offered
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
