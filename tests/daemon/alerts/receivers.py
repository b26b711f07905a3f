"""What alerts are read from in tests: the stream, and a notifier on loopback."""

import time

from aiohttp import web

from tests.support.audit import stored
from tests.support.waiting import until


async def states(broker):
    return [(alert["kind"], alert["state"]) for alert in await stored(broker.url, "alert")]


async def reaches(broker, *expected):
    async def is_there():
        return await states(broker) == list(expected)

    await until(is_there, every=0.2)


class Receiver:
    def __init__(self):
        self.bodies, self.status, self.headers, self.refused, self.times = [], 200, {}, 0, []
        self.reason = b""

    async def receive(self, request):
        self.times.append(time.monotonic())
        if self.status == 200:
            self.bodies.append(await request.json())
        self.refused += self.status != 200
        return web.Response(status=self.status, headers=self.headers, body=self.reason)

    @property
    def told(self):
        return [(body["alert"]["key"][4:7], body["alert"]["state"]) for body in self.bodies]
