"""Which broker a command uses: the configured one, one that is running here, or its own."""

import contextlib
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Literal, TypeVar

import structlog
from msgspec.structs import replace

from dstec.base.blocking import off_loop
from dstec.base.retry import Retry
from dstec.base.wording import duration, printable
from dstec.config import Settings
from dstec.errors import BrokerError, DstecError
from dstec.stream.bus.connection import ELECTION_S, NO_LEADER, NO_STREAM, Bus, JetStreamError
from dstec.stream.bus.embedded import embedded_server, find_server, server_in
from dstec.stream.bus.stream import StreamInfo, ensure_stream, stream_info

log = structlog.get_logger()

CONNECT_S = 8
NO_BROKER = "no broker is named and none is running here: start `dstec run`, or give a NATS URL"
_NO_BROKER_HERE = (
    "no broker is named and this folder has no store: "
    "run this in the daemon's folder, or give --nats URL"
)
_SHORT_RETENTION_S = 3600

T = TypeVar("T")
# The first two make a store where there is none. A "writer" changes a stream that exists.
Role = Literal["daemon", "once", "writer", "reader"]


def _log_event(event: str, cause: str) -> None:
    if event == "broker_connected":
        log.info(event)
    else:
        log.error(event, cause=cause)


def _running_server(folder: Path, role: Role) -> str:
    """The address to join, or none to open `folder`. Only a reader looks beyond that folder."""
    has_store = (folder.expanduser() / "jetstream").is_dir()
    if role == "reader":
        running = find_server(folder, anywhere=not has_store)
    else:
        running = server_in(folder) if role != "daemon" else None
    if not running and not has_store and role in ("reader", "writer"):
        raise DstecError(NO_BROKER if role == "reader" else _NO_BROKER_HERE)
    if running and role == "reader" and running.started_in != str(Path.cwd()):
        where = printable(running.started_in)
        print(f"dstec: using the broker at {running.url}, started in {where}", file=sys.stderr)
    return running.url if running else ""


@contextlib.asynccontextmanager
async def open_bus(settings: Settings, role: Role) -> AsyncIterator[Bus]:
    """Give a bus that is not yet connected, and run an embedded server for it if need be."""
    nats, folder = settings.nats, Path(settings.embedded.data_dir)
    try:
        url = nats.url or await off_loop(folder, _running_server, folder, role)
    except OSError as error:
        raise DstecError(f"the data folder {folder} cannot be used: {error.strerror}") from None
    async with contextlib.AsyncExitStack() as stack:
        server = None
        if not url:
            # Also for a reader: merely to start on a damaged compressed block deletes the stream.
            decompress = not nats.compress
            server = await stack.enter_async_context(
                embedded_server(folder, settings.embedded.port, not nats.simulated, decompress)
            )
            url = server.url
        bus = Bus(replace(nats, url=url), _log_event if role == "daemon" else None)
        bus.own_server = server
        stack.push_async_callback(bus.close)
        yield bus


async def prepare_to_write(
    bus: Bus, patient: bool, on_failure: Callable[[BrokerError], None] | None = None
) -> StreamInfo:
    """Connect, and make or check the stream. If `patient`, wait for the broker for ever."""
    if 0 < (retention_s := bus.settings.retention) < _SHORT_RETENTION_S:
        hint = 'a bare number is seconds: for 30 days, write nats.retention = "30d"'
        log.warning("retention_short", retention=duration(retention_s), hint=hint)
    retry = Retry(0.25, 10, tries=None if patient else 4)
    while True:
        await bus.connect(None if patient else CONNECT_S)
        try:
            return await ensure_stream(bus)
        except BrokerError as error:
            if on_failure:
                on_failure(error)
            else:
                log.error("stream_unavailable", cause=str(error))
            await retry.wait(error)


async def outlasting_election(ask: Callable[[], Awaitable[T]]) -> T:
    """Repeat a request while a cluster has no leader. Any other answer of JetStream is final."""

    def raise_if_final(error: BrokerError) -> None:
        if isinstance(error, JetStreamError) and error.code != NO_LEADER:
            raise error

    return await Retry(0.5, 0.5, patience_s=ELECTION_S).call(ask, BrokerError, raise_if_final)


async def prepare_to_read(bus: Bus) -> StreamInfo:
    """Connect, and describe the stream. Raises DstecError if there is none."""
    await bus.connect(CONNECT_S)
    try:
        return await outlasting_election(lambda: stream_info(bus))
    except JetStreamError as error:
        if error.code == NO_STREAM:
            raise DstecError(
                f"the broker at {bus.label} has no stream yet: run the daemon"
            ) from None
        raise
