"""A TCP relay on loopback whose connections can be cut in the middle of a message."""

import asyncio
import contextlib


class Proxy:
    def __init__(self, target_port):
        self._target_port = target_port
        self._transports = set()
        self._bytes_left = None

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"nats://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut_after(self, count):
        self._bytes_left = count

    def cut(self):
        self._bytes_left = None
        for transport in self._transports:
            transport.abort()

    async def _relay(self, reader, writer):
        ends = {writer.transport}
        with contextlib.suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            ends.add(far_writer.transport)
            self._transports |= ends
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        self._transports -= ends
        for transport in ends:
            transport.abort()

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                if self._bytes_left is not None:
                    self._bytes_left -= len(data)
                    if self._bytes_left < 0:
                        writer.write(data[: self._bytes_left])
                        self.cut()
                        return
                writer.write(data)
                await writer.drain()
