"""`dstec run`: the parts, wired together. Each is a task of one group, so none dies unseen."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import structlog
from aiohttp import web
from msgspec import json
from msgspec.structs import asdict, replace

from dstec.base.probes import serve_http
from dstec.base.wording import printable, without_secrets
from dstec.config import Settings
from dstec.daemon.extra import Extras
from dstec.daemon.gauges import add_gauges
from dstec.daemon.ingest.pipeline import Pipeline, policy_of
from dstec.daemon.metrics import Metrics
from dstec.daemon.one_off import one_off
from dstec.daemon.sources.archive.holdings import StreamHoldings
from dstec.daemon.sources.archive.web import ArchiveSource
from dstec.daemon.sources.drop import DropFolder, prepare_folder, root_of
from dstec.daemon.sources.http import label_of
from dstec.daemon.sources.source import Outcome, Refetch, Source, Take, Version
from dstec.daemon.state import DaemonState
from dstec.errors import BrokerError, DstecError
from dstec.formats.arcs.transition import Policy
from dstec.stream.bus.access import open_bus, outlasting_election, prepare_to_write
from dstec.stream.bus.connection import NO_STREAM, JetStreamError
from dstec.stream.bus.stream import StreamInfo, check_server, stream_info
from dstec.stream.state.repair import verify_stream_tail, went_back
from dstec.version import __version__

log = structlog.get_logger()

_DEFAULT_PORT = 8080

OnStart = Callable[[str, str | None], None]  # It is given the broker's address and the page's.
MakeSources = Callable[[DaemonState, Take], list[Source]]


class _MessagesLostError(Exception):
    """What the daemon remembers may be about messages that the stream no longer has."""


async def run_once(settings: Settings, force: bool, extras: Extras = ()) -> bool:
    """Take what is there now. False if a file is refused or withheld, or a source is no use."""
    policy_of(settings, once=True, force=force)  # A bad setting is told before any waiting.
    settings = await _with_a_source(settings, once=True)
    async with one_off(settings, "once", _source_labels(settings)) as run:
        policy = policy_of(run.settings, once=True, force=force)
        is_whole = await _Parts(
            DaemonState(run.settings, run.bus, Metrics(), extras), policy
        ).run_once()
        await run.index_files()
        return is_whole


async def run_forever(
    settings: Settings,
    extras: Extras,
    on_start: OnStart,
    now: Callable[[], float] = time.time,
    make_sources: MakeSources | None = None,
) -> None:
    """Follow the sources until cancelled.

    `now` and `make_sources` stand in for the machine's clock and the sources in the settings.
    """
    policy = policy_of(settings, once=False, force=False)
    if make_sources is None:
        settings = await _with_a_source(settings, once=False)
    async with open_bus(settings, "daemon") as bus:
        daemon = DaemonState(settings, bus, Metrics(), extras, now)
        async with await _http_port(daemon) as address, asyncio.TaskGroup() as tasks:
            page = address and f"http://{address}/"
            named = settings.drop.path, *map(without_secrets, settings.remote.url)
            sources = [each for each in named if each]
            log.info("started", version=__version__, nats=bus.label, http=page, sources=sources)
            on_start(bus.label, page)
            tasks.create_task(daemon.measure_loop_lag())
            tasks.create_task(_log_summaries(daemon))
            while True:
                daemon.last_round = None
                daemon.stream = await prepare_to_write(bus, True, daemon.stream_failed)
                daemon.begin_stream()
                try:
                    await _Parts(daemon, policy, make_sources).run()
                except* _MessagesLostError:
                    log.info("sources_read_again")


async def _http_port(daemon: DaemonState) -> AbstractAsyncContextManager[str | None]:
    """The server of the probes, /api/status and the extras' routes."""

    async def status(request: web.Request) -> web.Response:
        fields = asdict(daemon.status(daemon.now())) | {"broker_connected": daemon.bus.connected}
        return web.Response(body=json.encode(fields), content_type="application/json")

    app = web.Application()
    app.router.add_get("/api/status", status)
    for extra in daemon.extras:
        await extra.add_routes(app)
    add_gauges(daemon)
    listen, registry = daemon.settings.http.listen, daemon.metrics.registry
    return serve_http(listen, _DEFAULT_PORT, daemon, registry, app)


async def _with_a_source(settings: Settings, once: bool) -> Settings:
    """Fall back on ./drop if no source is named, and make the drop folder if it is missing."""
    named = settings.drop.path
    if not named and not settings.remote.url:
        hint = "give --drop, --remote or --config; no settings file is read unless it is named"
        log.warning("no_source_named", using="./drop", hint=hint)
        settings = replace(settings, drop=replace(settings.drop, path="drop"))
    if settings.drop.path:
        await prepare_folder(settings.drop, must_exist=once and bool(named))
    return settings


def _source_labels(settings: Settings) -> list[str]:
    drop = settings.drop.path and printable(root_of(settings.drop))
    return [each for each in (drop, *map(label_of, settings.remote.url)) if each]


async def _log_summaries(daemon: DaemonState) -> None:
    """Log the main metrics at each `log.summary_every`."""
    while True:
        await asyncio.sleep(daemon.settings.log.summary_every)
        problem = daemon.why_not_ready()
        (log.error if problem else log.info)(
            "summary",
            **daemon.metrics.end_period(),
            alerts_firing=len(daemon.alerts.context.state.firing()),
            broker_connected=daemon.bus.connected,
            **({"problem": problem} if problem else {}),
        )


