"""A TCP relay on loopback whose connections can be cut, or can stop carrying with no reset."""

import asyncio
import contextlib
import random
import socket

from tests.support.servers import unused_port


class Connection:
    def __init__(self, target, transport):
        self.target, self.ends, self.frozen = target, [transport], False

    def cut(self):
        for transport in self.ends:
            transport.abort()


class Proxy:
    """With several targets it picks one for each connection, as a Kubernetes Service does."""

    def __init__(self, *targets, narrow=False):
        """`narrow` keeps the socket's buffers small, so that a sender's own soon fills."""
        self.targets, self.port = targets, unused_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.connections = set()
        self.down = False  # New connections carry nothing.
        self.on_records = lambda connection: None  # Called as a batch of records goes by.
        self._narrow, self._bytes_left, self._tasks = narrow, None, set()

    async def __aenter__(self):
        door = socket.create_server(("127.0.0.1", self.port))
        if self._narrow:
            door.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
            door.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        self._server = await asyncio.start_server(self._relay, sock=door)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut_after(self, count):
        self._bytes_left = count

    def cut(self):
        self._bytes_left = None
        for connection in self.connections:
            connection.cut()
        for task in self._tasks:
            task.cancel()

    async def _relay(self, reader, writer):
        connection = Connection(random.choice(self.targets), writer.transport)
        connection.frozen = self.down
        self.connections.add(connection)
        self._tasks.add(asyncio.current_task())
        with contextlib.suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", connection.target)
            connection.ends.append(far_writer.transport)
            for end in connection.ends:
                end.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.gather(
                self._copy(connection, reader, far_writer),
                self._copy(connection, far_reader, writer),
            )
        self.connections.discard(connection)
        self._tasks.discard(asyncio.current_task())
        connection.cut()

    async def _copy(self, connection, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                if b"HPUB dstec-in.record" in data:
                    self.on_records(connection)
                if connection.frozen:
                    await asyncio.Future()
                if self._bytes_left is not None:
                    self._bytes_left -= len(data)
                    if self._bytes_left < 0:
                        writer.write(data[: self._bytes_left])
                        self.cut()
                        return
                writer.write(data)
                await writer.drain()
