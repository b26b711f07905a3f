"""The follower as a service, with its probes and metrics."""

import contextlib

import structlog

from dstec.bus.connection import Bus
from dstec.client.session import running_broker
from dstec.client.site_filter import site_table
from dstec.config.settings import Settings
from dstec.tables.dataset.follower import Follower
from dstec.tables.dataset.store import Dataset
from dstec.tables.dataset.update import Updater
from dstec.tables.inputs.stream_days import Stream
from dstec.tables.query import Query
from dstec.telemetry.probes import Probes, serve_http

log = structlog.get_logger()

_DEFAULT_PORT = 8081  # The daemon has 8080.


async def follow(settings: Settings, location: str, query: Query) -> None:
    """Keep a dataset current for ever. It waits for a broker or a stream that is not there yet."""
    updater = Updater(Dataset(location))
    async with contextlib.AsyncExitStack() as stack:
        bus = Bus(running_broker(settings))
        stack.push_async_callback(bus.close)
        follower = Follower(Stream(bus, site_table(settings)), updater, query)
        probes = Probes(
            follower.registry, follower.why_dead, follower.why_not_ready, follower.warnings
        )
        async with serve_http(settings.http.listen, _DEFAULT_PORT, probes) as address:
            log.info(
                "started", dataset=updater.dataset.label, broker=bus.label, http=address or "off"
            )
            await follower.run()