async def _compare_clocks(daemon: DaemonState) -> StreamInfo:
    """Fetch the stream's info, and compare the broker's time in it with ours."""
    began = time.monotonic()
    stream = await stream_info(daemon.bus)
    if stream.broker_time:
        daemon.clock.compare(stream.broker_time, time.monotonic() - began)
    return stream


class _Parts:
    """The pipeline and the sources. They are built anew if the broker loses messages."""

    def __init__(
        self, daemon: DaemonState, policy: Policy, make_sources: MakeSources | None = None
    ) -> None:
        settings, bus, metrics = daemon.settings, daemon.bus, daemon.metrics
        self._daemon = daemon
        self._once = policy.once
        self._pipeline = Pipeline(bus, policy, metrics, settings.alerts.live_window, daemon.now)
        take = self._pipeline.take
        self._sources: list[Source] = [
            ArchiveSource(url, settings.remote, take, self._holdings(url))
            for url in settings.remote.url
        ]
        if settings.drop.path:
            self._sources.append(DropFolder(settings.drop, self._take_from_folder))
        if make_sources:
            self._sources += make_sources(daemon, take)
        daemon.sources = [source.health for source in self._sources]
        daemon.is_busy = self._is_busy
        daemon.commit_failures = self._pipeline.failures
        self._losses = bus.history.losses.total()

    async def _take_from_folder(self, version: Version, refetch: Refetch) -> Outcome:
        """Take a folder's file, and publish again what the broker is known to have lost of it."""
        lost = any(name.key == version.name.key for name in self._daemon.auditor.lost)
        return await self._pipeline.take(replace(version, restore=lost), refetch)

    def _holdings(self, url: str) -> StreamHoldings:
        daemon, remote = self._daemon, self._daemon.settings.remote
        return StreamHoldings(
            daemon.bus,
            daemon.alerts.statuses,
            label_of(url),
            selection=(*remote.products, *remote.satellites),
            lost=lambda: daemon.auditor.lost,
            patient=not self._once,
        )

    async def run_once(self) -> bool:
        """Take what is there. Only this run's own files and sources count in the answer."""
        await outlasting_election(lambda: _compare_clocks(self._daemon))
        try:
            await outlasting_election(self._daemon.auditor.check)  # To publish again what is lost.
        except BrokerError:
            raise
        except DstecError as error:  # A checkpoint that cannot be read blocks only its own file.
            log.warning("audit_postponed", cause=str(error))
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(source.run_once())
        for extra in self._daemon.extras:
            await extra.run_once()
        await self._daemon.alerts.run_once(self._daemon.all_sources)
        self._pipeline.check_nothing_lost()
        outcomes = self._pipeline.outcomes
        del outcomes["pending"]
        log.info("finished", files=dict(outcomes), published=dict(self._daemon.metrics.published))
        failing = any(source.failing for source in self._daemon.all_sources)
        context, own = self._daemon.alerts.context, {each.label for each in self._daemon.sources}
        unfetched = any(it.unfetched for it in context.sources if it.label in own)
        # A drop folder may well be empty. An archive that has nothing has a wrong address.
        barren = self._daemon.settings.remote.url and not any(
            each.files or each.newest_day for each in self._daemon.sources
        )
        lacking = outcomes["refused"] or outcomes["withheld"] or unfetched
        return not (failing or lacking or barren)

    async def run(self) -> None:
        """Run every part, until the broker loses messages."""
        interval_s = self._daemon.settings.alerts.interval
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(source.run())
            tasks.create_task(self._pipeline.complete_quiet_arcs(interval_s))
            tasks.create_task(self._daemon.auditor.watch(interval_s))
            for extra in self._daemon.extras:
                tasks.create_task(extra.run())
            await self._watch(tasks)

    def _is_busy(self) -> bool:
        return self._pipeline.busy or any(source.busy for source in self._sources)

    async def _watch(self, tasks: asyncio.TaskGroup) -> None:
        """At each `alerts.interval`, check the stream and run the alert rules."""
        daemon = self._daemon
        while True:
            busy = self._is_busy()
            try:
                await self._check_stream()
                await daemon.alerts.turn(daemon.all_sources, busy, tasks)
            except BrokerError as error:
                daemon.stream_failed(error)
            else:
                daemon.stream_answered()
            daemon.last_round = time.monotonic()
            await asyncio.sleep(daemon.settings.alerts.interval)

    async def _check_stream(self) -> None:
        """Check the broker and the stream.

        Raises _MessagesLostError if the stream has been replaced, or has lost its end.
        """
        daemon, bus = self._daemon, self._daemon.bus
        await bus.connect(daemon.settings.nats.timeout)
        try:
            stream = await _compare_clocks(daemon)
        except JetStreamError as error:
            if error.code != NO_STREAM:
                raise
            stream = None
        before = daemon.stream
        if stream is None or (before and stream.identity != before.identity):
            log.error("stream_replaced", action="taking every file again")
            bus.history.lost("replaced")
            raise _MessagesLostError
        check_server(bus, stream)
        await verify_stream_tail(bus)
        noticed = bus.history.losses.total() != self._losses
        if before and stream.last_sequence < before.last_sequence and not noticed:
            went_back(bus, before.last_sequence)
        if bus.history.losses.total() != self._losses:
            raise _MessagesLostError
        daemon.stream = stream
